"""The null distribution of a quadratic statistic over units, such as a sum of squared distances.

Its moments come from replicates in which each unit gets a random sign (a wild bootstrap), and from
the working model. The larger of the two estimates is used.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.units.contrast import CHECKED_TAIL
from streamcit.stats.units.sums import MODEL_THIRD, MODEL_VARIANCE, OWN_VARIANCE, VALUE, UnitSums

_MOST_SKEWNESS = math.sqrt(8)  # the skewness of chi-squared with one degree of freedom


class Quadratic(NamedTuple):
    """A statistic's value, and its null moments as estimated from this many replicates."""

    value: float
    variance: float
    skewness: float
    replicates: int

    @staticmethod
    def of(sums: UnitSums, part: int) -> "Quadratic | None":
        """Estimate the null of the part SMALL, LARGE or EFFECT. Return None if it cannot vary."""
        totals, replicates = sums.quadratic[part], sums.replicates[part]
        own, modelled = totals[OWN_VARIANCE], totals[MODEL_VARIANCE]
        if max(own, modelled) <= 1e-20:
            return None
        drawn = float(np.mean(replicates**2))
        # Strata that share units are correlated. The replicates reflect that, but a sum of the
        # strata's variances does not.
        variance = max(own, modelled) * (max(drawn / own, 1.0) if own > 1e-20 else 1.0)
        skewness = max(float(np.mean(replicates**3)), 0.0) / max(drawn, 1e-20) ** 1.5
        found = Quadratic.cautious(totals[VALUE], variance, skewness, len(replicates))
        least = min(totals[MODEL_THIRD] / max(modelled, 1e-20) ** 1.5, _MOST_SKEWNESS)
        return found._replace(skewness=max(found.skewness, least))

    @staticmethod
    def cautious(value: float, variance: float, skewness: float, replicates: int) -> "Quadratic":
        """Build a Quadratic, with 1.5 standard errors added to the estimated skewness.

        The standard error is that of the skewness of a sample from a gamma distribution.
        """
        error = math.sqrt(6 / replicates * (1 + 1.5 * skewness**2 + 5 / 16 * skewness**4))
        skewness = min(skewness + 1.5 * error, _MOST_SKEWNESS)
        return Quadratic(float(value), float(variance), float(skewness), replicates)

    def log_pvalue(self) -> float:
        null = Pearson(self.variance, self.skewness * self.variance**1.5)
        # The variance is itself an estimate, with the error of a chi-squared variable with `dof`
        # degrees of freedom. As for Student's t, that turns a tail of exp(−s) into (1 +
        # 2s/dof)**(−dof/2).
        dof = self.replicates / (1 + 0.75 * self.skewness**2)
        return cautious_tail(-dof / 2 * math.log1p(-2 * null.log_survival(self.value) / dof))


def cautious_tail(log_pvalue: float) -> float:
    """Past the tail that simulation has checked, the log p-value falls only half as fast."""
    return max(log_pvalue, (log_pvalue + math.log(CHECKED_TAIL)) / 2)
