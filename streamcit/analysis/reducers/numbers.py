"""--numeric on X or Y: the parts of the test that use their order, and the means."""

import math
from dataclasses import dataclass, replace
from typing import Self

from streamcit.analysis.context import Context
from streamcit.analysis.leaders import Leaders
from streamcit.analysis.numbers.listing import about_means, listed_means
from streamcit.analysis.numbers.passes import Means, ordered_findings, with_ordered_parts
from streamcit.analysis.rate_results import MOST_RATES, about_choices, lift_alpha, sure_lifts
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.reducers.independence import trend_of
from streamcit.analysis.segmenting import ALL_ROWS
from streamcit.analysis.top_strata import top_strata
from streamcit.counts.merge.counts import Counts, merge
from streamcit.messages import message, notice
from streamcit.result import warned
from streamcit.stats.independence.evidence import Evidence
from streamcit.stats.independence.methods import BEST_STRATUM
from streamcit.stats.multiple_testing import log_bonferroni


@dataclass(frozen=True)
class Numbers(Reducer[int]):
    """The other reducers see a numeric Y in bins, so this one works in a pass of its own."""

    name = "numbers"

    @classmethod
    def of(cls, context: Context) -> Self | None:
        return cls() if context.measure or context.tests_order else None

    def score(self, counts: Counts) -> int:
        return 0

    def combine(self, first: int, second: int) -> int:
        return 0

    def subtract(self, whole: int, part: int) -> int:
        return 0

    def finish(self, total: int, draft: Draft) -> None:
        context, alpha = draft.context, draft.context.alpha
        if context.measure:
            min_lift = context.settings.comparison.min_lift
            draft.result = replace(draft.result, rates=[], means=[], min_lift=min_lift)
        if not draft.result.rows:
            return
        (parts,), is_rising, leaders, means = ordered_findings(draft, ALL_ROWS)
        if context.tests_order:
            draft.decision = with_ordered_parts(draft.decision, parts, alpha)
            strongest = min(parts, key=parts.__getitem__)
            has_trend = strongest in is_rising and parts[strongest].log_pvalue <= math.log(alpha)
            if has_trend and context.x_scores is not None and not context.direction:
                draft.result = replace(draft.result, trend=trend_of(is_rising[strongest]))
        if leaders:
            _add_best_stratum(leaders, draft)
        if means:
            _add_means(means, draft)


def _add_best_stratum(leaders: Leaders, draft: Draft) -> None:
    """Under --direction, single strata are tested by their means."""
    context, measure, strata = draft.context, draft.context.measure, draft.result.strata_used
    assert measure is not None
    if context.design.record.tests_single_strata and strata > 1:
        found = log_bonferroni(-leaders.terms.max(initial=0.0), strata)
        best = Evidence(found, draft.decision.log_least_pvalue)
        draft.decision = draft.decision.with_part(BEST_STRATUM, best, context.alpha)
    # Their tables are shown in bins, as those of any top stratum are.
    bins = measure.bins
    if context.plan.unit is not None:
        bins = measure.scale.averaged(bins, measure.groups).round().astype(bins.dtype)
    leaders = leaders.first(context.settings.method.top)
    binned = merge([leaders.counts._replace(y=bins[leaders.counts.y])]).packed()
    draft.result = replace(
        draft.result, top_strata=top_strata(replace(leaders, counts=binned), None, draft)
    )


def _add_means(means: Means, draft: Draft) -> None:
    context, asked, compared = draft.context, draft.context.settings.comparison, means.compared
    (listed,) = listed_means(context, means, MOST_RATES)
    warnings = [*about_choices(context), *about_means(context.question.y, compared.scale, listed)]
    omitted = len(context.comparisons.levels) - len(listed)
    draft.result = replace(warned(draft.result, warnings), means=listed, rates_omitted=omitted)
    if asked.min_lift is None:
        return
    draft.exceeds_minimums &= bool(
        sure_lifts(compared, asked, context.alarm_level or context.alpha).any()
    )
    draft.has_lift = bool(sure_lifts(compared, asked, lift_alpha(context)).any())
    if listed and all(each["ratio"] is None for each in listed):
        draft.doubt = notice(
            "inconclusive",
            f"The baseline's mean of {context.question.y!r} is not clearly above 0, so there is no "
            + message("lift for {--min-lift} to judge. Read the difference."),
        )
