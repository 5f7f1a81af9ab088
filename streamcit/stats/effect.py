"""How large the dependence is, and how much of it the data rule out.

Both rest on the unbiased estimate of ‖p_xy − p_x·p_y‖² in each stratum of four rows or more,
weighted by rows. docs/method.md derives them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.jit import kernel, subroutine
from streamcit.stats import estimator
from streamcit.stats import margins as m
from streamcit.stats.margins import COUNT, FACTS
from streamcit.stats.strata import Strata

# Sums over strata. D is N times the squared distance, and G is N times Gini(X)·Gini(Y).
_ROWS, _D, _G, _NULL_VARIANCE, _NULL_THIRD = range(5)
_VAR_D, _COV_DG, _VAR_G = 5, 6, 7
_SELF_D, _SELF_G = 8, 10  # D and G of each variable with itself: X, then Y
_FIELDS = 12
# Smaller strata lend their whole squared term to the variance; larger ones their rows' influence.
_LARGE = 30


class Effect(NamedTuple):
    size: float
    interval: tuple[float, float]
    distance_bound: float


def effect_sums(tables: Strata, members: np.ndarray) -> np.ndarray:
    sums = np.zeros(_FIELDS)
    margins, cells, column_of = m.workspace(tables)
    scratch = np.empty((2, margins.shape[2])), *estimator.memo_for(len(tables))
    _add_tables(*tables.arrays, members, margins, cells, column_of, *scratch, sums)
    return sums


def effect(sums: np.ndarray, rows: int, l1: int, l2: int, alpha: float) -> Effect:
    """The effect size, with an interval and a distance bound at confidence 1 − alpha."""
    if not rows:
        return Effect(0.0, (0.0, 1.0), 1.0)
    null_variance = max(sums[_NULL_VARIANCE], 0.0)
    # How fast the variance of D grows with its mean.
    slope = max(sums[_NULL_THIRD], 0.0) / null_variance if null_variance else 0.0
    z = -float(special.ndtri(alpha / 2))
    variance = max(sums[_VAR_D], null_variance)
    # A stratum that shows no spread may still hide dependence, hence the slope of the worst case.
    upper = _score_limit(max(sums[_D], 0.0), variance, max(slope, 1.0), z)
    bound = float(_distance_bound(upper, sums[_ROWS], rows, max(l1, 2), max(l2, 2), z))

    if min(sums[_G], *sums[_SELF_D:]) <= 1e-12 * max(abs(sums[_G]), 1e-9):
        return Effect(0.0, (0.0, 1.0), bound)
    own_d, own_g = sums[_SELF_D : _SELF_D + 2], sums[_SELF_G : _SELF_G + 2]
    ceiling = sums[_G] * math.sqrt(own_d.prod() / own_g.prod())
    ratio = max(sums[_D], 0.0) / sums[_G]
    variance = sums[_VAR_D] - 2 * ratio * sums[_COV_DG] + ratio**2 * sums[_VAR_G]
    square = min(ratio * sums[_G] / ceiling, 1.0)
    variance = max(variance, null_variance * (1 - square))
    # The last term is the rule of three: no discordant row among few proves little.
    low = square - z * math.sqrt(variance) / ceiling - 3 * z * z * square / sums[_ROWS]
    high = _score_limit(square * ceiling, variance, slope, z) / ceiling if slope else 1.0
    interval = math.sqrt(max(low, 0.0)), math.sqrt(min(high, 1.0))
    return Effect(math.sqrt(square), interval, bound)


def _score_limit(estimate: float, variance: float, slope: float, z: float) -> float:
    """The mean that lies z of its own deviations above the estimate."""
    half = z * z * slope / 2
    return estimate + half + math.sqrt(half * half + z * z * variance)


def _distance_bound(upper: float, rows_seen: float, rows: int, l1: int, l2: int, z: float) -> float:
    widest = 1 - 1 / min(l1, l2)
    tested = min(0.5 * math.sqrt(l1 * l2 * rows_seen * upper), widest * rows_seen)
    mean = (tested + widest * (rows - rows_seen)) / rows
    # The strata's shares of the rows are themselves a sample.
    return min(_score_limit(mean, mean * (widest - mean) / rows, widest / rows, z), widest)


@subroutine
def _gini_product(
    total: float, x_pairs: float, y_pairs: float, shared: float, both: float
) -> float:
    """N times the mean of [x_a ≠ x_b]·[y_c ≠ y_d] over four distinct rows."""
    return (x_pairs * y_pairs - 4 * shared + 2 * both) / ((total - 1) * (total - 2) * (total - 3))


@subroutine
def _influence(
    margins: np.ndarray,
    cells: np.ndarray,
    size: int,
    x_gini: float,
    y_gini: float,
    lean: np.ndarray,
) -> tuple[float, float, float]:
    """The variances and covariance of D and G, from each row's influence on them."""
    total = margins[0, FACTS, m.ROWS]
    per_row = 1 / total
    for side in range(2):
        for i in range(int(margins[side, FACTS, m.LEVELS])):
            lean[side, i] = -margins[side, COUNT, i] * per_row * (1 - (x_gini if side else y_gini))
    for c in range(size):
        i, j, share = cells[c, 0], cells[c, 1], cells[c, 2] * per_row
        lean[0, i] += share * margins[1, COUNT, j] * per_row
        lean[1, j] += share * margins[0, COUNT, i] * per_row
    d1 = g1 = dd = dg = gg = 0.0
    for c in range(size):
        i, j, share = cells[c, 0], cells[c, 1], cells[c, 2] * per_row
        p, q = margins[0, COUNT, i] * per_row, margins[1, COUNT, j] * per_row
        d = 2 * (share - p * q - lean[0, i] - lean[1, j])
        g = 2 * ((1 - p) * y_gini + (1 - q) * x_gini)
        d1, g1 = d1 + share * d, g1 + share * g
        dd, dg, gg = dd + share * d * d, dg + share * d * g, gg + share * g * g
    return total * (dd - d1 * d1), total * (dg - d1 * g1), total * (gg - g1 * g1)


@kernel
def _add_tables(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    members: np.ndarray,
    margins: np.ndarray,
    cells: np.ndarray,
    column_of: np.ndarray,
    scratch: np.ndarray,
    keys: np.ndarray,
    memo: np.ndarray,
    sums: np.ndarray,
) -> None:
    for t in range(len(starts) - 1):
        size, weight = starts[t + 1] - starts[t], members[t]
        m.load(x, y, n, starts[t], size, margins, cells, column_of)
        total = margins[0, FACTS, m.ROWS]
        if total < 4:
            continue
        estimator.prepare_from_memo(estimator.PLAIN, margins, size, size, keys, memo)
        scale = 1 / (total - 3)
        x_pairs = y_pairs = 0.0
        for side in range(2):
            pairs = shared = 0.0
            for r in margins[side, COUNT, : int(margins[side, FACTS, m.LEVELS])]:
                pairs, shared = pairs + r * (total - r), shared + r * (total - r) ** 2
            sums[_SELF_D + side] += weight * scale * margins[side, FACTS, m.SQUARES]
            sums[_SELF_G + side] += weight * _gini_product(total, pairs, pairs, shared, pairs)
            x_pairs, y_pairs = y_pairs, pairs
        shared = both = 0.0
        for c in range(size):
            r, k = margins[0, COUNT, cells[c, 0]], margins[1, COUNT, cells[c, 1]]
            shared += cells[c, 2] * (total - r) * (total - k)
            both += cells[c, 2] * (total - r - k + cells[c, 2])
        d = scale * estimator.pair_sum(margins, cells, size, scratch[0])
        g = _gini_product(total, x_pairs, y_pairs, shared, both)
        variance, third = estimator.null_moments(margins, scale, 0.0)
        dd, dg, gg = d * d, d * g, g * g
        if total >= _LARGE:
            x_gini, y_gini = x_pairs / total**2, y_pairs / total**2
            dd, dg, gg = _influence(margins, cells, size, x_gini, y_gini, scratch)
        sums[_ROWS] += weight * total
        sums[_D] += weight * d
        sums[_G] += weight * g
        sums[_NULL_VARIANCE] += weight * variance
        sums[_NULL_THIRD] += weight * third
        sums[_VAR_D] += weight * dd
        sums[_COV_DG] += weight * dg
        sums[_VAR_G] += weight * gg
