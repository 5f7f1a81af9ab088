"""Null moments of G = Σ f(n_ij), where f(n) = 2·(n·log(n/expected) − n + expected).

Small tables are enumerated. In others, each cell's f is expanded in the orthogonal polynomials of
its hypergeometric law, which gives the mean and the variance. "The moments of G" in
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
_DEGREES = 6  # What is left of f beyond this degree is taken as independent between cells.
_NEARLY_NORMAL = 50.0  # a cell's variance
_DEVIATIONS = 7.0
_WIDEST_RANGE = 160
_LINEAR, _QUADRATIC = 1, 2  # degrees of polynomials
_MEAN, _VARIANCE, _THIRD = range(3)  # the rows of the result


class _Expansion(NamedTuple):
    """Scratch for one row of cells. The first index of the last three is the degree."""

    values: np.ndarray  # of f over one cell's range, and then its differences
    mean: np.ndarray  # of f, by column
    remainder: np.ndarray  # the variance beyond _DEGREES, by column
    slopes: np.ndarray  # each column's mean slope of f
    coefficients: np.ndarray  # of the orthonormal polynomials, by column
    above: np.ndarray  # the same, summed over the rows so far, each times its link
    links: np.ndarray  # by column


def g_moments(tables: Strata, regular: np.ndarray) -> np.ndarray:
    """Each table's mean, variance and third moment, in three rows."""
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
    """Of values[n − low] and of its square, for a cell with the margins r, c and N."""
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
    """By Rodrigues' formula, the coefficient of degree m is the mean m-th difference of f, in a
    table with m fewer rows in each margin, times the monic polynomial's norm over m!."""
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
    """Degree 1 is left as a slope. Equal columns are neighbours, and share their work."""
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
    """The polynomials of two levels' cells correlate by (−1)**degree times both links."""
    square = 1.0
    for k in range(degree):
        square *= max(count - k, 0.0) / (total - count - k) if total - count > k else 0.0
    return math.sqrt(square)


@subroutine
def _add_rows(r: float, copies: int, total: float, columns: int, out: _Expansion) -> float:
    """What so many equal rows add to the variance at degrees 2 and up, with the rows above."""
    variance = 0.0
    for m in range(2, _DEGREES + 1):
        sign, link = 1.0 - 2 * (m % 2), _link(r, total, m)
        own, links = out.coefficients[m], out.links[m]
        # The first column may have a huge link, so it is never added only to be taken off again.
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
    """The third moment is that of the linear part, plus that of a chi-squared law with the rest
    of the variance. Rare doubles are less skewed than that, so it errs on the large side."""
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
    variance += linear_squares * total / (total - 1)  # Hoeffding (1951), like the next line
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
        # Sums are taken about the likeliest table's G, where they do not cancel.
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
