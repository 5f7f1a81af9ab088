"""The tasks of runs too large to try, counted as the cluster engine submits them."""

import operator
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.utils import key_split

import streamcit
from benchmarks.common import print_table
from streamcit.config.question import question
from streamcit.config.settings import Settings
from streamcit.counts.encoding.levels import LevelRegister
from streamcit.execution.budget import Budget
from streamcit.execution.cluster.engine import ClusterEngine, _ScanSummary
from streamcit.execution.cluster.shuffle import worker_budget
from streamcit.execution.engine import Reduction
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.file import File

_WORKERS, _WORKER_BYTES = 1_000, 10**9
_FILE_BYTES = 10**9
_DENSE_CELLS = 4_000
_MOST_TASKS = 2_000_000
# The stored sizes are those of the workloads of these names, scaled up.
_RUNS = (("dense", 1e12, 1.5e12), ("sparse", 1e11, 0.85e12), ("sparse", 1e12, 8.5e12))


@dataclass
class _Future:
    key: str


class _CountingClient:
    """It runs nothing."""

    def __init__(self) -> None:
        self.tasks: Counter[str] = Counter()

    def submit(self, *_: Any, key: str, **__: Any) -> Any:
        self.tasks[key_split(key)] += 1
        return _Future(key)

    def nthreads(self) -> dict[int, int]:
        return dict.fromkeys(range(_WORKERS), 1)

    def run(self, function: Any, **_: Any) -> dict[int, Any]:
        is_budget = function is worker_budget
        return {0: Budget.of_worker(_WORKER_BYTES, 1) if is_budget else streamcit.__version__}

    def who_has(self, _: Any) -> dict[str, list[str]]:
        return {}


def _tasks(kind: str, rows: float, stored: float) -> Counter[str]:
    client, levels = _CountingClient(), LevelRegister("x")
    levels.add_rows(levels.codes_of([0, 1]), np.ones(2, np.int64))

    class Engine(ClusterEngine):
        def _wait(self, futures: list[Any], stage: str) -> None:
            pass

        def _gathered(self, futures: list[Any]) -> Iterator[Any]:
            cells = _DENSE_CELLS if kind == "dense" else int(rows / len(futures))
            summary = _ScanSummary(ScanReport(), [(levels.levels,) * 2], [cells], [12 * cells])
            return (summary for _ in futures)

    names = range(int(stored / _FILE_BYTES))
    files = [FilePiece(File(f"/{name}.parquet", _FILE_BYTES, ""), Partition()) for name in names]
    plan = ScanPlan.of([question("x", "y", "z")], Settings.parse({}))
    _, (counted,) = Engine(client, lambda *_: None).count(files, plan)  # type: ignore[arg-type]
    counted.shards.reduce(Reduction(max, operator.add))
    return client.tasks


def main() -> bool:
    lines, totals = [], []
    for kind, rows, stored in _RUNS:
        tasks = _tasks(kind, rows, stored)
        totals.append(tasks.total())
        counts = tasks["scan"], tasks["repartition"], tasks["score"], tasks.total()
        lines.append(
            [f"like {kind}", f"{rows:.0e}", f"{stored / 1e12} TB", *map("{:,}".format, counts)]
        )
    print_table(["data", "rows", "stored", "scans", "shuffles", "scores", "all tasks"], lines)
    return max(totals) <= _MOST_TASKS
