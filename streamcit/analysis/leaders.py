"""The leaders: the few strata with the largest terms, from which a result takes its top strata."""

from dataclasses import dataclass

import numpy as np

from streamcit.counts.merge.counts import Counts, Packed
from streamcit.stats.tables.strata import Strata

_NOTHING_LEFT_OUT = (0.0, 2**64 - 1)  # Only strata with a positive term are ever listed.
_MOST_CELLS_KEPT = 500_000  # in the tables of all the leaders of one statistic
_LEAST_GIANT = 1_000


@dataclass(frozen=True)
class Leaders:
    """Strata in descending order of their term of the statistic. Their hashes break ties.

    Every stratum that ranks above `floor`, a (term, hash) pair, is in the list. A giant stratum's
    table is replaced by one cell without rows, to bound the size.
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


def leaders_of(counts: Counts, terms: np.ndarray, tables: np.ndarray, most: int) -> Leaders:
    """The `most` leading strata of a shard.

    `terms` has an entry for each distinct table, and `tables` says which table each stratum has.
    """
    # Every table belongs to at least one stratum, so the leaders are among the best tables.
    rank = len(terms) - most - 1
    bar = np.partition(terms, rank)[rank] if rank > 0 else 0.0
    chosen = np.flatnonzero(((terms >= bar) & (terms > 0))[tables])
    starts = counts.strata.starts
    is_giant = starts[chosen + 1] - starts[chosen] > max(
        _MOST_CELLS_KEPT // max(most, 1), _LEAST_GIANT
    )
    small, giants = chosen[~is_giant], chosen[is_giant]
    placeholders = Strata(np.arange(len(giants) + 1), *np.zeros((3, len(giants)), np.int64))
    strata = Strata.concatenate([counts.strata.take(small), placeholders])
    chosen = np.concatenate([small, giants])
    kept = Packed.of(counts.keys.take(chosen), strata)
    return Leaders.of(kept, terms[tables[chosen]], most, _NOTHING_LEFT_OUT)
