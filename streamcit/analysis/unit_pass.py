"""A pass over the counts that scores the units of each segment, or of all rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamcit.analysis.leaders import Leaders, leaders_of
from streamcit.analysis.segmenting import Grouping
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.stats.rates.clustering import InfluenceSums
from streamcit.stats.units.decision import UnitMethod
from streamcit.stats.units.sums import UnitSums


class MethodScores(NamedTuple):
    sums: list[UnitSums]  # for each of the method's designs
    surprise: float  # the largest of the strata's

    def plus(self, other: "MethodScores") -> "MethodScores":
        sums = list(map(UnitSums.plus, self.sums, other.sums))
        return MethodScores(sums, max(self.surprise, other.surprise))


class UnitScores(NamedTuple):
    by_group: dict[int, list[MethodScores]]  # for each method
    influences: InfluenceSums | None
    leaders: Leaders | None  # by the first method's surprises
    top: int


def unit_scores(
    grouping: Grouping,
    methods: Sequence[UnitMethod],
    influences: Callable[..., InfluenceSums] | None,
    top: int,
    counts: Counts,
    _: Shard,
) -> UnitScores | None:
    """Score one shard's units, with the sums of each group apart."""
    if counts.units is None:
        return None
    groups = grouping.of(counts)
    order, present = np.argsort(groups, kind="stable"), np.unique(groups[groups >= 0])
    # The first of the pieces has the strata that are left out.
    members = np.split(order, groups[order].searchsorted(present))[1:]
    scored = [method.score(counts.strata, counts.units, members) for method in methods]
    by_group = {
        group: [MethodScores(sums[k], float(own[members[k]].max())) for sums, own in scored]
        for k, group in enumerate(present.tolist())
    }
    return UnitScores(
        by_group,
        influences(counts.strata, counts.units, groups=groups) if influences else None,
        leaders_of(counts, scored[0][1], np.arange(len(counts)), top) if top else None,
        top,
    )


def added_unit_scores(a: UnitScores | None, b: UnitScores | None) -> UnitScores | None:
    if a is None or b is None:
        return a or b
    both = a.by_group | b.by_group
    for group in a.by_group.keys() & b.by_group.keys():
        both[group] = list(map(MethodScores.plus, a.by_group[group], b.by_group[group]))
    influences = a.influences and b.influences and a.influences.plus(b.influences)
    return UnitScores(
        both, influences, a.leaders and b.leaders and a.leaders.plus(b.leaders, a.top), a.top
    )
