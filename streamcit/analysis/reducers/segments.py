"""`--by`: a verdict and rates for each segment."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.rate_results import MOST_RATES, commonest_pairs, listed_rates, sure_lifts
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.reducers.rates import added_influences, signature_of
from streamcit.analysis.segmenting import Segmenter, SegmentSums
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Reduction
from streamcit.messages import Message, message, notice, option
from streamcit.result import Segment, Stratum, Verdict, warned
from streamcit.stats.multiple_testing import adjusted
from streamcit.stats.rates.clustering import Clustering, InfluenceSums, contrasts
from streamcit.stats.rates.evidence import group_pvalues
from streamcit.stats.rates.layout import Layout

_MOST_SEGMENTS = 1_000
_MOST_CELLS_TESTED = 256  # in one segment
_MOST_RATES_SUMMED = 32_000  # in all segments
_MOST_RATES_LISTED = 2_000
_STRATA_SHARE = 0.05  # of alpha, for strata whose segments show nothing


class SegmentScores(NamedTuple):
    sums: SegmentSums | None  # None when there are too many segments


@dataclass(frozen=True)
class Segments(Reducer[SegmentScores]):
    name = "segments"

    segmenter: Segmenter

    @classmethod
    def of(cls, context: Context) -> Self | None:
        by = context.settings.comparison.by_columns(context.question)
        if not by or not context.gives_rates:
            return None
        rates = context.comparisons.limited(MOST_RATES)
        cells = _all_cells(context).limited(_MOST_CELLS_TESTED)
        return cls(
            Segmenter(
                np.array([name in by for name in context.question.key_columns]),
                rates,
                rates if cells.pairs == rates.pairs == 1 else cells,
                min(_MOST_SEGMENTS, _MOST_RATES_SUMMED // max(rates.pairs, 1)),
            )
        )

    @property
    def signature(self) -> str:
        by = self.segmenter
        return repr((signature_of(by.rates), signature_of(by.cells), by.is_by.tolist(), by.most))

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
        of_rates = of_cells = None
        if context.plan.unit is not None and result.rows:
            # A unit's influence depends on the estimates, so this takes another pass.
            estimates = contrasts(sums.rates), contrasts(sums.cells)
            score = partial(_influences, self.segmenter, sums.names, estimates)
            found = draft.shards.reduce(Reduction(score, added_influences, draft.unit_bits))
            of_rates, of_cells = (each.clustering() for each in found)
        most_pairs = _MOST_RATES_LISTED // max(len(sums.names), 1)
        pairs = np.sort(commonest_pairs(context, self.segmenter.rates)[:most_pairs])
        segments = self._listed(context, sums, pairs, of_rates, of_cells)
        rows_omitted = result.rows - sum(segment["rows"] for segment in segments)
        draft.result = replace(
            warned(result, self._warnings(context, count, len(segments), rows_omitted)),
            segments=segments,
            segments_omitted=count - len(segments),
            segment_rates_omitted=context.comparisons.pairs - len(pairs),
            top_strata=[_after_segments(stratum, segments) for stratum in result.top_strata],
        )

    def _listed(
        self,
        context: Context,
        sums: SegmentSums,
        pairs: np.ndarray,
        of_rates: Clustering | None,
        of_cells: Clustering | None,
    ) -> list[Segment]:
        """Each segment's verdict and rates, with the largest segment first."""
        asked, alpha = context.settings.comparison, context.alpha
        pvalues, least_possible = group_pvalues(sums.cells, of_cells)
        adjusted_pvalues = adjusted(pvalues, "holm")
        is_dependent = adjusted_pvalues <= alpha
        if asked.min_lift is not None:
            is_dependent &= sure_lifts(sums.rates, of_rates, asked.min_lift, alpha).any(axis=1)
        rates = listed_rates(context, sums.rates, of_rates, self.segmenter.rates, pairs)
        rows, columns = sums.cells.counts.sum(axis=(1, 2)), context.question.key_columns
        names, segments = asked.by_columns(context.question), []
        for k in np.argsort(-rows, kind="stable").tolist():
            key = dict(zip(columns, sums.examples.values(k, len(columns)), strict=True))
            otherwise: Verdict = "no_evidence" if least_possible[k] <= alpha else "inconclusive"
            segments.append(
                Segment(
                    by={name: context.label(name, key[name]) for name in names},
                    rows=int(rows[k]),
                    pvalue=float(pvalues[k]),
                    adjusted_pvalue=float(adjusted_pvalues[k]),
                    verdict="dependent" if is_dependent[k] else otherwise,
                    rates=rates[k],
                )
            )
        return segments

    def _warnings(self, context: Context, count: int, tested: int, rows: int) -> list[Message]:
        found = []
        if tested < count:
            omitted = option("by") + (
                f" gives {count:,} segments. Only the {tested:,} largest were tested, which "
                f"leaves out {rows:,} rows. "
            )
            found.append(notice("segments_omitted", omitted + message("Group them with {--bin}.")))
        if (pairs := self.segmenter.cells.pairs) < _all_cells(context).pairs:
            limited = f"Each segment's test covers the commonest {pairs:,} pairs of levels only."
            found.append(notice("segment_levels_limited", limited))
        return found


def _all_cells(context: Context) -> Layout:
    return Layout.of_cells(context.levels[0].rows, context.levels[1].rows)


def _influences(
    segmenter: Segmenter,
    names: np.ndarray,
    estimates: tuple[np.ndarray, np.ndarray],
    counts: Counts,
    _: Shard,
) -> list[InfluenceSums]:
    """A shard's sums of the units' influences: for the rates, and for the cells that are tested."""
    if counts.units is None:
        return []
    present, numbers = segmenter.numbered(counts.keys, names)
    groups = np.append(names.searchsorted(present), -1)[numbers]
    return [
        InfluenceSums.of(counts.strata, counts.units, layout, groups, own)
        for layout, own in zip((segmenter.rates, segmenter.cells), estimates, strict=True)
    ]


def _after_segments(stratum: Stratum, segments: list[Segment]) -> Stratum:
    """Adjust a stratum's p-value again, since the segments have spent alpha already.

    A stratum is a finding only if its segment is one too, or it passes a small share of alpha.
    """
    own = stratum["adjusted_pvalue"]
    holders = (each for each in segments if each["by"].items() <= stratum["z"].items())
    of_segment = next((each["adjusted_pvalue"] for each in holders), 1.0)
    return {**stratum, "adjusted_pvalue": min(max(own, of_segment), own / _STRATA_SHARE)}
