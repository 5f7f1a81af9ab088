from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcit import DataError, ci_test
from streamcit.counts.encoding import levels
from streamcit.counts.encoding.keys import Keys, Texts
from streamcit.counts.encoding.levels import LevelRegister
from streamcit.counts.encoding.values import canonical
from streamcit.counts.merge.counts import merge
from streamcit.counts.merge.partition import BUCKET_BITS, Shard
from streamcit.counts.tally.tally import Tally

INTEGERS = (
    st.integers(0, 3)
    | st.integers(-5000, 5000)
    | st.sampled_from([-(2**63), 2**63 - 1, 2**53, 2**53 + 1])
)
TEXTS = st.sampled_from(
    [b"", b"a", b"a\0", b"007", b"-0", b"x" * 15, b"x" * 16, b"x" * 200]
) | st.binary(max_size=20).map(b"t".__add__)


def documented_hash(key):
    """The hash of a key as docs/state-format.md defines it, in plain Python."""

    def mix(word):
        for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
            word = (word ^ word >> 33) * multiplier % 2**64
        return word ^ word >> 33

    if isinstance(key, int):
        return mix(key % 2**64)
    state = len(key) * 0x9E3779B97F4A7C15 % 2**64
    for at in range(0, len(key), 8):
        state = mix(state ^ int.from_bytes(key[at : at + 8], "little"))
    return state


def test_the_hash_is_the_documented_one():
    texts = Texts.of([b"US", b"-7", b"y" * 130])
    single = Keys.of([(np.array([0, 1, 2, -1]), texts)], 4)
    keys = [b"\2\2US", -7, b"\2\x82\1" + b"y" * 130, b"\0"]
    assert single.hashes.tolist() == list(map(documented_hash, keys))
    assert Keys.of([(np.array([-7]), None)], 1).hashes[0] == single.hashes[1]
    pair = Keys.of([(np.array([0]), texts), (np.array([258]), None)], 1)
    assert pair.hashes.tolist() == [documented_hash(b"\2\2US\1\2\1\0\0\0\0\0\0")]


def test_values_with_the_same_hash_stay_apart():
    hashes = Keys.of([(np.array([0]), Texts.of([b"text"]))], 1).hashes
    (number,) = Keys(hashes, Texts.empty(1)).values(0, 1)  # The integer with the hash of "text".
    assert documented_hash(number) == hashes[0]
    data = {"x": [0, 1], "y": [0, 1], "z": ["text", str(number)]}
    assert ci_test(data, "x", "y", "z").strata == 2
    clashing = Keys(
        np.zeros(4, np.uint64), Texts.of([b"abcdefghi", b"abcdefghj", b"", b"abcdefghi"])
    )
    assert clashing.distinct()[1].tolist() == [0, 1, 2, 0]


@given(st.data(), st.integers(1, 3), st.booleans(), st.sampled_from([4, 64, 10_000]))
def test_tallies_against_a_counter(data, z_columns, is_weighted, run_rows):
    kinds = [
        data.draw(
            st.sampled_from(
                [(INTEGERS, pa.int64()), (st.integers(0, 2), pa.int8()), (TEXTS, pa.binary())]
            )
        )
        for _ in range(z_columns + 2)
    ]
    row = st.tuples(
        *(values | st.none() if data.draw(st.booleans()) else values for values, _ in kinds),
        st.integers(1, 10**10),
    )
    registers, runs, expected = (LevelRegister("x"), LevelRegister("y")), [], Counter()
    tally = Tally(registers, run_rows, runs.append)
    for batch in data.draw(
        st.lists(st.lists(row, min_size=1, max_size=12), min_size=1, max_size=4)
    ):
        *columns, weights = zip(*batch * 2, strict=True)
        arrays = [
            canonical(pa.array(column, kind))
            for column, (_, kind) in zip(columns, kinds, strict=True)
        ]
        tally.add(arrays, None, np.array(weights) if is_weighted else None)
        for *key, weight in batch * 2:
            expected[tuple(key)] += weight if is_weighted else 1
    tally.flush()

    found, (xs, ys) = {}, (register.levels.values for register in registers)
    for shard in Shard().split(2):
        counts = merge([run.buckets(shard.span(BUCKET_BITS)) for run in runs])
        assert shard.holds(counts.keys.hashes).all()
        starts, x, y, n = counts.strata.arrays
        for s in range(len(counts)):
            for c in range(starts[s], starts[s + 1]):
                assert (
                    found.setdefault((*counts.keys.values(s, z_columns), xs[x[c]], ys[y[c]]), n[c])
                    == n[c]
                )
    assert found == expected
    assert registers[0].levels.rows.sum() == expected.total()


@pytest.mark.parametrize("spread", [1, 1_000_003, 2**43])
@pytest.mark.parametrize("as_text", [False, True])
def test_long_runs_against_numpy(spread, as_text):
    rng = np.random.default_rng(0)
    z, x, y = (
        rng.integers(150_000, size=400_000),
        rng.integers(3, size=400_000),
        rng.integers(2, size=400_000),
    )
    labels = (
        np.char.add("a-rather-long-id-"[: spread % 18], (z * spread).astype(str))
        if as_text
        else z * spread
    )
    counts = np.zeros((150_000, 3, 2))
    np.add.at(counts, (z, x, y), 1)
    with np.errstate(invalid="ignore"):
        expected = (
            counts.sum(1, keepdims=True)
            * counts.sum(2, keepdims=True)
            / counts.sum((1, 2), keepdims=True)
        )
        chi2 = np.nansum((counts - expected) ** 2 / expected)
    found = ci_test(
        {"x": x, "y": y, "z": labels}, "x", "y", "z", method="chi2", calibration="asymptotic"
    )
    assert (found.strata, found.statistic) == (len(set(z)), pytest.approx(chi2, rel=1e-10))


def test_too_many_levels_are_refused(monkeypatch):
    monkeypatch.setattr(levels, "MOST_LEVELS", 10)
    with pytest.raises(DataError, match="'x' has more than 10 distinct"):
        ci_test({"x": range(11), "y": [0] * 11}, "x", "y")
