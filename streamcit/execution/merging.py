"""Merge one shard's counts within a memory limit. Local runs, clusters and states all use this.

The parts of a shard are added to a `Merger`, which merges what it holds whenever it is full. If the
merged counts still do not fit, there are two cases:

- The shard has too many strata. It is halved by one more bit of the hash, and each half is merged
  from the start.
- One giant stratum is too large. The shard is merged again with the memory of all threads, while
  the other threads wait. If the stratum still does not fit, the run stops with an error. A
  reduction that accepts a stratum `in_pieces` gets several pieces instead.

A reduction's function runs under a process-wide lock, so it must not start another merge.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from streamcit.common.logs import logger
from streamcit.counts.merge.counts import Counts, Merger, Packed, Recoding
from streamcit.counts.merge.partition import Shard
from streamcit.errors import DataError
from streamcit.execution.allocator import release_memory
from streamcit.execution.budget import MergeLimits
from streamcit.execution.engine import Output, Reduction
from streamcit.messages import message

_log = logger(__name__)

CACHED_CELLS = 400_000  # about as many cells as can be merged within the processor's cache


class TooManyStrata(Exception):
    """The shard must be halved to fit."""


class GiantStratum(Exception):
    """One stratum does not fit in memory."""

    def __init__(self, has_units: bool) -> None:
        self.has_units = has_units


class _SharedLock:
    """A readers-writer lock. While a thread waits to hold it exclusively, no other enters."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._entrance, self._changed = threading.Lock(), threading.Condition()
        self._sharers = 0

    @contextlib.contextmanager
    def shared(self) -> Iterator[None]:
        with self._entrance, self._changed:
            self._sharers += 1
        try:
            yield
        finally:
            with self._changed:
                self._sharers -= 1
                self._changed.notify()

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._entrance:
            with self._changed:
                self._changed.wait_for(lambda: not self._sharers)
            release_memory()
            yield
            release_memory()


_MEMORY_LOCK = _SharedLock()  # One for the process, since its threads share the memory.
# A forked child has none of the threads that held the lock, and would wait for them forever.
os.register_at_fork(after_in_child=_MEMORY_LOCK.reset)


def parts_within(parts: Iterable[Packed], whole: Shard, shard: Shard) -> Iterator[Packed]:
    """The counts of `shard`, from parts that hold those of the enclosing shard `whole`."""
    for part in parts:
        yield part if shard == whole else part.take(np.flatnonzero(shard.holds(part.hashes)))


@dataclass(frozen=True)
class BoundedMerge:
    parts_of: Callable[[Shard], Iterable[Packed]]  # Each call reads exactly that shard's counts.
    limits: MergeLimits
    recoding: Recoding | None = None
    cached: Callable[[Shard], Counts | None] = lambda _: None  # looks up an already merged shard

    def reduce(self, reduction: Reduction[Output], shard: Shard) -> Output:
        """Merge the shard and apply the reduction, halving the shard if necessary."""
        if (y_codes := reduction.y_codes) is not None:
            x, y = self.recoding or (np.empty(0, np.int64), np.arange(len(y_codes)))
            recoded = replace(self, recoding=(x, y_codes[y]))
            return recoded.reduce(replace(reduction, y_codes=None), shard)
        try:
            return self._reduce_whole(reduction, shard)
        except TooManyStrata:
            _log.debug("A shard does not fit in memory, and is halved.")
        return reduction.combine(*(self.reduce(reduction, half) for half in shard.split(1)))

    def _reduce_whole(self, reduction: Reduction[Output], shard: Shard) -> Output:
        try:
            with _MEMORY_LOCK.shared():
                return self._apply(reduction, shard, self.limits.cells)
        except GiantStratum:
            _log.info("A giant stratum is merged alone, while the other threads wait.")
        try:
            with _MEMORY_LOCK.exclusive():
                return self._apply(reduction, shard, self.limits.giant_cells)
        except GiantStratum as giant:
            has_units = giant.has_units
        raise self._refusal(has_units)

    def _apply(self, reduction: Reduction[Output], shard: Shard, most: int) -> Output:
        if (counts := self.cached(shard)) is not None:
            return reduction.function(counts, shard)
        mergers = self.mergers(shard, reduction.unit_bits, most, reduction.in_pieces)
        if reduction.in_pieces:
            return reduce(
                reduction.combine, (reduction.function(m.counts(), shard) for m in mergers)
            )
        merger = next(mergers)
        # Merging a giant stratum frees much memory, which the allocator would keep.
        if is_giant := merger.load > self.limits.cells:
            release_memory()
        counts = merger.counts()
        del merger, mergers  # Free the parts before the counts are scored.
        if is_giant:
            release_memory()
        return reduction.function(counts, shard)

    def mergers(
        self, shard: Shard, unit_bits: int, most: int, in_pieces: bool = False
    ) -> Iterator[Merger]:
        """Yield mergers that hold the shard's counts, each with about `most` cells or fewer.

        There is exactly one merger unless `in_pieces`. Raise TooManyStrata or GiantStratum if the
        counts do not fit.
        """
        merger, limit, may_halve = Merger(unit_bits, self.recoding), most, shard.bits < 64
        for part in self.parts_of(shard):
            for piece in part.pieces(max(min(most // 4, CACHED_CELLS), 1)):
                merger.add(piece)
                if merger.load <= limit and not merger.is_shrinkable:
                    continue
                largest = int(merger.shrink().sizes.max())
                is_full = merger.load > 0.75 * most
                # Halving helps only if the other strata take a real share of the memory.
                if is_full and may_halve and merger.load - largest > 0.1 * most:
                    raise TooManyStrata
                if is_full and in_pieces:
                    yield merger
                    merger = Merger(unit_bits, self.recoding)
                    may_halve = False  # Starting again would count the yielded piece twice.
                elif largest > most:
                    raise GiantStratum(has_units=len(piece.unit) > 0)
                limit = max(most, merger.load + most // 4)
        yield merger

    def _refusal(self, has_units: bool) -> DataError:
        most = f"One stratum has more than {self.limits.giant_cells:,} different "
        if self.limits.is_on_cluster:
            return DataError(
                most + "cells, the most that a worker's thread has the memory for. Give the "
                "workers more memory or fewer threads, " + message("or group X or Y with {--bin}.")
            )
        return DataError(
            most
            + ("combinations of unit, X and Y" if has_units else "pairs of X and Y")
            + message(
                ", the most that this {--memory-limit} holds. Raise the limit, or group X or Y "
                "with {--bin}."
            )
        )
