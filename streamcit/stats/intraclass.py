"""Estimate from a sample how much a grouping of the rows raises a test's variance.

If two rows of one group correlate by ρx in X and by ρy in Y, and an average row has k others in its
group, the variance is 1 + ρx·ρy·k times that of independent rows. This is Moulton's factor.
"""

import math
from typing import NamedTuple

import numpy as np

_MOST_LEVELS = 6  # Rarer levels are taken as one.


class Correlation(NamedTuple):
    value: float
    error: float  # its standard error, if the true value is 0

    @property
    def largest(self) -> float:
        return min(abs(self.value) + 2 * self.error, 1.0)


class Groups:
    """The sample's rows that share a group with another row."""

    def __init__(self, codes: np.ndarray, weights: np.ndarray) -> None:
        """`codes` numbers each row's group from 0, or is −1. A row stands for `weights` rows."""
        sizes = np.bincount(codes + 1)
        sizes[0] = 0
        self.count, self.repeats = int(np.count_nonzero(sizes)), int(np.maximum(sizes - 1, 0).sum())
        self._rows = np.flatnonzero(sizes[codes + 1] > 1)
        self._codes, self._weights = codes[self._rows], weights[self._rows]
        self._total, self._is_early = float(weights.sum()), self._rows < len(codes) / 2
        self.pairs = float(np.sum(self._summed(1.0) ** 2) - self._weights.sum()) / 2

    def _summed(self, values: np.ndarray | float) -> np.ndarray:
        return np.bincount(self._codes, self._weights * values)

    def partners(self, growth: float) -> float:
        """An average row's number of other rows in its group, in data `growth` times the sample.

        Pairs of neighbouring rows grow with the data. Pairs of distant rows grow with its square,
        and half of them join the sample's two halves.
        """
        distant = min(2 * self._summed(self._is_early) @ self._summed(~self._is_early), self.pairs)
        return 2 * (self.pairs + distant * (growth - 1)) / self._total

    def is_constant(self, codes: np.ndarray) -> bool:
        """Whether all rows of a group have the same code."""
        own = codes[self._rows]
        latest = np.zeros(self._codes.max() + 1, own.dtype)
        latest[self._codes] = own
        return bool(np.all(latest[self._codes] == own))

    def correlation(self, residuals: np.ndarray) -> Correlation:
        """Of two rows in one group. `residuals` comes from `scaled_residuals`."""
        own = residuals[:, self._rows]
        products = sum(np.sum(self._summed(r) ** 2) - self._weights @ r**2 for r in own) / 2
        return Correlation(float(products) / self.pairs, 1 / math.sqrt(self.pairs))


def scaled_residuals(codes: np.ndarray, strata: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each level's indicator minus its mean in the row's stratum, by level and row.

    They are scaled so that a row's squares add up to 1 on average.
    """
    common = np.argsort(-np.bincount(codes, weights), kind="stable")[:_MOST_LEVELS]
    totals = np.maximum(np.bincount(strata, weights), 1e-300)
    indicators = codes == common[: 1 if len(common) == 2 else None, None]
    residuals = np.array(
        [f - (np.bincount(strata, weights * f) / totals)[strata] for f in indicators]
    )
    variance = np.sum(residuals**2 * weights) / weights.sum()
    return residuals / math.sqrt(variance) if variance > 1e-12 else 0 * residuals
