"""From sums of rates to the entries that a Result lists, for all rows or for each segment."""

from typing import Any, cast

import numpy as np

from streamcit.analysis.context import Context
from streamcit.result import Rate
from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import Clustering
from streamcit.stats.rates.estimates import Comparisons
from streamcit.stats.rates.evidence import signs_vary
from streamcit.stats.rates.layout import Layout, commonest_first
from streamcit.stats.rates.sums import RateSums

MOST_RATES = 100


def sure_lifts(
    sums: RateSums, clustering: Clustering | None, min_lift: float, alpha: float
) -> np.ndarray:
    """By group and pair, whether the ratio surely lies beyond `min_lift`. All share `alpha`."""
    if not sums.rates.size:
        return np.zeros(sums.rates.shape[:2], np.bool_)
    compared = max(int(np.count_nonzero(sums.rates[..., fields.WEIGHT] > 0)), 1)
    ratio = Comparisons(sums.rates, clustering).ratio(alpha / compared)
    bar = 1 + min_lift
    return (ratio.low > bar) | (ratio.high < 1 / bar)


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
    hits, rows, base_hits, base_rows = sums.raw_tables()[:, :, pairs]
    raw_rate, raw_base = hits / rows, base_hits / base_rows
    (rate, base), difference = compared.rates(), compared.difference(context.alpha)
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
        ("ratio", compared.ratio(context.alpha)),
        ("odds_ratio", compared.odds_ratio(context.alpha)),
    ):
        intervals = np.full(value.shape, None)
        for at, ends in zip(np.argwhere(~np.isnan(value)), _ends(value, low, high), strict=True):
            intervals[tuple(at)] = ends
        columns |= {name: _finite(value), f"{name}_interval": intervals.tolist()}
    # Two differences that lie within chance of each other often straddle 0.
    gap = np.abs(raw_difference - difference.value)
    noise = (difference.high - difference.low) / 4  # about one standard error
    is_opposite = raw_difference * difference.value < -1e-12 * gap**2
    columns["reversed"] = (is_opposite & (gap > noise)).tolist()
    columns["signs_vary"] = signs_vary(sums.tests[chosen], clustering, context.alpha).tolist()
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


def _finite(numbers: np.ndarray) -> list[Any]:
    return np.where(np.isfinite(numbers), numbers, cast(Any, None)).tolist()


def _ends(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[list[float | None]]:
    return _finite(np.stack([low, high], axis=-1)[~np.isnan(value)])
