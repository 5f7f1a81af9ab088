"""The engine that runs on a thread pool in this process, within a memory budget."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice

from streamcit.common.logs import logger, timed
from streamcit.execution.allocator import release_memory_above
from streamcit.execution.budget import Budget, MergeLimits
from streamcit.execution.engine import (
    Counted,
    Item,
    Output,
    Progress,
    fold,
    split_into_tasks,
    split_pieces,
)
from streamcit.execution.local.shards import LocalShards
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport, final_levels, scan
from streamcit.execution.spill import RunStore, Scratch
from streamcit.sources.batch import Chunk
from streamcit.sources.read_ahead import chunks_of
from streamcit.sources.reading import Piece

_log = logger(__name__)

_FAN_IN = 2  # Small, since outputs can be large, and each is held until its group is complete.
_PIECE_BYTES = 32 << 20
_SMALL_INPUT = 1 << 20


class _Stopped(Exception):
    """Another task failed, or the user interrupted."""


class LocalEngine:
    def __init__(self, budget: Budget, scratch: str | None, progress: Progress) -> None:
        self.budget, self._progress = budget, progress
        self._scratch = Scratch(budget.held, scratch)
        self._stop = threading.Event()

    @property
    def threads(self) -> int:
        return self.budget.threads

    @property
    def shard_cells(self) -> int:
        return self.budget.shard_cells

    @property
    def merge_limits(self) -> MergeLimits:
        return self.budget.merge_limits

    @timed(_log, "Reading")
    def count(self, pieces: Sequence[Piece], plan: ScanPlan) -> tuple[ScanReport, list[Counted]]:
        plan = plan.within(self.budget)
        total = sum(piece.weight for piece in pieces)
        pieces = split_pieces(pieces, min(_PIECE_BYTES, max(total / self.threads, _SMALL_INPUT)))
        registers = plan.registers()
        run_stores = [RunStore(self._scratch) for _ in plan.questions]
        # Tasks take chunks from one queue, so that no thread idles and each builds long runs.
        queue = chunks_of(pieces, plan.reading)
        lock = threading.Lock()
        done = 0.0

        def chunks() -> Iterator[Chunk]:
            while True:
                with lock:
                    chunk = next(queue, None)
                if chunk is None:
                    return
                yield chunk

        def advance(weight: float) -> None:
            nonlocal done
            if self._stop.is_set():
                raise _Stopped
            release_memory_above(self.budget.release_threshold)
            done += weight
            self._progress("Reading", min(done / total, 1.0) if total else None)

        def task(_: int) -> ScanReport:
            return scan(chunks(), plan, registers, lambda k, run: run_stores[k].add(run), advance)

        is_small = 0 < total <= _SMALL_INPUT and len(pieces) == 1
        try:
            report = self._run(task, range(1 if is_small else self.threads), _add_reports)
        finally:
            queue.close()
        release_memory_above(self.budget.release_threshold)
        counted = []
        for pair, run_store in zip(registers, run_stores, strict=True):
            x, y = final_levels(pair)
            recoding = pair[0].levels.codes_in(x), pair[1].levels.codes_in(y)
            counted.append(Counted((x, y), LocalShards(self, self.budget, run_store, recoding)))
        return report, counted

    def reduce(
        self,
        function: Callable[[Item], Output],
        items: Sequence[Item],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        done = 0

        def task(item: Item) -> Output:
            nonlocal done
            output = function(item)
            done += 1
            self._progress("Scoring", done / len(items))
            return output

        return self._run(task, items, combine)

    def read(
        self,
        function: Callable[[Sequence[Piece]], Output],
        pieces: Sequence[Piece],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        return self.reduce(function, split_into_tasks(pieces, _PIECE_BYTES), combine)

    def release(self) -> None:
        self._scratch.clear()

    def _run(
        self,
        function: Callable[[Item], Output],
        items: Sequence[Item],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        if len(items) == 1:
            return function(items[0])
        self._stop.clear()
        try:
            # Leaving the pool waits for its threads, so none outlives the scratch file.
            with ThreadPoolExecutor(self.threads, "streamcit") as pool:
                try:
                    tasks = [partial(function, item) for item in items]
                    return _in_a_tree(tasks, combine, pool, self.threads)
                finally:
                    self._stop.set()
        finally:
            self._stop.clear()


def _in_a_tree(
    tasks: Sequence[Callable[[], Output]],
    combine: Callable[[Output, Output], Output],
    pool: ThreadPoolExecutor,
    threads: int,
) -> Output:
    """Run the tasks, and combine adjacent outputs in a tree, as soon as they are ready.

    dask's threaded scheduler does the same, but importing it takes a twentieth of a typical run.
    """
    waiting = enumerate(tasks)
    # An output is identified by the first task that it covers, and the number of tasks.
    running: dict[Future[Output], tuple[int, int]] = {}
    ready: dict[tuple[int, int], Output] = {}
    while True:
        for first, task in islice(waiting, max(threads - len(running), 0)):
            running[pool.submit(task)] = first, 1
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            first, width = running.pop(future)
            if width >= len(tasks):
                return future.result()
            ready[first, width] = future.result()
            start, wider = first - first % (width * _FAN_IN), width * _FAN_IN
            group = [(k, width) for k in range(start, min(start + wider, len(tasks)), width)]
            if all(key in ready for key in group):
                running[pool.submit(fold, combine, *map(ready.pop, group))] = start, wider


def _add_reports(first: ScanReport, second: ScanReport) -> ScanReport:
    first.add(second)
    return first
