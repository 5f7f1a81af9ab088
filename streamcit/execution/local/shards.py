"""Merge a spool's runs shard by shard, on this machine's threads, within a memory budget."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce

from streamcit.common.logs import suppress
from streamcit.counts.merge.counts import Counts, Merger, Recoding
from streamcit.counts.merge.partition import BUCKET_BITS, Shard
from streamcit.errors import DataError
from streamcit.execution.allocator import release_memory
from streamcit.execution.budget import Budget
from streamcit.execution.engine import Engine, Output, Reduction
from streamcit.execution.spill import Spool
from streamcit.messages import message

_CACHED_CELLS = 400_000  # A shard of this size is merged within the processor's cache.
_CELLS_PER_SLICE = 8_000  # Below this, fetching a slice of a run costs more than merging it.
_MOST_POOLED_BITS = 20


class _TooManyStrata(Exception):
    """The shard must be halved to fit."""


class _GiantStratum(Exception):
    """One stratum does not fit."""


class _Gate:
    """Lets tasks run together, or one alone."""

    def __init__(self) -> None:
        self._entrance, self._changed = threading.Lock(), threading.Condition()
        self._inside = 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        with self._entrance, self._changed:
            self._inside += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify()

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        with self._entrance:
            with self._changed:
                self._changed.wait_for(lambda: not self._inside)
            release_memory()
            yield
            release_memory()


@dataclass(frozen=True)
class LocalShards:
    engine: Engine
    budget: Budget
    spool: Spool
    recoding: Recoding
    # Merging units is slow, and their statistics take several passes.
    _kept: dict[tuple[Shard, int], Callable[[], Counts]] = field(default_factory=dict)

    def reduce(self, reduction: Reduction[Output]) -> Output:
        function, combine = reduction.function, reduction.combine
        unit_bits, in_pieces = reduction.unit_bits, reduction.in_pieces
        size = max(_CACHED_CELLS, _CELLS_PER_SLICE * len(self.spool.runs))
        shards = list(self._split(Shard(), min(size, self.budget.shard_cells // 2)))
        is_pooled = self.spool.has_units and unit_bits <= _MOST_POOLED_BITS
        for shard in shards if is_pooled else ():
            is_giant = self.spool.load(shard) > max(self.spool.load(Shard()) // 4, 4 * size)
            if is_giant and (shard, unit_bits) not in self._kept:
                self._merge_on_all_threads(shard, unit_bits)
        gate = _Gate()

        def apply(shard: Shard, most: int) -> Output:
            if kept := self._kept.get((shard, unit_bits)):
                return function(kept(), shard)
            if in_pieces:
                pieces = self._gathered(shard, unit_bits, most, in_pieces=True)
                return reduce(combine, (function(piece.counts(), shard) for piece in pieces))
            counts = next(self._gathered(shard, unit_bits, most)).counts()
            if is_pooled and counts.units is not None and most == self.budget.shard_cells:
                self._kept[shard, unit_bits] = self.spool.scratch.keep_merged(counts)
            return function(counts, shard)

        def task(shard: Shard) -> Output:
            with suppress(_TooManyStrata):
                with suppress(_GiantStratum), gate.together():
                    return apply(shard, self.budget.shard_cells)
                with suppress(_GiantStratum), gate.alone():
                    return apply(shard, self.budget.giant_cells)
                raise self._refusal()
            return combine(*map(task, shard.split(1)))

        return self.engine.reduce(task, shards, combine)

    def _split(self, shard: Shard, size: int) -> Iterator[Shard]:
        if self.spool.load(shard) <= size or shard.bits >= BUCKET_BITS:
            yield shard
            return
        for half in shard.split(1):
            yield from self._split(half, size)

    def _merge_on_all_threads(self, shard: Shard, unit_bits: int) -> None:
        """Pooled units make a giant stratum small, so each thread can merge some of its runs."""
        most, threads = self.budget.shard_cells, self.budget.threads

        def task(first: int) -> Merger:
            merger = next(self._gathered(shard, unit_bits, most, slice(first, None, threads)))
            merger.shrink()
            return merger

        def combine(first: Merger, second: Merger) -> Merger:
            if first.with_merged(second).shrink().load > most:
                raise _TooManyStrata
            return first

        with suppress(_TooManyStrata, _GiantStratum):
            counts = self.engine.reduce(task, range(threads), combine).counts()
            self._kept[shard, unit_bits] = self.spool.scratch.keep_merged(counts)

    def _gathered(
        self,
        shard: Shard,
        unit_bits: int,
        most: int,
        runs: slice = slice(None),
        in_pieces: bool = False,
    ) -> Iterator[Merger]:
        """The shard's counts in these runs: all in one, unless `in_pieces`."""
        merger, limit, may_halve = Merger(unit_bits, self.recoding), most, shard.bits < 64
        for part in self.spool.parts(shard, runs):
            for piece in part.pieces(max(min(most // 4, _CACHED_CELLS), 1)):
                merger.add(piece)
                if merger.load <= limit and not merger.is_shrinkable:
                    continue
                largest = int(merger.shrink().sizes.max())
                is_full = merger.load > 0.75 * most
                if is_full and may_halve and merger.load - largest > 0.1 * most:
                    raise _TooManyStrata
                if is_full and in_pieces:
                    yield merger
                    merger, may_halve = Merger(unit_bits, self.recoding), False
                elif largest > most:
                    raise _GiantStratum
                limit = max(most, merger.load + most // 4)
        yield merger

    def _refusal(self) -> DataError:
        cells = "combinations of unit, X and Y" if self.spool.has_units else "pairs of X and Y"
        return DataError(
            f"One stratum has more than {self.budget.giant_cells:,} different {cells}, "
            + message(
                "the most that this {--memory-limit} holds. Raise the limit, or group X or Y "
                "with {--bin}."
            )
        )
