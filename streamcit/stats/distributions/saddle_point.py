"""The saddle-point approximation to the upper tail of a Skellam distribution.

A Skellam variable is the difference of two independent Poisson counts, with the means `up` and
`down`. Its variance is up + down, and its third cumulant is up − down. It approximates a sum of
independent Bernoulli variables with the same two cumulants. No such sum has a larger fourth
cumulant, so the approximate tail tends to be too heavy rather than too light.

The centred cumulant generating function is K(t) = up·(exp(t) − 1 − t) + down·(exp(−t) − 1 + t).
"""

from typing import NamedTuple

import numpy as np


class SaddlePoint(NamedTuple):
    tilt: np.ndarray  # the t at which K′(t) equals the excess
    deviance: np.ndarray  # 2·(t·excess − K(t))
    curvature: np.ndarray  # K″(t)

    @np.errstate(divide="ignore", invalid="ignore")
    def normal_score(self) -> np.ndarray:
        """Return the z whose upper normal tail approximates the Skellam tail.

        This is Barndorff-Nielsen's formula, with Daniels' second correction for integer variables.
        That correction expects an excess from which the caller has subtracted half a step. The
        formula tends to 0/0 near the mean, where the caller must use the normal approximation.
        """
        root = np.sqrt(self.deviance)
        return root + np.log(2 * np.sinh(self.tilt / 2) * np.sqrt(self.curvature) / root) / root


@np.errstate(divide="ignore", invalid="ignore")
def skellam_saddle_point(excess: np.ndarray, up: np.ndarray, down: np.ndarray) -> SaddlePoint:
    """Find the saddle point at `excess` ≥ 0 above the mean. `up` must be positive."""
    # With g = exp(t) − 1, K′(t) = excess is the quadratic up·g² + linear·g − excess = 0.
    linear = up + down - excess
    curvature = np.sqrt(linear**2 + 4 * up * excess)
    # Both expressions are the positive root. Each is used where its two terms do not cancel.
    g = np.where(linear > 0, 2 * excess / (linear + curvature), (curvature - linear) / (2 * up))
    tilt = np.log1p(g)
    exponent = tilt * excess - up * (g - tilt) - down * (tilt - g / (1 + g))
    return SaddlePoint(tilt, 2 * np.maximum(exponent, 0), curvature)
