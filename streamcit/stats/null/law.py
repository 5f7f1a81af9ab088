"""Discrete laws and their sums.

A law is exact while it has few atoms. Past that, neighbouring atoms are merged into clusters that
keep their mass, mean and variance. Clusters widen away from the mean, so one law can hold both
the fine structure of its centre and a jump of a thousand deviations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.jit import kernel, subroutine

NEGLIGIBLE = 1e-40
_SAME_VALUE = 1e-11
_MOST_CLUSTERED_ATOMS = 400


class Precision(NamedTuple):
    exact_atoms: int  # Sums with at most so many atoms are exact.
    bits: int  # Otherwise each doubling of the distance from the mean has 2**bits clusters.


@dataclass(frozen=True)
class Law:
    """Clusters in rising order. The mean is zero, or close to it."""

    value: np.ndarray
    mass: np.ndarray
    variance: np.ndarray

    def __len__(self) -> int:
        return len(self.value)

    @staticmethod
    def of_atoms(value: np.ndarray, mass: np.ndarray) -> "Law":
        kept = np.flatnonzero(mass > NEGLIGIBLE)
        order = kept[np.argsort(value[kept], kind="stable")]
        value, mass = value[order], mass[order] / mass.sum()
        tolerance = _SAME_VALUE * (np.abs(value[1:]) + np.abs(value) @ mass)
        firsts = np.flatnonzero(np.concatenate([[True], value[1:] - value[:-1] > tolerance]))
        return Law(value[firsts], np.add.reduceat(mass, firsts), np.zeros(len(firsts)))

    def plus(self, other: "Law", precision: Precision) -> "Law":
        """The law of the sum of independent draws from the two."""
        small = len(self) * len(other) <= precision.exact_atoms
        if small and not self.variance.any() and not other.variance.any():
            value = np.add.outer(self.value, other.value)
            return Law.of_atoms(value.ravel(), np.outer(self.mass, other.mass).ravel())
        return self._thinned(precision)._clustered(other._thinned(precision), precision.bits)

    def times(self, copies: int, precision: Precision) -> "Law":
        """The law of the sum of independent copies."""
        total = self
        for bit in bin(copies)[3:]:
            total = total.plus(total, precision)
            if bit == "1":
                total = total.plus(self, precision)
        return total

    def survival(self, point: float) -> float:
        """The chance of `point` or more."""
        return min(1.0, _survival(self.value, self.mass, self.variance, point))

    def _thinned(self, precision: Precision) -> "Law":
        if len(self) <= _MOST_CLUSTERED_ATOMS:
            return self
        return self._clustered(ZERO, precision.bits)

    def _clustered(self, other: "Law", bits: int) -> "Law":
        unit = float(np.abs(self.value) @ self.mass + np.abs(other.value) @ other.mass) or 1.0
        ends = (self.value[0] + other.value[0], self.value[-1] + other.value[-1])
        low, high = (int(math.log2(1 + abs(end) / unit) + 2) << bits for end in ends)
        sums = np.zeros((low + high, 4))
        out = np.empty((3, low + high))
        first = (self.value, self.mass, self.variance)
        second = (other.value, other.mass, other.variance)
        found = _cluster(*first, *second, 1 / unit, bits, low, sums, out)
        return Law(*out[:, :found].copy())


ZERO = Law(np.zeros(1), np.ones(1), np.zeros(1))


def sum_of(laws: Sequence[Law], precision: Precision) -> Law:
    """Add in pairs, so that clustering errors grow with the logarithm of the number of laws."""
    if len(laws) <= 1:
        return laws[0] if laws else ZERO
    half = len(laws) // 2
    return sum_of(laws[:half], precision).plus(sum_of(laws[half:], precision), precision)


@kernel
def _cluster(
    a_value: np.ndarray,
    a_mass: np.ndarray,
    a_variance: np.ndarray,
    b_value: np.ndarray,
    b_mass: np.ndarray,
    b_variance: np.ndarray,
    per_unit: float,
    bits: int,
    middle: int,
    sums: np.ndarray,
    out: np.ndarray,
) -> int:
    for i in range(len(a_value)):
        for j in range(len(b_value)):
            mass = a_mass[i] * b_mass[j]
            if mass > NEGLIGIBLE:
                value = a_value[i] + b_value[j]
                # The bits of a float are a piecewise linear logarithm of it.
                pattern = np.float64(1 + abs(value) * per_unit).view(np.int64)
                step = (pattern - (1023 << 52)) >> (52 - bits)
                k = int(middle + step if value >= 0 else middle - 1 - step)
                if sums[k, 0] == 0:
                    sums[k, 1] = value
                offset = value - sums[k, 1]
                sums[k, 0] += mass
                sums[k, 2] += mass * offset
                sums[k, 3] += mass * (offset * offset + a_variance[i] + b_variance[j])
    found, total = 0, 0.0
    for k in range(len(sums)):
        total += sums[k, 0]
    for k in range(len(sums)):
        if sums[k, 0]:
            shift = sums[k, 2] / sums[k, 0]
            out[0, found], out[1, found] = sums[k, 1] + shift, sums[k, 0] / total
            out[2, found] = max(0.0, sums[k, 3] / sums[k, 0] - shift * shift)
            found += 1
    return found


@subroutine
def _stands_alone(value: np.ndarray, mass: np.ndarray, k: int, spread: float) -> bool:
    near = 0.0
    for j in range(max(k - 4, 0), min(k + 5, len(value))):
        if j != k and abs(value[j] - value[k]) <= 5 * spread:
            near += mass[j]
    return mass[k] > 2 * near


@kernel
def _survival(value: np.ndarray, mass: np.ndarray, variance: np.ndarray, point: float) -> float:
    total = 0.0
    for k in range(len(value) - 1, -1, -1):
        gap = point - value[k]
        if variance[k] == 0:
            total += mass[k] * (gap <= 0)
            continue
        spread = math.sqrt(variance[k])
        share = 0.5 * math.erfc(gap / (spread * math.sqrt(2)))
        next_to_point = k + 1 == len(value) or point < value[k + 1]
        if share < 1 and next_to_point and _stands_alone(value, mass, k, spread):
            # It may hide one heavy atom, and ties count against rejection: Cantelli's bound.
            share = 1.0 if gap <= spread else max(share, variance[k] / (variance[k] + gap * gap))
        total += mass[k] * share
    return total
