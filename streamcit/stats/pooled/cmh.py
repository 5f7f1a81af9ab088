"""Tests on the pooled table, which holds observed minus expected counts summed over strata.

The generalised Cochran-Mantel-Haenszel (CMH) statistic is chi-squared only if the pooled counts are
large. The calibrations here also hold for small counts. "The pooled part" in docs/method.md
describes them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.distributions.coin_tails import BernoulliSums
from streamcit.stats.distributions.curves import log_gamma_survival
from streamcit.stats.independence.design import Design, Workers
from streamcit.stats.independence.evidence import (
    Evidence,
    PartResult,
    chi_squared,
    normal_score,
    untestable,
)
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.pooled.levels import LevelSums
from streamcit.stats.pooled.single_cells import SingleCells
from streamcit.stats.pooled.sums import (
    EXCESS,
    MEAN_ABOVE_LEAST,
    RANGE,
    THIRD,
    PooledSums,
    draw_pooled,
)

# A cell or eigenvector with less variance is "thin": too discrete for a chi-squared distribution.
_THIN = 5.0
_DRAWN_CELLS_AT_ONCE = 2_000_000
# The share of alpha for the joint test of ungrouped cells. As alpha falls, a test with many degrees
# of freedom loses power faster than a test of one cell, so it gets the larger share.
_SHARE_OF_SINGLES = 2 / 3
_CHEAP_DRAWING, _LONGEST_DRAWING = 1e8, 3e9  # in rows times draws


class Excess(NamedTuple):
    """Observed minus expected counts. Everything else in a pooled table depends only on margins."""

    grouped: np.ndarray  # for the cells of PooledSums
    single: np.ndarray | None  # for the ungrouped cells of LevelSums, if there are any


PooledTest = Callable[[Excess], Evidence]


@dataclass(frozen=True)
class PooledTable:
    sums: PooledSums
    levels: LevelSums | None = None  # the commonest levels' cells, if `sums` groups levels

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self.sums.covariance

    @cached_property
    def _variance(self) -> np.ndarray:
        # A state's subtractions leave rounding errors. A cell that cannot vary must still get a
        # variance of exactly 0.
        return np.maximum(np.diag(self._covariance), 0) * (self._cells(RANGE) > 0.5)

    def _cells(self, field: int) -> np.ndarray:
        return self.sums.cells[field].ravel()

    @cached_property
    def _whitener(self) -> np.ndarray:
        """The matrix that maps the excess to uncorrelated scores of variance 1.

        The covariance is first scaled to a correlation matrix, so that rare cells keep their
        precision.
        """
        variance = self._variance.reshape(self.sums.cells.shape[1:])
        free = variance > 0
        # The margins determine one row and one column. The largest are dropped, since they have the
        # largest rounding errors.
        free[np.argmax(variance.sum(axis=1))] = False
        free[:, np.argmax(variance.sum(axis=0))] = False
        kept = np.flatnonzero(free)
        scale = 1 / np.sqrt(self._variance[kept])
        values, vectors = np.linalg.eigh(
            self._covariance[np.ix_(kept, kept)] * np.outer(scale, scale)
        )
        real = values > 1e-10
        whitener = np.zeros((variance.size, int(real.sum())))
        whitener[kept] = scale[:, None] * vectors[:, real] / np.sqrt(values[real])
        return whitener

    @property
    def dof(self) -> int:
        return self._whitener.shape[1]

    @property
    def excess(self) -> Excess:
        single = self.levels.cells[..., EXCESS].ravel() if self.levels else None
        return Excess(self._cells(EXCESS), single)

    def statistic(self, excess: np.ndarray) -> np.ndarray:
        """Return the generalised Cochran-Mantel-Haenszel statistic."""
        return np.sum((excess @ self._whitener) ** 2, axis=-1)

    @property
    def is_thin(self) -> bool:
        return bool(((self._variance > 0) & (self._variance < _THIN)).any())

    def judge(self, calibration: str, design: Design, workers: Workers) -> PooledTest:
        """Return a function that gives the p-value of any excess, under this calibration."""
        if calibration == "permutation":
            return partial(self._drawn, self._null_statistics(design, workers), design)
        if calibration == "bound":
            return self._bound
        return partial(self._analytic, design.alpha)

    def _bound(self, excess: Excess) -> Evidence:
        """Apply Markov's inequality. The statistic's null mean is exactly `dof`."""
        return Evidence(
            -math.log(max(float(self.statistic(excess.grouped)) / self.dof, 1)), -math.inf
        )

    def _null_statistics(self, design: Design, workers: Workers) -> np.ndarray:
        """Draw data sets with every stratum's margins, and return their sorted statistics."""
        at_once = max(_DRAWN_CELLS_AT_ONCE // len(self._variance), 1)
        jobs = (
            partial(draw_pooled, design, first, min(at_once, design.draws - first))
            for first in range(0, design.draws, at_once)
        )
        runs = [self.statistic(workers.sum_over_strata(job) + self.excess.grouped) for job in jobs]
        return np.sort(np.concatenate(runs))

    def _drawn(self, null: np.ndarray, design: Design, excess: Excess) -> Evidence:
        """Return the Monte Carlo p-value, given the sorted statistics of the random data sets."""

        def reaching(point: float) -> int:
            return len(null) - int(null.searchsorted(point * (1 - 1e-8) - 1e-12))

        count, ties = reaching(float(self.statistic(excess.grouped))), reaching(null[-1])
        drawn, least = (math.log((1 + k) / (1 + len(null))) for k in (count, ties))
        # No draw was as extreme, and the analytic p-value can go lower than the draws resolve.
        if not count and design.calibration == "auto":
            drawn = min(drawn, self._analytic(design.alpha, excess).log_pvalue)
        # The largest draw was repeated, so it is probably the largest possible value, unless a rare
        # cell can give a larger one.
        if ties > 1:
            least = min(least, self._analytic(design.alpha, excess).log_least_pvalue)
        return Evidence(drawn, least)

    def _analytic(self, alpha: float, excess: Excess) -> Evidence:
        """Combine a joint test of the directions that are not thin with tests of single cells."""
        cells, directions = self._counts(excess.grouped), self._filled_directions
        joint = None
        if directions is not None:
            joint = _joint_log_pvalue(cells, directions)
        share = 0.5  # the joint test's share of alpha
        if self.levels is None or excess.single is None:
            chosen = _distinct_cells(cells, self.sums.cells.shape[1:])
            chosen &= (self._variance < _THIN) | (directions is None)
        else:
            singles = SingleCells.of(self.levels, excess.single)
            cells = singles.counts
            chosen = _distinct_cells(cells, self.levels.cells.shape[:2])
            if singles.dimensions > (1 if directions is None else directions.shape[1]):
                joint, share = singles.log_pvalue(), _SHARE_OF_SINGLES
        by_cell = cells.take(chosen).most_extreme(alpha)
        if joint is None:
            return by_cell
        if by_cell.log_least_pvalue > math.log(alpha):
            return Evidence(joint, -math.inf)
        joint = log_bonferroni(joint, 1 / share)
        return Evidence(min(joint, log_bonferroni(by_cell.log_pvalue, 1 / (1 - share))), -math.inf)

    def _counts(self, excess: np.ndarray) -> BernoulliSums:
        trials, mean, third = (self._cells(field) for field in (RANGE, MEAN_ABOVE_LEAST, THIRD))
        return BernoulliSums(excess, trials, mean, self._variance, third)

    @cached_property
    def _filled_directions(self) -> np.ndarray | None:
        """A whitening matrix for the eigenvectors that are not thin, or None if under two are."""
        if self.dof < 2 or self._variance.max() < _THIN / 4:
            return None
        values, vectors = np.linalg.eigh(self._covariance)
        full = values >= max(_THIN, 1e-13 * values[-1])
        return vectors[:, full] / np.sqrt(values[full]) if full.sum() > 1 else None


def _joint_log_pvalue(cells: BernoulliSums, directions: np.ndarray) -> float:
    """Return the log p-value of the chi-squared statistic of these directions."""
    statistic = np.sum((cells.excess @ directions) ** 2)
    cells = cells.take(cells.variance >= _THIN / 4)
    # Skewed cells give a sum of squares a heavier tail than chi-squared, but not the deviance. So
    # the statistic is scaled down to the deviance, and then by Williams's correction of its
    # mean.
    pearson = np.sum(cells.excess**2 / cells.variance)
    statistic *= min(1.0, (cells.deviances.sum() + 1e-9) / (pearson + 1e-9))
    statistic /= 1 + np.mean(1 / (6 * cells.variance))
    return log_gamma_survival(directions.shape[1] / 2, statistic / 2)


def _distinct_cells(cells: BernoulliSums, shape: tuple[int, ...]) -> np.ndarray:
    """Flag the cells to test: those that can vary, without duplicates.

    If only two rows vary, the second's excess is the negative of the first's. The same holds for
    columns.
    """
    varying = (cells.variance > 0).reshape(shape)
    for lines in (varying, varying.T):
        present = np.flatnonzero(lines.any(axis=1))
        if len(present) == 2:
            lines[present[1]] = False
    return varying.ravel()


def pooled_calibration(table: PooledTable, draw_cost: int, design: Design) -> str:
    """Choose the calibration of the pooled part, given what random draws would cost."""
    work, is_cmh = float(draw_cost) * design.draws, _reports_cmh(design)
    if design.calibration == "auto":
        if is_cmh and table.is_thin and work <= _CHEAP_DRAWING:
            return "permutation"
        return "moments"
    # Pooled draws are made for each stratum, not each class. With this many rows they would take
    # hours.
    if design.calibration == "permutation" and not is_cmh and work > _LONGEST_DRAWING:
        return "moments"
    return design.calibration


def pooled_part(table: PooledTable, draw_cost: int, design: Design, workers: Workers) -> PartResult:
    """Run the pooled part of a test."""
    # If every level of X, or of Y, has only one row, any pattern would be an artefact of the
    # grouping.
    if not table.dof or not design.repeated_rows:
        return untestable(0.0, design.calibration)
    name = pooled_calibration(table, draw_cost, design)
    statistic = float(table.statistic(table.excess.grouped))
    textbook = chi_squared(statistic, table.dof)
    if name == "asymptotic":
        return textbook
    if design.calibration == "auto" and name == "permutation":
        # The analytic p-value tends to be too large, and the asymptotic one too small. If even so
        # the result is far from alpha, draws are not needed.
        cautious = table.judge("moments", design, workers)(table.excess).log_pvalue
        is_small = cautious < math.log(design.finest_alpha / 50)
        if is_small or min(cautious, textbook.evidence.log_pvalue) > math.log(10 * design.alpha):
            name = "moments"
    evidence = table.judge(name, design, workers)(table.excess)
    if not _reports_cmh(design):
        return normal_score(evidence, name)

    def threshold(alpha: float) -> float:
        if name == "bound":
            return table.dof / alpha
        # Scale the chi-squared threshold by the ratio of the statistic to the chi-squared value
        # with the same p-value.
        chance = math.exp(evidence.log_pvalue)
        equivalent = float(special.chdtri(table.dof, chance)) if 1e-300 < chance < 0.5 else 0.0
        return textbook.threshold(alpha) * (statistic / equivalent if equivalent else 1.0)

    return replace(textbook, evidence=evidence, threshold=threshold, calibration=name)


def _reports_cmh(design: Design) -> bool:
    return bool(design.record.pooling and design.record.pooling.reports_cmh)
