"""Whole commands with default options: the flights, and Parquet in S3 on two worker processes.

With STREAMCIT_BASELINE set to a git revision, that revision does the same, and it is a miss to be
more than 5% slower.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import pyarrow.parquet as pq

from benchmarks.common import DATA, STREAMCIT, measure, print_table, revisions
from benchmarks.speed import streamcit_command
from benchmarks.workloads import SPEED
from examples.flights import load_flights
from examples.local_s3 import BUCKET, local_s3, s3_environment
from tests.support.logs import put

_ROUNDS = 5
_CLUSTER = """
import sys
from distributed import LocalCluster

loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@contextlib.contextmanager
def _cluster_of(tree: Path) -> Iterator[str]:
    """The scheduler's address. Python looks for packages in the working folder first."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _CLUSTER], cwd=tree, text=True, **pipes) as child:
        yield child.stdout.readline().strip()


def _seconds(tree: Path, command: list[str]) -> float:
    with contextlib.chdir(tree):
        return measure(command).seconds


def _medians(commands: dict[Path, list[str]]) -> list[float]:
    """The revisions take turns. The first round fills the caches."""
    rounds = [[_seconds(*each) for each in commands.items()] for _ in range(1 + _ROUNDS)]
    return list(map(statistics.median, zip(*rounds[1:], strict=True)))


def main() -> bool:
    with contextlib.ExitStack() as stack:
        trees, folder = map(stack.enter_context, (revisions(), tempfile.TemporaryDirectory()))
        pq.write_table(load_flights(), flights := Path(folder, "flights.parquet"))
        command = [*STREAMCIT, "test", flights, "-x", "origin", "-y", "late", "-z", "tailnum,month"]
        lines = [["flights", *_medians(dict.fromkeys(trees.values(), command))]]

        keys = s3_environment(stack.enter_context(local_s3()))
        stack.enter_context(mock.patch.dict(os.environ, keys))
        for path in SPEED["sparse"].write(DATA).iterdir():
            put(f"s3://{BUCKET}/sparse/{path.name}", path.read_bytes())
        command = streamcit_command(f"s3://{BUCKET}/sparse", ("z",), "--scheduler")
        on = {tree: [*command, stack.enter_context(_cluster_of(tree))] for tree in trees.values()}
        lines.append(["`sparse` in S3, on two workers", *_medians(on)])
    print_table(["job", *trees], ([job, *(f"{s:.2f} s" for s in own)] for job, *own in lines))
    return all(own[0] <= 1.05 * own[-1] for _, *own in lines)
