"""A run leaves a cluster as it found it. Here the scheduler and some workers lack streamcit."""

import contextlib
import os
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import pytest
from distributed import Client, PipInstall

import streamcit
from examples.local_s3 import free_ports
from streamcit import ClusterError, DataError, ci_test
from tests.support.logs import assert_same, log, put

TABLE = log(40_000, 6_000)


class Cluster:
    """Real processes, in an environment that has all our libraries but not streamcit."""

    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self.address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "env"], check=True)
        (packages,) = folder.glob("env/lib/*/site-packages")
        for each in Path(sysconfig.get_path("purelib")).iterdir():
            if "streamcit" not in each.name:
                (packages / each.name).symlink_to(each)
        self._start("dask_scheduler", "--host", self.address)
        self.client = stack.enter_context(Client(self.address, set_as_default=False, timeout=60))

    def add_worker(self, path=""):
        count = len(self.client.nthreads())
        flags = "--no-nanny", "--nthreads", "1", "--host", "127.0.0.1"
        self._start("dask_worker", self.address, *flags, path=path)
        self.client.wait_for_workers(count + 1, timeout=90)

    def _start(self, module, *flags, path=""):
        command = [self._folder / "env/bin/python", "-m", f"distributed.cli.{module}", *flags]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        environment = os.environ | {"PYTHONPATH": str(path), "PIP_NO_INDEX": "1"}
        process = subprocess.Popen(command, cwd=self._folder, env=environment)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)

    def contents(self):
        def of_scheduler(dask_scheduler):
            own = dask_scheduler
            kinds = own.tasks, own.plugins, own.worker_plugins, own.nanny_plugins, own.handlers
            return [sorted(kind) for kind in kinds], "streamcit" in sys.modules

        def of_worker(dask_worker):
            return [sorted(getattr(dask_worker, kind)) for kind in ("data", "plugins", "handlers")]

        return self.client.run_on_scheduler(of_scheduler), self.client.run(of_worker)

    def assert_returns_to(self, contents):
        deadline = time.monotonic() + 30
        while self.contents() != contents and time.monotonic() < deadline:
            time.sleep(0.1)
        assert self.contents() == contents


@pytest.fixture
def cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path, stack)


@pytest.fixture
def logs(tmp_path):
    for k in range(4):
        put(tmp_path / f"logs/{k}.parquet", TABLE.slice(10_000 * k, 10_000))
    return tmp_path / "logs"


KILLED_RUN = """
import os, sys, streamcit
def kill(stage, share):
    if stage == "Reading" and share == 1:
        os.kill(os.getpid(), 9)
streamcit.ci_test(sys.argv[1], "x", "y", "z", scheduler=sys.argv[2], progress=kill)
"""


def test_nothing_stays_after_a_run_that_succeeds_fails_or_is_killed(cluster, logs, tmp_path):
    cluster.add_worker(Path(streamcit.__file__).parents[1])
    before = cluster.contents()
    assert_same(ci_test(logs, "x", "y", "z", client=cluster.client), ci_test(TABLE, "x", "y", "z"))
    cluster.assert_returns_to(before)

    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, logs, cluster.address])
    assert killed.returncode == -signal.SIGKILL
    cluster.assert_returns_to(before)

    put(logs / "3.parquet", b"damaged")
    with pytest.raises(DataError) as kept:  # Its traceback holds the run's futures.
        ci_test(logs, "x", "y", "z", client=cluster.client)
    cluster.assert_returns_to(before)
    assert "3.parquet" in str(kept.value)

    put(tmp_path / "old/streamcit/__init__.py", "__version__ = '0.0.1'")
    cluster.add_worker(tmp_path / "old")
    with pytest.raises(ClusterError, match=r"1 of 2 workers do not: .* has streamcit 0\.0\.1"):
        ci_test(logs, "x", "y", "z", client=cluster.client)
    cluster.add_worker()


def test_a_cluster_that_installs_us_with_pip_can_grow(cluster, logs, tmp_path):
    cluster.add_worker()
    before = cluster.contents()
    with pytest.raises(ClusterError, match=r"has no streamcit.*PipInstall"):
        ci_test(logs, "x", "y", "z", client=cluster.client)
    cluster.assert_returns_to(before)

    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist"]
    subprocess.run(build, cwd=Path(streamcit.__file__).parents[1], check=True)
    (wheel,) = tmp_path.glob("dist/*.whl")
    cluster.client.register_plugin(PipInstall([str(wheel)], ["--no-deps", "--no-compile"]))
    for _ in range(2):
        found = ci_test(logs, "x", "y", "z", client=cluster.client)
        assert_same(found, ci_test(TABLE, "x", "y", "z"))
        cluster.add_worker()
