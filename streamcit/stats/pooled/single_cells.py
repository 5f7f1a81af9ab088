"""A joint test of many pooled cells, whose covariance is too large to keep.

"The pooled part" in docs/method.md has the derivation.
"""

from typing import NamedTuple

import numpy as np

from streamcit.stats.distributions.coin_tails import Coins
from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.pooled.levels import CEILING, FOURTH, VARIANCE, LevelSums
from streamcit.stats.pooled.sums import ABOVE_LEAST, RANGE, THIRD

_LEAST_VARIANCE = 0.25  # Thinner cells would add only noise.
_HALF_WEIGHT = 2.0  # the variance at which a cell counts half
# A deviance has a chi-squared tail. Capped by it, no term has a heavier tail than the curve.
_BEYOND_DEVIANCE = 2.0


class SingleCells(NamedTuple):
    coins: Coins
    fourth: np.ndarray  # cumulants
    ceiling: np.ndarray  # As a diagonal matrix, it exceeds the covariance.

    @staticmethod
    def of(levels: LevelSums, excess: np.ndarray) -> "SingleCells":
        fields = levels.cells.reshape(-1, levels.cells.shape[2]).T
        variance = np.maximum(fields[VARIANCE], 0) * (fields[RANGE] > 0.5)
        coins = Coins(excess, fields[RANGE], fields[ABOVE_LEAST], variance, fields[THIRD])
        return SingleCells(coins, fields[FOURTH], fields[CEILING])

    @property
    def dimensions(self) -> float:
        """Of the cells in the test, each counted by its weight."""
        coins, _, ceiling = self._filled()
        return float(np.sum(_weights(coins.variance) * coins.variance / ceiling))

    def log_pvalue(self) -> float:
        """Of Σ a·(excess² − lean·excess)/ceiling, for the weights a."""
        coins, fourth, ceiling = self._filled()
        v, lean = coins.variance, coins.third / coins.variance
        a, freedom = _weights(v) / _weights(v.max()), v / ceiling
        scores = coins.excess * (coins.excess - lean) / v
        # Their cumulants. For a Poisson count, `lean` and `fourth / v` are 1.
        second = 2 + np.maximum(fourth / v - lean**2, 0) / v
        third = 8 + np.maximum(12 * fourth / v - 8 * lean**2, 0) / v + (1 - lean**2) / v**2
        variance = np.sum(freedom * a**2 * second)
        # No curve may fall faster than the largest term's chi-squared law, whose scale is 2.
        scale = max(np.sum(freedom * a**3 * third) / (2 * variance), 2.0)
        terms = np.minimum(a * scores, scale / 2 * (coins.deviances + _BEYOND_DEVIANCE))
        return Pearson(variance, 2 * scale * variance).log_survival(np.sum(freedom * (terms - a)))

    def _filled(self) -> "SingleCells":
        chosen = self.coins.variance >= _LEAST_VARIANCE
        return SingleCells(self.coins.take(chosen), self.fourth[chosen], self.ceiling[chosen])


def _weights(variance: np.ndarray) -> np.ndarray:
    return variance / (variance + _HALF_WEIGHT)
