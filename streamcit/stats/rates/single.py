"""Test one stratum on its own, when rows are independent."""

import numpy as np
from scipy import special

from streamcit.stats.multiple_testing import bonferroni
from streamcit.stats.rates.layout import Layout, commonest_first
from streamcit.stats.rates.tails import table_moments, table_pvalue
from streamcit.stats.tables.strata import Strata
from streamcit.stats.tables.table import X, Y

_CELLS_TESTED = 64
_CELLS_AT_ONCE = 1 << 16  # Cells are ranked in batches, to bound the memory for a huge stratum.
_LEAST_EXPECTED = 10
_MOST_COLLAPSED_LEVELS = 64


def stratum_pvalue(stratum: Strata) -> float:
    """Return the p-value for independence of X and Y in one stratum.

    It combines each cell's exact test against the rest of the table with a chi-squared test, if
    counts are large enough for one.
    """
    x, y = (np.unique(codes, return_inverse=True)[1] for codes in (stratum.x, stratum.y))
    n = stratum.n.astype(np.float64)
    x_rows, y_rows = np.bincount(x, n), np.bincount(y, n)
    if min(len(x_rows), len(y_rows)) < 2:
        return 1.0
    cells = Layout.of_cells(x_rows, y_rows)

    def against_the_rest(at: np.ndarray) -> np.ndarray:
        return np.array([n[at], x_rows[x[at]], y_rows[y[at]] - n[at], total - x_rows[x[at]]])

    furthest, total = np.zeros(0, np.int64), n.sum()
    for first in range(0, len(n), _CELLS_AT_ONCE):
        places = np.append(furthest, np.arange(first, min(first + _CELLS_AT_ONCE, len(n))))
        excess, variance, _ = table_moments(against_the_rest(places))
        # The exponent in Bernstein's inequality ranks the cells, and only the most extreme are
        # tested. Leaving out the others can only raise the p-value.
        exponent = excess**2 / (variance + np.abs(excess) / 3)
        furthest = places[np.argsort(-exponent, kind="stable")[:_CELLS_TESTED]]
    pvalues = [bonferroni(table_pvalue(against_the_rest(furthest)).min(), cells.pairs)]
    if (table := _collapsed_table(x, y, n, x_rows, y_rows)).size > 4:
        pvalues.append(_chi_squared_pvalue(table))
    return bonferroni(min(pvalues), len(pvalues))


def _collapsed_table(
    x: np.ndarray, y: np.ndarray, n: np.ndarray, x_rows: np.ndarray, y_rows: np.ndarray
) -> np.ndarray:
    """Merge the rarest levels until every cell's expected count is large enough.

    Return the resulting table, or an empty array if even a 2×2 table is too sparse.
    """
    ranks = [commonest_first(rows).argsort() for rows in (x_rows, y_rows)]
    margins = [np.sort(rows)[::-1] for rows in (x_rows, y_rows)]
    shape = [min(len(rows), _MOST_COLLAPSED_LEVELS) for rows in margins]
    while min(shape) > 1:
        least = [min(m[k - 2], m[k - 1 :].sum()) for m, k in zip(margins, shape, strict=True)]
        if least[X] * least[Y] >= _LEAST_EXPECTED * n.sum():
            table = np.zeros(shape)
            cells = np.minimum(ranks[X][x], shape[X] - 1), np.minimum(ranks[Y][y], shape[Y] - 1)
            np.add.at(table, cells, n)
            return table
        if shape[X] == 2 or (shape[Y] > 2 and least[Y] < least[X]):
            shape[Y] -= 1
        else:
            shape[X] -= 1
    return np.zeros(0)


def _chi_squared_pvalue(table: np.ndarray) -> float:
    """Return the p-value of the smaller of Pearson's statistic and G.

    Pearson's statistic is too large for counts above their mean, and G for counts below it.
    """
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    pearson = ((table - expected) ** 2 / expected).sum()
    statistic = max(min(pearson, 2 * special.kl_div(table, expected).sum()), 0.0)
    return float(special.chdtrc((table.shape[0] - 1) * (table.shape[1] - 1), statistic))
