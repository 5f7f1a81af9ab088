import gc
import os
import shutil
import signal
import socket
import time
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from streamcit import ClusterError, DataError, ci_test
from streamcit.counts.encoding.keys import Keys
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Run, Shard
from streamcit.execution.budget import MergeLimits
from streamcit.execution.cluster import engine, exchange, results, shuffle
from streamcit.execution.engine import Reduction
from streamcit.execution.merging import BoundedMerge
from streamcit.stats.tables.strata import Strata
from tests.support.logs import assert_same, log, put

TABLE = log(40_000, 6_000, effect=0.05)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """Forty scan tasks, and shards enough for two stages of shuffling."""
    for k in range(40):
        put(tmp_path / f"logs/{k}.parquet", TABLE.slice(1_000 * k, 1_000))
    monkeypatch.setattr(engine, "_TASK_BYTES", (60_000, 60_000))
    monkeypatch.setattr(shuffle, "SHARD_CELLS", 200)
    monkeypatch.setattr(shuffle, "_STAGE_BITS", 2)
    monkeypatch.setattr(shuffle, "FETCHED_BYTES", 100_000)
    return tmp_path / "logs"


class Killer(WorkerPlugin):
    """One worker kills itself as it starts its third task of a kind."""

    def __init__(self, task, marker):
        self.task, self.marker, self.started = task, marker, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing" and key.startswith(f"{self.task}-")
        if self.started == 3 and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("task", ["scan", "repartition", "score"])
def test_a_killed_worker_leaves_the_answer_unchanged(task, logs, tmp_path):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as own,
        Client(own, set_as_default=False) as client,
    ):
        client.register_plugin(Killer(task, tmp_path / "killed"))
        found = ci_test(logs, "x", "y", "z", client=client)
    assert (tmp_path / "killed").exists()
    assert_same(found, ci_test(TABLE, "x", "y", "z"))


@pytest.mark.parametrize(
    ("scans", "cells", "most_tasks"), [(2_000, 4_000, 10), (100, 2e7, 600), (5_000, 2e7, 31_000)]
)
def test_the_shuffle_takes_a_task_for_each_8_million_cells(scans, cells, most_tasks):
    tasks = []
    plan = shuffle.Shuffle.of(scans * cells, 12 * scans * cells, scans, 50, shuffle.SHARD_CELLS)
    inputs = exchange.Inputs("scan", range(scans))
    slices = plan.route(
        inputs, 0, [cells] * scans, lambda stage: tasks.extend(stage) or "repartition"
    )
    assert list(slices) == Shard().split(plan.bits)
    assert scans * cells / len(slices) <= 8e6 and len(tasks) + len(slices) <= most_tasks
    assert max(len(each.inputs.numbers) for each in slices.values()) <= shuffle.FAN_IN


def test_more_scans_than_a_task_may_read(logs, client, monkeypatch):
    monkeypatch.setattr(shuffle, "SHARD_CELLS", 10**6)
    monkeypatch.setattr(shuffle, "FAN_IN", 4)
    assert_same(ci_test(logs, "x", "y", "z", client=client), ci_test(TABLE, "x", "y", "z"))


def test_a_giant_stratum_is_refused_or_comes_in_pieces():
    key, codes = Keys.of([(np.zeros(1, np.int64), None)], 1), np.arange(200)
    whole = Strata(np.array([0, 200]), codes, 0 * codes, codes + 1)
    runs = [Run.of(Counts(key, whole))] * 2

    def merged(in_pieces):
        parts_of, limits = partial(shuffle._parts_in, runs, Shard()), MergeLimits(40, 90, True)
        reduction = Reduction(lambda counts, _: [counts], list.__add__, in_pieces=in_pieces)
        return BoundedMerge(parts_of, limits).reduce(reduction, Shard())

    with pytest.raises(DataError, match="more than 90 different cells"):
        merged(in_pieces=False)
    pieces = [each.strata for each in merged(in_pieces=True)]
    assert max(len(each.n) for each in pieces) <= 60
    assert (sum(np.bincount(each.x, each.n, 200) for each in pieces) == 2 * whole.n).all()


def keep_no_counts_in_memory():
    results._IN_MEMORY_BYTES = 0
    results._MESSAGE_BYTES = 1


def evict_all(dask_worker):
    while dask_worker.data.fast:
        dask_worker.data.evict()
    return len(results.SERVER.spilled)


def test_counts_on_disk_survive_spilling_and_a_retiring_worker(logs):
    evicted = []

    def disturb(stage, share):
        if stage == "Shuffling" and share == 1 and not evicted:
            evicted.extend(client.run(evict_all).values())
            shutil.rmtree(logs)  # Nothing can be made again now.
            assert client.retire_workers(list(client.nthreads())[:1])

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as own,
        Client(own, set_as_default=False) as client,
    ):
        client.run(keep_no_counts_in_memory)
        found = ci_test(logs, "x", "y", "z", client=client, progress=disturb)
        deadline = time.monotonic() + 20
        while any(client.run(evict_all).values()):
            assert time.monotonic() < deadline, "the counts were never freed"
            gc.collect()
    assert all(evicted)
    assert_same(found, ci_test(TABLE, "x", "y", "z"))


def test_lost_counts_that_cannot_be_made_again_end_the_run(logs):
    def disturb(stage, share):
        if stage == "Shuffling" and share == 1 and logs.exists():
            shutil.rmtree(logs)
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as own,
        Client(own, set_as_default=False) as client,
        pytest.raises(ClusterError, match="could not be made again"),
    ):
        ci_test(logs, "x", "y", "z", client=client, progress=disturb)


def test_an_adaptive_cluster_grows_from_zero_workers(tmp_path):
    path = put(tmp_path / "log.parquet", log())
    with LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as own:
        own.adapt(minimum=0, maximum=1, interval="200ms", wait_count=100)
        assert ci_test(path, "x", "y", scheduler=own.scheduler_address).rows == 600


def test_a_workers_error_arrives_as_it_is(logs, client):
    put(logs / "7.parquet", b"damaged")
    with pytest.raises(DataError, match=r"7\.parquet"):
        ci_test(logs, "x", "y", "z", scheduler=client.scheduler.address)


def test_a_changed_file_is_read_again(tmp_path, client):
    for rows in (100, 200):
        assert (
            ci_test(put(tmp_path / "log.parquet", log(rows)), "x", "y", client=client).rows == rows
        )


def test_a_scheduler_that_is_absent_or_has_no_workers(logs, monkeypatch):
    monkeypatch.setattr(engine, "_CONNECT_SECONDS", 1)
    monkeypatch.setattr(engine, "_WORKER_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ClusterError, match="Cannot reach"):
            ci_test(logs, "x", "y", scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as empty,
        pytest.raises(ClusterError, match="no workers"),
    ):
        ci_test(logs, "x", "y", scheduler=empty.scheduler_address)
