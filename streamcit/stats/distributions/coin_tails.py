"""Tail probabilities of sums of independent Bernoulli variables with unequal probabilities.

Every hypergeometric count is such a sum, and so is a cell's count pooled over strata.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.distributions.saddle_point import SaddlePoint, skellam_saddle_point
from streamcit.stats.independence.evidence import NO_EVIDENCE, Evidence
from streamcit.stats.multiple_testing import log_bonferroni


class BernoulliSums(NamedTuple):
    """The counts of some pooled cells. Each array has one entry per cell.

    A count is measured from the smallest value that its margins allow, so it lies in [0, trials].
    """

    excess: np.ndarray  # observed minus expected
    trials: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray

    def take(self, chosen: np.ndarray) -> "BernoulliSums":
        return BernoulliSums(*(field[chosen] for field in self))

    @property
    def deviances(self) -> np.ndarray:
        """Each cell's deviance: twice the exponent of its saddle-point tail."""
        third = np.sign(self.excess) * self.third  # in the direction of the excess
        return _saddle_point(np.abs(self.excess), self.variance, third).deviance

    def most_extreme(self, alpha: float) -> Evidence:
        """Return the smallest tail probability of any cell, adjusted for the number of tails."""
        if not len(self.excess):
            return NO_EVIDENCE
        count, trials = np.round(self.mean + self.excess), np.round(self.trials)
        # Each cell's upper and lower tail, first at the observed count and then at the most extreme
        # count possible.
        tails = log_upper_tail(
            np.concatenate([count, trials - count, trials, trials]),
            np.concatenate([trials] * 4),
            np.concatenate([self.mean, trials - self.mean] * 2),
            np.concatenate([self.variance] * 4),
            np.concatenate([self.third, -self.third] * 2),
        )
        observed, least = tails.reshape(2, -1)
        # Tarone's rule: a tail that can never be as small as alpha is not counted as a test.
        testable = least <= max(math.log(alpha), least.min())
        tests = testable.sum()
        return Evidence(
            log_bonferroni(observed[testable].min(), tests), log_bonferroni(least.min(), tests)
        )


def log_upper_tail(
    count: np.ndarray, trials: np.ndarray, mean: np.ndarray, variance: np.ndarray, third: np.ndarray
) -> np.ndarray:
    """Estimate log P(K ≥ count), erring upwards, for a sum K of independent Bernoulli variables.

    Hoeffding's theorem bounds the tail by that of the binomial with the same mean, which is tight
    for rare events. With a variance of 1 or more, the saddle-point tail is used if it is smaller.
    """
    chance = np.clip(mean / trials, 1e-300, 1.0)
    inside = np.clip(count, 1, trials)
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = np.log(special.betainc(inside, trials - inside + 1, chance))
        chernoff = -special.rel_entr(inside, mean) - special.rel_entr(
            trials - inside, trials - mean
        )
    tail = np.where(np.isfinite(tail), tail, chernoff)
    markov = np.log(np.clip(mean / inside, 1e-300, 1))
    markov = np.where(count > 0, markov, 0.0)
    tail = np.where(count >= mean + 1 - 1e-9, tail, markov)  # Hoeffding's bound starts at mean + 1.

    # The continuity correction is half a step. A little more is subtracted, because a distribution
    # with a heavier far tail has less mass at moderate distances from its mean.
    gap = count - mean - 0.5 - 0.25 / np.sqrt(np.maximum(variance, 1))
    near = gap < 0.05 * np.sqrt(variance)
    score = _saddle_point(np.where(near, 1.0, gap), variance, third).normal_score()
    score = np.where(near, gap / np.sqrt(variance), score)
    return np.where(variance >= 1, np.fmin(tail, special.log_ndtr(-score)), tail)


def _saddle_point(gap: np.ndarray, variance: np.ndarray, third: np.ndarray) -> SaddlePoint:
    """Find the saddle point at `gap` above the mean of a Skellam variable with these moments."""
    up = np.clip((variance + third) / 2, 0.005 * variance, variance)
    return skellam_saddle_point(gap, up, variance - up)
