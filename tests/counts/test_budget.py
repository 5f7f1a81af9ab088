import os

import dask.system
import dask.utils
import pytest

from streamcit.config.resources import parse_size
from streamcit.execution import budget
from streamcit.execution.budget import Budget
from streamcit.execution.local.engine import LocalEngine


@pytest.mark.parametrize("text", ["2GB", "1.5GiB", "700MB", "512 kb", "3Ti", "12345", "1g"])
def test_sizes_agree_with_dask(text):
    assert parse_size(text) == dask.utils.parse_bytes(text)


def test_no_more_threads_than_dask_would_start():
    assert 1 <= Budget.of(None, None).threads <= dask.system.cpu_count()


@pytest.mark.parametrize(
    ("own", "files", "threads"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/pod/app", {"pod/cpu.max": "50000 100000", "pod/app/cpu.max": "max 100000"}, 1),
        ("2:cpu,cpuacct:/a", {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"}, 4),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 16),
        ("", {}, 16),
    ],
)
def test_threads_respect_a_quota(own, files, threads, tmp_path, monkeypatch):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(budget, "_CGROUPS", tmp_path)
    monkeypatch.setattr(budget, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert Budget.of(10**11, None).threads == threads


def test_tasks_fit_between_a_workers_spill_and_terminate_limits():
    import distributed  # noqa: F401  Importing it loads its default configuration.

    spill, kill = (
        dask.config.get(f"distributed.worker.memory.{k}") for k in ("spill", "terminate")
    )
    own = Budget.of_worker(10**9, 2)
    assert own.threads * own.per_thread < (kill - spill) * 10**9


@pytest.mark.parametrize("count", [1, 2, 8, 9, 64, 65, 200])
def test_outputs_combine_in_order(count):
    engine = LocalEngine(Budget.of(None, 3), None, lambda *_: None)
    assert engine.reduce(lambda k: [k], range(count), list.__add__) == list(range(count))
