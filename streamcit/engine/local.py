"""Run the graph on this machine's threads, within a memory budget."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import pyarrow as pa

from streamcit.counts.counts import Counts, Merger, Recoding
from streamcit.counts.partition import BUCKET_BITS, Shard
from streamcit.engine.base import Counted, Item, Output, Progress, divided, fold, in_tasks
from streamcit.engine.budget import Budget
from streamcit.engine.scan import ScanPlan, ScanReport, final_levels, scan
from streamcit.engine.spool import Scratch, Spool
from streamcit.errors import DataError
from streamcit.sources.reading import Chunk, Piece

_CACHED_CELLS = 400_000  # A shard of this size is merged within the processor's cache.
_CELLS_PER_SLICE = 8_000  # Below this, fetching a slice of a run costs more than merging it.
_FAN_IN = 8
_MOST_POOLED_BITS = 20
_PIECE_BYTES = 32 << 20
_SMALL_INPUT = 1 << 20


class _Stopped(Exception):
    """Another task failed, or the user interrupted."""


class LocalEngine:
    def __init__(self, budget: Budget, scratch: str | None, progress: Progress) -> None:
        self.budget, self._progress = budget, progress
        self.scratch = Scratch(budget.held, scratch)
        self._stop = threading.Event()

    @property
    def threads(self) -> int:
        return self.budget.threads

    @property
    def shard_cells(self) -> int:
        return self.budget.shard_cells

    def count(self, pieces: Sequence[Piece], plan: ScanPlan) -> tuple[ScanReport, list[Counted]]:
        plan = plan.within(self.budget)
        total = sum(piece.weight for piece in pieces)
        pieces = divided(pieces, min(_PIECE_BYTES, max(total / self.threads, _SMALL_INPUT)))
        registers = plan.registers()
        spools = [Spool(self.scratch) for _ in plan.questions]
        # Tasks draw from one queue, so that none idles and each sorts long runs.
        queue, lock = (
            (chunk for piece in pieces for chunk in piece.chunks(plan.reading)),
            threading.Lock(),
        )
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
            done += weight
            self._progress("Reading", min(done / total, 1.0) if total else None)

        def task(_: int) -> ScanReport:
            return scan(chunks(), plan, registers, lambda k, run: spools[k].add(run), advance)

        is_small = 0 < total <= _SMALL_INPUT and len(pieces) == 1
        try:
            report = self._run(task, range(1 if is_small else self.threads), _add_reports)
        finally:
            queue.close()
        if not is_small:
            pa.default_memory_pool().release_unused()
        counted = []
        for pair, spool in zip(registers, spools, strict=True):
            x, y = final_levels(pair)
            recoding = pair[0].levels.codes_in(x), pair[1].levels.codes_in(y)
            counted.append(Counted(x, y, _LocalShards(self, spool, recoding)))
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
        return self.reduce(function, in_tasks(pieces, _PIECE_BYTES), combine)

    def release(self) -> None:
        self.scratch.clear()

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
    """Run the tasks, and combine each group of neighbours as soon as all of it is there.

    dask's threaded scheduler does the same, but importing it takes a twentieth of a typical run.
    """
    waiting, running = enumerate(tasks), dict[Future[Output], tuple[int, int]]()
    ready: dict[tuple[int, int], Output] = {}  # by the first task that it covers, and their number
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


@dataclass(frozen=True)
class _LocalShards:
    engine: LocalEngine
    spool: Spool
    recoding: Recoding
    # Merging units is slow, and their statistics take several passes.
    _kept: dict[tuple[Shard, int], Callable[[], Counts]] = field(default_factory=dict)

    def reduce(
        self,
        function: Callable[[Counts, Shard], Output],
        combine: Callable[[Output, Output], Output],
        unit_bits: int = 64,
    ) -> Output:
        size = max(_CACHED_CELLS, _CELLS_PER_SLICE * len(self.spool.runs))
        shards = list(self._split(Shard(), min(size, self.engine.shard_cells // 2)))
        is_pooled = self.spool.has_units and unit_bits <= _MOST_POOLED_BITS
        for shard in shards if is_pooled else ():
            is_giant = self.spool.load(shard) > max(self.spool.load(Shard()) // 4, 4 * size)
            if is_giant and (shard, unit_bits) not in self._kept:
                self._merge_on_all_threads(shard, unit_bits)

        def task(shard: Shard) -> Output:
            if kept := self._kept.get((shard, unit_bits)):
                return function(kept(), shard)
            merger = self._gathered(shard, unit_bits, slice(None))
            if merger is None:
                return combine(*map(task, shard.split(1)))
            counts = merger.counts()
            del merger
            if is_pooled and counts.units is not None:
                self._kept[shard, unit_bits] = self.engine.scratch.keep_merged(counts)
            return function(counts, shard)

        return self.engine.reduce(task, shards, combine)

    def _split(self, shard: Shard, size: int) -> Iterator[Shard]:
        if self.spool.load(shard) <= size or shard.bits >= BUCKET_BITS:
            yield shard
            return
        for half in shard.split(1):
            yield from self._split(half, size)

    def _merge_on_all_threads(self, shard: Shard, unit_bits: int) -> None:
        """Pooled units make a giant stratum small, so each thread can merge some of its runs."""

        def task(first: int) -> Merger | None:
            merger = self._gathered(shard, unit_bits, slice(first, None, self.engine.threads))
            if merger is not None:
                merger.shrink()
            return merger

        def combine(first: Merger | None, second: Merger | None) -> Merger | None:
            if first is None or second is None:
                return None
            return first if first.with_merged(second).shrink().load <= most else None

        most = self.engine.shard_cells
        merger = self.engine.reduce(task, range(self.engine.threads), combine)
        if merger is not None and (counts := merger.counts()).units is not None:
            self._kept[shard, unit_bits] = self.engine.scratch.keep_merged(counts)

    def _gathered(self, shard: Shard, unit_bits: int, runs: slice) -> Merger | None:
        """The shard's counts in these runs, or None if it must be halved to fit."""
        most, merger = self.engine.shard_cells, Merger(unit_bits, self.recoding)
        limit = most
        for part in self.spool.parts(shard, runs):
            for piece in part.pieces(max(min(most // 4, _CACHED_CELLS), 1)):
                merger.add(piece)
                if merger.load <= limit and not merger.is_shrinkable:
                    continue
                merged = merger.shrink()
                load, largest = merged.load, int(merged.sizes.max())
                if largest > most:
                    raise _too_large(most, has_units=len(merged.unit) > 0)
                if load > 0.75 * most and load - largest > 0.1 * most and shard.bits < 64:
                    return None
                limit = max(most, load + most // 4)
        return merger


def _too_large(most: int, has_units: bool) -> DataError:
    cells = "combinations of unit, X and Y" if has_units else "pairs of X and Y"
    return DataError(
        f"One stratum has more than {most:,} different {cells}, the most that this "
        "--memory-limit holds on each thread. Raise the limit, use fewer --workers, or group X or "
        "Y with --bin."
    )
