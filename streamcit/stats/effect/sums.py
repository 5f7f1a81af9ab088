"""The sums over strata from which the effect size and its interval are computed.

In a stratum of N ≥ 4 rows, D is N times the unbiased estimate of ‖p_xy − p_x·p_y‖², and G is N
times the unbiased estimate of Gini(X)·Gini(Y). Gini(X) is the probability that two rows differ in
X.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.independence import estimator
from streamcit.stats.independence.estimator import Alphabets, Memo
from streamcit.stats.independence.methods import EQUAL
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import Table, X, Y, degrees_of_freedom, load, scratch_table_for

# From this many rows, a stratum's variance is estimated by the delta method. For a smaller stratum,
# the square of its term is used.
_LARGE = 30


class EffectSums(NamedTuple):
    rows: float
    distance: float  # D
    gini: float  # G
    null_variance: float  # of D
    null_third: float
    # This field and the next two are estimated without assuming independence.
    distance_variance: float
    covariance: float  # of D and G
    gini_variance: float
    x_distance: float  # This field and the next are D and G of X with itself.
    x_gini: float
    y_distance: float
    y_gini: float
    plain_gini: float  # G without its correction for bias, so never negative
    rarity: float  # Σ plain_gini², times the skewnesses of X and Y, over N
    corner_strata: float  # the number of 2×2 strata
    corner_count: float  # their first cells' counts, above the least that the margins allow
    corner_mean: float  # the null mean of `corner_count`
    corner_range: float  # the largest possible `corner_count`

    @staticmethod
    def of(tables: Strata, members: np.ndarray, alphabets: Alphabets) -> "EffectSums":
        sums, memo = np.zeros(1, _SUMS), estimator.memo_for(len(tables))
        _add_tables(tables.arrays, members, alphabets, scratch_table_for(tables), memo, sums)
        return EffectSums(*sums[0].item())

    def plus(self, other: "EffectSums", sign: int) -> "EffectSums":
        return EffectSums(*(a + sign * b for a, b in zip(self, other, strict=True)))


NO_SUMS = EffectSums(*[0.0] * len(EffectSums._fields))
_SUMS = np.dtype([(name, "f8") for name in EffectSums._fields])


@subroutine
def _discordant_pairs(levels: np.ndarray, total: float) -> tuple[float, float]:
    """Count the ordered pairs of rows (a, b) whose levels differ.

    Also count the triples (a, b, c) in which both b and c differ from a.
    """
    pairs = sharing_one = 0.0
    for i in range(len(levels)):
        r = levels[i]["count"]
        pairs, sharing_one = pairs + r * (total - r), sharing_one + r * (total - r) ** 2
    return pairs, sharing_one


@subroutine
def _gini_product(
    total: float, pairs_of_pairs: float, sharing_one: float, sharing_both: float
) -> float:
    """Return N times the mean of [x_a ≠ x_b]·[y_c ≠ y_d] over four distinct rows.

    Of all combinations of a pair that differs in X with a pair that differs in Y, those that share
    one row or both rows are removed by inclusion and exclusion.
    """
    return (pairs_of_pairs - 4 * sharing_one + 2 * sharing_both) / (
        (total - 1) * (total - 2) * (total - 3)
    )


@subroutine
def _delta_method_variances(
    table: Table, cells: np.ndarray, x_gini: float, y_gini: float
) -> tuple[float, float, float]:
    """Return the variance of D, the covariance of D and G, and the variance of G.

    The influence of a row in cell ij on the squared distance is 2(δ_ij − Σ_l δ_il q_l − Σ_k δ_kj
    p_k), where δ is p_xy − p_x·p_y. The two sums are kept in each level's `scratch`.
    """
    total = table.margins[X]["rows"]
    per_row = 1 / total
    for side in range(2):
        levels = table.levels[side, : table.shape[side]]
        other_gini = y_gini if side == X else x_gini
        for i in range(len(levels)):
            levels[i]["scratch"] = -levels[i]["count"] * per_row * (1 - other_gini)
    for c in range(len(cells)):
        row, column = table.levels[X, cells[c]["row"]], table.levels[Y, cells[c]["column"]]
        share = cells[c]["count"] * per_row
        row["scratch"] += share * column["count"] * per_row
        column["scratch"] += share * row["count"] * per_row
    d_mean = g_mean = d_squares = products = g_squares = 0.0
    for c in range(len(cells)):
        row, column = table.levels[X, cells[c]["row"]], table.levels[Y, cells[c]["column"]]
        share, p, q = cells[c]["count"] * per_row, row["count"] * per_row, column["count"] * per_row
        d = 2 * (share - p * q - row["scratch"] - column["scratch"])
        g = 2 * ((1 - p) * y_gini + (1 - q) * x_gini)
        d_mean, g_mean = d_mean + share * d, g_mean + share * g
        d_squares += share * d * d
        products += share * d * g
        g_squares += share * g * g
    return (
        total * (d_squares - d_mean * d_mean),
        total * (products - d_mean * g_mean),
        total * (g_squares - g_mean * g_mean),
    )


@subroutine
def _add_corner(
    table: Table, first_cell: int, is_swapped: bool, weight: int, sums: np.void
) -> None:
    """Add a 2×2 table's corner, which is the cell with the lowest codes of X and Y.

    `is_swapped` says that the table was loaded with the higher code of Y as its first column.
    """
    total, r = table.margins[X]["rows"], table.levels[X, 0]["count"]
    c, count = table.levels[Y, 0]["count"], float(first_cell)
    if is_swapped:
        c, count = total - c, r - count
    least = max(r + c - total, 0.0)
    sums["corner_strata"] += weight
    sums["corner_count"] += weight * (count - least)
    sums["corner_mean"] += weight * (r * c / total - least)
    sums["corner_range"] += weight * (min(r, c) - least)


@numeric_kernel
def _add_tables(
    strata: CellArrays,
    members: np.ndarray,
    alphabets: Alphabets,
    table: Table,
    memo: Memo,
    out: np.ndarray,
) -> None:
    sums = out[0]  # the only record
    for t in range(len(members)):
        cells, weight = table.cells[: load(strata, t, table)], members[t]
        total = table.margins[X]["rows"]
        if total < 4:
            continue
        estimator.prepare_both(int(EQUAL), table, alphabets, memo)
        scale = 1 / (total - 3)
        x_pairs, x_sharing_one = _discordant_pairs(table.levels[X, : table.shape[X]], total)
        y_pairs, y_sharing_one = _discordant_pairs(table.levels[Y, : table.shape[Y]], total)
        sums["x_distance"] += weight * scale * table.margins[X]["squares"]
        sums["y_distance"] += weight * scale * table.margins[Y]["squares"]
        sums["x_gini"] += weight * _gini_product(total, x_pairs * x_pairs, x_sharing_one, x_pairs)
        sums["y_gini"] += weight * _gini_product(total, y_pairs * y_pairs, y_sharing_one, y_pairs)
        sums["rows"] += weight * total
        if not degrees_of_freedom(table):  # D and G are both zero.
            continue
        sharing_one = sharing_both = 0.0
        for at in range(len(cells)):
            n, r = cells[at]["count"], table.levels[X, cells[at]["row"]]["count"]
            c = table.levels[Y, cells[at]["column"]]["count"]
            sharing_one += n * (total - r) * (total - c)
            sharing_both += n * (total - r - c + n)
        distance = scale * estimator.pair_sum(table, cells)
        gini = _gini_product(total, x_pairs * y_pairs, sharing_one, sharing_both)
        variance, third = estimator.null_moments(table, scale, 0.0)
        x_gini, y_gini = x_pairs / total**2, y_pairs / total**2
        if total >= _LARGE:
            d_variance, covariance, g_variance = _delta_method_variances(
                table, cells, x_gini, y_gini
            )
        else:
            d_variance, covariance, g_variance = distance * distance, distance * gini, gini * gini
        sums["distance"] += weight * distance
        sums["gini"] += weight * gini
        sums["null_variance"] += weight * variance
        sums["null_third"] += weight * third
        sums["distance_variance"] += weight * d_variance
        sums["covariance"] += weight * covariance
        sums["gini_variance"] += weight * g_variance
        # The squared skewness of a binary variable is 2/Gini − 4.
        skews = math.sqrt(max(2 - 4 * x_gini, 0) * max(2 - 4 * y_gini, 0))
        sums["plain_gini"] += weight * total * x_gini * y_gini
        sums["rarity"] += weight * total * x_gini * y_gini * math.sqrt(x_gini * y_gini) * skews
        if table.shape[X] == 2 and table.shape[Y] == 2:
            first, is_swapped = strata.starts[t], False
            for at in range(first + 1, first + len(cells)):
                is_swapped |= strata.y[at] < strata.y[first]
            _add_corner(table, cells[0]["count"], is_swapped, weight, sums)
