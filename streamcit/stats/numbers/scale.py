"""The distinct values of a numeric Y, with the rows at each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_BIN_SHARES = np.array([0.1, 0.25, 0.5, 0.75, 0.9, 0.99])


@dataclass(frozen=True)
class Scale:
    values: np.ndarray  # in increasing order
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def centre(self) -> float:
        return float(quantiles(self.values, self.rows, np.array([0.5]))[0]) if len(self) else 0.0

    @cached_property
    def width(self) -> float:
        return float(np.abs(self.values - self.centre).max(initial=0.0)) or 1.0

    @cached_property
    def scaled(self) -> np.ndarray:
        """The values within ±1, so that their powers neither overflow nor cancel."""
        return (self.values - self.centre) / self.width

    @property
    def ranks(self) -> np.ndarray:
        """Each value's mid-rank among all rows, from −½ to ½."""
        return (np.cumsum(self.rows) - self.rows / 2) / max(self.rows.sum(), 1) - 0.5

    @cached_property
    def shape(self) -> tuple[float, float]:
        """The skewness and the kurtosis."""
        shares = self.rows / max(self.rows.sum(), 1)
        deviations = self.scaled - np.sum(shares * self.scaled)
        second, third, fourth = (float(np.sum(shares * deviations**k)) for k in (2, 3, 4))
        return (third / second**1.5, fourth / second**2) if second**2 > 0 else (0.0, 1.0)

    def bins(self) -> np.ndarray:
        """Number the values by a few bins, cut at percentiles.

        No value counts for more than half of all the others, or a common 0 would take every cut.
        """
        weights = np.minimum(self.rows, np.maximum((self.rows.sum() - self.rows) / 2, 1))
        return _numbered(len(self), _cuts(weights, _BIN_SHARES))

    def groups(self, most: int) -> np.ndarray:
        """Number the values by up to `most` groups that lose little of their ranks or variance.

        Half of the cuts have equal rows between them. The others have a density in proportion to
        the cube root of the values', which minimises the variance within groups.
        """
        if len(self) <= most:
            return np.arange(len(self))
        shares = np.linspace(0, 1, most // 2)[1:-1]
        by_variance = np.cbrt(self.rows * np.gradient(self.scaled) ** 2)
        return _numbered(len(self), np.append(_cuts(self.rows, shares), _cuts(by_variance, shares)))

    def averaged(self, scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Each group's mean of a score that every value has."""
        return np.bincount(groups, self.rows * scores) / np.bincount(groups, self.rows)


def _cuts(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each share of the weight, the index of the value that starts nearest to it."""
    return np.searchsorted(np.cumsum(weights) - weights / 2, shares * weights.sum())


def _numbered(count: int, starts: np.ndarray) -> np.ndarray:
    starts = np.unique(starts[(starts > 0) & (starts < count)])
    return np.searchsorted(starts, np.arange(count), side="right")


def quantiles(values: np.ndarray, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolated between the two nearest rows, as numpy and pandas do by default."""
    ends = np.cumsum(rows)
    places = shares * (ends[-1] - 1)
    low, high = (values[ends.searchsorted(f(places), "right")] for f in (np.floor, np.ceil))
    return low + (high - low) * (places - np.floor(places))
