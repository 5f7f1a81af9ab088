"""The effect size, its confidence interval, and an upper bound on the distance from independence.

The squared effect size is D / (κ·G), where sums.py defines D and G. "Effect size and distance" in
docs/method.md has the derivations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from scipy import special

from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.effect.sums import EffectSums

_BISECTIONS = 50


class Effect(NamedTuple):
    size: float
    interval: tuple[float, float]
    distance_bound: float


def effect(sums: EffectSums, rows: int, l1: int, l2: int, alpha: float) -> Effect:
    """Return the effect size, with an interval and a distance bound at confidence 1 − alpha."""
    if not rows:
        return Effect(0.0, (0.0, 1.0), 1.0)
    z = -float(special.ndtri(alpha / 2))
    variance = max(sums.distance_variance, sums.null_variance, 0.0)
    # A stratum whose sample variance is zero may still be dependent, so the slope is at least the
    # worst case's, 1.
    upper = score_limit(max(sums.distance, 0.0), variance, max(_null_slope(sums), 1.0), z)
    bound = float(distance_bound(upper, sums.rows, rows, max(l1, 2), max(l2, 2), z))

    square, low, high = 0.0, 0.0, 1.0
    divisors = sums.gini, sums.x_distance, sums.y_distance, sums.x_gini, sums.y_gini
    if min(divisors) > 1e-12 * max(abs(sums.gini), 1e-9):
        error = _SamplingError.of(sums)
        square = error.estimate
        low = _last_where(lambda value: error.rules_out_below(value, alpha), 0.0, square)
        high = _last_where(
            lambda value: value - square <= z * error.deviation_at(value), square, 1.0
        )
    # D is a sum over pairs of rows, so it is slow to show an effect with one sign in all strata, or
    # a single rare co-occurrence. The pooled count shows those much sooner.
    if low <= square / 4 and (pooled_low := _pooled_square(sums, alpha)) > low:
        low = pooled_low
        if square < low:
            square = _pooled_square(sums, None)
        high = max(high, square)
    return Effect(math.sqrt(square), (math.sqrt(low), math.sqrt(high)), bound)


def kappa(sums: EffectSums) -> float:
    """Estimate κ, the value of D/G if Y were a relabelling of X. Without an estimate, use 1."""
    if min(sums.x_distance, sums.y_distance, sums.x_gini, sums.y_gini) <= 0:
        return 1.0
    return math.sqrt(sums.x_distance * sums.y_distance / (sums.x_gini * sums.y_gini))


def _null_slope(sums: EffectSums) -> float:
    """Return the rate at which the variance of D grows with its mean, near independence."""
    return max(sums.null_third, 0.0) / sums.null_variance if sums.null_variance > 0 else 0.0


@dataclass(frozen=True)
class _SamplingError:
    """The sampling error of the estimated squared effect, as a function of the true value."""

    estimate: float
    null_variance: float
    null_third: float
    observed_variance: float  # the variance seen in the data, minus the null's part
    slope: float  # the rate at which the variance grows with the true value, near 0
    rarity: float  # about one over the number of rare events

    @staticmethod
    def of(sums: EffectSums) -> "_SamplingError":
        denominator, ratio = sums.gini * kappa(sums), max(sums.distance, 0.0) / sums.gini
        estimate = min(ratio * sums.gini / denominator, 1.0)
        null_variance = max(sums.null_variance, 0.0) / denominator**2
        observed = (
            sums.distance_variance - 2 * ratio * sums.covariance + ratio**2 * sums.gini_variance
        )
        return _SamplingError(
            estimate,
            null_variance,
            max(sums.null_third, 0.0) / denominator**3,
            max(observed / denominator**2 - null_variance * (1 - estimate), 0.0),
            max(_null_slope(sums) / denominator, 4 * kappa(sums) / sums.rows),
            max(sums.rarity, 0.0) / sums.plain_gini**2,
        )

    def deviation_at(self, square: float) -> float:
        """Return the estimate's standard deviation, if the true squared effect is `square`."""
        return math.sqrt(self.null_variance * (1 - square) + self._beyond_null(square))

    def rules_out_below(self, square: float, alpha: float) -> bool:
        """Tell whether the estimate is significantly above a true value of `square`."""
        variance, added = self.deviation_at(square) ** 2, self._beyond_null(square)
        # The third moment of a noncentral chi-squared distribution, scaled to vanish at an effect
        # of 1.
        third = (1 - square) * (self.null_third + (1.5 * added**2 / square if square else 0.0))
        gap = self.estimate - square
        if gap <= -special.ndtri(alpha / 2) * math.sqrt(variance):
            return False
        return not variance or gap > Pearson(variance, third).threshold(alpha / 2)

    def _beyond_null(self, square: float) -> float:
        """Extrapolate the variance in excess of the null's from the estimate to `square`."""
        there, here = self._modelled(square), self._modelled(self.estimate)
        if there >= here:
            return self.observed_variance + there - here
        return max(self.observed_variance, here) * there / here

    def _modelled(self, square: float) -> float:
        """Return the excess variance by the large-sample formula for phi.

        The formula is that for equal margins.
        """
        phi = math.sqrt(square)
        rare = 4 * self.rarity * phi * (1 - phi) * (1 - phi / 2)
        return square * (self.slope * (1 - square) + rare)


def _last_where(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Find, by bisection, the largest value in [low, high] at which the condition holds.

    Return `low` if it holds nowhere.
    """
    if not holds(low):
        return low
    if holds(high):
        return high
    for _ in range(_BISECTIONS):
        middle = ((math.sqrt(low) + math.sqrt(high)) / 2) ** 2
        if holds(middle):
            low = middle
        else:
            high = middle
    return low


def _pooled_square(sums: EffectSums, alpha: float | None) -> float:
    """Bound the squared effect from below, by the pooled corner cells of the 2×2 strata.

    The bound is the Cauchy-Schwarz inequality. It has confidence 1 − alpha, or uses the observed
    count if alpha is None. The pooled count is a sum of Bernoulli variables under any odds ratios,
    so Clopper and Pearson's limit holds.
    """
    count, trials, mean = round(sums.corner_count), round(sums.corner_range), sums.corner_mean
    if count < mean:
        count, mean = trials - count, trials - mean
    if count <= 0 or sums.corner_strata < 0.5:
        return 0.0
    reached = float(count)
    if alpha is not None:
        # With several strata this is a second test beside the one on D, so it gets less of alpha.
        tail = alpha / 2 if sums.corner_strata < 1.5 else alpha / 10
        reached = trials * float(special.betaincinv(count, trials - count + 1, tail))
    distance = 4 * max(reached - mean, 0.0) ** 2 / sums.rows
    return min(distance / (max(sums.gini, sums.plain_gini) * kappa(sums)), 1.0)


def score_limit(estimate: float, variance: float, slope: float, z: float) -> float:
    """Return the upper limit of a score interval: the mean z standard deviations above `estimate`.

    The variance is `variance` at the estimate, and grows by `slope` for each unit of the mean.
    """
    half = z * z * slope / 2
    return estimate + half + math.sqrt(half * half + z * z * variance)


def distance_bound(
    upper: float, rows_seen: float, rows: float, l1: int, l2: int, z: float
) -> float:
    """Bound the total variation distance from independence, given an upper limit of Σ D.

    Σ D covers the strata that hold `rows_seen` of the `rows`. The other rows are assumed to be at
    the largest possible distance.
    """
    widest = 1 - 1 / min(l1, l2)
    tested = min(0.5 * math.sqrt(l1 * l2 * rows_seen * upper), widest * rows_seen)
    mean = (tested + widest * (rows - rows_seen)) / rows
    # Allow for the sampling error in each stratum's share of the rows.
    return min(score_limit(mean, mean * (widest - mean) / rows, widest / rows, z), widest)
