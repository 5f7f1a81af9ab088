"""The workers' share of rates, segments and single strata."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.analysis.reducers.segments import Segmenter, SegmentSums
from streamcit.config.comparison import ComparisonOptions
from streamcit.counts.encoding.levels import Levels
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Shards
from streamcit.execution.scan import Question
from streamcit.stats.rates.clustering import Clustering, InfluenceSums, contrasts
from streamcit.stats.rates.layout import Layout
from streamcit.stats.rates.single import stratum_pvalue
from streamcit.stats.rates.sums import RateSums

MOST_RATES = 100
_MOST_LIFTS = 5_000  # that --min-lift compares
_MOST_CELLS_TESTED = 256  # in a segment
_MOST_SEGMENTS = 1_000
_MOST_SEGMENT_RATES = 32_000


@dataclass(frozen=True)
class RateScores:
    overall: RateSums
    segments: SegmentSums | None  # None without --by, and when there are too many


class UnitFindings(NamedTuple):
    """What units change. Without them, all is None."""

    stratum_pvalues: dict[int, float] | None = None  # by hash
    overall: Clustering | None = None
    segment_rates: Clustering | None = None
    segment_cells: Clustering | None = None


@dataclass(frozen=True)
class RateScorer:
    layout: Layout
    possible_pairs: int
    segmenter: Segmenter | None

    @staticmethod
    def of(
        comparing: ComparisonOptions, question: Question, levels: tuple[Levels, Levels]
    ) -> "RateScorer":
        whole, segmenter = comparing.layout(levels), None
        layout = listed = whole.limited(MOST_RATES)
        if comparing.min_lift is not None and listed.pairs < whole.pairs:
            layout = whole.limited(_MOST_LIFTS)
        if by := comparing.by_columns(question):
            cells = Layout.of_cells(levels[0].rows, levels[1].rows).limited(_MOST_CELLS_TESTED)
            segmenter = Segmenter(
                np.array([name in by for name in question.key_columns]),
                listed,
                listed if cells.pairs == listed.pairs == 1 else cells,
                min(_MOST_SEGMENTS, _MOST_SEGMENT_RATES // max(listed.pairs, 1)),
            )
        return RateScorer(layout, whole.pairs, segmenter)

    @property
    def signature(self) -> str:
        by = self.segmenter
        layouts = [self.layout, *([by.rates, by.cells] if by else [])]
        codes = [(each.baseline, each.levels.tolist(), each.outcomes.tolist()) for each in layouts]
        return repr((codes, by and (by.is_by.tolist(), by.most)))

    def __call__(self, counts: Counts) -> RateScores:
        by = self.segmenter
        segments = by(counts) if by else None
        if by and segments and by.rates is self.layout:
            return RateScores(segments.rates.total(), segments)
        tables, members, _ = counts.strata.tables()
        return RateScores(RateSums.of(tables, self.layout, members=members), segments)

    def combine(self, first: RateScores, second: RateScores, sign: int = 1) -> RateScores:
        by = self.segmenter
        segments = by.combine(first.segments, second.segments, sign) if by else None
        return RateScores(first.overall.plus(second.overall, sign), segments)

    def by_unit(
        self, scores: RateScores, top_hashes: np.ndarray, shards: Shards, unit_bits: int
    ) -> UnitFindings:
        """One more pass, since a unit's influence depends on the estimates."""
        segments = scores.segments
        jobs: list[_UnitJob] = [(self.layout, None, contrasts(scores.overall))]
        if segments and (by := self.segmenter):
            jobs.append((by.rates, segments.names, contrasts(segments.rates)))
            jobs.append((by.cells, segments.names, contrasts(segments.cells)))
        sum_units = partial(_sum_units, self.segmenter, jobs, top_hashes)
        sums, pvalues = shards.reduce(sum_units, _add_units, unit_bits)
        return UnitFindings(pvalues, *(each.clustering() for each in sums))


_UnitJob = tuple[Layout, np.ndarray | None, np.ndarray]  # with the segments' names, and estimates
_UnitOutput = tuple[list[InfluenceSums], dict[int, float]]


def _sum_units(
    segmenter: Segmenter | None,
    jobs: list[_UnitJob],
    top_hashes: np.ndarray,
    counts: Counts,
    _: Shard,
) -> _UnitOutput:
    if counts.units is None:
        return [], {}
    sums = []
    for layout, names, estimates in jobs:
        groups = np.zeros(len(counts), np.int64)
        if names is not None and segmenter:
            present, numbers = segmenter.numbered(counts.keys, names)
            groups = np.append(names.searchsorted(present), -1)[numbers]
        sums.append(InfluenceSums.of(counts.strata, counts.units, layout, groups, estimates))
    tops = (
        counts.take(k) for k in np.flatnonzero(np.isin(counts.keys.hashes, top_hashes))[:, None]
    )
    return sums, {int(top.keys.hashes[0]): stratum_pvalue(top.strata, top.units) for top in tops}


def _add_units(first: _UnitOutput, second: _UnitOutput) -> _UnitOutput:
    both = list(map(InfluenceSums.plus, first[0], second[0]))
    return both or first[0] or second[0], first[1] | second[1]
