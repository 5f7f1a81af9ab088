"""The passes over the counts that use the order of X or Y. They serve all rows, or each segment."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.leaders import Leaders, leaders_of
from streamcit.analysis.reducers.base import Draft
from streamcit.analysis.segmenting import Grouping
from streamcit.analysis.unit_methods import ordered_unit_methods
from streamcit.analysis.unit_pass import added_unit_scores, unit_scores
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import RecodedShards, Reduction
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import Evidence, normal_score
from streamcit.stats.numbers import linear
from streamcit.stats.numbers.linear import LinearTest
from streamcit.stats.numbers.means import MeanComparisons, MeanSums
from streamcit.stats.rates.clustering import InfluenceSums, contrasts_of_means
from streamcit.stats.rates.layout import Layout

MEAN, RANK, TREND = "mean", "rank", "trend"
# The parts' shares of alpha. The test of labels keeps the rest.
_SHARES = {MEAN: 0.37, RANK: 0.35, TREND: 0.6}
_MOST_LEVELS, _MOST_OUTCOMES = 1_024, 16
_HISTOGRAM_ENTRIES = 1 << 20  # for all groups and arms together


class Means(NamedTuple):
    sums: MeanSums
    compared: MeanComparisons
    step_values: np.ndarray  # the value that each step of the histograms stands for


class OrderedFindings(NamedTuple):
    parts: list[dict[str, Evidence]]  # for each group
    is_rising: dict[str, bool]  # by part, for the first group, if it has one direction
    leaders: Leaders | None  # under --direction. Their terms are their surprises.
    means: Means | None


def with_ordered_parts(decision: Decision, parts: dict[str, Evidence], alpha: float) -> Decision:
    """Add the parts to the test of labels. They replace it if it could find nothing."""
    shares = {name: _SHARES[name] for name in parts}
    kept = 1 - sum(shares.values())
    if not parts:
        return decision
    if decision.log_least_pvalue > math.log(alpha * kept):
        return Decision.of({n: normal_score(own, "moments") for n, own in parts.items()}, shares)
    for name, share in shares.items():
        kept += share
        decision = decision.with_part(name, parts[name], alpha, share / kept)
    return decision


def ordered_findings(draft: Draft, grouping: Grouping) -> OrderedFindings:
    context, measure = draft.context, draft.context.measure
    names, test = linear_test(context)
    if context.plan.unit is not None:
        test = None
    layout = context.mean_layout if measure and context.gives_rates else None
    steps, shards, found = np.empty(0, np.int64), draft.shards, None
    if measure:
        arms = grouping.count * (len(layout.levels) + 1 if layout else 1)
        steps = measure.scale.groups(max(_HISTOGRAM_ENTRIES // arms, 64))
        shards = RecodedShards(draft.counted_shards, measure.places)
    top = max(context.settings.method.top, 1)
    if test or layout:
        scaled = measure.scale.scaled if measure else steps
        score = _RowPass(grouping, test, layout, scaled, steps, top)
        found = shards.reduce(Reduction(score, score.combine, unit_bits=1))
    means = None
    if measure and found and found.means:
        values = measure.scale.averaged(measure.scale.values, steps)
        means = Means(found.means, MeanComparisons(found.means.compared, measure.scale), values)
    if context.plan.unit is not None:
        return _by_units(draft, grouping, names, means)
    assert test and found and found.linear is not None
    features = {name: np.s_[k : k + 1] if measure else np.s_[:] for k, name in enumerate(names)}
    parts = [{n: test.evidence(own[:, f]) for n, f in features.items()} for own in found.linear]
    excesses = {name: found.linear[0][:, f, linear.EXCESS] for name, f in features.items()}
    is_rising = {name: own.item() > 0 for name, own in excesses.items() if own.size == 1}
    return OrderedFindings(parts, is_rising, found.leaders, means)


def linear_test(context: Context) -> tuple[list[str], LinearTest | None]:
    """The names of the parts, and their test. With a numeric Y each part is one feature."""
    (x, y), measure, side = context.levels, context.measure, context.settings.comparison.side
    cells = Layout.of_cells(x.rows, y.rows)
    x_side: Layout | np.ndarray = replace(cells, levels=cells.levels[:_MOST_LEVELS])
    if side:
        x_side = context.mean_layout
    elif context.x_scores is not None:
        x_side = context.x_scores
    if measure is None:
        indicators = cells.outcomes[:_MOST_OUTCOMES, None] == np.arange(len(y))
        return [TREND], LinearTest(x_side, indicators.astype(np.float64))
    scores = [measure.scale.scaled] if side else [measure.scale.scaled, measure.scale.ranks]
    return [MEAN, RANK][: len(scores)], LinearTest(x_side, np.array(scores), side)


class _RowSums(NamedTuple):
    linear: np.ndarray | None
    leaders: Leaders | None
    means: MeanSums | None


@dataclass(frozen=True)
class _RowPass:
    grouping: Grouping
    test: LinearTest | None
    layout: Layout | None  # of the means
    scaled: np.ndarray
    steps: np.ndarray
    top: int

    def __call__(self, counts: Counts, _: Shard) -> _RowSums:
        groups, count = self.grouping.of(counts), self.grouping.count
        sums = leaders = means = None
        if self.test:
            sums, surprises = self.test.sums(counts.strata, groups, count)
            if self.test.side:
                leaders = leaders_of(counts, surprises, np.arange(len(counts)), self.top)
        if self.layout:
            means = MeanSums.of(counts.strata, self.layout, self.scaled, self.steps, groups, count)
        return _RowSums(sums, leaders, means)

    def combine(self, a: _RowSums, b: _RowSums) -> _RowSums:
        return _RowSums(
            None if a.linear is None else a.linear + b.linear,
            a.leaders and b.leaders and a.leaders.plus(b.leaders, self.top),
            a.means and b.means and a.means.plus(b.means),
        )


def _by_units(
    draft: Draft, grouping: Grouping, names: list[str], means: Means | None
) -> OrderedFindings:
    context, measure, shards = draft.context, draft.context.measure, draft.shards
    methods = ordered_unit_methods(context, grouping.count, draft.unit_bits)
    influences: Callable[..., InfluenceSums] | None = None
    if measure:
        shards = RecodedShards(draft.counted_shards, measure.groups[measure.places])
    if measure and means:
        width, scale = measure.scale.width, measure.scale
        estimates = contrasts_of_means(*(each / width for each in means.compared.means()))
        values = scale.averaged(scale.values, measure.groups) / width
        influences = partial(
            InfluenceSums.of, layout=context.mean_layout, estimates=estimates, values=values
        )
    top = max(context.settings.method.top, 1) if context.direction else 0
    score = partial(unit_scores, grouping, methods, influences, top)
    found = shards.reduce(Reduction(score, added_unit_scores, draft.unit_bits))
    assert found is not None
    parts: list[dict[str, Evidence]] = [{} for _ in range(grouping.count)]
    is_rising = {}
    for k, (name, method) in enumerate(zip(names, methods, strict=True)):
        for group, own in enumerate(parts):
            decision, pooled = method.decide(found.by_group[group][k].sums, 0.0, context.alpha)
            own[name] = Evidence(decision.log_pvalue, decision.log_least_pvalue)
            if not group and len(pooled) == 1 and pooled[0].cells == 1:
                is_rising[name] = bool(pooled[0].contrast.excess[0] > 0)
    if means and found.influences:
        # The floor on the design effect is for rare events, and holds only for rates.
        clustering = found.influences.clustering()
        clustering = replace(clustering, least_design_effect=np.ones(clustering.dof.shape))
        means = means._replace(compared=replace(means.compared, clustering=clustering))
    return OrderedFindings(parts, is_rising, found.leaders, means)
