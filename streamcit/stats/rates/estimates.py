"""Mantel and Haenszel's difference, ratio and odds ratio, with their intervals.

Each interval is that of one 2×2 table with the adjusted rates, whose size is chosen to give the
estimate's variance. Exact binomial limits then carry it through rare outcomes and zero counts.
What is not defined is NaN here, and an open end is infinite.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import DIFFERENCE, ODDS, RATIO, Clustering

_EXACT_UP_TO = 40  # events
_NORMAL_FROM = 1e6
_TEXTBOOK_FROM = 7  # events, times the fourth power of the normal quantile: 103 at 95%


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Comparisons:
    sums: np.ndarray  # RateSums.rates
    clustering: Clustering | None = None

    def __getitem__(self, field: int) -> np.ndarray:
        return self.sums[..., field]

    @np.errstate(all="ignore")
    def rates(self) -> tuple[np.ndarray, np.ndarray]:
        weight = self[fields.WEIGHT]
        rate, base = self[fields.HITS] / weight, self[fields.BASE_HITS] / weight
        return np.minimum(rate, 1.0), np.minimum(base, 1.0)

    @np.errstate(all="ignore")
    def difference(self, alpha: float) -> Estimate:
        """Newcombe (1998): each side's distance to its limit, added in squares."""
        rate, base = self.rates()
        own, other = self._rate_limits(DIFFERENCE, 1.0, 1.0, rate - base, alpha)
        low = rate - base - np.hypot(rate - own.low, other.high - base)
        high = rate - base + np.hypot(own.high - rate, base - other.low)
        return Estimate(rate - base, np.maximum(low, -1.0), np.minimum(high, 1.0))

    @np.errstate(all="ignore")
    def ratio(self, alpha: float) -> Estimate:
        rate, base = self.rates()
        own, other = self._rate_limits(RATIO, base, rate, 0.0, alpha)
        return Estimate(
            rate / base, _lower_ratio_limit(own, other), 1 / _lower_ratio_limit(other, own)
        )

    @np.errstate(all="ignore")
    def odds_ratio(self, alpha: float) -> Estimate:
        pro, contra, weight = self[fields.CONCORDANT], self[fields.DISCORDANT], self[fields.WEIGHT]
        pro_diagonal, contra_diagonal = (
            self[fields.CONCORDANT_DIAGONAL],
            self[fields.DISCORDANT_DIAGONAL],
        )
        # How far one event moves each sum. These give Sato's (1990) variance.
        pro_step = (contra - contra_diagonal + self[fields.DISCORDANT_PER_ROW]) / contra
        contra_step = (pro - pro_diagonal + self[fields.CONCORDANT_PER_ROW]) / pro
        pro_step = np.where(contra > 0, pro_step, pro_diagonal / pro)
        contra_step = np.where(pro > 0, contra_step, contra_diagonal / contra)
        # Variances of contra·FOR − pro·AGAINST: pro·contra times the error of the logarithm.
        sato = pro * contra * (pro_step * contra + contra_step * pro)
        textbook = (  # Robins, Breslow and Greenland (1986)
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
        least, most = (
            _lower_binomial_limit(*events, alpha),
            _lower_binomial_limit(*events[::-1], alpha),
        )
        low, high = (pro_step / contra_step * odds for odds in (least / (1 - least), 1 / most - 1))
        z, value = _quantile(alpha), pro / contra
        margin = np.exp(z * np.sqrt(variance * for_units) / (pro * contra))
        is_large = np.minimum(*events) >= _TEXTBOOK_FROM * max(z, 2.0) ** 4
        return Estimate(
            value, np.where(is_large, value / margin, low), np.where(is_large, value * margin, high)
        )

    def _rate_limits(
        self,
        statistic: int,
        own: np.ndarray | float,
        other: np.ndarray | float,
        offset: np.ndarray | float,
        alpha: float,
    ) -> tuple[Estimate, Estimate]:
        """Limits for both rates, from a table that gives own·HITS − other·BASE_HITS −
        offset·WEIGHT its true variance."""
        (rate, base), weight = self.rates(), self[fields.WEIGHT]
        spread, base_spread = self[fields.SPREAD], self[fields.BASE_SPREAD]
        robust = (
            own**2 * self[fields.VAR_HITS]
            + other**2 * self[fields.VAR_BASE]
            + offset**2 * self[fields.VAR_WEIGHT]
            - 2 * own * other * self[fields.COV_HITS_BASE]
            - 2 * own * offset * self[fields.COV_HITS_WEIGHT]
            + 2 * other * offset * self[fields.COV_BASE_WEIGHT]
        )
        within = own**2 * self[fields.BINOMIAL] + other**2 * self[fields.BASE_BINOMIAL]
        variance = np.maximum(robust, within)
        table = own**2 * spread * rate * (1 - rate) + other**2 * base_spread * base * (1 - base)
        # The variance of a few events more, since matched rows that never differ prove little.
        steps = (own * spread / weight) ** 2 + (other * base_spread / weight) ** 2
        pseudo_variance = _quantile(alpha) ** 2 / 2 * steps
        factor = np.where(
            pseudo_variance > 0, (variance + pseudo_variance) / (table + pseudo_variance), 1.0
        )
        factor *= self._for_units(statistic, variance, alpha)
        rows, base_rows = (weight**2 / (each * factor) for each in (spread, base_spread))
        return _binomial(rate, rows, alpha), _binomial(base, base_rows, alpha)

    def _for_units(self, statistic: int, by_rows: np.ndarray, alpha: float) -> np.ndarray | float:
        return self.clustering.widening(statistic, by_rows, alpha) if self.clustering else 1.0


def _quantile(alpha: float) -> float:
    return -float(special.ndtri(alpha / 2))


def _binomial(rate: np.ndarray, rows: np.ndarray, alpha: float) -> Estimate:
    hits, misses = rate * rows, (1 - rate) * rows
    return Estimate(
        rate,
        _lower_binomial_limit(hits, misses, alpha),
        1 - _lower_binomial_limit(misses, hits, alpha),
    )


def _lower_binomial_limit(hits: np.ndarray, misses: np.ndarray, alpha: float) -> np.ndarray:
    """The lower limit of a binomial chance: Clopper and Pearson's for few events, and nearing
    Jeffreys' as they grow, where the allowance for whole counts would only waste width."""
    events, rows = np.minimum(hits, misses), hits + misses
    shift = 0.5 - 0.5 * _EXACT_UP_TO / np.maximum(events, _EXACT_UP_TO)
    least = (hits - _quantile(alpha) * np.sqrt(hits * misses / rows)) / rows
    few = (events < _NORMAL_FROM) & (hits > 0)
    least[few] = special.betaincinv((hits + shift)[few], (misses + 1 - shift)[few], alpha / 2)
    return np.minimum(least, hits / rows)


def _lower_ratio_limit(above: Estimate, below: Estimate) -> np.ndarray:
    """The ratio at which Newcombe's lower limit for above − ratio·below is 0 (Donner and Zou,
    2012), as the root of a quadratic in a form that holds for zero rates."""
    constant = above.low * (2 * above.value - above.low)
    square, middle = below.high * (2 * below.value - below.high), above.value * below.value
    root = constant / (middle + np.sqrt(np.maximum(middle**2 - square * constant, 0.0)))
    return np.where(constant == 0, 0.0, root)
