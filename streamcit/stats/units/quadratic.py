"""The null of a sum of squared distances, from its replicates and the working model."""

import math
from typing import NamedTuple

import numpy as np

from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.units.sums import MODEL_THIRD, MODEL_VARIANCE, OWN_VARIANCE, VALUE, UnitSums

_MOST_SKEWNESS = math.sqrt(8)  # of chi-squared with one degree of freedom


class Quadratic(NamedTuple):
    value: float
    variance: float
    skewness: float
    replicates: int

    @staticmethod
    def of(sums: UnitSums, part: int) -> "Quadratic | None":
        """None if no stratum of this part could have given anything but zero."""
        totals, replicates = sums.quadratic[part], sums.replicates[part]
        own, modelled = totals[OWN_VARIANCE], totals[MODEL_VARIANCE]
        if max(own, modelled) <= 1e-20:
            return None
        drawn = float(np.mean(replicates**2))
        # Strata that share units move together, which the replicates show and a sum does not.
        variance = max(own, modelled) * (max(drawn / own, 1.0) if own > 1e-20 else 1.0)
        skewness = max(float(np.mean(replicates**3)), 0.0) / max(drawn, 1e-20) ** 1.5
        found = Quadratic.cautious(totals[VALUE], variance, skewness, len(replicates))
        least = min(totals[MODEL_THIRD] / max(modelled, 1e-20) ** 1.5, _MOST_SKEWNESS)
        return found._replace(skewness=max(found.skewness, least))

    @staticmethod
    def cautious(value: float, variance: float, skewness: float, replicates: int) -> "Quadratic":
        """With 1.5 standard errors added to the skewness, as for a sample from a gamma law."""
        error = math.sqrt(6 / replicates * (1 + 1.5 * skewness**2 + 5 / 16 * skewness**4))
        skewness = min(skewness + 1.5 * error, _MOST_SKEWNESS)
        return Quadratic(float(value), float(variance), float(skewness), replicates)

    def log_pvalue(self) -> float:
        null = Pearson(self.variance, self.skewness * self.variance**1.5)
        # The variance is itself drawn, with the error of a chi-squared of these degrees of freedom.
        # As for Student's t, that turns a tail of exp(−s) into (1 + 2s/dof)**(−dof/2).
        dof = self.replicates / (1 + 0.75 * self.skewness**2)
        return -dof / 2 * math.log1p(-2 * null.log_survival(self.value) / dof)
