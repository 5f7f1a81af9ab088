"""How large the dependence is, and how much of it the data rule out.

Both rest on the unbiased estimate of ‖p_xy − p_x·p_y‖² in each stratum of four rows or more,
weighted by rows. docs/method.md derives them.
"""

import math
from typing import NamedTuple

from scipy import special

from streamcit.stats.effect_sums import EffectSums


class Effect(NamedTuple):
    size: float
    interval: tuple[float, float]
    distance_bound: float


def effect(sums: EffectSums, rows: int, l1: int, l2: int, alpha: float) -> Effect:
    """The effect size, with an interval and a distance bound at confidence 1 − alpha."""
    if not rows:
        return Effect(0.0, (0.0, 1.0), 1.0)
    null_variance = max(sums.null_variance, 0.0)
    # How fast the variance of D grows with its mean.
    slope = max(sums.null_third, 0.0) / null_variance if null_variance else 0.0
    z = -float(special.ndtri(alpha / 2))
    variance = max(sums.distance_variance, null_variance)
    # A stratum that shows no spread may still hide dependence, hence the slope of the worst case.
    upper = score_limit(max(sums.distance, 0.0), variance, max(slope, 1.0), z)
    bound = float(distance_bound(upper, sums.rows, rows, max(l1, 2), max(l2, 2), z))

    if min(sums.gini, sums.x_distance, sums.y_distance, sums.x_gini, sums.y_gini) <= 1e-12 * max(
        abs(sums.gini), 1e-9
    ):
        return Effect(0.0, (0.0, 1.0), bound)
    ceiling = sums.gini * kappa(sums)
    ratio = max(sums.distance, 0.0) / sums.gini
    variance = sums.distance_variance - 2 * ratio * sums.covariance + ratio**2 * sums.gini_variance
    square = min(ratio * sums.gini / ceiling, 1.0)
    variance = max(variance, null_variance * (1 - square))
    # The last term is the rule of three: no discordant row among few proves little.
    low = square - z * math.sqrt(variance) / ceiling - 3 * z * z * square / sums.rows
    high = score_limit(square * ceiling, variance, slope, z) / ceiling if slope else 1.0
    interval = math.sqrt(max(low, 0.0)), math.sqrt(min(high, 1.0))
    return Effect(math.sqrt(square), interval, bound)


def kappa(sums: EffectSums) -> float:
    """What D/G would be if Y were X under other names; 1 where that cannot be estimated."""
    if min(sums.x_distance, sums.y_distance, sums.x_gini, sums.y_gini) <= 0:
        return 1.0
    return math.sqrt(sums.x_distance * sums.y_distance / (sums.x_gini * sums.y_gini))


def score_limit(estimate: float, variance: float, slope: float, z: float) -> float:
    """The mean that lies z of its own deviations above the estimate."""
    half = z * z * slope / 2
    return estimate + half + math.sqrt(half * half + z * z * variance)


def distance_bound(upper: float, rows_seen: float, rows: int, l1: int, l2: int, z: float) -> float:
    widest = 1 - 1 / min(l1, l2)
    tested = min(0.5 * math.sqrt(l1 * l2 * rows_seen * upper), widest * rows_seen)
    mean = (tested + widest * (rows - rows_seen)) / rows
    # The strata's shares of the rows are themselves a sample.
    return min(score_limit(mean, mean * (widest - mean) / rows, widest / rows, z), widest)
