import os
import subprocess
import sys
from collections import Counter
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from streamcit import DataError
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.counts.encoding.unit_hash import unit_hashes
from streamcit.counts.encoding.values import canonical
from streamcit.counts.merge import counts as counts_module
from streamcit.counts.merge.counts import Counts, merge
from streamcit.execution.budget import Budget
from streamcit.execution.engine import Reduction
from streamcit.execution.local.engine import LocalEngine
from streamcit.execution.plan import ScanPlan
from streamcit.sources.frames import frame_pieces
from streamcit.stats.units.cells import KEPT_HASHES

MASK = 2**64 - 1


def siphash13(key, message):
    """SipHash-1-3 as its paper defines it, in plain Python."""
    halves = [int.from_bytes(key[at : at + 8], "little") for at in (0, 8)]
    constants = b"somepseudorandomlygeneratedbytes"
    v = [halves[k % 2] ^ int.from_bytes(constants[8 * k : 8 * k + 8], "big") for k in range(4)]

    def rotate(k, bits):
        v[k] = (v[k] << bits | v[k] >> 64 - bits) & MASK

    def sip_round():
        for a, b, bits, then in ((0, 1, 13, 32), (2, 3, 16, 0), (0, 3, 21, 0), (2, 1, 17, 32)):
            v[a] = (v[a] + v[b]) & MASK
            rotate(b, bits)
            v[b] ^= v[a]
            rotate(a, then)

    padded = message + bytes(7 - len(message) % 8) + bytes([len(message) % 256])
    for at in range(0, len(padded), 8):
        word = int.from_bytes(padded[at : at + 8], "little")
        v[3] ^= word
        sip_round()
        v[0] ^= word
    v[2] ^= 255
    for _ in range(3):
        sip_round()
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def documented_hash(value):
    if isinstance(value, bytes):
        return siphash13(b"streamcit/unit/t", value)
    message = b"" if value is None else value.to_bytes(8, "little", signed=True)
    return siphash13(b"streamcit/unit/i", message)


def hashes_of(values, kind=None):
    return unit_hashes(canonical(pa.array(values, kind))).tolist()


@pytest.mark.skipif(sys.hash_info.algorithm != "siphash13", reason="This Python hashes otherwise")
def test_the_reference_agrees_with_cpython():
    """With this seed, CPython hashes bytes by its own SipHash-1-3 under a key of zeros."""
    printed = subprocess.check_output(
        [sys.executable, "-c", "print(*(hash(bytes(range(n))) for n in range(1, 40)))"],
        env={**os.environ, "PYTHONHASHSEED": "0"},
    )
    expected = [siphash13(bytes(16), bytes(range(size))) for size in range(1, 40)]
    assert [int(word) & MASK for word in printed.split()] == expected


def test_the_hash_is_the_documented_one():
    texts = [b"007", b"-0", b"9223372036854775808", b"x" * 300, None]
    texts += [bytes(range(size)) for size in range(26)]
    integers = [0, 7, -1, 2**63 - 1, -(2**63), None, *range(100, 140)]
    for values in (texts, integers):
        assert hashes_of(values) == list(map(documented_hash, values))


def test_an_id_is_the_same_in_every_type():
    expected = hashes_of([7, None, -12, 7])
    for values, kind in [
        (["7", None, "-12", "7"], pa.string()),
        (["7", None, "-12", "7"], pa.dictionary(pa.int8(), pa.string())),
        ([7.0, float("nan"), -12.0, 7.0], pa.float32()),
        ([Decimal(7), None, Decimal(-12), Decimal(7)], pa.decimal128(9, 2)),
    ]:
        assert hashes_of(values, kind) == expected


def counted(data, z=("z",), unit="user", budget=None, **options):
    plan = ScanPlan.of([Question("x", "y", z)], Settings.parse({**options, "unit": unit}))
    engine = LocalEngine(budget or Budget.of(None, 2), None, lambda *_: None)
    report, (own,) = engine.count(frame_pieces(data, plan.reading), plan)
    return report, own


def entries(counts, levels, z_columns=1):
    """Check the invariants of `Counts`, and return the rows at each (*z, unit, x, y)."""
    found = {}
    if not len(counts):
        return found
    (starts, unit, cell, n, _), strata = counts.units, counts.strata
    assert (np.bincount(cell, n) == strata.n).all() and (n > 0).all()
    x, y = (side.values for side in levels.levels)
    for s in range(len(counts)):
        own, cells = slice(starts[s], starts[s + 1]), range(*strata.starts[s : s + 2])
        pairs = list(zip(unit[own].tolist(), cell[own].tolist(), strict=True))
        table = [(strata.x[c], strata.y[c]) for c in cells]
        assert pairs == sorted(set(pairs)) and table == sorted(set(table))
        key = counts.keys.values(s, z_columns)
        for (u, c), rows in zip(pairs, n[own].tolist(), strict=True):
            assert c in cells
            found[*key, u, x[strata.x[c]], y[strata.y[c]]] = rows
    return found


def shards_of(own, bits=64):
    return own.shards.reduce(Reduction(lambda counts, _: [counts], list.__add__, bits))


def found_in(own, bits=64, z_columns=1):
    shards = shards_of(own, bits)
    return {k: n for counts in shards for k, n in entries(counts, own, z_columns).items()}


def log(strata=50, levels=2, rows=12_000, users=3_000, step=1):
    """A random log in which one user has a fifth of the rows."""
    rng = np.random.default_rng(1)
    return {
        "z": rng.integers(strata, size=rows) * step,
        "user": np.where(rng.random(rows) < 0.2, 0, rng.integers(users, size=rows)),
        "x": rng.integers(levels, size=rows),
        "y": rng.integers(levels, size=rows),
        "n": rng.integers(4, size=rows),
    }


def expected_in(data, bits=64, count=None):
    expected = Counter()
    units = [unit >> 64 - bits for unit in hashes_of(data["user"])]
    weights = data[count].tolist() if count else [1] * len(units)
    z, x, y = (data[name].tolist() for name in "zxy")
    for *key, rows in zip(z, units, x, y, weights, strict=True):
        expected[*key] += rows
    return +expected


@pytest.mark.parametrize("bits", [64, 9, 2, 0])
@pytest.mark.parametrize(
    ("shape", "count"),
    [
        ({"strata": 1}, None),
        ({"strata": 3, "levels": 20}, "n"),
        ({"strata": 2_000, "step": 1_001}, None),
        ({"step": 2**57}, "n"),
    ],
)
def test_against_a_counter(shape, count, bits):
    data = log(**shape)
    _, own = counted(data, **({"count": count} if count else {}))
    assert found_in(own, bits) == found_in(own, bits) == expected_in(data, bits, count)


def test_a_giant_stratum_fits_once_its_units_are_pooled(monkeypatch):
    monkeypatch.setattr(counts_module, "_CACHED_CELLS", 3_000)
    data = log(strata=1, rows=90_000, users=60_000)
    _, own = counted(data, budget=Budget(threads=2, per_thread=2_000_000, held=50_000))
    assert found_in(own, 8) == found_in(own, 8) == expected_in(data, 8)  # merged, and then kept
    smallest = sorted(set(hashes_of(data["user"])))[:KEPT_HASHES]
    (shard,) = filter(len, shards_of(own, 8))
    assert shard.units.smallest.tolist() == smallest
    with pytest.raises(DataError, match="combinations of unit, X and Y"):
        shards_of(own)
    pieces = own.shards.reduce(Reduction(lambda counts, _: [counts], list.__add__, in_pieces=True))
    assert sum((Counter(entries(piece, own)) for piece in pieces), Counter()) == expected_in(data)
    assert max(len(piece.units.n) for piece in pieces if len(piece)) < 10_000

    merged = merge([counts.packed() for counts in shards_of(counted(data)[1])], 8)
    assert entries(merged, own) == expected_in(data, 8)
    assert merged.units.smallest.tolist() == smallest


@pytest.mark.parametrize("bits", [64, 7])
def test_taking_and_packing_keep_units(bits):
    data = log()
    _, own = counted(data)
    (counts,) = shards_of(own, bits)
    chosen = np.array([31, 4, 17])
    keys = [counts.keys.values(s, 1)[0] for s in chosen]
    expected = {key: n for key, n in expected_in(data, bits).items() if key[0] in keys}
    assert entries(counts.take(chosen), own) == expected
    assert entries(merge([counts.packed().take(chosen)], bits), own) == expected
    for joined, plain in zip(
        Counts.joined([counts.packed()]).strata.arrays, counts.strata.arrays, strict=True
    ):
        assert (joined == plain).all()


def test_null_units_follow_the_policy():
    data = {"z": [0] * 4, "x": [0] * 4, "y": [0] * 4, "user": ["a", None, None, "a"]}
    data["n"] = [1, 1_000, 234, 2]
    known = {(0, documented_hash(b"a"), 0, 0): 3}
    report, own = counted(data, count="n")
    assert (found_in(own), list(report.dropped.values())) == (known, [1_234])
    report, own = counted(data, count="n", nulls="level")
    assert found_in(own) == known | {(0, documented_hash(None), 0, 0): 1_234}
    report.add(counted(data, nulls="level")[0])
    assert "null in 1,236 of the rows, and they all count as one" in str(report.notes.messages()[0])
    with pytest.raises(DataError, match="'user' has nulls"):
        counted(data, nulls="error")


def test_filters_bins_and_a_unit_among_z():
    data = {"user": np.arange(200) // 2 + 0.5, "z": np.arange(200), "x": [0] * 200, "y": [1] * 200}
    report, own = counted(data, z=("user", "z"), where="z >= 50", bins={"z": [100]})
    assert not report.notes.warnings
    assert found_in(own, z_columns=2) == {
        (text, b"[100, inf)" if k >= 50 else b"[-inf, 100)", documented_hash(text), 0, 1): 2
        for k in range(25, 100)
        for text in [b"%d.5" % k]
    }
