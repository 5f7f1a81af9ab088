"""Detect when time confounds X and Y: the shares of X's levels and the rate of Y both drift."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from scipy import special

_LEVEL = 0.01
_HARMLESS_SHIFT = 0.25  # standard deviations of the test's statistic
_FEWEST_EXPECTED = 5  # rows at a level in an average period, for the chi-squared approximation


def both_drift(x_rows: Sequence[Mapping[int, int]], y_rows: Sequence[Mapping[int, int]]) -> bool:
    """Whether X and Y both drift enough between periods to bias the test.

    Each argument has, for each period, the rows at each level.

    Let X and Y be independent in each period. Their pooled correlation is then the product of three
    terms: the correlation of each with the period, sqrt(chi2 / n), and one that is at most 1. So
    drift moves a z statistic, sqrt(n) times the correlation, by at most sqrt(chi2_x chi2_y / n).
    """
    (x_chi2, x_pvalue), (y_chi2, y_pvalue) = _homogeneity(x_rows), _homogeneity(y_rows)
    if max(x_pvalue, y_pvalue) > _LEVEL:
        return False
    rows = sum(sum(period.values()) for period in x_rows)
    return math.sqrt(x_chi2 * y_chi2 / rows) > _HARMLESS_SHIFT


def _homogeneity(periods: Sequence[Mapping[int, int]]) -> tuple[float, float]:
    """Pearson's statistic and p-value for equal shares in all periods. Rare levels are pooled."""
    totals = Counter[int]()
    for period in periods:
        totals.update(period)
    fewest = _FEWEST_EXPECTED * len(periods)
    column = {level: level if rows >= fewest else -1 for level, rows in totals.items()}
    pooled = _pooled(totals, column)
    if (freedom := (len(periods) - 1) * (len(pooled) - 1)) <= 0:
        return 0.0, 1.0
    ratios = 0.0  # chi2 = n (sum of observed^2 / (row total * column total) - 1)
    for period in periods:
        own = _pooled(period, column)
        ratios += sum(rows**2 / pooled[level] for level, rows in own.items()) / own.total()
    statistic = max(totals.total() * (ratios - 1), 0.0)
    return statistic, float(special.chdtrc(freedom, statistic))


def _pooled(rows: Mapping[int, int], column: Mapping[int, int]) -> Counter[int]:
    pooled = Counter[int]()
    for level, count in rows.items():
        pooled[column[level]] += count
    return +pooled
