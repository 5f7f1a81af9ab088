"""Discrete probability distributions ("laws"), and the distribution of their sum.

A law is exact while it has few atoms (possible values). Beyond that, neighbouring atoms are merged
into bins that keep their mass, mean and variance. Bins get wider further from the mean, so one law
can hold both the fine structure of its centre and a jump of a thousand standard deviations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.jit import interpreted_as, kernel, numeric_kernel, subroutine
from streamcit.stats.distributions import vectorised

NEGLIGIBLE = 1e-40  # Atoms with less mass are dropped.
_SAME_VALUE = 1e-11  # Atoms within this relative distance are equal but for rounding.
_MOST_ATOMS_TO_CONVOLVE = 400


class Precision(NamedTuple):
    exact_atoms: int  # A sum is exact if its two laws have at most this many pairs of atoms.
    bits: int  # Otherwise each doubling of the distance from the mean is cut into 2**bits bins.


class _Bins(NamedTuple):
    value: np.ndarray
    mass: np.ndarray
    variance: np.ndarray


# A bin's moments are summed about its first value, the origin, to avoid cancellation.
_SUMS = np.dtype([("mass", "f8"), ("origin", "f8"), ("first", "f8"), ("second", "f8")])


class _Grid(NamedTuple):
    per_unit: float  # Bins have equal widths within one unit of zero, and get wider beyond it.
    bits: int
    middle: int  # the index of the bin that starts at zero
    sums: np.ndarray


@dataclass(frozen=True)
class Law:
    """A distribution as bins in ascending order. Its mean is zero, or close to zero.

    Each array has one entry per bin. A bin with no variance is an exact atom.
    """

    value: np.ndarray
    mass: np.ndarray
    variance: np.ndarray

    def __len__(self) -> int:
        return len(self.value)

    @staticmethod
    def of_atoms(value: np.ndarray, mass: np.ndarray) -> "Law":
        """Build an exact law. Equal values are merged, and the masses are scaled to sum to 1."""
        kept = np.flatnonzero(mass > NEGLIGIBLE)
        order = kept[np.argsort(value[kept], kind="stable")]
        value, mass = value[order], mass[order] / mass.sum()
        tolerance = _SAME_VALUE * (np.abs(value[1:]) + np.abs(value) @ mass)
        firsts = np.flatnonzero(np.concatenate([[True], value[1:] - value[:-1] > tolerance]))
        return Law(value[firsts], np.add.reduceat(mass, firsts), np.zeros(len(firsts)))

    def plus(self, other: "Law", precision: Precision) -> "Law":
        """Return the law of the sum of two independent variables."""
        small = len(self) * len(other) <= precision.exact_atoms
        if small and not self.variance.any() and not other.variance.any():
            value = np.add.outer(self.value, other.value)
            return Law.of_atoms(value.ravel(), np.outer(self.mass, other.mass).ravel())
        return self._coarsened(precision)._binned(other._coarsened(precision), precision.bits)

    def times(self, copies: int, precision: Precision) -> "Law":
        """Return the law of the sum of independent copies, by repeated doubling."""
        total = self
        for bit in bin(copies)[3:]:
            total = total.plus(total, precision)
            if bit == "1":
                total = total.plus(self, precision)
        return total

    def survival(self, point: float) -> float:
        """Return the probability of `point` or more."""
        return min(1.0, _survival(self.value, self.mass, self.variance, point))

    @property
    def _arrays(self) -> _Bins:
        return _Bins(self.value, self.mass, self.variance)

    def _coarsened(self, precision: Precision) -> "Law":
        if len(self) <= _MOST_ATOMS_TO_CONVOLVE:
            return self
        return self._binned(ZERO, precision.bits)

    def _binned(self, other: "Law", bits: int) -> "Law":
        unit = float(np.abs(self.value) @ self.mass + np.abs(other.value) @ other.mass) or 1.0
        ends = (self.value[0] + other.value[0], self.value[-1] + other.value[-1])
        low, high = (int(math.log2(1 + abs(end) / unit) + 2) << bits for end in ends)
        grid = _Grid(1 / unit, bits, low, np.zeros(low + high, _SUMS))
        out = np.empty((len(_Bins._fields), low + high))
        found = _convolve(self._arrays, other._arrays, grid, _Bins(*out))
        return Law(*out[:, :found].copy())


ZERO = Law(np.zeros(1), np.ones(1), np.zeros(1))


def sum_of(laws: Sequence[Law], precision: Precision) -> Law:
    """Convolve laws pairwise, so that binning errors grow only with the log of their number."""
    if len(laws) <= 1:
        return laws[0] if laws else ZERO
    half = len(laws) // 2
    return sum_of(laws[:half], precision).plus(sum_of(laws[half:], precision), precision)


@interpreted_as(partial(vectorised.convolve, negligible=NEGLIGIBLE))
@kernel
def _convolve(a: _Bins, b: _Bins, grid: _Grid, out: _Bins) -> int:
    """Convolve two laws onto the grid, and return the number of non-empty bins."""
    for i in range(len(a.value)):
        for j in range(len(b.value)):
            mass = a.mass[i] * b.mass[j]
            if mass > NEGLIGIBLE:
                value = a.value[i] + b.value[j]
                # Read as an integer, a float's bits are a piecewise linear logarithm of its value.
                pattern = np.float64(1 + abs(value) * grid.per_unit).view(np.int64)
                step = (pattern - (1023 << 52)) >> (52 - grid.bits)
                sums = grid.sums[grid.middle + step if value >= 0 else grid.middle - 1 - step]
                if sums["mass"] == 0:
                    sums["origin"] = value
                offset = value - sums["origin"]
                sums["mass"] += mass
                sums["first"] += mass * offset
                sums["second"] += mass * (offset * offset + a.variance[i] + b.variance[j])
    found, total = 0, 0.0
    for k in range(len(grid.sums)):
        total += grid.sums[k]["mass"]
    for k in range(len(grid.sums)):
        sums = grid.sums[k]
        if sums["mass"]:
            shift = sums["first"] / sums["mass"]
            out.value[found], out.mass[found] = sums["origin"] + shift, sums["mass"] / total
            out.variance[found] = max(0.0, sums["second"] / sums["mass"] - shift * shift)
            found += 1
    return found


@subroutine
def _is_isolated(value: np.ndarray, mass: np.ndarray, k: int, deviation: float) -> bool:
    """Tell whether bin k has over twice the mass of its neighbours within 5 deviations."""
    near = 0.0
    for j in range(max(k - 4, 0), min(k + 5, len(value))):
        if j != k and abs(value[j] - value[k]) <= 5 * deviation:
            near += mass[j]
    return mass[k] > 2 * near


@numeric_kernel
def _survival(value: np.ndarray, mass: np.ndarray, variance: np.ndarray, point: float) -> float:
    """Add up the mass at `point` or above, treating each bin as a normal distribution."""
    total = 0.0
    for k in range(len(value) - 1, -1, -1):
        gap = point - value[k]
        if variance[k] == 0:
            total += mass[k] * (gap <= 0)
            continue
        deviation = math.sqrt(variance[k])
        share = 0.5 * math.erfc(gap / (deviation * math.sqrt(2)))
        next_to_point = k + 1 == len(value) or point < value[k + 1]
        if share < 1 and next_to_point and _is_isolated(value, mass, k, deviation):
            # The bin may hide one heavy atom, and a tie must count against rejection. So Cantelli's
            # bound replaces the normal tail.
            share = 1.0 if gap <= deviation else max(share, variance[k] / (variance[k] + gap * gap))
        total += mass[k] * share
    return total
