"""How large the dependence is, and how much of it the data rule out.

"Effect size and distance" in docs/method.md has the derivations.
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
    """The effect size, with an interval and a distance bound at confidence 1 − alpha."""
    if not rows:
        return Effect(0.0, (0.0, 1.0), 1.0)
    z = -float(special.ndtri(alpha / 2))
    variance = max(sums.distance_variance, sums.null_variance, 0.0)
    # A stratum that shows no spread may still hide dependence, hence the slope of the worst case.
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
    # One sign in all strata, or a single rare co-occurrence, shows in the pooled count long
    # before it shows in pairs of rows.
    if low <= square / 4 and (pooled_low := _pooled_square(sums, alpha)) > low:
        low = pooled_low
        if square < low:
            square = _pooled_square(sums, None)
        high = max(high, square)
    return Effect(math.sqrt(square), (math.sqrt(low), math.sqrt(high)), bound)


def kappa(sums: EffectSums) -> float:
    """What D/G would be if Y were X under other names; 1 where that cannot be estimated."""
    if min(sums.x_distance, sums.y_distance, sums.x_gini, sums.y_gini) <= 0:
        return 1.0
    return math.sqrt(sums.x_distance * sums.y_distance / (sums.x_gini * sums.y_gini))


def _null_slope(sums: EffectSums) -> float:
    """How fast the variance of D grows with its mean, near independence."""
    return max(sums.null_third, 0.0) / sums.null_variance if sums.null_variance > 0 else 0.0


@dataclass(frozen=True)
class _SamplingError:
    """How the estimate of the squared effect would vary, were the truth some other value."""

    estimate: float
    null_variance: float
    null_third: float
    observed_variance: float  # beyond the null's
    slope: float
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
        """The standard deviation."""
        return math.sqrt(self.null_variance * (1 - square) + self._beyond_null(square))

    def rules_out_below(self, square: float, alpha: float) -> bool:
        variance, added = self.deviation_at(square) ** 2, self._beyond_null(square)
        # The third moment of a noncentral chi-squared law, fading as the effect nears its ceiling.
        third = (1 - square) * (self.null_third + (1.5 * added**2 / square if square else 0.0))
        gap = self.estimate - square
        if gap <= -special.ndtri(alpha / 2) * math.sqrt(variance):
            return False
        return not variance or gap > Pearson(variance, third).threshold(alpha / 2)

    def _beyond_null(self, square: float) -> float:
        """What the data show at the estimate, carried to another value by the model."""
        there, here = self._modelled(square), self._modelled(self.estimate)
        if there >= here:
            return self.observed_variance + there - here
        return max(self.observed_variance, here) * there / here

    def _modelled(self, square: float) -> float:
        """From the large-sample variance of phi with equal margins (Yule, 1912)."""
        phi = math.sqrt(square)
        rare = 4 * self.rarity * phi * (1 - phi) * (1 - phi / 2)
        return square * (self.slope * (1 - square) + rare)


def _last_where(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Where a condition stops holding on the way from low to high."""
    if not holds(low):
        return low
    if holds(high):
        return high
    for _ in range(_BISECTIONS):
        middle = ((math.sqrt(low) + math.sqrt(high)) / 2) ** 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _pooled_square(sums: EffectSums, alpha: float | None) -> float:
    """The least squared effect that the corner cells of 2×2 strata imply, by Cauchy and Schwarz:
    at confidence 1 − alpha, or as observed if that is None.

    Their sum is one of coin flips under any odds ratios, so Clopper and Pearson's limit holds.
    """
    count, trials, mean = round(sums.corner_count), round(sums.corner_range), sums.corner_mean
    if count < mean:
        count, mean = trials - count, trials - mean
    if count <= 0 or sums.corner_strata < 0.5:
        return 0.0
    reached = float(count)
    if alpha is not None:
        # With several strata it is a second look beside the squared distance, so a stricter one.
        tail = alpha / 2 if sums.corner_strata < 1.5 else alpha / 10
        reached = trials * float(special.betaincinv(count, trials - count + 1, tail))
    distance = 4 * max(reached - mean, 0.0) ** 2 / sums.rows
    return min(distance / (max(sums.gini, sums.plain_gini) * kappa(sums)), 1.0)


def score_limit(estimate: float, variance: float, slope: float, z: float) -> float:
    """The mean that lies z of its own deviations above the estimate."""
    half = z * z * slope / 2
    return estimate + half + math.sqrt(half * half + z * z * variance)


def distance_bound(
    upper: float, rows_seen: float, rows: float, l1: int, l2: int, z: float
) -> float:
    """From an upper limit of Σ D over the strata that hold `rows_seen` of the rows."""
    widest = 1 - 1 / min(l1, l2)
    tested = min(0.5 * math.sqrt(l1 * l2 * rows_seen * upper), widest * rows_seen)
    mean = (tested + widest * (rows - rows_seen)) / rows
    # The strata's shares of the rows are themselves a sample.
    return min(score_limit(mean, mean * (widest - mean) / rows, widest / rows, z), widest)
