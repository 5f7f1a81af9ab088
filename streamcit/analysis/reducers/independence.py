"""The score step: a shard's summary, and the few strata that add most."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamcit.counts.merge.counts import Counts, Packed
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Engine, Item, Output, Shards, map_on
from streamcit.stats.independence.design import Design
from streamcit.stats.independence.methods import Method
from streamcit.stats.independence.summary import Summary, summarise
from streamcit.stats.tables.strata import Strata

_NOTHING_LEFT_OUT = (0.0, 2**64 - 1)  # Only strata that add something are ever listed.
_MOST_CELLS_KEPT = 500_000  # in all the leaders of one statistic
_LEAST_GIANT = 1_000


@dataclass(frozen=True)
class Leaders:
    """Strata in falling order of their term, and then of their hash, so that ties are settled.

    Every stratum that ranks above `floor`, a term and a hash, is among them. In place of a giant
    table stands one cell without rows.
    """

    counts: Packed
    terms: np.ndarray
    floor: tuple[float, int]

    @staticmethod
    def of(counts: Packed, terms: np.ndarray, most: int, floor: tuple[float, int]) -> "Leaders":
        hashes = counts.hashes
        chosen = np.flatnonzero((terms > floor[0]) | ((terms == floor[0]) & (hashes > floor[1])))
        chosen = chosen[np.lexsort((hashes[chosen], terms[chosen]))[::-1]]
        if len(chosen) > most:
            floor, chosen = (float(terms[chosen[most]]), int(hashes[chosen[most]])), chosen[:most]
        return Leaders(counts.take(chosen), terms[chosen], floor)

    def plus(self, other: "Leaders", most: int) -> "Leaders":
        counts = Packed._make(map(np.concatenate, zip(self.counts, other.counts, strict=True)))
        terms = np.concatenate([self.terms, other.terms])
        return Leaders.of(counts, terms, most, max(self.floor, other.floor))

    def without(self, hashes: np.ndarray) -> "Leaders":
        kept = np.flatnonzero(~np.isin(self.counts.hashes, hashes))
        return Leaders(self.counts.take(kept), self.terms[kept], self.floor)

    def first(self, count: int) -> "Leaders":
        return Leaders.of(self.counts, self.terms, count, self.floor)

    def has_top(self, count: int) -> bool:
        return len(self.terms) >= count or self.floor == _NOTHING_LEFT_OUT


@dataclass(frozen=True)
class StrataScores:
    summary: Summary
    leaders: tuple[Leaders, ...]  # for each of the method's terms

    def leaders_of(self, part: str, method: Method) -> Leaders:
        """A part that is not a sum over strata takes the leaders of the last one that is."""
        names = [statistic.name for statistic in method.statistics]
        return self.leaders[names.index(part) if part in names else -1]


@dataclass(frozen=True)
class Scorer:
    design: Design
    most_leaders: int
    floors: Sequence[int] | None = None

    def __call__(
        self, counts: Counts, _: Shard | None = None, ranking: np.ndarray | None = None
    ) -> StrataScores:
        """`ranking`, a term for each stratum, ranks the leaders in place of their own terms."""
        summary, terms, numbers = summarise(
            counts.strata, counts.keys.hashes, self.design, self.floors
        )
        if ranking is not None:
            terms, numbers = [ranking] * len(terms), np.arange(len(ranking))
        leaders = []
        for values in terms:
            # Every table stands for a stratum at least, so the leaders are among the best tables.
            rank = len(values) - self.most_leaders - 1
            bar = np.partition(values, rank)[rank] if rank > 0 else 0.0
            chosen = np.flatnonzero(((values >= bar) & (values > 0))[numbers])
            kept, chosen = self._kept(counts, chosen)
            best = kept, values[numbers[chosen]]
            leaders.append(Leaders.of(*best, self.most_leaders, _NOTHING_LEFT_OUT))
        return StrataScores(summary, tuple(leaders))

    def _kept(self, counts: Counts, chosen: np.ndarray) -> tuple[Packed, np.ndarray]:
        """The chosen strata without the cells of giants, and the order in which they then come."""
        starts = counts.strata.starts
        most = max(_MOST_CELLS_KEPT // max(self.most_leaders, 1), _LEAST_GIANT)
        is_giant = starts[chosen + 1] - starts[chosen] > most
        small, giants = chosen[~is_giant], chosen[is_giant]
        hollow = Strata(np.arange(len(giants) + 1), *np.zeros((3, len(giants)), np.int64))
        tables = Strata.concatenate([counts.strata.take(small), hollow])
        chosen = np.concatenate([small, giants])
        return Packed.of(counts.keys.take(chosen), tables), chosen

    def combine(self, first: StrataScores, second: StrataScores) -> StrataScores:
        summary = first.summary.plus(second.summary)
        pairs = zip(first.leaders, second.leaders, strict=True)
        leaders = tuple(a.plus(b, self.most_leaders) for a, b in pairs)
        return StrataScores(summary if self.floors else summary.trimmed(self.design), leaders)


@dataclass(frozen=True)
class ShardWorkers:
    """Lets a calibration use the engine without knowing of it."""

    engine: Engine
    shards: Shards

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        return map_on(self.engine, function, items)

    def sum_over_strata(self, function: Callable[[Strata, np.ndarray], np.ndarray]) -> np.ndarray:
        return self.shards.reduce(partial(_on_strata, function), operator.add)


def _on_strata(
    function: Callable[[Strata, np.ndarray], np.ndarray], counts: Counts, _: Shard
) -> np.ndarray:
    return function(counts.strata, counts.keys.hashes)
