"""The test of one signed sum over units. The whole test, segments and single strata all use it.

Let T be a sum of observed minus expected counts, and e_g the part of it that is due to unit g, so
that T = Σ e_g. In a stratum where the unit holds the share h of the rows, e_g is divided by
sqrt(1 − h), because the stratum's mean was fitted to that unit too. Then V = Σ e_g² estimates the
variance of T under independence. For matched pairs, V is exactly the sum of the pairs' squares.

V contains the effect itself, so the score z = T/sqrt(V) is bounded. With K independent contrasts,
where K = Σ (1 − h) over the units, z²/K has the distribution Beta(1/2, (K − 1)/2). That is the
paired t test for pairs (K pairs), and the two-sample t test for two equal arms (K + 1 units).
Three guards keep the level where the units' values are far from normal:

- V is never below the working model's variance. If the e_g are skewed, V is too small in one tail
  and the model in the other.
- If the e_g are more alike in size than normal values, as for rare events, K is raised until the
  Beta distribution has the kurtosis that z has under random signs.
- No p-value is below 2^(1 − K), the least that random signs on K contrasts can give.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from streamcit.stats.units.buckets import unsigned_sum_of_squares

# Simulation has checked p-values down to here. Past it, see `Contrast._skewness_penalty`.
CHECKED_TAIL = 1e-4
_MANY_UNITS = 1e9


@dataclass(frozen=True)
class Contrast:
    """The fields are arrays that broadcast together, with an entry for each sum."""

    excess: np.ndarray  # T
    own: np.ndarray  # V
    modelled: np.ndarray  # the variance of T by the working model
    contrasts: np.ndarray  # K
    kurtosis: np.ndarray  # of the e_g, about 0
    skewness: np.ndarray  # Σ e³ / V^1.5
    buckets: float = math.inf  # V is estimated from this many buckets.

    @staticmethod
    @np.errstate(all="ignore")
    def of_buckets(
        excess: np.ndarray, scores: np.ndarray, modelled: np.ndarray, contrasts: np.ndarray
    ) -> "Contrast":
        """`scores` has the units' e_g, summed in buckets on its first axis."""
        own, squares = unsigned_sum_of_squares(scores), scores**2
        occupied = np.count_nonzero(squares > 1e-24 * own, axis=0)
        kurtosis = occupied * (squares**2).sum(axis=0) / squares.sum(axis=0) ** 2
        skewness = ((scores - scores.mean(axis=0)) ** 3).sum(axis=0) / own**1.5
        return Contrast(excess, own, modelled, contrasts, kurtosis, skewness, len(scores))

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self.own, self.modelled)

    @property
    def log_least_pvalue(self) -> np.ndarray:
        return np.minimum((1 - self.contrasts) * math.log(2), 0.0)

    @np.errstate(all="ignore")
    def log_pvalue(self, side: int = 0) -> np.ndarray:
        """Two-sided, or for an excess with the sign of `side`."""
        squared = np.where(self.variance > 0, self.excess**2 / self.variance, 0.0)
        # Under random signs z has the kurtosis 3 − 2·kurtosis/K, and the Beta has 3 − 6/(K + 2).
        size = np.fmax(self.contrasts, 3 * self.contrasts / self.kurtosis - 2)
        t_squared = (size - 1) * squared / np.maximum(size - squared, 1e-9)
        log_pvalue = _log_t_tails(t_squared, 1 / (1 / (size - 1) + 1 / self.buckets))
        log_pvalue += self._skewness_penalty(log_pvalue, np.sqrt(squared))
        log_pvalue = np.where(size > 1, np.maximum(log_pvalue, self.log_least_pvalue), 0.0)
        if not side:
            return log_pvalue
        half = log_pvalue - math.log(2)
        return np.where(self.excess * side > 0, half, np.log1p(-np.exp(half)))

    def _skewness_penalty(self, log_pvalue: np.ndarray, score: np.ndarray) -> np.ndarray:
        """What to add to a log p-value that is past the checked tail.

        Skewness against the direction of T multiplies the tail of z by about exp(z³·skewness/3).
        The working model guards against that only where it is the larger variance. The penalty is
        at most half of the log p-value's distance from the checked tail.
        """
        against = np.fmax(-np.sign(self.excess) * self.skewness, 0.0) * (self.own > self.modelled)
        most = np.maximum(math.log(CHECKED_TAIL) - log_pvalue, 0.0) / 2
        return np.minimum(against * score**3 / 3, most)


@np.errstate(all="ignore")
def count_contrasts(rows: np.ndarray, free_rows: np.ndarray) -> np.ndarray:
    """K, from buckets (on the first axis) of the units' rows, and of those rows times 1 − h.

    With `rows` in both places, it is the number of units.
    """
    is_occupied = rows > 0.5
    occupied, buckets = is_occupied.sum(axis=0), len(rows)
    # n units leave a bucket empty with the probability (1 − 1/buckets)^n.
    units = np.minimum(np.log1p(-occupied / buckets) / math.log1p(-1 / buckets), _MANY_UNITS)
    free = np.where(is_occupied, free_rows / rows, 0.0).sum(axis=0)
    return np.where(occupied > 0, np.round(units) * free / occupied, 0.0)


def _log_t_tails(t_squared: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """The log of Student's two tails. Where they underflow, that of an equivalent normal score."""
    exact = np.log(2 * special.stdtr(dof, -np.sqrt(t_squared)))
    score = np.sqrt((dof - 0.5) * np.log1p(t_squared / dof))
    return np.where(exact > -600, exact, math.log(2) + special.log_ndtr(-score))
