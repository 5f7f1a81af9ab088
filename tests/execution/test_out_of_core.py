import errno
import itertools
import os

import numpy as np
import psutil
import pytest

from streamcit import DataError, Monitor, StorageError, ci_test
from streamcit.analysis import leaders
from streamcit.execution import spill
from streamcit.execution.budget import Budget
from streamcit.stats.rates import single
from tests.support.logs import assert_same


@pytest.fixture
def spills(monkeypatch):
    """A budget of a few thousand cells, and the count of runs that went to disk."""
    seen, spilled = [], spill.SpilledRun
    monkeypatch.setattr(
        Budget, "of", lambda *_: Budget(threads=2, per_thread=2_000_000, held=50_000)
    )
    monkeypatch.setattr(spill, "SpilledRun", lambda *fields: seen.append(1) or spilled(*fields))
    return seen


def skewed(levels=2, rows=120_000):
    """One stratum has half of the rows."""
    rng = np.random.default_rng(0)
    z = np.where(rng.random(rows) < 0.5, 0, rng.integers(20_000, size=rows))
    return {
        "x": rng.integers(levels, size=rows),
        "y": rng.integers(levels, size=rows),
        "z": np.char.add("user-", z.astype(str)),
    }


def open_files(folder):
    return [
        file for file in psutil.Process().open_files() if str(folder) in file.path
    ] + os.listdir(folder)


@pytest.mark.parametrize("levels", [2, 75, 150])  # 75 × 75 cells almost fill one thread's share.
def test_spilling_changes_nothing(levels, tmp_path, request):
    question = {"x": "x", "y": "y", "z": "z", "calibration": "moments", "scratch": tmp_path}
    expected = ci_test(skewed(levels), **question)
    spills = request.getfixturevalue("spills")
    assert_same(ci_test(skewed(levels), **question), expected)
    assert len(spills) > 3 and not open_files(tmp_path)


@pytest.mark.parametrize("unit", [None, "user"])
def test_a_giant_top_stratum_is_described_without_being_kept(unit, monkeypatch):
    data = skewed(12, 20_000) | {"user": np.arange(20_000) // 2}
    data["y"][:3_000] = data["x"][:3_000]
    expected = ci_test(data, "x", "y", "z", unit=unit)
    assert expected.top_strata[0]["z"] == {"z": "user-0"}
    assert all(each["rows"] < 20 for each in expected.top_strata[1:2])
    monkeypatch.setattr(leaders, "_MOST_CELLS_KEPT", 0)
    monkeypatch.setattr(leaders, "_LEAST_GIANT", 100)
    monkeypatch.setattr(single, "_CELLS_AT_ONCE", 10)
    sizes, first = [], leaders.Leaders.first
    monkeypatch.setattr(
        leaders.Leaders,
        "first",
        lambda *own: sizes.append(len(own[0].counts.n)) or first(*own),
    )
    assert_same(ci_test(data, "x", "y", "z", unit=unit), expected)
    assert max(sizes) < 100


def test_shards_finer_than_the_buckets(monkeypatch):
    data = {name: column[:6_000] for name, column in skewed().items()}
    expected = ci_test(data, "x", "y", "z", method="plain")
    monkeypatch.setattr(
        "streamcit.execution.local.shards.BUCKET_BITS", 0
    )  # Forces halving, down past the buckets.
    monkeypatch.setattr(Budget, "shard_cells", 5)
    assert_same(ci_test(data, "x", "y", "z", method="plain"), expected)


def test_a_stratum_too_large_for_the_limit_is_refused(spills):
    with pytest.raises(DataError, match=r"One stratum has more than .* Raise the limit"):
        ci_test(skewed(500), "x", "y", "z")


def test_a_state_refuses_that_stratum_too_and_keeps_its_counts(spills, tmp_path):
    monitor = Monitor(tmp_path, "x", "y", "z")
    before = monitor.update(skewed(rows=100))
    with pytest.raises(DataError, match=r"One stratum has more than .* Raise the limit"):
        monitor.update(skewed(500))
    assert_same(monitor.result(), before)


def test_a_state_merges_a_large_stratum_that_grows_by_small_updates(spills, tmp_path):
    monitor, data = Monitor(tmp_path, "x", "y", "z", calibration="moments"), skewed(150)
    for start, end in itertools.pairwise([0, 119_800, 119_900, 120_000]):
        found = monitor.update({name: column[start:end] for name, column in data.items()})
    assert_same(found, ci_test(data, "x", "y", "z", calibration="moments"))


def test_a_full_disk_gets_a_clear_error(spills, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(StorageError, match=r"No space left on device\. Free disk space"):
        ci_test(skewed(), "x", "y", "z", scratch=tmp_path)
    assert not open_files(tmp_path)


def test_an_interrupt_leaves_no_scratch(spills, tmp_path):
    def interrupt(stage, _):
        if stage == "Scoring":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ci_test(skewed(), "x", "y", "z", scratch=tmp_path, progress=interrupt)
    assert spills and not open_files(tmp_path)


def test_a_limit_below_the_process_itself_is_said_aloud():
    assert any(
        "itself needs" in w
        for w in ci_test(skewed(rows=50), "x", "y", memory_limit="64MB").warnings
    )
