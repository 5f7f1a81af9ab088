"""Sums over the pairs of different units in one stratum, in time linear in the number of units.

For one feature x of X and one feature y of Y, a unit is described by four numbers: n = Σ xy, a = Σ
x, b = Σ y and its number of rows m. The covariance kernel of two units g and h is

    B(g, h) = ½ Σ over rows r of g and s of h of (x_r − x_s)(y_r − y_s)
            = ½ (n_g m_h + n_h m_g − a_g b_h − a_h b_g)

Its mean is zero under independence, however a unit's own rows depend on each other. A unit's
"partners" are the other units of the stratum. B is bilinear, so its sum over the partners is B of
their total, and the sum of B² needs only their second moments. A unit's pair with itself is never
added and then subtracted, so no precision is lost when one unit holds most rows.
"""

from typing import NamedTuple

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.table import Y
from streamcit.stats.units.sums import ALL

# The fields of a cell's sums. These ten are sums of products over the units so far: NA is Σ n·a.
NN, NA, NB, NM, AA, AB, AM, BB, BM, MM = range(10)
# V is B of a feature with itself, which estimates the feature's variance. B_TOTAL, B_SQUARES and
# V_PRODUCTS sum B, B² and V_x·V_y over ordered pairs of units. The BY_UNIT fields first sum B or V
# over each unit's partners, then multiply, and then sum over the units.
B_TOTAL, B_SQUARES, B_BY_UNIT_SQUARES, V_PRODUCTS, V_BY_UNIT_PRODUCTS = range(10, 15)
# Σ e², Σ e³ and Σ e⁴ over the units, for the e of contrast.py.
SCORE_SQUARES, SCORE_CUBES, SCORE_FOURTHS = range(15, 18)
CELL_SUMS = 18


class FeatureSums(NamedTuple):
    """The sums n, a, b and m of every pair of features, over the rows of one or more units."""

    cells: np.ndarray  # [i, j] is n, [i, ALL] is a, [ALL, j] is b, and [ALL, ALL] is m
    squares: np.ndarray  # [X, i] is Σ x², and [Y, j] is Σ y²


@subroutine
def covariance_kernel(own: np.ndarray, others: np.ndarray, i: int, j: int) -> float:
    """Return B for the features i and j, between the `cells` of two FeatureSums."""
    together = own[i, j] * others[ALL, ALL] + others[i, j] * own[ALL, ALL]
    return 0.5 * (together - own[i, ALL] * others[ALL, j] - others[i, ALL] * own[ALL, j])


@subroutine
def variance_kernel(own: FeatureSums, others: FeatureSums, side: int, k: int) -> float:
    """Return V between two FeatureSums, for feature k of the side X or Y."""
    i, j = (ALL, k) if side == Y else (k, ALL)
    rows, other_rows = own.cells[ALL, ALL], others.cells[ALL, ALL]
    together = own.squares[side, k] * other_rows + others.squares[side, k] * rows
    return 0.5 * together - own.cells[i, j] * others.cells[i, j]


@subroutine
def pair_with_earlier(own: np.ndarray, earlier: np.ndarray, i: int, j: int, s: np.ndarray) -> None:
    """Add this unit's pairs with the earlier units, in both orders, to cell (i, j)'s sums `s`."""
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
    """Return Σ K(g, h)·K'(k, l) over four different units, by inclusion and exclusion.

    The arguments are ΣK·ΣK', Σ_g (Σ_h K)(Σ_h K') and Σ K·K', all over ordered pairs.
    """
    value = totals - 4 * by_unit + 2 * by_pair
    # A value that is only a rounding error is set to exactly zero.
    return value if abs(value) > 1e-13 * abs(by_unit) else 0.0
