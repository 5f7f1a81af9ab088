"""The null moments of the likelihood ratio statistic G.

G = Σ f(n_ij), where f(n) = 2·(n·log(n/expected) − n + expected). If a stratum's margins allow few
tables, they are enumerated. Otherwise each cell's f is expanded in the orthogonal polynomials of
the cell's hypergeometric distribution, which gives the mean and the variance. "The moments of G" in
docs/method.md has the derivation.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.distributions.hypergeometric import (
    half_deviance,
    hypergeometric_moments,
    log_hypergeometric,
    plausible_range,
)
from streamcit.stats.independence.estimator import deviance
from streamcit.stats.null.tables import (
    EnumerationScratch,
    TableBatch,
    batch_for,
    enumerate_batch,
    enumeration_scratch,
)
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import (
    Table,
    X,
    Y,
    degrees_of_freedom,
    load,
    scratch_table_for,
    sort_levels,
)

_MOST_TABLES = 256
_DEGREES = 6  # The remainder of f beyond this degree is treated as independent between cells.
_NEARLY_NORMAL = 50.0  # For a cell with a larger variance, a Taylor series replaces the expansion.
_DEVIATIONS = 7.0
_WIDEST_RANGE = 160
_LINEAR, _QUADRATIC = 1, 2  # degrees of polynomials
_MEAN, _VARIANCE, _THIRD = range(3)  # the rows of the result


class _Expansion(NamedTuple):
    """Scratch arrays for one row of cells. The last three are indexed by degree and column."""

    values: np.ndarray  # f at each plausible count of one cell, and later its differences
    mean: np.ndarray  # the mean of f, by column
    remainder: np.ndarray  # the variance beyond _DEGREES, by column
    slopes: np.ndarray  # each column's mean slope of f
    coefficients: np.ndarray  # f's coefficients in the orthonormal polynomials
    above: np.ndarray  # Σ coefficient·link over the earlier rows
    links: np.ndarray  # each column's `_link`


def g_moments(tables: Strata, regular: np.ndarray) -> np.ndarray:
    """Return three rows: each table's null mean, variance and third moment of G."""
    table, moments = scratch_table_for(tables), np.zeros((3, len(tables)))
    width = table.levels.shape[1]
    expansion = _Expansion(
        np.empty(_WIDEST_RANGE), *np.empty((3, width)), *np.empty((3, _DEGREES + 1, width))
    )
    batch = batch_for(tables, table, _MOST_TABLES)
    _g_moments(tables.arrays, regular, table, enumeration_scratch(), batch, expansion, moments)
    return moments


@subroutine
def _expectations(values: np.ndarray, low: int, cell: tuple[int, int, int]) -> tuple[float, float]:
    """Return the means of values[n − low] and of its square, for a hypergeometric count n.

    `cell` holds the count's row total, column total and grand total.
    """
    r, c, total = cell
    first = max(low, r + c - total)
    last = min(low + len(values) - 1, r, c)
    chance, value, square = math.exp(log_hypergeometric(first, r, c, total)), 0.0, 0.0
    for n in range(first, last + 1):
        value += chance * values[n - low]
        square += chance * values[n - low] ** 2
        chance *= float(r - n) * (c - n) / ((n + 1.0) * (total - r - c + n + 1))
    return value, square


@subroutine
def _expand_cell(r: int, c: int, total: int, j: int, out: _Expansion) -> None:
    """Expand f for a cell with the margins r and c, into column j of `out`.

    By Rodrigues' formula, the coefficient of degree m is the mean m-th difference of f in a table
    with m fewer rows in each margin, times the monic polynomial's norm over m!.
    """
    mean, variance, third = hypergeometric_moments(float(r), float(c), float(total))
    for m in range(_DEGREES + 1):
        out.coefficients[m, j] = 0.0
    if variance > _NEARLY_NORMAL:  # Taylor's series about the mean, to the fourth power.
        out.mean[j] = variance / mean - third / (3 * mean**2) + variance**2 / (2 * mean**3)
        out.coefficients[_LINEAR, j] = (third / mean - (variance / mean) ** 2) / math.sqrt(variance)
        out.coefficients[_QUADRATIC, j], out.remainder[j] = math.sqrt(2) * out.mean[j], 0.0
        return
    low, high = plausible_range(r, c, total, _DEVIATIONS)
    values = out.values[: high - low + 1]
    for k in range(len(values)):
        values[k] = 2 * half_deviance(float(low + k), mean)
    out.mean[j], remainder = _expectations(values, low, (r, c, total))
    remainder -= out.mean[j] ** 2
    scale = 1.0  # the squared norm over m!², without the factor that does not telescope
    for m in range(1, min(_DEGREES, len(values) - 1) + 1):
        for k in range(len(values) - m):
            values[k] = values[k + 1] - values[k]
        scale *= (r - m + 1.0) * (c - m + 1.0) * (total - r - m + 1.0) * (total - c - m + 1.0)
        scale /= m * (total - 2 * m + 2.0) * (total - 2 * m + 1.0)
        square = scale
        for k in range(m):
            square /= total - m + 1.0 - k
        shorter = (r - m, c - m, total - 2 * m)
        difference, _ = _expectations(values[: len(values) - m], low, shorter)
        out.coefficients[m, j] = difference * math.sqrt(square)
        remainder -= out.coefficients[m, j] ** 2
    out.remainder[j] = max(remainder, 0.0)


@subroutine
def _expand_row(r: float, y_levels: np.ndarray, total: float, out: _Expansion) -> None:
    """Expand f for each cell of a row with the total r.

    The coefficient of degree 1 is converted to a slope per unit of count. Columns with equal totals
    are neighbours, and are computed once.
    """
    for j in range(len(y_levels)):
        c = y_levels[j]["count"]
        if j and c == y_levels[j - 1]["count"]:
            out.mean[j], out.remainder[j] = out.mean[j - 1], out.remainder[j - 1]
            for m in range(_DEGREES + 1):
                out.coefficients[m, j] = out.coefficients[m, j - 1]
        else:
            _expand_cell(int(r), int(c), int(total), j, out)
            _, variance, _ = hypergeometric_moments(r, c, total)
            out.coefficients[_LINEAR, j] /= math.sqrt(variance)


@subroutine
def _link(count: float, total: float, degree: int) -> float:
    """Return a level's factor in the correlation between cells.

    For two different levels, the polynomials of one degree have the correlation (−1)**degree times
    the product of both levels' links.
    """
    square = 1.0
    for k in range(degree):
        square *= max(count - k, 0.0) / (total - count - k) if total - count > k else 0.0
    return math.sqrt(square)


@subroutine
def _add_rows(r: float, copies: int, total: float, columns: int, out: _Expansion) -> float:
    """Return the variance, at degrees 2 and up, that `copies` rows with the total r add.

    It includes their covariances with each other and with the earlier rows.
    """
    variance = 0.0
    for m in range(2, _DEGREES + 1):
        sign, link = 1.0 - 2 * (m % 2), _link(r, total, m)
        own, links = out.coefficients[m], out.links[m]
        # The first column's link can be huge. Adding and then subtracting it would lose the others'
        # digits, so it is kept apart.
        later = 0.0
        for j in range(1, columns):
            later += links[j] * own[j]
        for j in range(columns):
            others = links[0] * own[0] + (later - links[j] * own[j]) if j else later
            with_row = own[j] + sign * links[j] * others
            linked = 2 * out.above[m, j] + (copies - 1) * link * own[j]
            variance += copies * with_row * (own[j] + sign * link * linked)
            out.above[m, j] += copies * link * own[j]
    return variance


@subroutine
def _expanded_moments(table: Table, out: _Expansion) -> tuple[float, float, float]:
    """Return the mean, variance and third moment of G, from the expansion.

    The third moment is that of the linear part, plus that of a scaled chi-squared distribution with
    the same variance. In sparse tables, where G counts the rare cells with two rows, it is less
    skewed than that. So the third moment errs on the large side.
    """
    x_levels, y_levels = table.levels[X, : table.shape[X]], table.levels[Y, : table.shape[Y]]
    total, columns = table.margins[X]["rows"], len(y_levels)
    for j in range(columns):
        out.slopes[j] = 0.0
        for m in range(_DEGREES + 1):
            out.above[m, j], out.links[m, j] = 0.0, _link(y_levels[j]["count"], total, m)
    mean = variance = linear_squares = linear_cubes = grand_slope = 0.0
    for is_centring in range(2):  # The slopes can be centred only once their means are known.
        first = 0
        for end in range(1, len(x_levels) + 1):
            r, copies = x_levels[first]["count"], end - first
            if end < len(x_levels) and x_levels[end]["count"] == r:
                continue
            first, share, row_slope = end, copies * r / total, 0.0
            _expand_row(r, y_levels, total, out)
            for j in range(columns):
                row_slope += y_levels[j]["count"] / total * out.coefficients[_LINEAR, j]
            if not is_centring:
                variance += _add_rows(r, copies, total, columns, out)
                grand_slope += share * row_slope
            for j in range(columns):
                if is_centring:
                    slope = out.coefficients[_LINEAR, j] - row_slope - out.slopes[j] + grand_slope
                    linear_squares += share * y_levels[j]["count"] * slope**2
                    linear_cubes += share * y_levels[j]["count"] * slope**3
                else:
                    mean += copies * out.mean[j]
                    variance += copies * out.remainder[j]
                    out.slopes[j] += share * out.coefficients[_LINEAR, j]
    # This line and the next are Hoeffding's moments of a linear permutation statistic.
    variance += linear_squares * total / (total - 1)
    linear_third = linear_cubes * total * total / ((total - 1) * (total - 2))
    if variance < 1e-18 * mean:
        return mean, 0.0, 0.0
    bartlett = max(mean / degrees_of_freedom(table), 1.0)
    return mean, variance, 4 * bartlett * variance + max(linear_third, 0.0)


@numeric_kernel
def _g_moments(
    strata: CellArrays,
    regular: np.ndarray,
    table: Table,
    walk: EnumerationScratch,
    batch: TableBatch,
    expansion: _Expansion,
    moments: np.ndarray,
) -> None:
    for t in range(len(regular)):
        load(strata, t, table)
        if degrees_of_freedom(table) == 0:
            continue
        sort_levels(table)
        found = 0 if regular[t] else enumerate_batch(table, walk, len(batch.weights), batch)
        if not found:
            moments[_MEAN, t], moments[_VARIANCE, t], moments[_THIRD, t] = _expanded_moments(
                table, expansion
            )
            continue
        # Moments are summed about the likeliest table's G, to avoid cancellation.
        likeliest = 0
        for k in range(found):
            if batch.weights[k] > batch.weights[likeliest]:
                likeliest = k
        origin = deviance(table, batch.cells[batch.starts[likeliest] : batch.starts[likeliest + 1]])
        first = second = third = 0.0
        for k in range(found):
            gap = deviance(table, batch.cells[batch.starts[k] : batch.starts[k + 1]]) - origin
            first += batch.weights[k] * gap
            second += batch.weights[k] * gap**2
            third += batch.weights[k] * gap**3
        if second > 1e-20 * origin**2:  # Otherwise every table has the same G.
            moments[_MEAN, t], moments[_VARIANCE, t] = origin + first, second - first**2
            moments[_THIRD, t] = third - 3 * first * second + 2 * first**3
