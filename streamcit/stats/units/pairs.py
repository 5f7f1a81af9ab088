"""Sums over pairs of different units in one stratum, in time linear in the units.

For one X feature and one Y feature, a unit is four numbers: n = Σ xy, a = Σ x, b = Σ y and its
rows m. Two units have the covariance kernel

    B(g, h) = ½ Σ over rows r of g and s of h of (x_r − x_s)(y_r − y_s)
            = ½ (n_g m_h + n_h m_g − a_g b_h − a_h b_g)

whose mean is zero under independence, however a unit's own rows depend on each other. B is
bilinear, so a sum over partners is B of their total, and a sum of B² needs only the partners'
second moments. No unit is ever paired with itself, so nothing cancels when one holds most rows.
"""

from typing import NamedTuple

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.table import Y
from streamcit.stats.units.sums import ALL

# Second moments of the units met so far.
NN, NA, NB, NM, AA, AB, AM, BB, BM, MM = range(10)
# Sums over ordered pairs of units, or over units of sums over their partners. V is B of a feature
# with itself, which estimates its variance.
B_TOTAL, B_SQUARES, B_BY_UNIT_SQUARES, V_PRODUCTS, V_BY_UNIT_PRODUCTS = range(10, 15)
CELL_SUMS = 15


class FeatureSums(NamedTuple):
    """Of one unit or of several: cells[i, j] is n, [i, 0] is a, [0, j] is b and [0, 0] is m."""

    cells: np.ndarray
    squares: np.ndarray  # [0, i] is Σ x², and [1, j] is Σ y²


@subroutine
def covariance_kernel(own: np.ndarray, others: np.ndarray, i: int, j: int) -> float:
    """B between two tables' cells."""
    together = own[i, j] * others[ALL, ALL] + others[i, j] * own[ALL, ALL]
    return 0.5 * (together - own[i, ALL] * others[ALL, j] - others[i, ALL] * own[ALL, j])


@subroutine
def variance_kernel(own: FeatureSums, others: FeatureSums, side: int, k: int) -> float:
    """V between two tables, for feature k of X (side 0) or of Y."""
    i, j = (ALL, k) if side == Y else (k, ALL)
    rows, other_rows = own.cells[ALL, ALL], others.cells[ALL, ALL]
    together = own.squares[side, k] * other_rows + others.squares[side, k] * rows
    return 0.5 * together - own.cells[i, j] * others.cells[i, j]


@subroutine
def pair_with_earlier(own: np.ndarray, earlier: np.ndarray, i: int, j: int, s: np.ndarray) -> None:
    """Add to a cell's sums `s` the pairs of this unit with those before it, in both orders."""
    n, a, b, m = own[i, j], own[i, ALL], own[ALL, j], own[ALL, ALL]
    s[B_TOTAL] += 2 * covariance_kernel(own, earlier, i, j)
    # The square of (n m' + m n' − a b' − b a'), summed over the earlier units' (n', a', b', m').
    squares = n * n * s[MM] + m * m * s[NN] + a * a * s[BB] + b * b * s[AA]
    products = n * (m * s[NM] - a * s[BM] - b * s[AM]) - m * (a * s[NB] + b * s[NA]) + a * b * s[AB]
    s[B_SQUARES] += 0.5 * squares + products
    # For an indicator, V = ½ (a m' + (m − 2a) a').
    x_slope, y_slope = m - 2 * a, m - 2 * b
    s[V_PRODUCTS] += 0.5 * (
        a * (b * s[MM] + y_slope * s[BM]) + x_slope * (b * s[AM] + y_slope * s[AB])
    )
    s[NN], s[NA], s[NB], s[NM] = s[NN] + n * n, s[NA] + n * a, s[NB] + n * b, s[NM] + n * m
    s[AA], s[AB], s[AM] = s[AA] + a * a, s[AB] + a * b, s[AM] + a * m
    s[BB], s[BM], s[MM] = s[BB] + b * b, s[BM] + b * m, s[MM] + m * m


@subroutine
def over_four_units(totals: float, by_unit: float, by_pair: float) -> float:
    """Σ K(g, h)·K'(k, l) over four different units, by inclusion and exclusion.

    The arguments are ΣK·ΣK', Σ_g (Σ_h K)(Σ_h K') and Σ K·K', all over ordered pairs.
    """
    value = totals - 4 * by_unit + 2 * by_pair
    return value if abs(value) > 1e-13 * abs(by_unit) else 0.0  # Rounding must not pass for signal.
