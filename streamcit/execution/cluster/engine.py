"""The engine for a dask cluster. Counts move between workers, and the driver gets summaries."""

import contextlib
import functools
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask
import distributed
from dask.utils import parse_timedelta
from distributed.comm.core import CommClosedError
from distributed.protocol.pickle import dumps

from streamcit.common.logs import logger, suppress, timed
from streamcit.counts.encoding.levels import Levels
from streamcit.counts.merge.partition import Run, Shard
from streamcit.errors import ClusterError, StreamcitError
from streamcit.execution.allocator import reusing_memory
from streamcit.execution.budget import Budget, MergeLimits
from streamcit.execution.cluster import installs, shuffle
from streamcit.execution.cluster.exchange import Inputs
from streamcit.execution.cluster.results import StoredRuns
from streamcit.execution.cluster.shuffle import Shuffle, Slice, worker_budget
from streamcit.execution.engine import (
    Counted,
    Item,
    Output,
    Progress,
    Reduction,
    fold,
    split_into_tasks,
)
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport, final_levels, scan
from streamcit.messages import message
from streamcit.sources.files import cost_of
from streamcit.sources.frames import FramePiece, LazyPiece
from streamcit.sources.read_ahead import chunks_of
from streamcit.sources.reading import Piece

_log = logger(__name__)

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 30
_TASK_BYTES = (4 << 20, 192 << 20)
_COMBINED_AT_ONCE = 32
_SHARED_BYTES = 100_000
# dask assumes that tasks with this name take no time, so it never moves them to another worker.
_PINNED_TASK_PREFIX = "split-stage"


@contextlib.contextmanager
def connect(address: str) -> Iterator[distributed.Client]:
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot reach the dask scheduler at {address}: {error}. "
            + message("Check the address, or leave out {--scheduler} to run on this machine.")
        ) from error
    with client:
        seconds = parse_timedelta(dask.config.get("streamcit.worker-timeout", _WORKER_SECONDS))
        try:
            _wait_for_a_worker(client, seconds)
        except TimeoutError as error:
            raise ClusterError(
                f"The dask scheduler at {address} has no workers after {seconds:g} s. Start some. "
                "If it scales up slowly, set DASK_STREAMCIT__WORKER_TIMEOUT=10m."
            ) from error
        yield client


def _wait_for_a_worker(client: distributed.Client, seconds: float | None) -> None:
    """Submit a trivial task, since an adaptive cluster grows only when a task waits."""
    if not client.nthreads():
        client.submit(int, key=f"wake-{uuid.uuid4().hex}").result(seconds)


class _ScanSummary(NamedTuple):
    """What a scan task tells the driver. The lists have an entry for each question."""

    report: ScanReport
    levels: list[tuple[Levels, Levels]]
    loads: list[int]
    nbytes: list[int]


class ClusterEngine:
    def __init__(self, client: distributed.Client, progress: Progress) -> None:
        self._client, self._progress = client, progress
        self._futures: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        with self._failures():
            progress("Waiting for a worker", None)
            _wait_for_a_worker(client, None)
            installs.check_workers(client)
            self.threads = max(sum(client.nthreads().values()), 1)
            budgets = client.run(worker_budget, on_error="ignore").values()
        self.shard_cells = min([2 * shuffle.SHARD_CELLS, *(each.shard_cells for each in budgets)])
        # Any worker may get a task, and the two lowest limits may be those of different workers.
        limits = [each.merge_limits for each in budgets or [Budget.of_worker(None, 1)]]
        self.merge_limits = MergeLimits(
            min(each.cells for each in limits),
            min(each.giant_cells for each in limits),
            is_on_cluster=True,
        )

    @timed(_log, "Reading and shuffling")
    def count(self, pieces: Sequence[Piece], plan: ScanPlan) -> tuple[ScanReport, list[Counted]]:
        with self._failures():
            scans = self._start_reading(partial(_scan, plan), pieces)
            # Later tasks would fill the workers' queues, and so unbalance the scans.
            self._wait(scans, "Reading")
            report, registers, loads, nbytes = ScanReport(), plan.registers(), [], []
            for summary in self._gathered(self._submit_on_holders(scans, _summary_of)):
                report.add(summary.report)
                loads.append(summary.loads)
                nbytes.append(summary.nbytes)
                for pair, own in zip(registers, summary.levels, strict=True):
                    for register, side in zip(pair, own, strict=True):
                        register.add(side)
            levels = [final_levels(pair) for pair in registers]
            recoded = self._submit_on_holders(scans, _recoded, self.submit(partial(list, levels)))
            self._wait(recoded, "Reading")
            del scans  # They share their runs with `recoded`, and would be moved a second time.
            self.threads = max(sum(self._client.nthreads().values()), 1)  # The cluster may grow.
            return report, [
                Counted(
                    pair,
                    self._shuffled(
                        recoded, k, [own[k] for own in loads], sum(own[k] for own in nbytes)
                    ),
                )
                for k, pair in enumerate(levels)
            ]

    def reduce(
        self,
        function: Callable[[Item], Output],
        items: Sequence[Item],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        with self._failures():
            return self.combined([self.submit(partial(function, item)) for item in items], combine)

    def read(
        self,
        function: Callable[[Sequence[Piece]], Output],
        pieces: Sequence[Piece],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        with self._failures():
            return self.combined(self._start_reading(function, pieces), combine)

    def release(self) -> None:
        """Cancel the tasks and free their results, even if a traceback still holds the futures."""
        with suppress(Exception, failing_to="release the tasks on the cluster"):
            for future in list(self._futures.values()):
                future.release()

    def submit(self, function: Callable[..., Any], *futures: Any, **options: Any) -> Any:
        name = getattr(function, "func", function).__name__.strip("_").replace("_", "-")
        # A fresh key each time: a task with equal arguments may read a file that has changed since.
        options.setdefault("key", f"{name}-{uuid.uuid4().hex}")
        with warnings.catch_warnings():  # A task with a million levels is unavoidably large.
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(installs.guarded(function), *futures, **options)
        self._futures[future.key] = future
        return future

    def combined(self, futures: list[Any], combine: Callable[[Output, Output], Output]) -> Output:
        """Combine the futures' results in order, as a tree of tasks if they are many."""
        with self._failures():
            while len(futures) > _COMBINED_AT_ONCE:
                groups = (
                    futures[k : k + _COMBINED_AT_ONCE]
                    for k in range(0, len(futures), _COMBINED_AT_ONCE)
                )
                futures = [self.submit(partial(fold, combine), *group) for group in groups]
            self._wait(futures, "Scoring")
            return functools.reduce(combine, self._gathered(futures))

    def _start_reading(
        self, function: Callable[[Sequence[Piece]], Any], pieces: Sequence[Piece]
    ) -> list[Any]:
        if partitions := [piece.partition for piece in pieces if isinstance(piece, LazyPiece)]:
            task = dask.delayed(installs.guarded(partial(_on_frame, function)), name="scan")
            futures = self._client.compute([task(partition) for partition in partitions])
            self._futures.update({future.key: future for future in futures})
            return futures
        even = sum(map(cost_of, pieces)) / self.threads
        # A whole number of tasks for each thread, so that all finish together.
        size = max(even / -(-even // _TASK_BYTES[1]) if even else 0, _TASK_BYTES[0])
        return [self.submit(partial(function, group)) for group in split_into_tasks(pieces, size)]

    def _submit_on_holders(
        self, scans: list[Any], function: Callable[..., Any], *shared: Any
    ) -> list[Any]:
        """Submit a task for each scan, on the worker that holds the scan's result."""
        places, prefix = self._client.who_has(scans), f"{_PINNED_TASK_PREFIX}-{uuid.uuid4().hex}"
        tasks = []
        for key, future in zip(Inputs(prefix, range(len(scans))).keys, scans, strict=True):
            near = list(places.get(future.key, ()))
            place = {"workers": near, "allow_other_workers": True} if near else {}
            tasks.append(self.submit(function, future, *shared, key=key, **place))
        return tasks

    def _shuffled(
        self, scans: list[Any], question: int, loads: list[int], nbytes: int
    ) -> "_ClusterShards":
        """Run the shuffle for one question, up to the scoring tasks."""
        stages = [scans]

        def run_stage(tasks: Sequence[Callable[[], StoredRuns]]) -> str:
            inputs = Inputs(f"repartition-{uuid.uuid4().hex}", range(len(tasks)))
            named = zip(tasks, inputs.keys, strict=True)
            stages.append(
                [self.submit(task, key=key, priority=-len(stages)) for task, key in named]
            )
            self._wait(stages[-1], "Shuffling")
            return inputs.prefix

        plan = Shuffle.of(sum(loads), nbytes, len(scans), self.threads, self.shard_cells // 2)
        inputs = Inputs(scans[0].key.rpartition("-")[0], range(len(scans)))
        slices = plan.route(inputs, question, loads, run_stage)
        return _ClusterShards(self, slices, plan, stages)

    def _wait(self, futures: list[Any], stage: str) -> None:
        for done, future in enumerate(distributed.as_completed(futures, loop=self._client.loop), 1):
            if future.status != "finished" and future.status != "lost":
                future.result()  # Raise the first failure now, not after every other task.
            self._progress(stage, done / len(futures))

    def _gathered(self, futures: list[Any]) -> Iterator[Any]:
        for start in range(0, len(futures), _COMBINED_AT_ONCE):
            yield from self._client.gather(futures[start : start + _COMBINED_AT_ONCE])

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        """Convert dask's exceptions to a ClusterError."""
        try:
            yield
        except StreamcitError:
            raise
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"Workers kept dying on the task {error.task}. They may be short of memory: "
                "give each thread about 1 GB."
            ) from error
        except ImportError as error:
            raise ClusterError(
                f"A worker lacks what the driver has: {error}. {installs.ADVICE}"
            ) from error
        except (CommClosedError, CancelledError, OSError, RuntimeError) as error:
            raise ClusterError(
                f"The dask cluster failed: {error!r}. Check that it is running."
            ) from error


@dataclass(frozen=True)
class _ClusterShards:
    engine: ClusterEngine
    slices: dict[Shard, Slice]
    plan: Shuffle
    # The futures of all stages are kept, so that dask recomputes a lost result. Earlier stages have
    # the higher priority, so a result is recomputed before the tasks that read it.
    stages: list[list[Any]]

    def reduce(self, reduction: Reduction[Output]) -> Output:
        pickled = dumps(reduction)
        # With many levels the reduction is large, so it is sent once, as a future. A small one is
        # sent with each task, because a dependency would draw all tasks to the same worker.
        is_large = len(pickled) > _SHARED_BYTES
        scoring = self.engine.submit(partial(bytes, pickled)) if is_large else pickled
        tasks = (partial(shuffle.score, s, self.plan, part) for s, part in self.slices.items())
        futures = [self.engine.submit(task, scoring, priority=-len(self.stages)) for task in tasks]
        return self.engine.combined(futures, reduction.combine)


@reusing_memory()
def _scan(plan: ScanPlan, pieces: Sequence[Piece]) -> StoredRuns:
    plan = plan.within(worker_budget(distributed.get_worker()))
    stored = StoredRuns.of_this_task()
    registers = plan.registers()
    loads, nbytes = [0] * len(plan.questions), [0] * len(plan.questions)

    def keep(question: int, run: Run) -> None:
        stored.add(question, run)
        loads[question] += run.load
        nbytes[question] += run.nbytes

    with contextlib.closing(chunks_of(pieces, plan.reading)) as chunks:
        report = scan(chunks, plan, registers, keep, lambda _: None)
    stored.summary = _ScanSummary(
        report, [(x.levels, y.levels) for x, y in registers], loads, nbytes
    )
    return stored


def _on_frame(function: Callable[[Sequence[Piece]], Output], frame: Any) -> Output:
    return function([FramePiece(frame)])


def _summary_of(scanned: StoredRuns) -> _ScanSummary:
    return scanned.summary


def _recoded(scanned: StoredRuns, levels: list[tuple[Levels, Levels]]) -> StoredRuns:
    """Switch a scan's result from its own level codes to those that all scans share."""
    pairs = zip(scanned.summary.levels, levels, strict=True)
    return scanned.recoded(
        [(x.codes_in(all_x), y.codes_in(all_y)) for (x, y), (all_x, all_y) in pairs]
    )
