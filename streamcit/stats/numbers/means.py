"""Means adjusted for Z, with the weights that the rates have, and their intervals.

A stratum with n1 rows of the level and n0 of the baseline has the weight w = n1·n0/(n1 + n0). Its
terms are D = w·(the difference of the two means) and B = w·(the baseline's mean). Values are scaled
as in scale.py.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.numbers.arms import Arms, load_arms
from streamcit.stats.numbers.scale import Scale
from streamcit.stats.rates.clustering import DIFFERENCE, RATIO, Clustering
from streamcit.stats.rates.estimates import Estimate
from streamcit.stats.rates.layout import Layout
from streamcit.stats.tables.strata import CellArrays, Strata

ROWS, WEIGHT, _D, _B = range(4)
# Each arm's variance of its term, and Satterthwaite's Σ variance²/(n − 1).
_OWN_VARIANCE, _BASE_VARIANCE, _FOR_DOF = 4, 5, 6
# An arm of one row has no variance of its own. The terms of such strata are compared with each
# other instead, so these count them and sum their products.
_SINGLES, _DD, _DB, _BB, _DW, _BW, _WW = range(7, 14)
# The sums of the cubes and fourth powers of the rows' weights in D. Their squares add up to w.
_SPREAD_3, _SPREAD_4 = 14, 15
_FIELDS = 16

_MOST_SKEWNESS = 0.25  # of an estimate. Past this, a 95% interval covers less than 94% of the time.
_FEWEST_EFFECTIVE_ROWS, _HEAVY_KURTOSIS = 20, 6


class MeanSums(NamedTuple):
    """By group of strata. An arm is a level of the layout or, last, the baseline."""

    compared: np.ndarray  # (groups, levels, fields)
    totals: np.ndarray  # (groups, arms): the sum of the values, with Z ignored
    histograms: np.ndarray  # (groups, arms, steps): the rows at each step of the values

    @staticmethod
    def of(
        strata: Strata,
        layout: Layout,
        scaled: np.ndarray,
        steps: np.ndarray,
        groups: np.ndarray,
        count: int,
    ) -> "MeanSums":
        """`scaled` and `steps` are by level of Y. A stratum in the group −1 is left out."""
        levels = len(layout.levels)
        sums = MeanSums(
            np.zeros((count, levels, _FIELDS)),
            np.zeros((count, levels + 1)),
            np.zeros((count, levels + 1, steps.max(initial=0) + 1), np.int64),
        )
        arms = Arms.scratch(min(layout.x_count, int(strata.sizes.max(initial=0))), 1)
        _add_strata(strata.arrays, groups, layout.places()[0], scaled[None], steps, arms, sums)
        return sums

    def plus(self, other: "MeanSums") -> "MeanSums":
        return MeanSums._make(map(np.add, self, other))


@numeric_kernel
def _add_strata(
    strata: CellArrays,
    groups: np.ndarray,
    arm_of: np.ndarray,
    scores: np.ndarray,
    steps: np.ndarray,
    arms: Arms,
    sums: MeanSums,
) -> None:
    levels = sums.compared.shape[1]
    for s in range(len(groups)):
        group = groups[s]
        if group < 0:
            continue
        for c in range(strata.starts[s], strata.starts[s + 1]):
            arm = arm_of[strata.x[c]]
            if arm >= 0:
                sums.totals[group, arm] += strata.n[c] * scores[0, strata.y[c]]
                sums.histograms[group, arm, steps[strata.y[c]]] += strata.n[c]
        count, base = load_arms(strata, s, scores, arms), -1
        for k in range(count):
            base = k if arm_of[arms.levels[k]] == levels else base
        for k in range(count if base >= 0 else 0):
            arm = arm_of[arms.levels[k]]
            if arm >= 0 and k != base:
                out = sums.compared[group, arm]
                _add_terms(arms.sums[k, 0], arms.sums[base, 0], arms.means[0], out)


@subroutine
def _add_terms(own: np.ndarray, base: np.ndarray, mean: float, out: np.ndarray) -> None:
    """`own` and `base` are the two arms' power sums about the stratum's `mean`."""
    n1, n0 = own[0], base[0]
    w = n1 * n0 / (n1 + n0)
    d, b = w * (own[1] / n1 - base[1] / n0), w * (mean + base[1] / n0)
    out[ROWS] += n1 + n0
    out[WEIGHT] += w
    out[_D] += d
    out[_B] += b
    out[_SPREAD_3] += w**3 * (1 / n1**2 - 1 / n0**2)
    out[_SPREAD_4] += w**4 * (1 / n1**3 + 1 / n0**3)
    if min(n1, n0) < 2:
        out[_SINGLES] += 1
        out[_DD], out[_DB], out[_BB] = out[_DD] + d * d, out[_DB] + d * b, out[_BB] + b * b
        out[_DW], out[_BW], out[_WW] = out[_DW] + d * w, out[_BW] + b * w, out[_WW] + w * w
        return
    first = w * w * max(own[2] - own[1] ** 2 / n1, 0.0) / (n1 * (n1 - 1))
    second = w * w * max(base[2] - base[1] ** 2 / n0, 0.0) / (n0 * (n0 - 1))
    out[_OWN_VARIANCE] += first
    out[_BASE_VARIANCE] += second
    out[_FOR_DOF] += first**2 / (n1 - 1) + second**2 / (n0 - 1)


class _Covariance(NamedTuple):
    """Of the sums of D and of B."""

    dd: np.ndarray
    db: np.ndarray
    bb: np.ndarray
    dof: np.ndarray

    def at(self, lift: np.ndarray) -> np.ndarray:
        """The variance of Σ D − lift·Σ B."""
        return np.maximum(self.dd - 2 * lift * self.db + lift**2 * self.bb, 0.0)


@dataclass(frozen=True)
class MeanComparisons:
    """Each level's mean against the baseline's, in arrays by group and level. NaN is undefined."""

    sums: np.ndarray  # MeanSums.compared
    scale: Scale
    clustering: Clustering | None = None  # It must be of the values over the scale's width.

    def __getitem__(self, field: int) -> np.ndarray:
        return self.sums[..., field]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self[WEIGHT] > 0))

    @np.errstate(all="ignore")
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """The adjusted means of the level and of the baseline."""
        base = self.scale.centre + self.scale.width * self[_B] / self[WEIGHT]
        return base + self.scale.width * self[_D] / self[WEIGHT], base

    @cached_property
    @np.errstate(all="ignore")
    def _covariance(self) -> _Covariance:
        d, b, singles = self[_D] / self[WEIGHT], self[_B] / self[WEIGHT], self[_SINGLES]
        # The estimates were fitted to these strata too, in proportion to their weight.
        stretch = 1 / (1 - self[_WW] / self[WEIGHT] ** 2)
        dd = stretch * np.maximum(self[_DD] - 2 * d * self[_DW] + d * d * self[_WW], 0.0)
        db = stretch * (self[_DB] - d * self[_BW] - b * self[_DW] + d * b * self[_WW])
        bb = stretch * np.maximum(self[_BB] - 2 * b * self[_BW] + b * b * self[_WW], 0.0)
        whole = dd + self[_OWN_VARIANCE] + self[_BASE_VARIANCE]
        dof = np.fmax(whole**2 / (self[_FOR_DOF] + dd**2 / np.maximum(singles - 1, 1)), 1.0)
        return _Covariance(whole, db - self[_BASE_VARIANCE], bb + self[_BASE_VARIANCE], dof)

    def _critical(self, statistic: int, by_rows: np.ndarray, alpha: float) -> np.ndarray:
        """How many of the standard errors for independent rows an interval spans on each side."""
        if self.clustering is None:
            return -special.stdtrit(self._covariance.dof, alpha / 2)
        return -special.ndtri(alpha / 2) * np.sqrt(
            self.clustering.widening(statistic, by_rows, alpha)
        )

    @np.errstate(all="ignore")
    def difference(self, alpha: float) -> Estimate:
        """With Welch's interval."""
        variance, factor = self._covariance.dd, self.scale.width / self[WEIGHT]
        margin = self._critical(DIFFERENCE, variance, alpha) * np.sqrt(variance)
        return Estimate(*(factor * (self[_D] + sign * margin) for sign in (0, -1, 1)))

    @np.errstate(all="ignore")
    def ratio(self, alpha: float) -> Estimate:
        """With Fieller's interval. A ratio is given only if the baseline's mean is clearly above 0.

        The interval holds the lifts at which D − lift·B is within its margin of 0.
        """
        c, d, b = self._covariance, self[_D], self.base_sum
        squared = self._critical(RATIO, c.at(d / b) * (b / self[WEIGHT]) ** 2, alpha) ** 2
        square, middle, constant = (
            b * b - squared * c.bb,
            d * b - squared * c.db,
            d * d - squared * c.dd,
        )
        root = np.sqrt(np.maximum(middle**2 - square * constant, 0.0))
        lifts = d / b, (middle - root) / square, (middle + root) / square
        return Estimate(*(np.where((b > 0) & (square > 0), 1 + each, np.nan) for each in lifts))

    @property
    def base_sum(self) -> np.ndarray:
        """Σ B, with the values measured from 0."""
        return self[_B] + self[WEIGHT] * self.scale.centre / self.scale.width

    @np.errstate(all="ignore")
    def departures(self, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """D − lift·B at the used groups' common lift, its variance, and that one's dof."""
        c, d, b = self._covariance, self[_D], self.base_sum
        lift = np.sum(d, axis=0, where=is_used) / np.sum(b, axis=0, where=is_used)
        if self.clustering is None:
            return d - lift * b, c.at(lift), c.dof
        effect = self.clustering.design_effect(RATIO, c.at(d / b) * (b / self[WEIGHT]) ** 2)
        return d - lift * b, c.at(lift) * effect, self.clustering.dof

    @np.errstate(all="ignore")
    def is_rough(self) -> np.ndarray:
        """Whether a few rows decide the difference, so that its interval may be too narrow.

        It goes by the shape of all rows, since a small arm may have missed the far values.
        """
        (skewness, kurtosis), spread = self.scale.shape, self[WEIGHT]
        is_skewed = np.abs(skewness * self[_SPREAD_3]) / spread**1.5 > _MOST_SKEWNESS
        effective_rows = spread**2 / (kurtosis * self[_SPREAD_4])
        return is_skewed | (effective_rows < _FEWEST_EFFECTIVE_ROWS) & (kurtosis > _HEAVY_KURTOSIS)
