"""From sums of rates to the entries that a Result lists, for all rows or for each segment."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from streamcit.analysis.comparisons import baseline_warning
from streamcit.analysis.context import Context
from streamcit.config.comparison import ComparisonOptions
from streamcit.messages import Message, message, notice, option
from streamcit.result import Rate
from streamcit.stats.numbers.means import MeanComparisons
from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import Clustering
from streamcit.stats.rates.estimates import Comparisons, Estimate
from streamcit.stats.rates.evidence import signs_vary
from streamcit.stats.rates.layout import Layout, commonest_first
from streamcit.stats.rates.sums import RateSums

MOST_RATES = 100


def sure_lifts(
    compared: Comparisons | MeanComparisons, asked: ComparisonOptions, alpha: float
) -> np.ndarray:
    """By group and pair, whether the ratio surely lies beyond --min-lift. All share `alpha`."""
    if not compared.count:
        return np.zeros(compared.sums.shape[:2], np.bool_)
    ratio = compared.ratio(alpha / compared.count)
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
        "rate": finite(rate),
        "baseline_rate": finite(base),
        "raw_rate": finite(raw_rate),
        "raw_baseline_rate": finite(raw_base),
    }
    columns |= estimate_columns("difference", difference)
    columns |= estimate_columns("ratio", compared.ratio(context.alpha))
    columns |= estimate_columns("odds_ratio", compared.odds_ratio(context.alpha))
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
    levels = layout.levels[pairs // len(layout.outcomes)]
    return [
        [
            cast(Rate, labels[k] | {name: column[group][k] for name, column in columns.items()})
            for k in context.in_order(levels, np.flatnonzero(rows[group])).tolist()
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


def finite(numbers: np.ndarray) -> list[Any]:
    return np.where(np.isfinite(numbers), numbers, cast(Any, None)).tolist()


def estimate_columns(name: str, estimate: Estimate) -> dict[str, list[Any]]:
    """An estimate and its interval as nested lists, by group and pair."""
    value, low, high = estimate
    is_given = ~np.isnan(value) & ~np.isnan(low)
    intervals = np.full(value.shape, None)
    ends = finite(np.stack([low, high], axis=-1)[is_given])
    for at, own in zip(np.argwhere(is_given), ends, strict=True):
        intervals[tuple(at)] = own
    return {name: finite(value), f"{name}_interval": intervals.tolist()}


def about_choices(context: Context) -> Iterator[Message]:
    """Warn of a doubtful baseline, and of comparisons that the verdict leaves out."""
    asked = context.asked
    yield from baseline_warning(asked, context.question.x, context.levels[0])
    compared, possible = context.judged_comparisons.pairs, context.comparisons.pairs
    if context.measure:
        compared, possible = context.mean_layout.pairs, len(context.comparisons.levels)
    if compared < possible and (asked.direction or asked.min_lift is not None):
        limited = option("direction" if asked.direction else "min_lift") + message(
            " compared the commonest levels only: {compared:,} of {possible:,}. "
            "Narrow them with {--outcome} or {--where}.",
            compared=compared,
            possible=possible,
        )
        yield notice("lift_levels_limited", limited)
