"""From sums of rates to the rates, segments and lift of a Result."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from streamcit.analysis.reducers.rates import MOST_RATES, RateScorer, UnitFindings
from streamcit.analysis.reducers.segments import SegmentSums
from streamcit.analysis.verdict import ScannedQuestion
from streamcit.config.comparison import ComparisonOptions
from streamcit.counts.encoding import values
from streamcit.result import Label, Rate, Result, Segment, Stratum, Verdict
from streamcit.stats.multiple_testing import adjusted
from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import Clustering
from streamcit.stats.rates.estimates import Comparisons
from streamcit.stats.rates.evidence import group_pvalues, signs_vary
from streamcit.stats.rates.layout import Layout, commonest_first
from streamcit.stats.rates.sums import RateSums

_LISTED_IN_SEGMENTS = 2_000  # rates, in all
_MOST_CROWDING = 0.15
_STRATA_SHARE = 0.05  # of alpha, for strata whose segments show nothing


@dataclass(frozen=True)
class RateReporter:
    scanned: ScannedQuestion
    comparing: ComparisonOptions
    scorer: RateScorer
    alpha: float

    def sure_lifts(self, sums: RateSums, clustering: Clustering | None, alpha: float) -> np.ndarray:
        """By group and pair, whether the ratio lies beyond --min-lift. All share `alpha`."""
        assert self.comparing.min_lift is not None
        if not sums.rates.size:
            return np.zeros(sums.rates.shape[:2], np.bool_)
        compared = max(int(np.count_nonzero(sums.rates[..., fields.WEIGHT] > 0)), 1)
        ratio = Comparisons(sums.rates, clustering).ratio(alpha / compared)
        bar = 1 + self.comparing.min_lift
        return (ratio.low > bar) | (ratio.high < 1 / bar)

    def with_rates(self, result: Result, sums: RateSums, clustering: Clustering | None) -> Result:
        layout, verdict, warnings = self.scorer.layout, result.verdict, result.warnings
        pairs = np.arange(layout.pairs)
        if self.comparing.min_lift is not None:
            questions = len(self.scanned.plan.questions)  # A screen's share one alpha.
            is_sure = self.sure_lifts(sums, clustering, self.alpha / questions)[0]
            order = self._commonest_pairs(layout)
            pairs = np.sort(order[np.argsort(~is_sure[order], kind="stable")[:MOST_RATES]])
            verdict = "no_evidence" if verdict == "dependent" and not is_sure.any() else verdict
            if layout.pairs < self.scorer.possible_pairs:
                warnings = [
                    *warnings,
                    f"--min-lift compared the rates of the commonest levels only: {layout.pairs:,} "
                    f"of {self.scorer.possible_pairs:,}. Narrow them with --outcome or --where.",
                ]
        if clustering and result.strata > 1 and (clustering.crowding > _MOST_CROWDING).any():
            warnings = [
                *warnings,
                f"Many strata hold only a few units of {self.scanned.plan.unit!r}, with several "
                "rows each. That can bias rates and segments. Check them with a coarser Z.",
            ]
        (rates,) = self._rates(sums, clustering, layout, pairs)
        return replace(
            result,
            verdict=verdict,
            warnings=warnings,
            min_lift=self.comparing.min_lift,
            rates=rates,
            rates_omitted=self.scorer.possible_pairs - len(pairs),
        )

    def with_segments(
        self, result: Result, sums: SegmentSums, count: int, units: UnitFindings
    ) -> Result:
        """`sums` holds the largest of `count` segments."""
        by, question = self.scorer.segmenter, self.scanned.question
        assert by is not None
        pvalues, least = group_pvalues(sums.cells, units.segment_cells)
        adjusted_pvalues = adjusted(pvalues, "holm")
        is_dependent = adjusted_pvalues <= self.alpha
        if self.comparing.min_lift is not None:
            is_dependent &= self.sure_lifts(sums.rates, units.segment_rates, self.alpha).any(axis=1)
        pairs = np.sort(
            self._commonest_pairs(by.rates)[: _LISTED_IN_SEGMENTS // max(len(pvalues), 1)]
        )
        rates = self._rates(sums.rates, units.segment_rates, by.rates, pairs)
        rows, columns = sums.cells.counts.sum(axis=(1, 2)), question.key_columns
        names, segments = self.comparing.by_columns(question), []
        for k in np.argsort(-rows, kind="stable").tolist():
            key = dict(zip(columns, sums.examples.values(k, len(columns)), strict=True))
            otherwise: Verdict = "no_evidence" if least[k] <= self.alpha else "inconclusive"
            segments.append(
                Segment(
                    by={name: self._label(name, key[name]) for name in names},
                    rows=int(rows[k]),
                    pvalue=float(pvalues[k]),
                    adjusted_pvalue=float(adjusted_pvalues[k]),
                    verdict="dependent" if is_dependent[k] else otherwise,
                    rates=rates[k],
                )
            )
        warnings, omitted = list(result.warnings), count - len(segments)
        if omitted:
            warnings.append(
                f"--by gives {count:,} segments. Only the {len(segments):,} largest were tested, "
                f"which leaves out {result.rows - int(rows.sum()):,} rows. Group them with --bin."
            )
        if by.cells.pairs < Layout.of_cells(*(each.rows for each in self.scanned.levels)).pairs:
            warnings.append(
                f"Each segment's test covers the commonest {by.cells.pairs:,} pairs of levels only."
            )
        return replace(
            result,
            segments=segments,
            segments_omitted=omitted,
            segment_rates_omitted=self.scorer.possible_pairs - len(pairs),
            warnings=warnings,
        )

    def _commonest_pairs(self, layout: Layout) -> np.ndarray:
        x, y = (levels.rows.astype(np.float64) for levels in self.scanned.levels)
        return commonest_first(np.outer(x[layout.levels], y[layout.outcomes]).ravel())

    def _label(self, column: str, value: Any) -> Label:
        return values.plain(value, self.scanned.report.notes.kind_of(column))

    @np.errstate(all="ignore")
    def _rates(
        self, sums: RateSums, clustering: Clustering | None, layout: Layout, pairs: np.ndarray
    ) -> list[list[Rate]]:
        """For each group, those of the pairs whose level occurs in it."""
        if layout.baseline is None or not len(pairs):
            return [[] for _ in sums.counts]
        chosen = np.s_[:, pairs]
        clustering = clustering and clustering.at(chosen)
        compared = Comparisons(sums.rates[chosen], clustering)
        hits, rows, base_hits, base_rows = sums.raw_tables()[:, :, pairs]
        raw_rate, raw_base = hits / rows, base_hits / base_rows
        (rate, base), difference = compared.rates(), compared.difference(self.alpha)
        raw_difference = raw_rate - raw_base
        columns: dict[str, Any] = {
            "rows": rows.tolist(),
            "baseline_rows": base_rows.tolist(),
            "rows_compared": compared[fields.ROWS].round().astype(np.int64).tolist(),
            "rate": _finite(rate),
            "baseline_rate": _finite(base),
            "raw_rate": _finite(raw_rate),
            "raw_baseline_rate": _finite(raw_base),
        }
        for name, (value, low, high) in (
            ("difference", difference),
            ("ratio", compared.ratio(self.alpha)),
            ("odds_ratio", compared.odds_ratio(self.alpha)),
        ):
            intervals = np.full(value.shape, None)
            for at, ends in zip(
                np.argwhere(~np.isnan(value)), _ends(value, low, high), strict=True
            ):
                intervals[tuple(at)] = ends
            columns |= {name: _finite(value), f"{name}_interval": intervals.tolist()}
        # Two differences that lie within chance of each other often straddle 0.
        gap = np.abs(raw_difference - difference.value)
        noise = (difference.high - difference.low) / 4  # about one standard error
        is_opposite = raw_difference * difference.value < -1e-12 * gap**2
        columns["reversed"] = (is_opposite & (gap > noise)).tolist()
        columns["signs_vary"] = signs_vary(sums.tests[chosen], clustering, self.alpha).tolist()
        question, (x, y) = self.scanned.question, self.scanned.levels
        baseline = self._label(question.x, x.values[layout.baseline])
        labels = [
            {
                "x": self._label(question.x, x.values[layout.levels[level]]),
                "y": self._label(question.y, y.values[layout.outcomes[outcome]]),
                "baseline": baseline,
            }
            for level, outcome in zip(*np.divmod(pairs, len(layout.outcomes)), strict=True)
        ]
        return [
            [
                cast(Rate, labels[k] | {name: column[group][k] for name, column in columns.items()})
                for k in np.flatnonzero(rows[group]).tolist()
            ]
            for group in range(len(rows))
        ]


def with_stratum_pvalues(
    result: Result, hashes: np.ndarray, by_unit: dict[int, float] | None
) -> Result:
    """`hashes` are those of the strata that the result shows. Any that was used could have led."""
    strata: list[Stratum] = []
    searched = max(result.strata_used, len(result.top_strata))
    for stratum, own_hash in zip(result.top_strata, hashes.tolist(), strict=True):
        pvalue = stratum["pvalue"] if by_unit is None else by_unit[own_hash]
        own = min(pvalue * searched, 1.0)
        # Segments spend alpha too. So a stratum follows its segment, unless it needs little.
        own = min(max(own, _of_its_segment(stratum, result.segments)), own / _STRATA_SHARE)
        strata.append({**stratum, "pvalue": pvalue, "adjusted_pvalue": own})
    return replace(result, top_strata=strata)


def _of_its_segment(stratum: Stratum, segments: list[Segment] | None) -> float:
    if segments is None:
        return 0.0
    own = (s["adjusted_pvalue"] for s in segments if s["by"].items() <= stratum["z"].items())
    return next(own, 1.0)


def _finite(numbers: np.ndarray) -> list[Any]:
    return np.where(np.isfinite(numbers), numbers, cast(Any, None)).tolist()


def _ends(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[list[float | None]]:
    return _finite(np.stack([low, high], axis=-1)[~np.isnan(value)])
