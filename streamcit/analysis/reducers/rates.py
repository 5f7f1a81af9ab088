"""The rates of the outcome at each level of X, and the p-values of the top strata."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from streamcit.analysis.comparisons import unknown_levels
from streamcit.analysis.context import Context
from streamcit.analysis.rate_results import MOST_RATES, commonest_pairs, listed_rates, sure_lifts
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.errors import UsageError
from streamcit.execution.engine import Reduction
from streamcit.messages import message, notice
from streamcit.result import Result, Stratum, warned
from streamcit.stats.multiple_testing import bonferroni
from streamcit.stats.rates.clustering import Clustering, InfluenceSums, contrasts
from streamcit.stats.rates.layout import Layout
from streamcit.stats.rates.single import stratum_pvalue
from streamcit.stats.rates.sums import RateSums

_MOST_LIFTS = 5_000  # that --min-lift compares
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
        listed = every.limited(MOST_RATES)
        needs_more = asked.min_lift is not None and listed.pairs < every.pairs
        return cls(every.limited(_MOST_LIFTS) if needs_more else listed)

    @property
    def signature(self) -> str:
        return signature_of(self.layout)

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
        draft.result = warned(draft.result, absences)
        if context.plan.unit is not None and draft.result.rows:
            # A unit's influence depends on the estimates, so this takes another pass.
            score = partial(_score_units, self.layout, contrasts(total), draft.top_hashes)
            found = draft.shards.reduce(Reduction(score, _UnitFindings.plus, draft.unit_bits))
            clustering = found.influences[0].clustering()
            pvalues = [found.stratum_pvalues[own] for own in draft.top_hashes.tolist()]
        else:
            pvalues = [stratum["pvalue"] for stratum in draft.result.top_strata]
        pairs = np.arange(self.layout.pairs)
        if (min_lift := context.settings.comparison.min_lift) is not None:
            pairs = self._apply_min_lift(total, clustering, min_lift, draft)
        result = _with_stratum_pvalues(draft.result, pvalues)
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
        self, total: RateSums, clustering: Clustering | None, min_lift: float, draft: Draft
    ) -> np.ndarray:
        """Correct the verdict, and give the pairs of levels to list: first those beyond it."""
        context, sure_at = draft.context, partial(sure_lifts, total, clustering, min_lift)
        draft.exceeds_minimums &= bool(sure_at(context.alarm_level or context.alpha).any())
        # The questions of a screen share alpha.
        is_sure = sure_at(context.alpha / len(context.plan.questions))[0]
        if draft.result.verdict == "dependent" and not is_sure.any():
            draft.result = replace(draft.result, verdict="no_evidence")
        if self.layout.pairs < context.comparisons.pairs:
            limited = message(
                "{--min-lift} compared the rates of the commonest levels only: {compared:,} of "
                "{possible:,}. Narrow them with {--outcome} or {--where}.",
                compared=self.layout.pairs,
                possible=context.comparisons.pairs,
            )
            draft.result = warned(draft.result, [notice("lift_levels_limited", limited)])
        order = commonest_pairs(context, self.layout)
        return np.sort(order[np.argsort(~is_sure[order], kind="stable")[:MOST_RATES]])


def signature_of(layout: Layout) -> str:
    return repr((layout.baseline, layout.levels.tolist(), layout.outcomes.tolist()))


def added_influences(
    first: list[InfluenceSums], second: list[InfluenceSums]
) -> list[InfluenceSums]:
    """Add two lists item by item. A shard without rows gives an empty list."""
    return list(map(InfluenceSums.plus, first, second)) or first or second


class _UnitFindings(NamedTuple):
    influences: list[InfluenceSums]
    stratum_pvalues: dict[int, float]  # by the stratum's hash

    def plus(self, other: "_UnitFindings") -> "_UnitFindings":
        influences = added_influences(self.influences, other.influences)
        return _UnitFindings(influences, self.stratum_pvalues | other.stratum_pvalues)


def _score_units(
    layout: Layout, estimates: np.ndarray, top_hashes: np.ndarray, counts: Counts, _: Shard
) -> _UnitFindings:
    if counts.units is None:
        return _UnitFindings([], {})
    one_group = np.zeros(len(counts), np.int64)
    influences = InfluenceSums.of(counts.strata, counts.units, layout, one_group, estimates)
    tops = map(counts.take, np.flatnonzero(np.isin(counts.keys.hashes, top_hashes))[:, None])
    pvalues = {int(top.keys.hashes[0]): stratum_pvalue(top.strata, top.units) for top in tops}
    return _UnitFindings([influences], pvalues)


def _with_stratum_pvalues(result: Result, pvalues: list[float]) -> Result:
    """Give the top strata their p-values, adjusted for all strata that could have led."""
    searched = max(result.strata_used, len(result.top_strata))
    strata: list[Stratum] = [
        {**stratum, "pvalue": pvalue, "adjusted_pvalue": bonferroni(pvalue, searched)}
        for stratum, pvalue in zip(result.top_strata, pvalues, strict=True)
    ]
    return replace(result, top_strata=strata)
