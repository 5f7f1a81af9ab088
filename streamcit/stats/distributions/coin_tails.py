"""Tails of pooled counts. Each count is a sum of independent, unequal coin flips."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.distributions.saddle_point import SaddlePoint, skellam_saddle_point
from streamcit.stats.independence.evidence import NO_EVIDENCE, Evidence
from streamcit.stats.multiple_testing import log_bonferroni


class BernoulliSums(NamedTuple):
    """Some pooled cells, each counted from the least value that its margins allow."""

    excess: np.ndarray  # observed less expected
    trials: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray

    def take(self, chosen: np.ndarray) -> "BernoulliSums":
        return BernoulliSums(*(field[chosen] for field in self))

    @property
    def deviances(self) -> np.ndarray:
        third = np.sign(self.excess) * self.third  # in the direction of the excess
        return _saddle_point(np.abs(self.excess), self.variance, third).deviance

    def most_extreme(self, alpha: float) -> Evidence:
        """The smallest of the cells' tails, adjusted for their number."""
        if not len(self.excess):
            return NO_EVIDENCE
        count, trials = np.round(self.mean + self.excess), np.round(self.trials)
        # Both tails of each cell, as observed and at their most extreme.
        tails = log_upper_tail(
            np.concatenate([count, trials - count, trials, trials]),
            np.concatenate([trials] * 4),
            np.concatenate([self.mean, trials - self.mean] * 2),
            np.concatenate([self.variance] * 4),
            np.concatenate([self.third, -self.third] * 2),
        )
        observed, least = tails.reshape(2, -1)
        # Tarone's (1990) rule: a tail that cannot reach alpha takes no share of it.
        testable = least <= max(math.log(alpha), least.min())
        tests = testable.sum()
        return Evidence(
            log_bonferroni(observed[testable].min(), tests), log_bonferroni(least.min(), tests)
        )


def log_upper_tail(
    count: np.ndarray, trials: np.ndarray, mean: np.ndarray, variance: np.ndarray, third: np.ndarray
) -> np.ndarray:
    """An upper estimate of log P(K ≥ count), for a sum K of independent unequal coin flips.

    Every hypergeometric count is such a sum. Hoeffding (1956) bounds its tail by the binomial's,
    which is tight for rare events. With more variance the saddle point is closer.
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
    tail = np.where(count >= mean + 1 - 1e-9, tail, np.where(count > 0, markov, 0.0))

    # Half a step for continuity, and a little more, since a heavier tail has lower shoulders.
    gap = count - mean - 0.5 - 0.25 / np.sqrt(np.maximum(variance, 1))
    near = gap < 0.05 * np.sqrt(variance)
    score = _saddle_point(np.where(near, 1.0, gap), variance, third).normal_score()
    score = np.where(near, gap / np.sqrt(variance), score)
    return np.where(variance >= 1, np.fmin(tail, special.log_ndtr(-score)), tail)


def _saddle_point(gap: np.ndarray, variance: np.ndarray, third: np.ndarray) -> SaddlePoint:
    """Find the saddle point at `gap` above the mean of a Skellam variable with these moments."""
    up = np.clip((variance + third) / 2, 0.005 * variance, variance)
    return skellam_saddle_point(gap, up, variance - up)
