"""Merge the runs of a local scan shard by shard, on several threads, within a memory budget."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from streamcit.common.logs import suppress
from streamcit.counts.merge.counts import Counts, Merger, Recoding
from streamcit.counts.merge.partition import BUCKET_BITS, Shard
from streamcit.execution.budget import Budget
from streamcit.execution.engine import Engine, Output, Reduction
from streamcit.execution.merging import CACHED_CELLS, BoundedMerge, GiantStratum, TooManyStrata
from streamcit.execution.spill import RunStore

_CELLS_PER_SLICE = 8_000  # Below this, fetching a slice of a run costs more than merging it.
_MOST_POOLED_BITS = 20


@dataclass(frozen=True)
class LocalShards:
    engine: Engine
    budget: Budget
    run_store: RunStore
    recoding: Recoding
    # Merged shards, by shard and unit bits. Merging units is slow, and their statistics take
    # several passes over the counts.
    _cache: dict[tuple[Shard, int], Callable[[], Counts]] = field(default_factory=dict)

    def reduce(self, reduction: Reduction[Output]) -> Output:
        if reduction.y_codes is not None:  # The cache holds other levels.
            recoding = self.recoding[0], reduction.y_codes[self.recoding[1]]
            recoded = replace(self, recoding=recoding, _cache={})
            return recoded.reduce(replace(reduction, y_codes=None))
        unit_bits = reduction.unit_bits
        size = max(CACHED_CELLS, _CELLS_PER_SLICE * len(self.run_store.runs))
        shards = list(self._split(Shard(), min(size, self.budget.shard_cells // 2)))
        is_pooled = self.run_store.has_units and unit_bits <= _MOST_POOLED_BITS
        for shard in shards if is_pooled else ():
            is_giant = self.run_store.load(shard) > max(self.run_store.load(Shard()) // 4, 4 * size)
            if is_giant and (shard, unit_bits) not in self._cache:
                self._merge_on_all_threads(shard, unit_bits)

        def cached(shard: Shard) -> Counts | None:
            load = self._cache.get((shard, unit_bits))
            return load() if load else None

        def cache_and_apply(counts: Counts, shard: Shard) -> Output:
            fits = counts.units is not None and len(counts.units.n) <= self.budget.shard_cells
            if fits and (shard, unit_bits) not in self._cache:
                self._cache[shard, unit_bits] = self.run_store.scratch.keep_merged(counts)
            return reduction.function(counts, shard)

        caches = is_pooled and not reduction.in_pieces
        per_shard = replace(reduction, function=cache_and_apply) if caches else reduction
        task = partial(replace(self._merge(), cached=cached).reduce, per_shard)
        return self.engine.reduce(task, shards, reduction.combine)

    def _split(self, shard: Shard, size: int) -> Iterator[Shard]:
        """Halve the shard until each part has at most `size` cells, or is a single bucket."""
        if self.run_store.load(shard) <= size or shard.bits >= BUCKET_BITS:
            yield shard
            return
        for half in shard.split(1):
            yield from self._split(half, size)

    def _merge_on_all_threads(self, shard: Shard, unit_bits: int) -> None:
        """Merge a giant shard in parallel and cache it, or do nothing if it does not fit.

        Pooling units makes a giant stratum small, so each thread can merge a share of the runs.
        """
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
            self._cache[shard, unit_bits] = self.run_store.scratch.keep_merged(counts)

    def _merge(self, runs: slice = slice(None)) -> BoundedMerge:
        parts_of = partial(self.run_store.parts, runs=runs)
        return BoundedMerge(parts_of, self.budget.merge_limits, self.recoding)
