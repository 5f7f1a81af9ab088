"""The effect size, its interval and the distance bound, with units as the samples."""

import math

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
    distance, gini = Quadratic.of(sums, names.EFFECT), sums.tallies[names.GINI_PRODUCT]
    if distance is None or gini <= 0:
        return Effect(0.0, (0.0, 1.0), 1 - 1 / min(l1, l2))
    value = max(distance.value, 0.0)
    ratio, inflation = value / gini, max(design_effect, 1.0)
    influence = sums.shares[:, names.INFLUENCE]
    parts = sums.shares[:, names.DISTANCE_PART] - ratio * sums.shares[:, names.GINI_PART]
    tiny = (
        sums.tallies[names.TINY_DISTANCE_SQUARES]
        - 2 * ratio * sums.tallies[names.TINY_PRODUCTS]
        + ratio**2 * sums.tallies[names.TINY_GINI_SQUARES]
    )
    variance = float(unsigned_sum_of_squares(influence + parts)) + inflation * tiny
    variance = max(variance, distance.variance)
    # Student's quantile, since a few units may carry most of the variance.
    squares = (influence - influence.mean()) ** 2
    dof = squares.sum() ** 2 / (squares**2).sum() if squares.any() else sums.units
    z = -float(special.stdtrit(min(3 * dof, max(sums.units - 1, 1)), alpha / 2))
    # How fast the variance grows with the mean: under independence, and on average up to here.
    growth = (variance - distance.variance) / max(value, math.sqrt(distance.variance))
    slope = max(distance.skewness * math.sqrt(distance.variance), growth)
    high = score_limit(value, variance, slope, z)
    # The mean that lies z of its own deviations below the estimate.
    low = -score_limit(-value, distance.variance + slope * value, -slope, z)
    size, low, high = (math.sqrt(min(max(v / (kappa * gini), 0), 1)) for v in (value, low, high))

    # A stratum that shows no spread may still hide dependence, hence the slope of the worst case.
    upper = score_limit(value, variance, max(slope, inflation), z)
    # The strata's shares of the rows are a sample of units, and rest on fewer draws than rows.
    unit_rows = sums.shares[:, names.ROWS]
    unit_size = max(float(unsigned_sum_of_squares(unit_rows)) / unit_rows.sum(), 1.0)
    seen = sums.tallies[names.ROWS_MEASURED]
    bound = distance_bound(upper / unit_size, seen / unit_size, rows / unit_size, l1, l2, z)
    return Effect(size, (low, high), float(bound))
