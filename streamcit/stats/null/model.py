"""An approximate null distribution for classes that have too many tables to enumerate.

It is the sum of a continuous "body", made of gamma variables, and of the jumps that rare cells
cause. Together they have each class's exact variance and third moment. No random draws are used.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamcit.stats.distributions.curves import GammaSum, Pearson
from streamcit.stats.distributions.law import ZERO, Law, Precision
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.independence.methods import DEVIANCE, Statistic
from streamcit.stats.independence.terms import Terms
from streamcit.stats.null.classes import Classes
from streamcit.stats.null.jumps import Jumps, jumps_of
from streamcit.stats.null.spectrum import gamma_components

# In a sparse table G moves in steps of 4·log 2, one for each pair of rows that share a cell.
_HALF_STEP_OF_G = 2 * math.log(2)


@dataclass(frozen=True)
class Model:
    body: GammaSum
    jumps: Jumps | None
    tie_margin: float  # how far the model may misplace a value of the discrete statistic

    @staticmethod
    def of(
        classes: Classes,
        terms: Terms,
        statistic: Statistic,
        alphabets: Alphabets,
        rest: Pearson,
        smooth_step: float,
    ) -> "Model":
        """Model the classes together with `rest`, the curve of the unlisted strata.

        Steps below `smooth_step` belong to the body.
        """
        jumps, tie_margin = None, 0.0
        variance = classes.members @ terms.variance + rest.variance
        if len(classes) and statistic.formula.form == DEVIANCE:
            # No cell's deviance has a heavier tail than chi-squared, so G needs no jumps. Only its
            # discreteness must be allowed for.
            tie_margin = _HALF_STEP_OF_G * float(np.any(terms.spacing > 4))
        elif len(classes):
            smallest = max(smooth_step, 1e-6 * math.sqrt(variance))
            found = jumps_of(classes, statistic, alphabets, smallest)
            if len(found.bins):
                jumps, terms = found, _without_jumps(terms, found.moments)
                second = found.bins["second"].sum()
                third = classes.members @ found.moments["jump_third"]
                tie_margin = abs(third) / second / 4 * min(second / variance, 1.0) ** 2
        variances, scales = gamma_components(classes, terms, statistic, alphabets)
        if rest.variance > 0:
            variances = np.append(variances, rest.variance)
            scales = np.append(scales, max(rest.third, 0) / (2 * rest.variance))
        return Model(GammaSum(variances[variances > 0], scales[variances > 0]), jumps, tie_margin)

    @property
    def is_empty(self) -> bool:
        return not len(self.body.variances) and self.jumps is None

    def law(self, precision: Precision) -> Law:
        body = self.body.law() if len(self.body.variances) else ZERO
        return body.plus(self.jumps.law(precision), precision) if self.jumps else body


def _without_jumps(terms: Terms, moments: np.ndarray) -> Terms:
    variance = _body(terms.variance, moments["jump_variance"], moments["body_variance"])
    third = _body(terms.third, moments["jump_third"], moments["body_third"])
    return terms._replace(variance=np.maximum(variance, 1e-12 * terms.variance), third=third)


def _body(exact: np.ndarray, jumps: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """Return the body's part of a moment: the exact moment minus the jumps' part.

    If the jumps make up nearly all of it, that difference is mostly error. It is then kept within a
    factor 2 of `rough`, the estimate that treats cells as independent.
    """
    difference = exact - jumps
    difference = np.where(
        difference > np.abs(jumps) / 10, difference, np.minimum(difference, 2 * rough)
    )
    return np.maximum(difference, np.minimum(rough / 2, exact))
