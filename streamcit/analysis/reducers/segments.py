"""`--by`: a verdict and rates for each segment."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.numbers.listing import listed_means
from streamcit.analysis.numbers.passes import ordered_findings, with_ordered_parts
from streamcit.analysis.rate_results import (
    MOST_RATES,
    commonest_pairs,
    lift_alpha,
    listed_rates,
    sure_lifts,
)
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.segment_tests import SegmentTests, segment_tests
from streamcit.analysis.segmenting import Grouping, Segmenter, SegmentSums
from streamcit.counts.merge.counts import Counts
from streamcit.messages import Message, message, notice, option
from streamcit.result import Segment, Stratum, warned
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import Evidence, normal_score
from streamcit.stats.multiple_testing import adjusted, bonferroni, log_bonferroni
from streamcit.stats.numbers.means import MeanComparisons
from streamcit.stats.rates.equal_ratios import equal_mean_ratios_pvalue, equal_ratios_pvalue
from streamcit.stats.rates.estimates import Comparisons
from streamcit.stats.rates.layout import Layout

_MOST_SEGMENTS = 1_000
_MOST_CELLS_TESTED = 256  # in one segment
_MOST_RATES_SUMMED = 32_000  # in all segments
_MOST_RATES_LISTED = 2_000
_STRATA_SHARE = 0.1  # of alpha, if Z has more columns than --by. The segments get the rest.


class SegmentScores(NamedTuple):
    sums: SegmentSums | None  # None when there are too many segments


@dataclass(frozen=True)
class Segments(Reducer[SegmentScores]):
    name = "segments"

    segmenter: Segmenter

    @classmethod
    def of(cls, context: Context) -> Self | None:
        if not context.has_segments:
            return None
        by = context.settings.comparison.by_columns(context.question)
        rates = context.comparisons.limited(MOST_RATES)
        cells = _all_cells(context).limited(_MOST_CELLS_TESTED)
        if context.direction or context.plan.unit is not None or cells.pairs == rates.pairs == 1:
            cells = rates
        return cls(
            Segmenter(
                np.array([name in by for name in context.question.key_columns]),
                rates,
                cells,
                min(_MOST_SEGMENTS, _MOST_RATES_SUMMED // max(rates.pairs, 1)),
            )
        )

    @property
    def signature(self) -> str:
        by = self.segmenter
        return repr((by.rates.signature, by.cells.signature, by.is_by.tolist(), by.most))

    def score(self, counts: Counts) -> SegmentScores:
        return SegmentScores(self.segmenter(counts))

    def combine(self, first: SegmentScores, second: SegmentScores) -> SegmentScores:
        return SegmentScores(self.segmenter.combine(first.sums, second.sums))

    def subtract(self, whole: SegmentScores, part: SegmentScores) -> SegmentScores:
        return SegmentScores(self.segmenter.combine(whole.sums, part.sums, -1))

    def finish(self, total: SegmentScores, draft: Draft) -> None:
        context, result = draft.context, draft.result
        if total.sums is None:
            sums, count = self.segmenter.largest(draft.shards)
        else:
            sums, count = total.sums, len(total.sums.names)
        tests = segment_tests(self.segmenter, sums, draft)
        compared: Comparisons | MeanComparisons = Comparisons(sums.rates.rates, tests.clustering)
        ordered = None
        if count and (context.measure or context.tests_order):
            ordered = ordered_findings(draft, Grouping(self.segmenter, sums.names))
        if ordered and context.tests_order:
            tests = _with_ordered_parts(tests, ordered.parts, context.alpha)
        if count == 1:  # The same rows must get the same answer.
            whole = np.exp([[draft.decision.log_pvalue], [draft.decision.log_least_pvalue]])
            tests = tests._replace(pvalues=whole[0], least_pvalues=whole[1])
        elif count:
            least = (max(own.min(), 1e-300) for own in (tests.pvalues, tests.least_pvalues))
            logs = (log_bonferroni(math.log(own), len(sums.names)) for own in least)
            draft.best_segment = Evidence(*logs)
        most_pairs = _MOST_RATES_LISTED // max(len(sums.names), 1)
        pairs = np.sort(commonest_pairs(context, self.segmenter.rates)[:most_pairs])
        segments = self._listed(context, sums, pairs, tests)
        differ = equal_ratios_pvalue(sums.rates.rates, tests.clustering)
        omitted = context.comparisons.pairs - len(pairs)
        if ordered and ordered.means:
            compared, listed = (
                ordered.means.compared,
                listed_means(context, ordered.means, most_pairs),
            )
            differ = equal_mean_ratios_pvalue(compared, context.alpha)
            omitted = len(context.comparisons.levels) - min(context.mean_layout.pairs, most_pairs)
            for segment, means in zip(segments, listed, strict=True):
                segment["means"] = means
        strata = result.top_strata if count == 1 else self._share_alpha(segments, result.top_strata)
        _judge(segments, compared, draft)
        segments.sort(key=lambda segment: -segment["rows"])
        rows_omitted = result.rows - sum(segment["rows"] for segment in segments)
        draft.result = replace(
            warned(result, self._warnings(context, tests, count, rows_omitted)),
            segments=segments,
            segments_differ_pvalue=differ,
            segments_omitted=count - len(segments),
            segment_rates_omitted=omitted,
            top_strata=strata,
        )

    def _listed(
        self, context: Context, sums: SegmentSums, pairs: np.ndarray, tests: SegmentTests
    ) -> list[Segment]:
        """The segments in the order of their sums. None of them is "dependent" yet."""
        rates = listed_rates(context, sums.rates, tests.clustering, self.segmenter.rates, pairs)
        columns, segments = context.question.key_columns, []
        names = context.settings.comparison.by_columns(context.question)
        for k, adjusted_pvalue in enumerate(adjusted(tests.pvalues, "holm").tolist()):
            key = dict(zip(columns, sums.examples.values(k, len(columns)), strict=True))
            is_possible = min(tests.least_pvalues[k], tests.pvalues[k]) <= context.alpha
            segments.append(
                Segment(
                    by={name: context.label(name, key[name]) for name in names},
                    rows=int(sums.rows[k]),
                    pvalue=float(tests.pvalues[k]),
                    adjusted_pvalue=adjusted_pvalue,
                    verdict="no_evidence" if is_possible else "inconclusive",
                    rates=rates[k],
                )
            )
        return segments

    def _share_alpha(self, segments: list[Segment], strata: list[Stratum]) -> list[Stratum]:
        """Adjust the segments' p-values in place, and return the strata with theirs adjusted.

        A stratum that is a finding makes its segment one too, at no further risk of error.
        """
        are_segments, found = self.segmenter.is_by.all(), []
        for segment in () if are_segments else segments:
            segment["adjusted_pvalue"] = bonferroni(
                segment["adjusted_pvalue"], 1 / (1 - _STRATA_SHARE)
            )
        by_values = {tuple(segment["by"].items()): segment for segment in segments}
        names = list(segments[0]["by"]) if segments else []
        for stratum in strata:
            holder = by_values.get(tuple((name, stratum["z"][name]) for name in names))
            pvalue = bonferroni(stratum["adjusted_pvalue"], 1 / _STRATA_SHARE)
            if holder and are_segments:
                pvalue = holder["adjusted_pvalue"]
            elif holder:
                holder["adjusted_pvalue"] = min(holder["adjusted_pvalue"], pvalue)
            found.append(cast(Stratum, {**stratum, "adjusted_pvalue": pvalue}))
        return found

    def _warnings(
        self, context: Context, tests: SegmentTests, count: int, rows: int
    ) -> list[Message]:
        found, tested = [], len(tests.pvalues)
        if tested < count:
            omitted = option("by") + (
                f" gives {count:,} segments. Only the {tested:,} largest were tested, which "
                f"leaves out {rows:,} rows. "
            )
            found.append(notice("segments_omitted", omitted + message("Group them with {--bin}.")))
        is_limited = tests.is_grouped
        if context.plan.unit is None:
            every = context.comparisons if context.direction else _all_cells(context)
            is_limited = self.segmenter.cells.pairs < every.pairs
        if is_limited:
            limited = "Each segment's test tells apart only the commonest levels of X and Y."
            found.append(notice("segment_levels_limited", limited))
        return found


def _all_cells(context: Context) -> Layout:
    return Layout.of_cells(context.levels[0].rows, context.levels[1].rows)


def _with_ordered_parts(
    tests: SegmentTests, parts: list[dict[str, Evidence]], alpha: float
) -> SegmentTests:
    found = []
    logs = np.log(np.maximum([tests.pvalues, tests.least_pvalues], 1e-300)).T.tolist()
    for of_labels, own in zip(logs, parts, strict=True):
        alone = Decision.of(
            {"labels": normal_score(Evidence(*of_labels), "moments")}, {"labels": 1}
        )
        both = with_ordered_parts(alone, own, alpha)
        found.append((both.log_pvalue, both.log_least_pvalue))
    pvalues, least_pvalues = np.exp(found).T
    return tests._replace(pvalues=pvalues, least_pvalues=least_pvalues)


def _judge(segments: list[Segment], compared: Comparisons | MeanComparisons, draft: Draft) -> None:
    """Mark the segments that are findings. One that meets --min-lift meets it for the whole."""
    context, asked = draft.context, draft.context.settings.comparison
    is_found = np.array([each["adjusted_pvalue"] <= context.alpha for each in segments], np.bool_)
    if asked.min_lift is not None:
        is_found &= sure_lifts(compared, asked, lift_alpha(context)).any(axis=1)
        draft.has_lift |= bool(is_found.any())
    for k in np.flatnonzero(is_found):
        segments[k]["verdict"] = "dependent"
