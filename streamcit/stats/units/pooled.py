"""The test of an effect with one sign in all strata, when units are the independent samples."""

import math
from dataclasses import dataclass

import numpy as np

from streamcit.stats.distributions.curves import log_gamma_survival
from streamcit.stats.independence.combining import simes
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.units.buckets import unsigned_sum_of_squares
from streamcit.stats.units.contrast import Contrast, count_contrasts
from streamcit.stats.units.quadratic import Quadratic, cautious_tail
from streamcit.stats.units.sums import (
    ALL,
    FEATURES,
    FREE_ROWS,
    LARGE,
    ROWS,
    SMALL,
    UnitSums,
)
from streamcit.stats.units.working_model import design_effects

# A joint test estimates the covariance of the cells, and needs many more units than dimensions.
_MOST_JOINT_CELLS, _CONTRASTS_PER_DIMENSION = 36, 2
# The shares of the test of all cells together, and of the most extreme cell.
_SHARES = {"all": 0.8, "one": 0.2}


@dataclass(frozen=True)
class PooledUnits:
    """The cells of the pooled table that can vary. The arrays' last axis is the cell."""

    contrast: Contrast
    scores: np.ndarray  # by bucket, the e of contrast.py
    row_variance: np.ndarray  # the variance of T if all rows were independent
    unbiased: np.ndarray  # the unbiased variance of T, from the units' own sums
    buckets: np.ndarray
    effective_units: float  # the number of equal units that would match these units' variation in X

    @staticmethod
    def of(sums: UnitSums) -> "PooledUnits":
        # Small strata were summed without dividing by their rows per unit, which would bias each
        # term. Dividing here, by one ratio for all of them, adds no bias.
        small = 1 / sums.small_rows_per_unit
        excess, buckets, scores = (
            small * each[SMALL] + each[LARGE] for each in (sums.pooled, sums.buckets, sums.scores)
        )
        pair_squares, row_variance = (
            small**2 * each[SMALL] + each[LARGE] for each in (sums.pair_squares, sums.row_variance)
        )
        by_rows = row_variance[FEATURES, FEATURES]
        # A state's subtractions leave rounding errors, which must not count as variance.
        varies = by_rows > 1e-13 * row_variance[ALL, ALL]
        squares, row_variance = unsigned_sum_of_squares(buckets), np.maximum(row_variance, 1e-300)
        ratios = squares / row_variance
        fixed = ratios[ALL, ALL] + pair_squares[ALL, ALL] / row_variance[ALL, ALL]
        modelled = by_rows * design_effects(ratios[FEATURES, ALL], ratios[ALL, FEATURES], fixed)
        scores = scores[:, FEATURES, FEATURES][:, varies]
        contrast = Contrast.of_buckets(
            excess[FEATURES, FEATURES][varies],
            scores,
            np.maximum(modelled, 1e-6 * by_rows)[varies],
            count_contrasts(sums.shares[:, ROWS], sums.shares[:, FREE_ROWS]),
        )
        x_squares = (buckets[:, FEATURES, ALL] ** 2).sum(axis=1)
        effective_units = sums.units
        if x_squares.any():
            effective_units = float(x_squares.sum() ** 2 / (x_squares**2).sum())
        return PooledUnits(
            contrast,
            scores,
            by_rows[varies],
            (squares - pair_squares)[FEATURES, FEATURES][varies],
            buckets[:, FEATURES, FEATURES][:, varies],
            effective_units,
        )

    @property
    def cells(self) -> int:
        return len(self.row_variance)

    @property
    def design_effect(self) -> float | None:
        """The units' own variance, without the effect, over the variance for independent rows."""
        if not self.cells or (contrasts := float(self.contrast.contrasts)) <= 1:
            return None
        own = np.maximum(self.contrast.own - self.contrast.excess**2 / contrasts, 0.0)
        return float(own.sum() * contrasts / (contrasts - 1) / self.row_variance.sum())

    def log_pvalue(self, side: int = 0) -> float:
        """Test the most extreme cell and, if there are several and no `side`, all together."""
        one = float(log_bonferroni(self.contrast.log_pvalue(side).min(), self.cells))
        if self.cells == 1 or side:
            return one
        if self.cells > _MOST_JOINT_CELLS:
            return log_bonferroni(min(one, self._sum_of_squares().log_pvalue()), 2)
        if (joint := self._joint_log_pvalue()) is None:
            return one
        return simes({"all": joint, "one": one}, _SHARES)

    def _joint_log_pvalue(self) -> float | None:
        """The joint form of the test in contrast.py, or None if there are too few units.

        The statistic is Pearson's, over the cells' mean design effect (Rao and Scott's correction).
        For equal arms this is the analysis of variance of the units. It is a weighted sum of
        chi-squared variables, and is matched to a single one by three moments. With h degrees of
        freedom, that one over K has the distribution Beta(h/2, (K − h)/2).
        """
        contrast, contrasts = self.contrast, float(self.contrast.contrasts)
        scaled = (self.scores - self.scores.mean(axis=0)) / np.sqrt(self.row_variance)
        first, second, third = _traces(scaled)
        if min(first, second) <= 0:
            return None
        # The sums of the weights' squares and cubes, if the weights add up to 1.
        values = np.linalg.eigvalsh(scaled.T @ scaled)
        rank = np.count_nonzero(values > 1e-6 * values[-1])
        second = min(max(second / first, 1 / rank), 1)
        third = min(max(third / first**1.5, second**2), second**1.5)
        if _CONTRASTS_PER_DIMENSION * (dimensions := second**3 / third**2) > contrasts:
            return None
        effect = max(np.sum(each / self.row_variance) for each in (contrast.own, contrast.modelled))
        ratio = np.sum(contrast.excess**2 / self.row_variance) / effect
        statistic = max(dimensions + (ratio - 1) * second / third, 0.0)
        size = float(np.fmax(contrasts, 3 * contrasts / contrast.kurtosis - 2).min())
        dof = 1 / (1 / (size - dimensions) + 1 / len(scaled))
        statistic *= (size - dimensions) / max(size - statistic, 1e-9)
        log_pvalue = log_gamma_survival(
            dimensions / 2, (dof - 1 + dimensions / 2) * math.log1p(statistic / dof) / 2
        )
        return max(cautious_tail(log_pvalue), float(contrast.log_least_pvalue))

    def _sum_of_squares(self) -> Quadratic:
        """Return Σ (T² − unbiased) / row_variance over the cells, with its null moments.

        This equals Σ A_gh over pairs of different units, where A_gh is the scalar product of their
        scaled sums. Under random signs its variance is 2·trace(A²), and its third moment
        8·trace(A³). Both follow from the cells' covariance matrix, after each unit's product with
        itself is removed.
        """
        value = float(np.sum((self.contrast.excess**2 - self.unbiased) / self.row_variance))
        centred = self.buckets - self.buckets.mean(axis=0)
        norms = np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        scaled = centred / norms * np.sqrt(np.maximum(self.unbiased, 0) / self.row_variance)
        _, second, third = _traces(scaled)
        modelled = self.contrast.modelled / self.row_variance
        variance = 2 * max(second, modelled @ modelled, 1e-12)
        skewness = 8 * max(third, np.sum(modelled**3)) / variance**1.5
        return Quadratic.cautious(value, variance, skewness, len(self.buckets))


def _traces(scaled: np.ndarray) -> tuple[float, float, float]:
    """Estimate trace(C)², trace(C²) and trace(C³), where C is the covariance of the cells' sums.

    `scaled` has a row for each bucket. Products of a bucket with itself would add bias, so they are
    removed.
    """
    covariance, own = scaled.T @ scaled, np.sum(scaled**2, axis=1)
    third = np.sum(covariance @ covariance * covariance) + 2 * np.sum(own**3)
    third -= 3 * own @ np.sum(scaled @ covariance * scaled, axis=1)
    return own.sum() ** 2 - own @ own, np.sum(covariance**2) - own @ own, third
