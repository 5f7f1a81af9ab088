"""Continuous approximations ("curves") of a statistic's null distribution, centred at zero."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from streamcit.stats.distributions.law import Law

# For a gamma distribution with a smaller shape, the saddle-point formula is inaccurate or fails.
_LEAST_SADDLE_SHAPE = 0.25


class Null(Protocol):
    """The distribution of a statistic under independence."""

    def log_survival(self, point: float) -> float:
        """Return the natural log of the probability of `point` or more."""

    def threshold(self, alpha: float) -> float:
        """Return the point above which the probability is at most alpha."""


def log_gamma_survival(shape: float, point: float) -> float:
    if point <= 0:
        return 0.0
    chance = special.gammaincc(shape, point)
    if chance > 1e-300:
        return math.log(chance)
    # The probability underflows. This far out, the first terms of the continued fraction are exact
    # to many digits.
    tail = point + 1 - shape + (shape - 1) / (point + 3 - shape)
    return shape * math.log(point) - point - math.lgamma(shape) - math.log(tail)


@dataclass(frozen=True)
class Pearson:
    """The Pearson III curve: a gamma distribution shifted to mean 0, with the given moments.

    If the skewness is not positive, the normal distribution is used, whose right tail is heavier.
    """

    variance: float
    third: float  # the third central moment

    @property
    def _is_normal(self) -> bool:
        return self.third <= 1e-4 * self.variance**1.5

    @property
    def dof(self) -> float:
        """The degrees of freedom of the chi-squared distribution with the same skewness."""
        return math.inf if self._is_normal else 8 * self.variance**3 / self.third**2

    @property
    def _gamma(self) -> tuple[float, float]:
        """The shape and the scale."""
        scale = self.third / (2 * self.variance)
        return self.variance / scale**2, scale

    def log_survival(self, point: float) -> float:
        if self._is_normal:
            return float(special.log_ndtr(-point / math.sqrt(self.variance)))
        shape, scale = self._gamma
        return log_gamma_survival(shape, shape + point / scale)

    def threshold(self, alpha: float) -> float:
        if self._is_normal:
            return -float(special.ndtri(alpha)) * math.sqrt(self.variance)
        shape, scale = self._gamma
        return (float(special.gammainccinv(shape, alpha)) - shape) * scale

    @property
    def is_very_skewed(self) -> bool:
        if self._is_normal:
            return False
        shape, _ = self._gamma
        return shape < _LEAST_SADDLE_SHAPE

    def sliced_law(self) -> Law:
        """Cut the gamma distribution into bins, each with its exact mass, mean and variance."""
        shape, scale = self._gamma
        edges = np.concatenate([[0], np.geomspace(1e-4, 70, 300)])
        mass, first, second = (-np.diff(special.gammaincc(shape + k, edges)) for k in range(3))
        mean = shape * first / mass
        variance = np.maximum(shape * (shape + 1) * second / mass - mean**2, 0)
        return Law((mean - shape) * scale, mass, variance * scale**2)


class HalfNormal:
    """The distribution of the absolute value of a standard normal variable."""

    def log_survival(self, point: float) -> float:
        return math.log(2) + float(special.log_ndtr(-max(point, 0.0)))

    def threshold(self, alpha: float) -> float:
        return -float(special.ndtri(alpha / 2))


@dataclass(frozen=True)
class Cantelli:
    """The one-sided Chebyshev bound, which holds for every distribution with this variance."""

    variance: float

    def log_survival(self, point: float) -> float:
        return -math.log1p(max(point, 0.0) ** 2 / self.variance)

    def threshold(self, alpha: float) -> float:
        return math.sqrt(self.variance * (1 - alpha) / alpha)

    def law(self) -> Law:
        """Return a distribution whose upper tail is at least the bound, for convolutions."""
        edges = np.concatenate([[0], np.geomspace(0.05, 1e8, 300)])
        return Law.of_atoms(edges[1:] * math.sqrt(self.variance), -np.diff(1 / (1 + edges**2)))


@dataclass(frozen=True)
class GammaSum:
    """A sum of independent centred gamma variables, by Barndorff-Nielsen's saddle-point formula."""

    variances: np.ndarray
    scales: np.ndarray

    @property
    def pearson(self) -> Pearson:
        return Pearson(float(self.variances.sum()), 2 * float(self.variances @ self.scales))

    @property
    def is_pearson(self) -> bool:
        """Whether the Pearson III curve should replace this distribution.

        It should if the two have nearly the same fourth cumulant, or if the sum is too skewed for
        the saddle-point formula.
        """
        if self.pearson.is_very_skewed:
            return True
        total = self.variances.sum()
        mean_scale = self.variances @ self.scales / total
        return bool(6 * self.variances @ (self.scales - mean_scale) ** 2 <= 0.01 * total**2)

    def log_survival(self, point: float) -> float:
        points, scores = self._grid
        if point > points[-1]:
            return float(special.log_ndtr(-scores[-1]) - (point - points[-1]) / self.scales.max())
        return float(special.log_ndtr(-np.interp(point, points, scores)))

    def threshold(self, alpha: float) -> float:
        points, scores = self._grid
        return float(np.interp(-special.ndtri(alpha), scores, points))

    def law(self) -> Law:
        """Discretise the distribution, for use in a convolution."""
        if self.pearson.is_very_skewed:
            return self.pearson.sliced_law()
        points, scores = self._grid
        kept = np.abs(scores) < 13
        points, scores = points[kept], scores[kept]
        mass = -np.diff(special.ndtr(-scores))
        value, variance = (points[1:] + points[:-1]) / 2, np.diff(points) ** 2 / 12
        mass[0] += special.ndtr(scores[0])
        return Law(value - value @ mass, mass, variance)

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending values of the sum, and for each the normal score with the same upper tail."""
        deviation = math.sqrt(self.variances.sum())
        # Merging components of nearly equal scale bounds the cost, however many there are.
        scales = np.maximum(self.scales, 1e-4 * deviation)
        _, group = np.unique(np.round(16 * np.log2(scales)), return_inverse=True)
        variances = np.bincount(group, self.variances)
        scales = np.bincount(group, self.variances * scales) / variances
        shapes = variances / scales**2
        steps = np.sinh(np.arange(-6.0125, 9, 0.025)) / deviation
        tilts = np.where(steps > 0, steps / (1 + steps * scales.max()), steps)
        pull = np.outer(tilts, scales)
        stretch = pull / (1 - pull)
        points = stretch @ (shapes * scales)
        signed_root = np.sign(tilts) * np.sqrt(2 * (stretch - np.log1p(stretch)) @ shapes)
        wald = tilts * np.sqrt((1 + stretch) ** 2 @ variances)
        return points, np.maximum.accumulate(signed_root + np.log(wald / signed_root) / signed_root)
