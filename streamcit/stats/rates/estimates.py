"""Mantel and Haenszel's difference, ratio and odds ratio, with their intervals.

Each interval is computed as if for a single 2×2 table with the adjusted rates. That table's size is
chosen so that it gives the estimate's true variance. Exact binomial limits then keep the interval
valid for rare outcomes and zero counts. An undefined value is NaN, and an open end is infinite.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import DIFFERENCE, ODDS, RATIO, Clustering

_EXACT_UP_TO = 40  # Up to this many events, binomial limits are Clopper and Pearson's.
_NORMAL_FROM = 1e6  # From this many events, they use the normal approximation.
# The odds ratio gets the textbook interval from this many events times the fourth power of the
# normal quantile. That makes 103 events at 95%.
_TEXTBOOK_FROM = 7


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Comparisons:
    """The comparisons of levels with the baseline. Every result is an array by group and pair."""

    sums: np.ndarray  # RateSums.rates
    clustering: Clustering | None = None

    def __getitem__(self, field: int) -> np.ndarray:
        return self.sums[..., field]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self[fields.WEIGHT] > 0)) if self.sums.size else 0

    @np.errstate(all="ignore")
    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the adjusted rates of the level and of the baseline."""
        weight = self[fields.WEIGHT]
        rate, base = self[fields.HITS] / weight, self[fields.BASE_HITS] / weight
        return np.minimum(rate, 1.0), np.minimum(base, 1.0)

    @np.errstate(all="ignore")
    def difference(self, alpha: float) -> Estimate:
        rate, base = self.rates()
        found = _newcombe(*self._rate_limits(DIFFERENCE, 1.0, 1.0, rate - base, alpha))
        return self._agreeing(found, alpha)

    @np.errstate(all="ignore")
    def ratio(self, alpha: float) -> Estimate:
        rate, base = self.rates()
        own, other = self._rate_limits(RATIO, base, rate, 0.0, alpha)
        limits = _lower_ratio_limit(own, other), 1 / _lower_ratio_limit(other, own)
        return self._agreeing_ratio(Estimate(rate / base, *limits), alpha)

    @np.errstate(all="ignore")
    def odds_ratio(self, alpha: float) -> Estimate:
        pro, contra, weight = self[fields.CONCORDANT], self[fields.DISCORDANT], self[fields.WEIGHT]
        pro_diagonal = self[fields.CONCORDANT_DIAGONAL]
        contra_diagonal = self[fields.DISCORDANT_DIAGONAL]
        # How much one event changes each sum. These steps give Sato's variance.
        pro_step = (contra - contra_diagonal + self[fields.DISCORDANT_PER_ROW]) / contra
        contra_step = (pro - pro_diagonal + self[fields.CONCORDANT_PER_ROW]) / pro
        pro_step = np.where(contra > 0, pro_step, pro_diagonal / pro)
        contra_step = np.where(pro > 0, contra_step, contra_diagonal / contra)
        # Three estimates of the variance of contra·CONCORDANT − pro·DISCORDANT, whose error is
        # pro·contra times that of the log odds ratio.
        sato = pro * contra * (pro_step * contra + contra_step * pro)
        textbook = (  # the Robins-Breslow-Greenland variance
            contra**2 * pro_diagonal
            + pro**2 * contra_diagonal
            + pro * contra * (pro - pro_diagonal + contra - contra_diagonal)
        ) / 2
        robust = (
            contra**2 * self[fields.VAR_CONCORDANT]
            - 2 * pro * contra * self[fields.COV_CONCORDANT_DISCORDANT]
            + pro**2 * self[fields.VAR_DISCORDANT]
        )
        variance = np.maximum(textbook, robust)
        for_units = self._for_units(ODDS, variance / weight**2, alpha)
        factor = np.fmax(robust / sato, 1.0) * for_units
        events = pro / (pro_step * factor), contra / (contra_step * factor)
        least = _lower_binomial_limit(*events, alpha)
        most = _lower_binomial_limit(*events[::-1], alpha)
        low, high = (pro_step / contra_step * odds for odds in (least / (1 - least), 1 / most - 1))
        z, value = _quantile(alpha), pro / contra
        margin = np.exp(z * np.sqrt(variance * for_units) / (pro * contra))
        is_large = np.minimum(*events) >= _TEXTBOOK_FROM * max(z, 2.0) ** 4
        limits = np.where(is_large, value / margin, low), np.where(is_large, value * margin, high)
        return self._agreeing_ratio(Estimate(value, *limits), alpha)

    def _agreeing(self, found: Estimate, alpha: float) -> Estimate:
        """Make an interval leave out 0 exactly when the test on units rejects.

        Where they differ, the limit on the side of 0 becomes the test-based one: the estimate is
        taken to lie as many standard errors from 0 as the test's score says.
        """
        if self.clustering is None:
            return found
        (value, low, high), score, z = found, self.clustering.tested_score, _quantile(alpha)
        is_up = value > 0
        near, far = np.where(is_up, (low, high), (high, low))
        differs = ((score >= z) != (near * value > 0)) & ~np.isnan(score) & (value != 0)
        # A rate of 0 gives an infinite log ratio. Then the old limit serves as the scale.
        scale = np.where(np.isfinite(value), value, np.copysign(near, value))
        near = np.where(differs, scale * np.maximum(1 - z / score, -1.0), near)
        return Estimate(value, *np.where(is_up, (near, far), (far, near)))

    def _agreeing_ratio(self, found: Estimate, alpha: float) -> Estimate:
        if self.clustering is None:
            return found
        _, low, high = self._agreeing(Estimate(*np.log(found)), alpha)
        return Estimate(found.value, np.exp(low), np.exp(high))

    def _rate_limits(
        self,
        statistic: int,
        own: np.ndarray | float,
        other: np.ndarray | float,
        offset: np.ndarray | float,
        alpha: float,
    ) -> tuple[Estimate, Estimate]:
        """Return binomial limits for the level's rate and for the baseline's.

        Their sample sizes are chosen so that own·HITS − other·BASE_HITS − offset·WEIGHT has its
        true variance.
        """
        (rate, base), weight = self.rates(), self[fields.WEIGHT]
        spread, base_spread = self[fields.SPREAD], self[fields.BASE_SPREAD]
        variance = self._variance(own, other, offset)
        table = own**2 * spread * rate * (1 - rate) + other**2 * base_spread * base * (1 - base)
        # Add the variance of a few pseudo-events. Otherwise matched rows that happen never to
        # differ would give an interval of no width.
        steps = (own * spread / weight) ** 2 + (other * base_spread / weight) ** 2
        pseudo_variance = _quantile(alpha) ** 2 / 2 * steps
        factor = np.where(
            pseudo_variance > 0, (variance + pseudo_variance) / (table + pseudo_variance), 1.0
        )
        factor *= self._for_units(statistic, variance, alpha)
        rows, base_rows = (weight**2 / (each * factor) for each in (spread, base_spread))
        return _binomial(rate, rows, alpha), _binomial(base, base_rows, alpha)

    def _variance(
        self, own: np.ndarray | float, other: np.ndarray | float, offset: np.ndarray | float
    ) -> np.ndarray:
        """The variance of own·HITS − other·BASE_HITS − offset·WEIGHT, for independent rows."""
        robust = (
            own**2 * self[fields.VAR_HITS]
            + other**2 * self[fields.VAR_BASE]
            + offset**2 * self[fields.VAR_WEIGHT]
            - 2 * own * other * self[fields.COV_HITS_BASE]
            - 2 * own * offset * self[fields.COV_HITS_WEIGHT]
            + 2 * other * offset * self[fields.COV_BASE_WEIGHT]
        )
        within = own**2 * self[fields.BINOMIAL] + other**2 * self[fields.BASE_BINOMIAL]
        return np.maximum(robust, within)

    @np.errstate(all="ignore")
    def ratio_design_effect(self) -> np.ndarray:
        """The factor by which units raise the variance of the ratio, or 1 without units."""
        rate, base = self.rates()
        if self.clustering is None:
            return np.ones_like(rate)
        return self.clustering.design_effect(RATIO, self._variance(base, rate, 0.0))

    @np.errstate(all="ignore")
    def raw_difference_limit(self, tables: np.ndarray, alpha: float) -> np.ndarray:
        """The confidence limit on the side of 0 of each difference with Z ignored.

        `tables` is RateSums.raw_tables. Units are taken to widen it as they do the adjusted one.
        """
        rate, base = self.rates()
        factor = self._for_units(DIFFERENCE, self._variance(1.0, 1.0, rate - base), alpha)
        hits, rows, base_hits, base_rows = tables
        own = _binomial(hits / rows, rows / factor, alpha)
        other = _binomial(base_hits / base_rows, base_rows / factor, alpha)
        value, low, high = _newcombe(own, other)
        return np.where(value > 0, low, high)

    def _for_units(self, statistic: int, by_rows: np.ndarray, alpha: float) -> np.ndarray | float:
        """Return the factor by which units raise the variance `by_rows`, or 1 without units."""
        return self.clustering.widening(statistic, by_rows, alpha) if self.clustering else 1.0


def _quantile(alpha: float) -> float:
    return -float(special.ndtri(alpha / 2))


def _newcombe(own: Estimate, other: Estimate) -> Estimate:
    """The difference of two rates, with Newcombe's interval.

    The distances from the two rates to their own limits are added in quadrature.
    """
    value = own.value - other.value
    low = value - np.hypot(own.value - own.low, other.high - other.value)
    high = value + np.hypot(own.high - own.value, other.value - other.low)
    return Estimate(value, np.maximum(low, -1.0), np.minimum(high, 1.0))


def _binomial(rate: np.ndarray, rows: np.ndarray, alpha: float) -> Estimate:
    hits, misses = rate * rows, (1 - rate) * rows
    return Estimate(
        rate,
        _lower_binomial_limit(hits, misses, alpha),
        1 - _lower_binomial_limit(misses, hits, alpha),
    )


def _lower_binomial_limit(hits: np.ndarray, misses: np.ndarray, alpha: float) -> np.ndarray:
    """Return the lower confidence limit of a binomial probability.

    With few events it is Clopper and Pearson's limit. With more it tends to Jeffreys' limit,
    because the allowance for discreteness would only widen the interval needlessly.
    """
    events, rows = np.minimum(hits, misses), hits + misses
    shift = 0.5 - 0.5 * _EXACT_UP_TO / np.maximum(events, _EXACT_UP_TO)
    least = (hits - _quantile(alpha) * np.sqrt(hits * misses / rows)) / rows
    few = (events < _NORMAL_FROM) & (hits > 0)
    least[few] = special.betaincinv((hits + shift)[few], (misses + 1 - shift)[few], alpha / 2)
    return np.minimum(least, hits / rows)


def _lower_ratio_limit(above: Estimate, below: Estimate) -> np.ndarray:
    """Return the lower confidence limit of the ratio above/below, by the MOVER method.

    It is the ratio at which Newcombe's lower limit for above − ratio·below is 0. That is the root
    of a quadratic, written in a form that also holds for zero rates.
    """
    constant = above.low * (2 * above.value - above.low)
    square, middle = below.high * (2 * below.value - below.high), above.value * below.value
    root = constant / (middle + np.sqrt(np.maximum(middle**2 - square * constant, 0.0)))
    return np.where(constant == 0, 0.0, root)
