"""From sums of rates to the entries that a Result lists, for all rows or for each segment."""

from typing import Any, cast

import numpy as np

from streamcit.analysis.context import Context
from streamcit.config.comparison import ComparisonOptions
from streamcit.result import Rate
from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import Clustering
from streamcit.stats.rates.estimates import Comparisons
from streamcit.stats.rates.evidence import signs_vary
from streamcit.stats.rates.layout import Layout, commonest_first
from streamcit.stats.rates.sums import RateSums

MOST_RATES = 100


def sure_lifts(
    sums: RateSums, clustering: Clustering | None, asked: ComparisonOptions, alpha: float
) -> np.ndarray:
    """By group and pair, whether the ratio surely lies beyond --min-lift. All share `alpha`."""
    if not sums.rates.size:
        return np.zeros(sums.rates.shape[:2], np.bool_)
    compared = max(int(np.count_nonzero(sums.rates[..., fields.WEIGHT] > 0)), 1)
    ratio = Comparisons(sums.rates, clustering).ratio(alpha / compared)
    bar = 1 + (asked.min_lift or 0.0)
    return (ratio.low > bar) & (asked.side >= 0) | (ratio.high < 1 / bar) & (asked.side <= 0)


def lift_alpha(context: Context) -> float:
    """The level for --min-lift. A screen's questions share alpha, as do all rows and segments."""
    return context.alpha / len(context.plan.questions) / (2 if context.has_segments else 1)


def commonest_pairs(context: Context, layout: Layout) -> np.ndarray:
    x, y = (levels.rows.astype(np.float64) for levels in context.levels)
    return commonest_first(np.outer(x[layout.levels], y[layout.outcomes]).ravel())


@np.errstate(all="ignore")
def listed_rates(
    context: Context,
    sums: RateSums,
    clustering: Clustering | None,
    layout: Layout,
    pairs: np.ndarray,
) -> list[list[Rate]]:
    """For each group, the rates of those `pairs` of levels whose level of X occurs in it."""
    if layout.baseline is None or not len(pairs):
        return [[] for _ in sums.counts]
    chosen = np.s_[:, pairs]
    clustering = clustering and clustering.at(chosen)
    compared = Comparisons(sums.rates[chosen], clustering)
    hits, rows, base_hits, base_rows = raw_tables = sums.raw_tables()[:, :, pairs]
    raw_rate, raw_base = hits / rows, base_hits / base_rows
    (rate, base), difference = compared.rates(), compared.difference(context.alpha)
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
        ("ratio", compared.ratio(context.alpha)),
        ("odds_ratio", compared.odds_ratio(context.alpha)),
    ):
        intervals = np.full(value.shape, None)
        for at, ends in zip(np.argwhere(~np.isnan(value)), _ends(value, low, high), strict=True):
            intervals[tuple(at)] = ends
        columns |= {name: _finite(value), f"{name}_interval": intervals.tolist()}
    # The text announces these remarks for any comparison, so the comparisons share alpha.
    level = context.alpha / len(pairs)
    columns |= _raw_against_adjusted(compared, raw_tables, level)
    columns["signs_vary"] = signs_vary(sums.tests[chosen], clustering, level).tolist()
    question, (x, y) = context.question, context.levels
    baseline = context.label(question.x, x.values[layout.baseline])
    labels = [
        {
            "x": context.label(question.x, x.values[layout.levels[level]]),
            "y": context.label(question.y, y.values[layout.outcomes[outcome]]),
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


def _raw_against_adjusted(
    compared: Comparisons, raw_tables: np.ndarray, alpha: float
) -> dict[str, Any]:
    """Whether Z reverses a clear raw difference, or else explains at least half of it."""
    hits, rows, base_hits, base_rows = raw_tables
    raw, adjusted = hits / rows - base_hits / base_rows, compared.difference(alpha)
    is_clear = compared.raw_difference_limit(raw_tables, alpha) * raw > 0
    # The adjusted difference's limits, as multiples of the raw difference.
    least, most = np.sort([adjusted.low / raw, adjusted.high / raw], axis=0)
    return {
        "reversed": (is_clear & (most < 0)).tolist(),
        "explained": (is_clear & (least <= 0) & (most >= 0) & (most < 0.5)).tolist(),
    }


def _finite(numbers: np.ndarray) -> list[Any]:
    return np.where(np.isfinite(numbers), numbers, cast(Any, None)).tolist()


def _ends(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[list[float | None]]:
    return _finite(np.stack([low, high], axis=-1)[~np.isnan(value)])
