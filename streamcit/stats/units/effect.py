"""The effect size, its interval and the distance bound, when units are the independent samples."""

import math

from scipy import special

from streamcit.stats.effect.size import Effect, distance_bound, score_limit
from streamcit.stats.units import sums as names
from streamcit.stats.units.buckets import unsigned_sum_of_squares
from streamcit.stats.units.quadratic import Quadratic
from streamcit.stats.units.sums import UnitSums

_FEWEST_UNITS = 10  # With fewer, the size cannot be estimated.


def effect(
    sums: UnitSums,
    rows: int,
    levels: tuple[int, int],
    kappa: float,
    design_effect: float,
    alpha: float,
) -> Effect:
    """Return the effect size, with an interval and a distance bound at confidence 1 − alpha.

    The squared effect is D / (kappa·G), as in effect/size.py, so a one-to-one relation scores 1.
    """
    l1, l2 = (max(count, 2) for count in levels)
    distance, gini = Quadratic.of(sums, names.EFFECT), sums.tallies[names.GINI_PRODUCT]
    if distance is None or gini <= 0 or sums.units < _FEWEST_UNITS:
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
    # Student's t quantile is used, since a few units may account for most of the variance.
    squares = (influence - influence.mean()) ** 2
    dof = squares.sum() ** 2 / (squares**2).sum() if squares.any() else sums.units
    z = -float(special.stdtrit(min(3 * dof, max(sums.units - 1, 1)), alpha / 2))
    # The variance grows with the mean. The slope is the larger of its rate under independence and
    # its average rate between 0 and the estimate.
    growth = (variance - distance.variance) / max(value, math.sqrt(distance.variance))
    slope = max(distance.skewness * math.sqrt(distance.variance), growth)
    high = score_limit(value, variance, slope, z)
    # The lower score limit: the mean that lies z of its own standard deviations below the estimate.
    low = -score_limit(-value, distance.variance + slope * value, -slope, z)
    size, low, high = (math.sqrt(min(max(v / (kappa * gini), 0), 1)) for v in (value, low, high))

    # A stratum whose sample variance is zero may still be dependent, so the slope is at least the
    # worst case's.
    upper = score_limit(value, variance, max(slope, inflation), z)
    # The strata's shares of the rows are estimated from a sample of units, not of rows. So counts
    # of rows are divided by the size of an average row's unit.
    unit_rows = sums.shares[:, names.ROWS]
    unit_size = max(float(unsigned_sum_of_squares(unit_rows)) / unit_rows.sum(), 1.0)
    seen = sums.tallies[names.ROWS_MEASURED]
    bound = distance_bound(upper / unit_size, seen / unit_size, rows / unit_size, l1, l2, z)
    return Effect(size, (low, high), float(bound))
