"""Merge a spool's runs shard by shard, on this machine's threads, within a memory budget."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from streamcit.common.logs import suppress
from streamcit.counts.merge.counts import Counts, Merger, Recoding
from streamcit.counts.merge.partition import BUCKET_BITS, Shard
from streamcit.execution.budget import Budget
from streamcit.execution.engine import Engine, Output, Reduction
from streamcit.execution.merging import CACHED_CELLS, BoundedMerge, GiantStratum, TooManyStrata
from streamcit.execution.spill import Spool

_CELLS_PER_SLICE = 8_000  # Below this, fetching a slice of a run costs more than merging it.
_MOST_POOLED_BITS = 20


@dataclass(frozen=True)
class LocalShards:
    engine: Engine
    budget: Budget
    spool: Spool
    recoding: Recoding
    # Merging units is slow, and their statistics take several passes.
    _kept: dict[tuple[Shard, int], Callable[[], Counts]] = field(default_factory=dict)

    def reduce(self, reduction: Reduction[Output]) -> Output:
        unit_bits, size = (
            reduction.unit_bits,
            max(CACHED_CELLS, _CELLS_PER_SLICE * len(self.spool.runs)),
        )
        shards = list(self._split(Shard(), min(size, self.budget.shard_cells // 2)))
        is_pooled = self.spool.has_units and unit_bits <= _MOST_POOLED_BITS
        for shard in shards if is_pooled else ():
            is_giant = self.spool.load(shard) > max(self.spool.load(Shard()) // 4, 4 * size)
            if is_giant and (shard, unit_bits) not in self._kept:
                self._merge_on_all_threads(shard, unit_bits)

        def keep_and_apply(counts: Counts, shard: Shard) -> Output:
            if shard in shards and counts.units and len(counts.units.n) <= self.budget.shard_cells:
                self._kept[shard, unit_bits] = self.spool.scratch.keep_merged(counts)
            return reduction.function(counts, shard)

        keeps = is_pooled and not reduction.in_pieces
        own = replace(reduction, function=keep_and_apply) if keeps else reduction

        def task(shard: Shard) -> Output:
            if kept := self._kept.get((shard, unit_bits)):
                return reduction.function(kept(), shard)
            return self._merge().reduce(own, shard)

        return self.engine.reduce(task, shards, reduction.combine)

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
            merger = next(self._merge(slice(first, None, threads)).mergers(shard, unit_bits, most))
            merger.shrink()
            return merger

        def combine(first: Merger, second: Merger) -> Merger:
            if first.with_merged(second).shrink().load > most:
                raise TooManyStrata
            return first

        with suppress(TooManyStrata, GiantStratum):
            counts = self.engine.reduce(task, range(threads), combine).counts()
            self._kept[shard, unit_bits] = self.spool.scratch.keep_merged(counts)

    def _merge(self, runs: slice = slice(None)) -> BoundedMerge:
        parts_of = partial(self.spool.parts, runs=runs)
        return BoundedMerge(parts_of, self.budget.merge_limits, self.recoding)
