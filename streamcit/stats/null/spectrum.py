"""Large strata as weighted sums of chi-squared variables."""

import math

import numpy as np

from streamcit.jit import kernel, subroutine
from streamcit.stats import estimator
from streamcit.stats import margins as m
from streamcit.stats.margins import COUNT, DIAGONAL, FACTS, ROW_SUM, WEIGHT
from streamcit.stats.null.classes import Classes
from streamcit.stats.strata import Strata, starts_of
from streamcit.stats.terms import Terms

_MOST_EXACT_LEVELS = 128
_MOST_UNGROUPED = 16
_GROUPS = 512  # four an octave, with 1 in the middle
_BISECTIONS = 30


def gamma_components(
    classes: Classes, terms: Terms, kind: int, l1: int, l2: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variance, scale and class of gamma laws that sum to the classes' terms.

    The eigenvalues give the proportions; they are scaled to the exact second and third moments.
    """
    variance = classes.members * terms.variance
    scale = np.maximum(terms.third, 0) / (2 * terms.variance)
    if kind >= estimator.CHI2:  # All eigenvalues are equal.
        return variance, scale, np.arange(len(classes))
    starts, values, shares = eigenvalues(classes.tables, kind, l1, l2)
    rows, columns = starts[:, 1:] - starts[:, :-1]
    owners = np.repeat(np.arange(len(classes)), rows * columns)
    place = np.arange(len(owners)) - starts_of(rows * columns)[owners]
    i, j = np.divmod(place, columns[owners]) + starts[:, owners]
    product, share = values[0, i] * values[1, j], shares[0, i] * shares[1, j]
    scale = scale / np.bincount(owners, share * product, len(classes))
    return variance[owners] * share, scale[owners] * product, owners


def eigenvalues(
    tables: Strata, kind: int, l1: int, l2: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For X and for Y: where each table's entries start, the eigenvalues of its centred kernel,
    and each one's share of the variance."""
    starts = np.zeros((2, len(tables) + 1), np.int64)
    values, shares = np.empty((2, 2, len(tables.n)))
    scratch = *m.workspace(tables), np.zeros((2, _GROUPS))
    _list_eigenvalues(*tables.arrays, kind, l1, l2, *scratch, starts, values, shares)
    return starts, values, shares


@subroutine
def _next_eigenvalue(margin: np.ndarray, levels: int, k: int) -> float:
    """The kernel is a diagonal less a matrix of rank one, so its eigenvalues interlace with the
    diagonal. This is the one just above entry k, or 0 for the largest entry."""
    low, high = margin[DIAGONAL, k], math.inf
    for i in range(levels):
        if margin[DIAGONAL, i] > low or (margin[DIAGONAL, i] == low and i > k):
            high = min(high, margin[DIAGONAL, i])
    if high == math.inf:
        return 0.0
    for _ in range(_BISECTIONS):
        middle, balance = math.sqrt(low * high), 0.0
        for i in range(levels):
            balance += margin[COUNT, i] / (margin[DIAGONAL, i] - middle)
        low, high = (middle, high) if balance < 0 else (low, middle)
    return low


@subroutine
def _solve(margin: np.ndarray, levels: int) -> None:
    """Put the eigenvalues in ROW_SUM. With many levels, the diagonal is close enough to them."""
    top = 0
    for i in range(levels):
        margin[DIAGONAL, i] = margin[WEIGHT, i] * margin[COUNT, i]
        if margin[DIAGONAL, i] > margin[DIAGONAL, top]:
            top = i
    for i in range(levels):
        if levels <= _MOST_EXACT_LEVELS:
            margin[ROW_SUM, i] = _next_eigenvalue(margin, levels, i)
        else:
            margin[ROW_SUM, i] = margin[DIAGONAL, i] * (i != top)


@subroutine
def _share_out(
    solved: np.ndarray, levels: int, groups: np.ndarray, values: np.ndarray, shares: np.ndarray
) -> int:
    """List the eigenvalues but zero, and give their number. Many are grouped by their size."""
    found, squares, is_grouped = 0, 0.0, levels - 1 > _MOST_UNGROUPED
    for i in range(levels):
        value = solved[i]
        squares += value**2
        if value > 0 and is_grouped:
            group = int(4 * math.log2(value) + _GROUPS / 2 + 0.5)
            groups[0, group] += value**2
            groups[1, group] += value**3
        elif value > 0:
            values[found], shares[found] = value, value**2
            found += 1
    for k in range(_GROUPS if is_grouped else 0):
        if groups[0, k] > 0:
            values[found], shares[found] = groups[1, k] / groups[0, k], groups[0, k]
            groups[0, k] = groups[1, k] = 0.0
            found += 1
    for k in range(found):
        shares[k] /= squares
    return found


@kernel
def _list_eigenvalues(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    kind: int,
    l1: int,
    l2: int,
    margins: np.ndarray,
    cells: np.ndarray,
    column_of: np.ndarray,
    groups: np.ndarray,
    out_starts: np.ndarray,
    values: np.ndarray,
    shares: np.ndarray,
) -> None:
    for t in range(len(starts) - 1):
        m.load(x, y, n, starts[t], starts[t + 1] - starts[t], margins, cells, column_of)
        for side in range(2):
            margin, at = margins[side], out_starts[side, t]
            levels = int(margin[FACTS, m.LEVELS])
            estimator.weigh(kind, margin, l2 if side else l1)
            _solve(margin, levels)
            found = _share_out(
                margin[ROW_SUM], levels, groups, values[side, at:], shares[side, at:]
            )
            out_starts[side, t + 1] = at + found
