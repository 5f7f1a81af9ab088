"""The effect size, its interval and the distance bound, with units as the samples."""

import math

import numpy as np
from scipy import special

from streamcit.stats.effect.size import Effect, distance_bound, score_limit
from streamcit.stats.units import sums as names
from streamcit.stats.units.buckets import unsigned_sum_of_squares
from streamcit.stats.units.quadratic import Quadratic
from streamcit.stats.units.sums import UnitSums


def effect(
    sums: UnitSums,
    rows: int,
    levels: tuple[int, int],
    kappa: float,
    design_effect: float,
    alpha: float,
) -> Effect:
    """At confidence 1 − alpha. `kappa` scales the ceiling, so that a one-to-one relation is 1."""
    l1, l2 = (max(count, 2) for count in levels)
    distance, ceiling = Quadratic.of(sums, names.EFFECT), sums.tallies[names.CEILING]
    if distance is None or ceiling <= 0:
        return Effect(0.0, (0.0, 1.0), 1 - 1 / min(l1, l2))
    value = max(distance.value, 0.0)
    ratio, inflation = value / ceiling, max(design_effect, 1.0)
    pull, own, top = sums.shares[:, [names.PULL, names.DISTANCE_PART, names.CEILING_PART]].T
    tiny = sums.tallies[names.TINY_DISTANCE_SQUARES :] @ np.array([1, -2 * ratio, ratio**2])
    variance = max(
        float(unsigned_sum_of_squares(pull + own - ratio * top)) + inflation * tiny,
        distance.variance,
    )
    # Student's quantile, since a few units may carry most of the variance.
    spread = (pull - pull.mean()) ** 2
    dof = spread.sum() ** 2 / (spread**2).sum() if spread.any() else sums.units
    z = -float(special.stdtrit(min(3 * dof, max(sums.units - 1, 1)), alpha / 2))
    # How fast the variance grows with the mean: under independence, and on average up to here.
    growth = (variance - distance.variance) / max(value, math.sqrt(distance.variance))
    slope = max(distance.skewness * math.sqrt(distance.variance), growth)
    high = score_limit(value, variance, slope, z)
    # The mean that lies z of its own deviations below the estimate.
    low = -score_limit(-value, distance.variance + slope * value, -slope, z)
    size, low, high = (math.sqrt(min(max(v / (kappa * ceiling), 0), 1)) for v in (value, low, high))

    # A stratum that shows no spread may still hide dependence, hence the slope of the worst case.
    upper = score_limit(value, variance, max(slope, inflation), z)
    # The strata's shares of the rows are a sample of units, and rest on fewer draws than rows.
    unit_rows = sums.shares[:, names.ROWS]
    mates = max(float(unsigned_sum_of_squares(unit_rows)) / unit_rows.sum(), 1.0)
    seen = sums.tallies[names.ROWS_MEASURED]
    bound = distance_bound(upper / mates, seen / mates, rows / mates, l1, l2, z)
    return Effect(size, (low, high), float(bound))
