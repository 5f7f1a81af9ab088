"""The test of an effect with one sign in all strata, when units are the independent samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.units.buckets import unsigned_sum_of_squares
from streamcit.stats.units.quadratic import Quadratic
from streamcit.stats.units.sums import (
    ALL,
    FEATURES,
    LARGE,
    SMALL,
    SMALL_ROWS,
    SMALL_UNITS,
    UnitSums,
)
from streamcit.stats.units.working_model import design_effects

_FEW_CELLS = 6  # Up to this many cells, a test of their sum of squares adds no power to their own.


@dataclass(frozen=True)
class PooledUnits:
    """The cells of the pooled table that can vary. The first five arrays are indexed by cell."""

    excess: np.ndarray  # the statistic T
    row_variance: np.ndarray  # the variance of T if all rows were independent
    unbiased: np.ndarray  # the unbiased variance of T, from the units' own sums
    modelled: np.ndarray  # the variance of T by the working model
    variance: np.ndarray  # the variance that the cell's test uses
    buckets: np.ndarray  # [bucket, cell]
    design_effect: float | None
    effective_units: float  # the number of equal units that would match these units' variation in X

    @staticmethod
    def of(sums: UnitSums) -> "PooledUnits":
        # Small strata were summed without dividing by their rows per unit, which would bias each
        # term. Dividing here, by one ratio for all of them, adds no bias.
        small = sums.tallies[SMALL_UNITS] / max(sums.tallies[SMALL_ROWS], 1)
        excess, buckets = (
            small * each[SMALL] + each[LARGE] for each in (sums.pooled, sums.buckets)
        )
        pair_squares, row_variance = (
            small**2 * each[SMALL] + each[LARGE] for each in (sums.pair_squares, sums.row_variance)
        )
        by_rows = row_variance[FEATURES, FEATURES]
        # A state's subtractions leave rounding errors, which must not count as variance.
        varies = by_rows > 1e-13 * row_variance[ALL, ALL]
        if not varies.any():
            none = np.empty(0)
            return PooledUnits(none, none, none, none, none, none, None, 0.0)
        squares = unsigned_sum_of_squares(buckets)
        ratios = squares / np.maximum(row_variance, 1e-300)
        fixed = ratios[ALL, ALL] + pair_squares[ALL, ALL] / row_variance[ALL, ALL]
        modelled = by_rows * design_effects(ratios[FEATURES, ALL], ratios[ALL, FEATURES], fixed)
        # Each pair is in the sums of both its units, and so was counted twice.
        own = np.maximum(squares - pair_squares, squares / 2)[FEATURES, FEATURES]
        # With G units, `own` includes 3T²/G, which would cap the score at half of sqrt(G). That
        # term is replaced by its mean under independence.
        units = max(sums.units, 4)
        excess = excess[FEATURES, FEATURES]
        own = np.maximum(own - 3 * excess**2 / units, own / 8) / (1 - 3 / units)
        variance = np.maximum(np.maximum(own, modelled), 1e-6 * by_rows)
        x_squares = (buckets[:, FEATURES, ALL] ** 2).sum(axis=1)
        effective_units: float = units
        if x_squares.any():
            effective_units = float(x_squares.sum() ** 2 / (x_squares**2).sum())
        return PooledUnits(
            excess=excess[varies],
            row_variance=by_rows[varies],
            unbiased=(squares - pair_squares)[FEATURES, FEATURES][varies],
            modelled=np.maximum(modelled[varies], 0),
            variance=variance[varies],
            buckets=buckets[:, FEATURES, FEATURES][:, varies],
            design_effect=float(own[varies].sum() / by_rows[varies].sum()),
            effective_units=effective_units,
        )

    def log_pvalue(self) -> float:
        """Test each cell by its own score and, if there are many, all by their sum of squares."""
        buckets = len(self.buckets)
        # Student's correction, because the variances are estimated from this many buckets.
        squares = buckets * np.log1p(self.excess**2 / self.variance / buckets)
        log_tail = float(special.log_ndtr(-math.sqrt(squares.max())))
        by_cell = log_bonferroni(log_tail, 2 * len(squares))  # Each cell has two tails.
        if len(squares) <= _FEW_CELLS:
            return by_cell
        return log_bonferroni(min(by_cell, self._sum_of_squares().log_pvalue()), 2)

    def _sum_of_squares(self) -> Quadratic:
        """Return Σ (T² − unbiased) / row_variance over the cells, with its null moments.

        This equals Σ A_gh over pairs of different units, where A_gh is the scalar product of their
        scaled sums. Under random signs its variance is 2·trace(A²), and its third moment
        8·trace(A³). Both follow from the cells' covariance matrix, after each unit's product with
        itself is removed.
        """
        value = float(np.sum((self.excess**2 - self.unbiased) / self.row_variance))
        centred = self.buckets - self.buckets.mean(axis=0)
        norms = np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        scaled = centred / norms * np.sqrt(np.maximum(self.unbiased, 0) / self.row_variance)
        covariance, own = scaled.T @ scaled, np.sum(scaled**2, axis=1)
        second = np.sum(covariance**2) - own @ own
        third = np.sum(covariance @ covariance * covariance) + 2 * np.sum(own**3)
        third -= 3 * own @ np.sum(scaled @ covariance * scaled, axis=1)
        modelled = self.modelled / self.row_variance
        variance = 2 * max(second, modelled @ modelled, 1e-12)
        skewness = 8 * max(third, np.sum(modelled**3)) / variance**1.5
        return Quadratic.cautious(value, variance, skewness, len(self.buckets))
