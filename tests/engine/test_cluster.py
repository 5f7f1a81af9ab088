import os
import signal
import socket

import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from streamcit import ClusterError, DataError, ci_test
from streamcit.counts.partition import Shard
from streamcit.engine import cluster, shuffle
from tests.support.logs import assert_same, log, put

TABLE = log(40_000, 6_000, effect=0.05)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def logs(tmp_path, monkeypatch):
    """Forty scan tasks, and shards enough for two stages of shuffling."""
    for k in range(40):
        put(tmp_path / f"logs/{k}.parquet", TABLE.slice(1_000 * k, 1_000))
    monkeypatch.setattr(cluster, "_TASK_BYTES", (60_000, 60_000))
    monkeypatch.setattr(shuffle, "SHARD_CELLS", 40)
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


@pytest.mark.parametrize("task", ["scan", "redeal"])
def test_a_killed_worker_leaves_the_answer_unchanged(task, logs, tmp_path):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as own,
        Client(own, set_as_default=False) as client,
    ):
        client.register_plugin(Killer(task, tmp_path / "killed"))
        found = ci_test(logs, "x", "y", "z", client=client)
    assert (tmp_path / "killed").exists()
    assert_same(found, ci_test(TABLE, "x", "y", "z"))


@pytest.mark.parametrize(("cells", "most_for_a_scan"), [(4_000, 6), (2e7, 200)])
def test_the_shuffle_is_far_below_scans_times_shards(cells, most_for_a_scan):
    scans, tasks = 2_000, []
    plan = shuffle.Shuffle.of(lambda *given, **_: tasks.append(given), scans * cells, scans, 1_000)
    shards = dict(plan.route([shuffle.Held(None, cells)] * scans, Shard()))
    assert list(shards) == Shard().split(plan.bits)
    assert scans * cells / len(shards) <= 8e6 and len(tasks) <= most_for_a_scan * scans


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
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    monkeypatch.setattr(cluster, "_WORKER_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ClusterError, match="Cannot reach"):
            ci_test(logs, "x", "y", scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as empty,
        pytest.raises(ClusterError, match="no workers"),
    ):
        ci_test(logs, "x", "y", scheduler=empty.scheduler_address)
