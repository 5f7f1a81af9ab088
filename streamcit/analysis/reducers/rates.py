"""The rates of the outcome at each level of X, and whether they meet --min-lift."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from streamcit.analysis.comparisons import unknown_levels
from streamcit.analysis.context import Context
from streamcit.analysis.rate_results import (
    MOST_RATES,
    about_choices,
    commonest_pairs,
    lift_alpha,
    listed_rates,
    sure_lifts,
)
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.errors import UsageError
from streamcit.execution.engine import Reduction
from streamcit.messages import notice
from streamcit.result import warned
from streamcit.stats.rates.clustering import Clustering, InfluenceSums, contrasts
from streamcit.stats.rates.estimates import Comparisons
from streamcit.stats.rates.layout import Layout
from streamcit.stats.rates.sums import RateSums

_MOST_CROWDING = 0.15


@dataclass(frozen=True)
class Rates(Reducer[RateSums]):
    name = "rates"

    layout: Layout

    @classmethod
    def of(cls, context: Context) -> Self | None:
        if not context.gives_rates:
            return None
        asked, every = context.settings.comparison, context.comparisons
        if not context.is_lenient:
            for problem in unknown_levels(asked, context.question, context.levels).values():
                raise UsageError(problem)
        if context.measure:
            return None
        listed = every.limited(MOST_RATES)
        needs_more = asked.min_lift is not None and listed.pairs < every.pairs
        return cls(context.judged_comparisons if needs_more else listed)

    @property
    def signature(self) -> str:
        return self.layout.signature

    def score(self, counts: Counts) -> RateSums:
        tables, members, _ = counts.strata.tables()
        return RateSums.of(tables, self.layout, members=members)

    def combine(self, first: RateSums, second: RateSums) -> RateSums:
        return first.plus(second)

    def subtract(self, whole: RateSums, part: RateSums) -> RateSums:
        return whole.plus(part, -1)

    def finish(self, total: RateSums, draft: Draft) -> None:
        context, clustering = draft.context, None
        unknown = unknown_levels(context.settings.comparison, context.question, context.levels)
        absences = (
            notice("no_rates_yet", "There are no rates yet. " + m) for m in unknown.values()
        )
        result = warned(draft.result, [*absences, *about_choices(context)])
        if context.plan.unit is not None and result.rows:
            # A unit's influence depends on the estimates, so this takes another pass.
            score = partial(_influences, self.layout, contrasts(total))
            (found,) = draft.shards.reduce(Reduction(score, added_influences, draft.unit_bits))
            clustering = found.clustering()
            if draft.comparison_log_pvalue is not None:
                clustering = clustering.with_tests([draft.comparison_log_pvalue])
        pairs = np.arange(self.layout.pairs)
        if (min_lift := context.settings.comparison.min_lift) is not None:
            pairs = self._apply_min_lift(total, clustering, draft)
        if clustering and result.strata > 1 and (clustering.crowding > _MOST_CROWDING).any():
            crowded = (
                f"Many strata hold only a few units of {context.plan.unit!r}, with several rows "
                "each. That can bias rates and segments. Check them with a coarser Z."
            )
            result = warned(result, [notice("crowded_strata", crowded)])
        (rates,) = listed_rates(context, total, clustering, self.layout, pairs)
        omitted = context.comparisons.pairs - len(pairs)
        draft.result = replace(result, min_lift=min_lift, rates=rates, rates_omitted=omitted)

    def _apply_min_lift(
        self, total: RateSums, clustering: Clustering | None, draft: Draft
    ) -> np.ndarray:
        """Record whether --min-lift holds. Return the comparisons, with those beyond it first."""
        context = draft.context
        sure_at = partial(
            sure_lifts, Comparisons(total.rates, clustering), context.settings.comparison
        )
        draft.exceeds_minimums &= bool(sure_at(context.alarm_level or context.alpha).any())
        is_sure = sure_at(lift_alpha(context))[0]
        draft.has_lift = bool(is_sure.any())
        order = commonest_pairs(context, self.layout)
        return np.sort(order[np.argsort(~is_sure[order], kind="stable")[:MOST_RATES]])


def added_influences(
    first: list[InfluenceSums], second: list[InfluenceSums]
) -> list[InfluenceSums]:
    """Add two lists item by item. A shard without rows gives an empty list."""
    return list(map(InfluenceSums.plus, first, second)) or first or second


def _influences(
    layout: Layout, estimates: np.ndarray, counts: Counts, _: Shard
) -> list[InfluenceSums]:
    if counts.units is None:
        return []
    one_group = np.zeros(len(counts), np.int64)
    return [InfluenceSums.of(counts.strata, counts.units, layout, one_group, estimates)]
