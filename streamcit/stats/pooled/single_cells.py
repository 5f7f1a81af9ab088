"""A joint test of many pooled cells, whose covariance matrix is too large to keep.

"The pooled part" in docs/method.md has the derivation.
"""

from typing import NamedTuple

import numpy as np

from streamcit.stats.distributions.coin_tails import BernoulliSums
from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.pooled.levels import COVARIANCE_BOUND, FOURTH, VARIANCE, LevelSums
from streamcit.stats.pooled.sums import MEAN_ABOVE_LEAST, RANGE, THIRD

_LEAST_VARIANCE = 0.25  # Cells with less variance would add only noise.
_HALF_WEIGHT = 2.0  # the variance at which a cell has the weight 1/2
# Each term is capped in proportion to its cell's deviance plus this. A deviance has a chi-squared
# tail, so no capped term has a heavier tail than the fitted curve.
_BEYOND_DEVIANCE = 2.0


class SingleCells(NamedTuple):
    counts: BernoulliSums
    fourth: np.ndarray  # each cell's fourth cumulant
    bound: np.ndarray  # each cell's COVARIANCE_BOUND

    @staticmethod
    def of(levels: LevelSums, excess: np.ndarray) -> "SingleCells":
        fields = levels.cells.reshape(-1, levels.cells.shape[2]).T
        variance = np.maximum(fields[VARIANCE], 0) * (fields[RANGE] > 0.5)
        counts = BernoulliSums(
            excess, fields[RANGE], fields[MEAN_ABOVE_LEAST], variance, fields[THIRD]
        )
        return SingleCells(counts, fields[FOURTH], fields[COVARIANCE_BOUND])

    @property
    def dimensions(self) -> float:
        """The test's effective degrees of freedom, with each cell counted by its weight."""
        counts, _, bound = self._tested()
        return float(np.sum(_weights(counts.variance) * counts.variance / bound))

    def log_pvalue(self) -> float:
        """Return the log p-value of Σ a·(excess² − slope·excess)/bound, for the weights a.

        `slope` is the regression coefficient of a cell's squared excess on its excess.
        """
        counts, fourth, bound = self._tested()
        v, slope = counts.variance, counts.third / counts.variance
        a, dof = _weights(v) / _weights(v.max()), v / bound
        scores = counts.excess * (counts.excess - slope) / v
        # The cumulants of the scores. For a Poisson count, `slope` and `fourth / v` are 1.
        second = 2 + np.maximum(fourth / v - slope**2, 0) / v
        third = 8 + np.maximum(12 * fourth / v - 8 * slope**2, 0) / v + (1 - slope**2) / v**2
        variance = np.sum(dof * a**2 * second)
        # The curve's tail must not fall faster than the largest term's, which is chi-squared and so
        # has the scale 2.
        scale = max(np.sum(dof * a**3 * third) / (2 * variance), 2.0)
        terms = np.minimum(a * scores, scale / 2 * (counts.deviances + _BEYOND_DEVIANCE))
        return Pearson(variance, 2 * scale * variance).log_survival(np.sum(dof * (terms - a)))

    def _tested(self) -> "SingleCells":
        chosen = self.counts.variance >= _LEAST_VARIANCE
        return SingleCells(self.counts.take(chosen), self.fourth[chosen], self.bound[chosen])


def _weights(variance: np.ndarray) -> np.ndarray:
    return variance / (variance + _HALF_WEIGHT)
