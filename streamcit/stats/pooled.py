"""Tests on the pooled table: the generalised CMH statistic, and its valid calibrations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.design import Design, Workers
from streamcit.stats.null.curves import log_gamma_survival
from streamcit.stats.pooled_sums import ABOVE_LEAST, EXCESS, RANGE, THIRD, PooledSums, draw_pooled

# Directions with less variance than this are too lumpy for a chi-squared law.
_THIN = 5.0
_DRAWN_CELLS_AT_ONCE = 2_000_000


class Evidence(NamedTuple):
    log_pvalue: float
    log_least_pvalue: float  # that any outcome of these margins could give


NO_EVIDENCE = Evidence(0.0, 0.0)
Judge = Callable[[np.ndarray], Evidence]  # of an excess


@dataclass(frozen=True)
class PooledTable:
    sums: PooledSums

    @cached_property
    def _covariance(self) -> np.ndarray:
        return self.sums.covariance

    @cached_property
    def _variance(self) -> np.ndarray:
        # Rounding, left by a state's subtractions, must not pass for room to move.
        return np.maximum(np.diag(self._covariance), 0) * (self._cells(RANGE) > 0.5)

    def _cells(self, field: int) -> np.ndarray:
        return self.sums.cells[field].ravel()

    @cached_property
    def _whitener(self) -> np.ndarray:
        """Maps the excess to uncorrelated unit scores. Scaling first keeps rare cells' digits."""
        variance = self._variance.reshape(self.sums.cells.shape[1:])
        free = variance > 0
        # The margins fix one row and one column; the largest ones hold the most rounding.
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
    def excess(self) -> np.ndarray:
        """Observed less expected counts. All else in the table depends on the margins alone."""
        return self._cells(EXCESS)

    def statistic(self, excess: np.ndarray) -> np.ndarray:
        """The generalised Cochran-Mantel-Haenszel statistic."""
        return np.sum((excess @ self._whitener) ** 2, axis=-1)

    @property
    def is_thin(self) -> bool:
        return bool(((self._variance > 0) & (self._variance < _THIN)).any())

    def judge(self, calibration: str, design: Design, workers: Workers) -> Judge:
        if calibration == "permutation":
            return partial(self._drawn, self._null_statistics(design, workers), design)
        if calibration == "bound":
            return self._bound
        return partial(self._analytic, design.alpha)

    def _bound(self, excess: np.ndarray) -> Evidence:
        """Markov's inequality: the statistic's null mean is exactly its degrees of freedom."""
        return Evidence(-math.log(max(float(self.statistic(excess)) / self.dof, 1)), -math.inf)

    def _null_statistics(self, design: Design, workers: Workers) -> np.ndarray:
        """Of tables drawn with every stratum's margins, in rising order."""
        at_once = max(_DRAWN_CELLS_AT_ONCE // len(self.excess), 1)
        jobs = (
            partial(draw_pooled, design, first, min(at_once, design.draws - first))
            for first in range(0, design.draws, at_once)
        )
        runs = [self.statistic(workers.sum_over_strata(job) + self.excess) for job in jobs]
        return np.sort(np.concatenate(runs))

    def _drawn(self, null: np.ndarray, design: Design, excess: np.ndarray) -> Evidence:
        def reaching(point: float) -> int:
            return len(null) - int(null.searchsorted(point * (1 - 1e-8) - 1e-12))

        count, ties = reaching(float(self.statistic(excess))), reaching(null[-1])
        drawn, least = (math.log((1 + k) / (1 + len(null))) for k in (count, ties))
        if not count and design.calibration == "auto":  # It resolves what the draws cannot.
            drawn = min(drawn, self._analytic(design.alpha, excess).log_pvalue)
        if ties > 1:  # The top of the law was reached, unless a rare cell can go higher.
            least = min(least, self._analytic(design.alpha, excess).log_least_pvalue)
        return Evidence(drawn, least)

    def _analytic(self, alpha: float, excess: np.ndarray) -> Evidence:
        """Test the well-filled directions together, and each thin cell by its own tail."""
        if self._filled_directions is None:
            return self._apart(excess, alpha)
        together, apart = (
            self._together(excess, self._filled_directions),
            self._apart(excess, alpha),
        )
        if apart.log_least_pvalue > math.log(alpha):
            return Evidence(together, -math.inf)
        return Evidence(min(min(together, apart.log_pvalue) + math.log(2), 0), -math.inf)

    @cached_property
    def _filled_directions(self) -> np.ndarray | None:
        """Like the whitener, for the directions with enough variance, if there are several."""
        if self.dof < 2 or self._variance.max() < _THIN / 4:
            return None
        values, vectors = np.linalg.eigh(self._covariance)
        full = values >= max(_THIN, 1e-13 * values[-1])
        return vectors[:, full] / np.sqrt(values[full]) if full.sum() > 1 else None

    def _together(self, excess: np.ndarray, directions: np.ndarray) -> float:
        statistic = np.sum((excess @ directions) ** 2)
        filled = self._variance >= _THIN / 4
        excess, third, variance = excess[filled], self._cells(THIRD)[filled], self._variance[filled]
        # Skewed cells give Pearson's form a heavy tail. The deviance has none, so shrink to it,
        # and then by Williams's correction to its mean.
        deviance = 2 * _saddle_point(np.abs(excess), variance, np.sign(excess) * third)[0].sum()
        statistic *= min(1.0, (deviance + 1e-9) / (np.sum(excess**2 / variance) + 1e-9))
        statistic /= 1 + np.mean(1 / (6 * variance))
        return log_gamma_survival(directions.shape[1] / 2, statistic / 2)

    @cached_property
    def _lone_cells(self) -> np.ndarray:
        tested = (self._variance > 0).reshape(self.sums.cells.shape[1:])
        for lines in (tested, tested.T):
            present = np.flatnonzero(lines.any(axis=1))
            if len(present) == 2:  # The second line mirrors the first.
                lines[present[1]] = False
        is_left_out = (self._variance < _THIN) | (self._filled_directions is None)
        return np.flatnonzero(tested.ravel() & is_left_out)

    def _apart(self, excess: np.ndarray, alpha: float) -> Evidence:
        chosen = self._lone_cells
        if not len(chosen):
            return NO_EVIDENCE
        third, mean, trials = (self._cells(field)[chosen] for field in (THIRD, ABOVE_LEAST, RANGE))
        count, trials = np.round(mean + excess[chosen]), np.round(trials)
        # Both tails of each cell, as observed and at their most extreme.
        tails = log_upper_tail(
            np.concatenate([count, trials - count, trials, trials]),
            np.concatenate([trials] * 4),
            np.concatenate([mean, trials - mean] * 2),
            np.concatenate([self._variance[chosen]] * 4),
            np.concatenate([third, -third] * 2),
        )
        observed, least = tails.reshape(2, -1)
        # Tarone's rule: a tail that cannot reach alpha takes no share of it.
        able = least <= max(math.log(alpha), least.min())
        penalty = math.log(able.sum())
        return Evidence(min(observed[able].min() + penalty, 0), min(least.min() + penalty, 0))


def log_upper_tail(
    count: np.ndarray, trials: np.ndarray, mean: np.ndarray, variance: np.ndarray, third: np.ndarray
) -> np.ndarray:
    """An upper estimate of log P(K ≥ count), for a sum K of independent unequal coin flips.

    Every hypergeometric count is such a sum. Hoeffding (1956) bounds its tail by the binomial's,
    which is tight for rare events. With more variance the saddle point is closer.
    """
    chance = np.clip(mean / trials, 1e-300, 1.0)
    inside = np.clip(count, 1, trials)
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = np.log(special.betainc(inside, trials - inside + 1, chance))
        chernoff = -special.rel_entr(inside, mean) - special.rel_entr(
            trials - inside, trials - mean
        )
    tail = np.where(np.isfinite(tail), tail, chernoff)
    markov = np.log(np.clip(mean / inside, 1e-300, 1))
    tail = np.where(count >= mean + 1 - 1e-9, tail, np.where(count > 0, markov, 0.0))

    # Half a step for continuity, and a little more, since a heavier tail has lower shoulders.
    gap = count - mean - 0.5 - 0.25 / np.sqrt(np.maximum(variance, 1))
    near = gap < 0.05 * np.sqrt(variance)
    rate, tilt, curvature = _saddle_point(np.where(near, 1.0, gap), variance, third)
    root = np.sqrt(2 * rate)
    with np.errstate(divide="ignore", invalid="ignore"):
        score = root + np.log(2 * np.sinh(tilt / 2) * np.sqrt(curvature) / root) / root
    score = np.where(near, gap / np.sqrt(variance), score)
    return np.where(variance >= 1, np.fmin(tail, special.log_ndtr(-score)), tail)


def _saddle_point(
    gap: np.ndarray, variance: np.ndarray, third: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rate, tilt and curvature at `gap` above the mean of a difference of two Poissons.

    Of all sums of coin flips with this variance and third moment, it has the largest fourth.
    """
    up = np.clip((variance + third) / 2, 0.005 * variance, variance)
    down = variance - up
    growth = 2 * gap / (variance - gap + np.sqrt((variance - gap) ** 2 + 4 * up * gap))
    tilt = np.log1p(growth)
    rate = tilt * gap - up * (growth - tilt) - down * (tilt - growth / (1 + growth))
    return np.maximum(rate, 0), tilt, up * (1 + growth) + down / (1 + growth)
