"""Run the graph on a dask cluster. Counts move between workers; the driver sees summaries."""

import contextlib
import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import distributed
from dask.sizeof import sizeof
from distributed.comm.core import CommClosedError

import streamcit
from streamcit.counts.counts import Counts
from streamcit.counts.levels import Levels
from streamcit.counts.partition import Run, Shard
from streamcit.engine import shuffle
from streamcit.engine.allocator import reusing_memory
from streamcit.engine.base import Counted, Item, Output, Progress, fold, in_tasks
from streamcit.engine.scan import ScanPlan, ScanReport, final_levels, scan
from streamcit.engine.shuffle import FAN_IN, Held, Shuffle
from streamcit.errors import ClusterError, StreamcitError
from streamcit.sources.files import cost_of
from streamcit.sources.frames import FramePiece, LazyPiece
from streamcit.sources.reading import Piece

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 15
_TASK_BYTES = (4 << 20, 192 << 20)


@contextlib.contextmanager
def connect(address: str) -> Iterator[distributed.Client]:
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"Cannot reach the dask scheduler at {address}: {error}. Check the address, or leave "
            "out --scheduler to run on this machine."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise ClusterError(
                f"The dask scheduler at {address} has no workers. Start some."
            ) from error
        yield client


@dataclass(frozen=True)
class _Scanned:
    report: ScanReport
    levels: list[tuple[Levels, Levels]]
    runs: list[list[Run]]


class ClusterEngine:
    shard_cells = 2 * shuffle.SHARD_CELLS

    def __init__(self, client: distributed.Client, progress: Progress) -> None:
        self._client, self._progress = client, progress
        with self._failures():
            self.threads = max(sum(client.nthreads().values()), 1)

    def count(self, pieces: Sequence[Piece], plan: ScanPlan) -> tuple[ScanReport, list[Counted]]:
        with self._failures():
            scans = self._start_reading(partial(_scan, plan, streamcit.__version__), pieces)
            # Sent any sooner, these tasks would fill the workers' queues, and unbalance the scans.
            self._wait(scans, "Reading")
            reports = [self.submit(_report_of, future) for future in scans]
            report, registers, loads = ScanReport(), plan.registers(), []
            for own_report, levels, own_loads in self._gathered(reports):
                report.add(own_report)
                loads.append(own_loads)
                for pair, own in zip(registers, levels, strict=True):
                    for register, side in zip(pair, own, strict=True):
                        register.add(side)
            counted, places = [], self._client.who_has(scans)
            for k, pair in enumerate(registers):
                x, y = final_levels(pair)
                held = [
                    Held(future, load[k], places.get(future.key, ()))
                    for future, load in zip(scans, loads, strict=True)
                ]
                counted.append(Counted(x, y, self._shuffled(held, k, (x, y))))
            return report, counted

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
        """Nothing to do: dask frees counts when their futures go."""

    def submit(
        self, function: Callable[..., Any], *futures: Any, near: Sequence[str] = ()
    ) -> distributed.Future:
        name = getattr(function, "func", function).__name__.strip("_").replace("_", "-")
        place = {"workers": list(near), "allow_other_workers": True} if near else {}
        # A fresh key each time: a task with equal arguments may read a file that has changed since.
        return self._client.submit(function, *futures, key=f"{name}-{uuid.uuid4().hex}", **place)

    def combined(self, futures: list[Any], combine: Callable[[Output, Output], Output]) -> Output:
        with self._failures():
            while len(futures) > FAN_IN:
                groups = (futures[k : k + FAN_IN] for k in range(0, len(futures), FAN_IN))
                futures = [self.submit(partial(fold, combine), *group) for group in groups]
            self._wait(futures, "Scoring")
            return functools.reduce(combine, self._gathered(futures))

    def _start_reading(
        self, function: Callable[[Sequence[Piece]], Any], pieces: Sequence[Piece]
    ) -> list[Any]:
        if partitions := [piece.partition for piece in pieces if isinstance(piece, LazyPiece)]:
            task = dask.delayed(partial(_on_frame, function))
            return self._client.compute([task(partition) for partition in partitions])
        even = sum(map(cost_of, pieces)) / self.threads
        # A whole number of tasks for each thread, so that all finish together.
        size = max(even / -(-even // _TASK_BYTES[1]) if even else 0, _TASK_BYTES[0])
        return [self.submit(partial(function, group)) for group in in_tasks(pieces, size)]

    def _shuffled(
        self, scans: list[Held], question: int, levels: tuple[Levels, Levels]
    ) -> "_ClusterShards":
        plan = Shuffle.of(self.submit, sum(held.load for held in scans), len(scans), self.threads)
        deal, shared = (
            partial(_deal, question, plan.step(Shard())),
            self.submit(partial(tuple, levels)),
        )
        dealt = [held._replace(future=self.submit(deal, held.future, shared)) for held in scans]
        return _ClusterShards(self, dict(plan.route(dealt, Shard())), plan.inner_bits)

    def _wait(self, futures: list[Any], stage: str) -> None:
        for done, future in enumerate(distributed.as_completed(futures, loop=self._client.loop), 1):
            if future.status != "finished" and future.status != "lost":
                future.result()  # Raise the first failure now, not after every other task.
            self._progress(stage, done / len(futures))

    def _gathered(self, futures: list[Any]) -> Iterator[Any]:
        for start in range(0, len(futures), FAN_IN):
            yield from self._client.gather(futures[start : start + FAN_IN])

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except StreamcitError:
            raise
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"Workers kept dying on the task {error.task}. They may be short of memory: "
                "give each thread about 1 GB."
            ) from error
        except (CommClosedError, CancelledError, OSError, ImportError, RuntimeError) as error:
            raise ClusterError(
                f"The dask cluster failed: {error!r}. Check that it is running, and that the "
                "scheduler and every worker have the same streamcit installed."
            ) from error


@dataclass(frozen=True)
class _ClusterShards:
    engine: ClusterEngine
    inputs: dict[Shard, list[Any]]
    inner_bits: int

    def reduce(
        self,
        function: Callable[[Counts, Shard], Output],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        futures = [
            self.engine.submit(
                partial(shuffle.score, function, combine, shard, self.inner_bits), *inputs
            )
            for shard, inputs in self.inputs.items()
        ]
        return self.engine.combined(futures, combine)


@sizeof.register(_Scanned)
def _size_of_scanned(scanned: _Scanned) -> int:
    return sum(run.nbytes for runs in scanned.runs for run in runs)


@reusing_memory()
def _scan(plan: ScanPlan, version: str, pieces: Sequence[Piece]) -> _Scanned:
    if version != streamcit.__version__:
        raise ClusterError(
            f"A worker has streamcit {streamcit.__version__}, and the driver {version}. "
            "Install the same version on both."
        )
    registers = plan.registers()
    runs: list[list[Run]] = [[] for _ in plan.questions]
    chunks = (chunk for piece in pieces for chunk in piece.chunks(plan.reading))
    report = scan(chunks, plan, registers, lambda k, run: runs[k].append(run), lambda _: None)
    return _Scanned(report, [(x.levels, y.levels) for x, y in registers], runs)


def _on_frame(function: Callable[[Sequence[Piece]], Output], frame: Any) -> Output:
    return function([FramePiece(frame)])


def _report_of(scanned: _Scanned) -> tuple[ScanReport, list[tuple[Levels, Levels]], list[int]]:
    loads = [sum(run.counts.load for run in runs) for runs in scanned.runs]
    return scanned.report, scanned.levels, loads


def _deal(
    question: int, bits: int, scanned: _Scanned, levels: tuple[Levels, Levels]
) -> list[list[Run]]:
    x, y = scanned.levels[question]
    recoding = x.codes_in(levels[0]), y.codes_in(levels[1])
    runs = [Run(run.counts.recoded(recoding), run.bounds) for run in scanned.runs[question]]
    return shuffle.split(runs, bits)
