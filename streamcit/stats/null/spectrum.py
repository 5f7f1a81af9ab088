"""Large strata as weighted sums of chi-squared variables."""

import numpy as np

from streamcit.stats import estimator
from streamcit.stats.margins import FLATTENING_SHIFT, LEVEL_MASK
from streamcit.stats.null.classes import Classes
from streamcit.stats.terms import Shapes, Terms

_MOST_EXACT_LEVELS = 128


def gamma_components(
    classes: Classes, shapes: Shapes, terms: Terms, kind: int, l1: int, l2: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variance, scale and class of gamma laws that sum to the classes' terms.

    The eigenvalues give the proportions; they are scaled to the exact second and third moments.
    """
    variance = classes.members * terms.variance
    scale = np.maximum(terms.third, 0) / (2 * terms.variance)
    uneven = (shapes.dof > 1) & (kind < estimator.CHI2)
    parts = [(variance[~uneven], scale[~uneven], np.flatnonzero(~uneven))]
    starts, x, y, n = classes.tables.arrays
    for t in np.flatnonzero(uneven):
        cells = slice(starts[t], starts[t + 1])
        rows, row_shares = _eigenvalues(x[cells], n[cells], kind, l1)
        columns, column_shares = _eigenvalues(y[cells], n[cells], kind, l2)
        product = np.outer(rows, columns).ravel()
        share = np.outer(row_shares, column_shares).ravel()
        scales = product * scale[t] / (share @ product)
        parts.append((variance[t] * share, scales, np.full(len(share), t)))
    variances, scales, owners = map(np.concatenate, zip(*parts, strict=True))
    return variances, scales, owners


def _eigenvalues(
    codes: np.ndarray, n: np.ndarray, kind: int, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of one margin's centred kernel, and each one's share of the variance."""
    count = np.bincount(codes & LEVEL_MASK, n)
    total, flattening = count.sum(), np.zeros(len(count))
    if kind == estimator.SPLIT:
        flattening[codes & LEVEL_MASK] = codes >> FLATTENING_SHIFT
    elif kind != estimator.PLAIN:
        flattening = min(total, levels) * count / total
    diagonal = count / (1 + flattening)
    values: np.ndarray
    if len(count) <= _MOST_EXACT_LEVELS:
        lean = np.sqrt(diagonal * count / total)
        values = np.linalg.eigvalsh(np.diag(diagonal) - np.outer(lean, lean))[1:]
        values = np.maximum(values, 1e-9 * values[-1])
    else:
        values = np.sort(diagonal)[:-1]  # They interlace with the diagonal.
    share = values**2 / (values @ values)
    if len(values) > 16:
        _, group = np.unique(np.round(4 * np.log2(values)), return_inverse=True)
        return np.bincount(group, share * values) / np.bincount(group, share), np.bincount(
            group, share
        )
    return values, share
