"""The shared merge and its callers keep to the memory limit, and lose no counts."""

import multiprocessing
import threading
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from streamcit import DataError, Monitor, ci_test
from streamcit.counts.encoding.keys import Keys
from streamcit.counts.merge.counts import Merger, Packed
from streamcit.counts.merge.partition import Shard
from streamcit.execution import merging
from streamcit.execution.budget import Budget, MergeLimits
from streamcit.execution.engine import Reduction
from streamcit.execution.local.engine import LocalEngine
from streamcit.execution.local.shards import LocalShards
from streamcit.execution.merging import BoundedMerge
from streamcit.state.storage.commits import latest
from streamcit.state.storage.increments import Stored, StoredShards, rewritten
from streamcit.stats.tables.strata import Strata
from tests.support.logs import assert_same, log

SMALL = Budget(threads=1, per_thread=520_000, held=50_000)  # 2,000 cells, or 4,000 for a giant


def stored_counts(monitor):
    return Stored(monitor._store, latest(monitor._store).increments)


def small_engine():
    return LocalEngine(SMALL, None, lambda *_: None)


def peak_bytes(action):
    action()  # The first call loads kernels.
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_small_update_does_not_merge_a_new_stratum_that_is_too_large(tmp_path, monkeypatch):
    monitor = Monitor(tmp_path, "x", "y", "z", method="plain", calibration="moments")
    # All levels stay equally common, so that the stored scores can be updated.
    rows = np.arange(121_000)
    before = monitor.update({"x": rows % 110, "y": rows // 110 % 110, "z": rows // 6})
    cells, loads, counts = np.arange(12_100), [], Merger.counts
    monkeypatch.setattr(Merger, "counts", lambda own: loads.append(own.load) or counts(own))
    monkeypatch.setattr(Budget, "of", lambda *_: SMALL)
    with pytest.raises(DataError, match="One stratum has more than 4,000"):
        monitor.update({"x": cells // 110, "y": cells % 110, "z": np.full(12_100, -1)})
    assert max(loads) <= 1.5 * 4_000
    assert_same(monitor.result(), before)


def test_a_slice_of_a_stored_file_does_not_hold_the_whole_file(tmp_path):
    monitor = Monitor(tmp_path, "x", "y", "z", calibration="moments")
    monitor.update(log(50_000, 10**9))
    stored = stored_counts(monitor)
    many = Stored(stored.store, stored.increments * 30)
    file_bytes = sum(part.blob.size for part in stored.increments[0])
    assert peak_bytes(lambda: list(many.read(Shard(8, 0)))) < 4 * file_bytes


def with_units(units):
    return {"x": units % 2, "y": units % 3 % 2, "user": units}


def test_compacting_a_stratum_with_many_units_keeps_to_the_limit(tmp_path):
    monitor = Monitor(tmp_path, "x", "y", unit="user")
    monitor.update(with_units(np.arange(10_000)))
    stored = stored_counts(monitor)
    shards = StoredShards(small_engine(), [Stored(stored.store, stored.increments * 10)])
    sizes = []

    def rows(counts, _):
        sizes.append(len(counts.packed().n))
        return int(counts.strata.n.sum())

    def compact():
        sizes.clear()
        assert shards.reduce(Reduction(rows, int.__add__, in_pieces=True)) == 100_000

    assert peak_bytes(compact) < 1.5 * SMALL.per_thread
    assert sum(sizes) == 10_000  # No cell is in two pieces.


def test_compacting_splits_one_unit_that_has_too_many_cells(tmp_path):
    cells = np.arange(10_000)
    monitor = Monitor(tmp_path, "x", "y", unit="user", calibration="moments")
    monitor.update({"x": cells // 100, "y": cells % 100, "user": cells * (cells < 100)})
    stored = stored_counts(monitor)
    subset = rewritten(small_engine(), [stored], stored.store, 2)
    assert subset.x_rows == subset.y_rows == Counter(dict.fromkeys(range(100), 100))
    assert max(part.load for part in subset.increments[0]) <= 1.25 * SMALL.shard_cells


def test_cached_shards_are_scored_under_the_lock_too(monkeypatch):
    """Otherwise they would use memory while a giant stratum is meant to have all of it."""
    holders, reduce = [], LocalShards.reduce

    def twice(shards, reduction):
        noting = Reduction(lambda *_: [merging._MEMORY_LOCK._sharers], list.__add__, unit_bits=8)
        holders.extend(reduce(shards, noting))
        assert shards._cache
        holders.extend(reduce(shards, noting))
        return reduce(shards, reduction)

    monkeypatch.setattr(LocalShards, "reduce", twice)
    ci_test(with_units(np.arange(1_000)), "x", "y", unit="user", workers=1)
    assert holders and all(holders)


def test_freed_memory_is_released_before_a_giant_stratum_is_scored(monkeypatch):
    events, counts = [], Merger.counts
    monkeypatch.setattr(merging, "release_memory", lambda: events.append("release"))
    monkeypatch.setattr(Merger, "counts", lambda own: events.append("merge") or counts(own))
    key, codes = Keys.of([(np.zeros(1, np.int64), None)], 1), np.arange(80)
    giant = Packed.of(key, Strata(np.array([0, 80]), codes, 0 * codes, codes + 1))
    reduction = Reduction(lambda *_: events.append("score"), max)
    BoundedMerge(lambda _: [giant], MergeLimits(40, 90)).reduce(reduction, Shard())
    assert events[: events.index("score")][-3:] == ["release", "merge", "release"]


def take_the_lock():
    with merging._MEMORY_LOCK.exclusive():
        pass


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_its_parents_threads(monkeypatch):
    monkeypatch.setattr(merging, "release_memory", lambda: None)
    is_merging, may_end = threading.Event(), threading.Event()

    def merge():
        with merging._MEMORY_LOCK.shared():
            is_merging.set()
            may_end.wait()

    threading.Thread(target=merge, daemon=True).start()
    is_merging.wait()
    child = multiprocessing.get_context("fork").Process(target=take_the_lock)
    child.start()
    child.join(10)
    status = child.exitcode
    child.kill()
    may_end.set()
    assert status == 0
