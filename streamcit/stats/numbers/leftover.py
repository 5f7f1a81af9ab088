"""Estimate how much of a finding is confounding that the bins of Z have left.

Within a bin, X and Y can both still follow Z, which adds to their covariance. Bins that are twice
as wide add four times as much if the links are smooth, and twice as much if they are steps. We
assume the worst: twice.

The slope of Y on X is that covariance over X's variance within bins. If wide bins have r times that
variance, their slope has 2/r times the bias. A real effect has the same slope in both. So

    bias = (wide slope − narrow slope) · r / (2 − r).

r is near 1 unless Z nearly decides X. The same rule serves for the mean squared slope.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.numbers import linear

# A bias of up to this many standard errors is left in. If it is real, a test at 5% errs 8% of the
# time. For smooth links the estimate is three times too large, and subtracting it all costs power.
_TOLERATED = 0.5
_LARGEST_GROWTH = 1.95  # of r


class Slopes(NamedTuple):
    """The sums of linear.py, by comparison, feature and field."""

    whole: np.ndarray  # of all strata
    narrow: np.ndarray  # of a sample of the wide strata, in the bins as they are
    wide: np.ndarray  # of the same rows, in the wide strata
    dof_ratio: float  # Σ (rows − 1) over the wide strata, over the same for the narrow ones

    def of_features(self, chosen: slice) -> "Slopes":
        return Slopes(
            self.whole[:, chosen], self.narrow[:, chosen], self.wide[:, chosen], self.dof_ratio
        )

    @property
    def _factor(self) -> np.ndarray:
        """r / (2 − r), by comparison and feature."""
        growth = self.wide[..., linear.WEIGHT] / self.narrow[..., linear.WEIGHT] / self.dof_ratio
        growth = np.fmin(np.fmax(growth, 1.0), _LARGEST_GROWTH)
        return growth / (2 - growth)

    @property
    def _bias(self) -> np.ndarray:
        """Of the slope, by comparison and feature."""
        narrow, wide = (s[..., linear.EXCESS] / s[..., linear.WEIGHT] for s in self[1:3])
        return self._factor * (wide - narrow)

    @np.errstate(all="ignore")
    def signed_bias(self) -> tuple[float, float]:
        """The length of the vector of normal scores, and how much of that length is bias."""
        deviation = np.sqrt(self.whole[..., linear.PAIRED])
        is_used = (deviation > 0) & np.isfinite(self._bias)
        scores = (self.whole[..., linear.EXCESS] / deviation)[is_used]
        biases = (self._bias * self.whole[..., linear.WEIGHT] / deviation)[is_used]
        length = math.sqrt(scores @ scores)
        return length, max(float(biases @ scores) / length, 0.0) if length else 0.0

    @np.errstate(all="ignore")
    def squared_share(self) -> float:
        """The share of the mean squared slope that is bias."""
        whole, narrow, wide = (
            s[..., linear.SQUARES].sum() / s[..., linear.SQUARES_WEIGHT].sum() for s in self[:3]
        )
        weights = self.narrow[..., linear.SQUARES_WEIGHT]
        # The difference of the squares is noisy, but the square of the signed bias is not.
        biases = max(wide - narrow, 0.0) * self._factor + np.nan_to_num(self._bias) ** 2
        bias = np.sum(biases * weights) / weights.sum()
        return float(bias / max(whole, bias)) if bias > 0 else 0.0

    def surviving(self, log_pvalue: float, is_signed: bool) -> float:
        """A part's log p-value without the bias. `is_signed` is for a sum with one sign."""
        score = -float(special.ndtri_exp(log_pvalue - math.log(2)))
        if is_signed:
            # With units the part's score is less than that of the rows, and so is its bias.
            length, bias = self.signed_bias()
            share = bias / max(length, score, 1e-300)
        else:
            share = self.squared_share()
        left = score - max(share * score - _TOLERATED, 0.0)
        return math.log(2) + float(special.log_ndtr(-max(left, 0.0)))
