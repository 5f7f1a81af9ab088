import pickle
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcit import DataError
from streamcit.counts.encoding.keys import Keys, Texts
from streamcit.counts.encoding.levels import LevelRegister, Levels
from streamcit.counts.encoding.values import canonical
from streamcit.counts.merge.counts import merge
from streamcit.counts.merge.partition import BUCKET_BITS, Run, Shard
from streamcit.counts.tally import tally as tally_module
from streamcit.counts.tally.tally import Tally
from streamcit.execution.spill import RunStore, Scratch
from tests.counts.test_counting import INTEGERS, TEXTS

RNG = np.random.default_rng(0)


def tallied(batches, run_rows=1 << 20):
    registers, runs = (LevelRegister("x"), LevelRegister("y")), []
    tally = Tally(registers, run_rows, runs.append)
    for batch in batches:
        tally.add([canonical(pa.array(column)) for column in batch], None, None)
    tally.flush()
    return runs, [list(register.levels.values) for register in registers]


def cells_of(parts, levels, z_columns):
    counts, found = merge(parts), {}
    starts, x, y, n = (array.tolist() for array in counts.strata.arrays)
    for s in range(len(counts)):
        key = counts.keys.values(s, z_columns)
        for c in range(starts[s], starts[s + 1]):
            found[*key, levels[0][x[c]], levels[1][y[c]]] = n[c]
    assert len(found) == len(n)
    return found


def expected_in(batches):
    return Counter(row for batch in batches for row in zip(*batch, strict=True))


def drawn(values, rows):
    return [values[k] for k in RNG.integers(len(values), size=rows)]


@pytest.mark.parametrize("step", [1, 2**50])
def test_long_labels_are_kept_once(step, tmp_path):
    labels = [b"a" * 3_000, b"b" * 200, b"", None, b"\3" * 9]
    ids, notes = [k * step for k in range(500)], [None, b"n" * 130, b"m"]
    batches = [
        [drawn(own, 1_500) for own in (labels[:known], ids, notes, [0, 1], [b"u", b"v"])]
        for known in (3, 5)
    ]
    runs, levels = tallied(batches, run_rows=1_000)
    expected = expected_in(batches)
    assert cells_of([run.counts for run in runs], levels, 3) == expected
    assert sum(run.stored.nbytes for run in runs) < sum(run.counts.nbytes for run in runs) / 10
    assert all(run.load == run.counts.load for run in runs)

    sent = [pickle.loads(pickle.dumps(run.split(1))) for run in runs]
    halves = [Run.joined(parts) for parts in zip(*sent, strict=True)]
    assert cells_of([q.counts for half in halves for q in half.split(2)], levels, 3) == expected

    scratch = Scratch(0, tmp_path)
    run_store = RunStore(scratch)
    for run in runs:
        run_store.add(run)
    parts = [part for shard in Shard().split(2) for part in run_store.parts(shard)]
    scratch.clear()
    assert cells_of(parts, levels, 3) == expected


def test_abbreviating_leaves_the_hash_alone():
    (run,), _ = tallied([[[b"a" * 100] * 50, range(50), [0] * 50, [0] * 50]])
    keys = Keys.of([(np.zeros(50, np.int64), Texts.of([b"a" * 100])), (np.arange(50), None)], 50)
    assert run.label_table and sorted(run.counts.hashes) == sorted(keys.hashes)


def test_wide_integers_that_turn_out_to_be_many(monkeypatch):
    monkeypatch.setattr(tally_module, "_MOST_CODED_INTEGERS", 1_000)
    ids = RNG.integers(-(2**63), 2**63 - 1, size=4_000).tolist()
    batches = [
        [drawn(own, 5_000) for own in (ids[:known], ids[-3:], [7, 9])]
        for known in (1, 40, 4_000, 4_000, 40)
    ]
    runs, levels = tallied(batches)
    parts = [run.buckets(range(1 << BUCKET_BITS)) for run in runs]
    assert cells_of(parts, levels, 1) == expected_in(batches)


def test_keys_outnumber_their_estimate():
    # With this low byte, no hash is in the sample that estimates the number of keys.
    hashes = np.arange(5_000, dtype=np.uint64) << np.uint64(50) | np.uint64(255)
    keys, numbers = Keys(np.tile(hashes, 2), Texts.empty(10_000)).distinct()
    assert (keys.hashes == hashes).all() and numbers.tolist() == [*range(5_000)] * 2


@given(st.lists(INTEGERS | TEXTS | st.none(), unique=True))
def test_levels_behave_as_tuples(values):
    levels = Levels(tuple(values), np.arange(len(values)))
    ordered = levels.ordered()
    expected = [None] * (None in values)
    for kind in (int, bytes):
        expected += sorted(value for value in values if isinstance(value, kind))
    assert list(ordered.values) == expected and ordered.values[1:3] == tuple(expected[1:3])
    assert ordered.rows.tolist() == list(map(values.index, expected))
    assert levels.codes_in(ordered).tolist() == list(map(ordered.values.index, values))
    assert b"absent" not in ordered.values and all(value in ordered.values for value in values)


def test_levels_too_long_for_the_limit_are_refused():
    register = LevelRegister("x", most_bytes=2_000_000)
    with pytest.raises(DataError, match=r"column 'x' take more than 2 MB.* Raise memory_limit"):
        register.add(Levels([b"a" * 1_500_000, b"b" * 1_500_000], np.ones(2, np.int64)))
