"""Each segment's p-value, from its sums for independent rows or from a second pass for units."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.analysis.reducers.base import Draft
from streamcit.analysis.segmenting import Segmenter, SegmentSums
from streamcit.analysis.unit_methods import unit_method_for_segments
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Reduction
from streamcit.stats.rates.clustering import Clustering, InfluenceSums, contrasts
from streamcit.stats.rates.evidence import group_pvalues
from streamcit.stats.units.decision import UnitMethod
from streamcit.stats.units.sums import UnitSums


class SegmentTests(NamedTuple):
    pvalues: np.ndarray
    least_pvalues: np.ndarray  # the smallest that each segment's margins allow
    clustering: Clustering | None = None  # of the rates, under --unit
    is_grouped: bool = False  # whether rare levels were grouped, under --unit


def segment_tests(segmenter: Segmenter, sums: SegmentSums, draft: Draft) -> SegmentTests:
    context = draft.context
    if context.plan.unit is None or not len(sums.names):
        return SegmentTests(*group_pvalues(sums.cells, context.settings.comparison.side))
    method = unit_method_for_segments(context, len(sums.names), draft.unit_bits)
    score = partial(_score_units, segmenter, method, sums.names, contrasts(sums.rates))
    found = draft.shards.reduce(Reduction(score, _added, draft.unit_bits))
    assert found is not None
    decided = [method.decide(*found.by_segment[k], context.alpha) for k in range(len(sums.names))]
    log_pvalues = [(each.log_pvalue, each.log_least_pvalue) for each, _ in decided]
    clustering = found.influences.clustering()
    if draft.comparison_log_pvalue is not None:
        pooled = (own[0] if own else None for _, own in decided)
        tested = [each.log_pvalue() if each and each.cells else math.nan for each in pooled]
        clustering = clustering.with_tests(tested)
    is_by_level = not context.direction and not method.method.needs_order
    is_grouped = is_by_level and method.designs[0].is_grouped
    pvalues, least_pvalues = np.exp(log_pvalues).T
    return SegmentTests(pvalues, least_pvalues, clustering, is_grouped)


class _UnitScores(NamedTuple):
    influences: InfluenceSums
    # By the segment's index: its sums for each design, and the largest surprise of its strata.
    by_segment: dict[int, tuple[list[UnitSums], float]]


def _score_units(
    segmenter: Segmenter,
    method: UnitMethod,
    names: np.ndarray,
    estimates: np.ndarray,
    counts: Counts,
    _: Shard,
) -> _UnitScores | None:
    if counts.units is None:
        return None
    present, numbers = segmenter.numbered(counts.keys, names)
    indices = names.searchsorted(present)
    order = np.argsort(numbers, kind="stable")
    # The first of the pieces has the strata whose segments are left out.
    members = np.split(order, numbers[order].searchsorted(np.arange(len(present))))[1:]
    sums, surprises = method.score(counts.strata, counts.units, members)
    largest = (float(surprises[own].max()) for own in members)
    groups = np.append(indices, -1)[numbers]
    return _UnitScores(
        InfluenceSums.of(counts.strata, counts.units, segmenter.rates, groups, estimates),
        dict(zip(indices.tolist(), zip(sums, largest, strict=True), strict=True)),
    )


def _added(first: _UnitScores | None, second: _UnitScores | None) -> _UnitScores | None:
    if first is None or second is None:
        return first or second
    both = first.by_segment | second.by_segment
    for k in first.by_segment.keys() & second.by_segment.keys():
        (own, surprise), (other, other_surprise) = first.by_segment[k], second.by_segment[k]
        both[k] = list(map(UnitSums.plus, own, other)), max(surprise, other_surprise)
    return _UnitScores(first.influences.plus(second.influences), both)
