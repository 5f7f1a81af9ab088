"""Approximate the terms of large strata by weighted sums of chi-squared variables.

The weights are the products of an eigenvalue of X's centred kernel matrix and one of Y's.
tables/margins.py defines those matrices.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.independence.estimator import Alphabets, weigh
from streamcit.stats.independence.methods import EQUAL, FLATTENING, SET_ASIDE, Statistic
from streamcit.stats.independence.terms import Terms
from streamcit.stats.null.classes import Classes
from streamcit.stats.tables.strata import CellArrays, Strata, starts_of
from streamcit.stats.tables.table import Table, X, Y, load, scratch_table_for

_UNEQUAL_EIGENVALUES = (EQUAL, SET_ASIDE, FLATTENING)  # the weightings whose eigenvalues differ
_MOST_SOLVED = 16  # Eigenvalues are found for at most this many classes.
_MOST_EXACT_LEVELS = 64
_MOST_UNGROUPED = 16  # If a margin has more eigenvalues, they are grouped by size.
_GROUPS = 512  # four for each doubling, with the eigenvalue 1 in the middle group
_SQUARES, _CUBES = range(2)  # the sums of powers that are kept for a group of eigenvalues
_BISECTIONS = 30


class Spectra(NamedTuple):
    """The eigenvalues of each table's centred kernels. Every array has the rows X and Y."""

    starts: np.ndarray  # the offset of each table's entries
    values: np.ndarray
    shares: np.ndarray  # each eigenvalue's share of the variance


def gamma_components(
    classes: Classes, terms: Terms, statistic: Statistic, alphabets: Alphabets
) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances and scales of gamma variables whose sum approximates the classes' terms.

    The classes with the longest tails get one gamma variable per eigenvalue. The others get one
    each.
    """
    variance = classes.members * terms.variance
    scale = np.maximum(terms.third, 0) / (2 * terms.variance)
    if statistic.formula.weighting not in _UNEQUAL_EIGENVALUES or not len(classes):
        return variance, scale
    order = np.argsort(-scale, kind="stable")
    first, others = order[:_MOST_SOLVED], order[_MOST_SOLVED:]
    spectra = spectra_of(classes.tables.take(first), statistic, alphabets)
    variances, scales = _by_eigenvalue(spectra, variance[first], scale[first])
    return np.append(variances, variance[others]), np.append(scales, scale[others])


def _by_eigenvalue(
    spectra: Spectra, variance: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split each class into one gamma variable per pair of eigenvalues.

    The eigenvalues give the proportions, which are scaled to the exact variance and third moment.
    """
    starts, values, shares = spectra
    rows, columns = starts[:, 1:] - starts[:, :-1]
    owners = np.repeat(np.arange(len(scale)), rows * columns)
    place = np.arange(len(owners)) - starts_of(rows * columns)[owners]
    i, j = np.divmod(place, columns[owners]) + starts[:, owners]
    product, share = values[X, i] * values[Y, j], shares[X, i] * shares[Y, j]
    scale = scale / np.bincount(owners, share * product, len(scale))
    return variance[owners] * share, scale[owners] * product


def spectra_of(tables: Strata, statistic: Statistic, alphabets: Alphabets) -> Spectra:
    spectra = Spectra(np.zeros((2, len(tables) + 1), np.int64), *np.empty((2, 2, len(tables.n))))
    weighting, groups = statistic.formula.weighting, np.zeros((2, _GROUPS))
    _list_eigenvalues(
        tables.arrays, weighting, alphabets, scratch_table_for(tables), groups, spectra
    )
    return spectra


@subroutine
def _next_eigenvalue(levels: np.ndarray, k: int) -> float:
    """Return the eigenvalue just above diagonal entry k, or 0 if that entry is the largest.

    The kernel is a diagonal matrix minus a matrix of rank one. So its eigenvalues interlace with
    the diagonal entries, and solve Golub's secular equation.
    """
    low, high = levels[k]["diagonal"], math.inf
    for i in range(len(levels)):
        if levels[i]["diagonal"] > low or (levels[i]["diagonal"] == low and i > k):
            high = min(high, levels[i]["diagonal"])
    if high == math.inf:
        return 0.0
    for _ in range(_BISECTIONS):
        middle, balance = math.sqrt(low * high), 0.0
        for i in range(len(levels)):
            balance += levels[i]["count"] / (levels[i]["diagonal"] - middle)
        if balance < 0:
            low = middle
        else:
            high = middle
    return low


@subroutine
def _find_eigenvalues(levels: np.ndarray) -> None:
    """Store the eigenvalues in `scratch`. With many levels, the diagonal approximates them."""
    top = 0
    for i in range(len(levels)):
        levels[i]["diagonal"] = levels[i]["weight"] * levels[i]["count"]
        if levels[i]["diagonal"] > levels[top]["diagonal"]:
            top = i
    for i in range(len(levels)):
        if len(levels) <= _MOST_EXACT_LEVELS:
            levels[i]["scratch"] = _next_eigenvalue(levels, i)
        else:
            levels[i]["scratch"] = levels[i]["diagonal"] * (i != top)


@subroutine
def _list_with_shares(
    levels: np.ndarray, groups: np.ndarray, values: np.ndarray, shares: np.ndarray
) -> int:
    """Write the non-zero eigenvalues and their shares of the variance, and return their number."""
    found, squares, is_grouped = 0, 0.0, len(levels) - 1 > _MOST_UNGROUPED
    for i in range(len(levels)):
        value = levels[i]["scratch"]
        squares += value**2
        if value > 0 and is_grouped:
            group = int(4 * math.log2(value) + _GROUPS / 2 + 0.5)
            groups[_SQUARES, group] += value**2
            groups[_CUBES, group] += value**3
        elif value > 0:
            values[found], shares[found] = value, value**2
            found += 1
    for k in range(_GROUPS if is_grouped else 0):
        if groups[_SQUARES, k] > 0:
            values[found] = groups[_CUBES, k] / groups[_SQUARES, k]
            shares[found] = groups[_SQUARES, k]
            groups[_SQUARES, k] = groups[_CUBES, k] = 0.0
            found += 1
    for k in range(found):
        shares[k] /= squares
    return found


@numeric_kernel
def _list_eigenvalues(
    strata: CellArrays,
    weighting: int,
    alphabets: Alphabets,
    table: Table,
    groups: np.ndarray,
    spectra: Spectra,
) -> None:
    for t in range(len(strata.starts) - 1):
        load(strata, t, table)
        for side in range(2):
            levels, at = table.levels[side, : table.shape[side]], spectra.starts[side, t]
            weigh(weighting, table, side, alphabets)
            _find_eigenvalues(levels)
            found = _list_with_shares(
                levels, groups, spectra.values[side, at:], spectra.shares[side, at:]
            )
            spectra.starts[side, t + 1] = at + found
