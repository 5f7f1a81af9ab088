"""Each segment's p-value, from its sums for independent rows or from a second pass for units."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.analysis.reducers.base import Draft
from streamcit.analysis.segmenting import Grouping, Segmenter, SegmentSums
from streamcit.analysis.unit_methods import unit_method_for_segments
from streamcit.analysis.unit_pass import added_unit_scores, unit_scores
from streamcit.execution.engine import Reduction
from streamcit.stats.rates.clustering import Clustering, InfluenceSums, contrasts
from streamcit.stats.rates.evidence import group_pvalues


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
    influences = partial(InfluenceSums.of, layout=segmenter.rates, estimates=contrasts(sums.rates))
    score = partial(unit_scores, Grouping(segmenter, sums.names), [method], influences, 0)
    found = draft.shards.reduce(Reduction(score, added_unit_scores, draft.unit_bits))
    assert found is not None and found.influences is not None
    decided = [method.decide(*found.by_group[k][0], context.alpha) for k in range(len(sums.names))]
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
