"""Null moments of the G statistic, which has no closed form for them."""

import math

import numpy as np

from streamcit.jit import kernel, subroutine
from streamcit.stats import margins as m
from streamcit.stats.null import tables as fixed
from streamcit.stats.sampling import (
    half_deviance,
    hypergeometric_moments,
    log_hypergeometric,
    plausible_range,
    scramble,
)
from streamcit.stats.strata import Strata

_MOST_TABLES = 256
# These moments serve only for strata that are many and light, so their noise averages out.
_DRAWS = 32


def g_moments(tables: Strata, regular: np.ndarray, fields: np.ndarray) -> None:
    """Centre each G in fields[0], and put its mean, variance and third moment in fields[1:4]."""
    atoms = np.empty((_MOST_TABLES, 2))
    _g_moments(*tables.arrays, regular, *fixed.scratch_for(tables), atoms, fields)


@subroutine
def _cell_mean(r: int, c: int, total: int) -> float:
    """The expectation of n·log(n/expected) for one cell."""
    mean, variance, third = hypergeometric_moments(float(r), float(c), float(total))
    if mean > 400:
        return variance / (2 * mean) - third / (6 * mean**2) + variance**2 / (4 * mean**3)
    low, high = plausible_range(r, c, total, 7.0)
    chance, value = math.exp(log_hypergeometric(low, r, c, total)), 0.0
    for n in range(low, high + 1):
        value += chance * half_deviance(float(n), mean)
        chance *= float(r - n) * (c - n) / ((n + 1.0) * (total - r - c + n + 1))
    return value


@subroutine
def _exact_mean(margins: np.ndarray) -> float:
    mean, total = 0.0, int(margins[0, m.FACTS, m.ROWS])
    columns = int(margins[1, m.FACTS, m.LEVELS])
    row_mean = cell_mean = 0.0
    # With the margins sorted, equal ones are neighbours and share their work.
    for i in range(int(margins[0, m.FACTS, m.LEVELS])):
        r = margins[0, m.COUNT, i]
        if i == 0 or r != margins[0, m.COUNT, i - 1]:
            row_mean = 0.0
            for j in range(columns):
                c = margins[1, m.COUNT, j]
                if j == 0 or c != margins[1, m.COUNT, j - 1]:
                    cell_mean = _cell_mean(int(r), int(c), total)
                row_mean += cell_mean
        mean += row_mean
    return 2 * mean


@kernel
def _g_moments(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    regular: np.ndarray,
    margins: np.ndarray,
    cells: np.ndarray,
    column_of: np.ndarray,
    integers: np.ndarray,
    floats: np.ndarray,
    labels: np.ndarray,
    rng: np.ndarray,
    atoms: np.ndarray,
    fields: np.ndarray,
) -> None:
    a, b = margins[0, m.FACTS], margins[1, m.FACTS]
    for t in range(len(starts) - 1):
        m.load(x, y, n, starts[t], starts[t + 1] - starts[t], margins, cells, column_of)
        dof = (a[m.LEVELS] - 1) * (b[m.LEVELS] - 1)
        if dof == 0:
            continue
        m.sort_levels(margins)
        mean = _exact_mean(margins)
        variance, third = 2 * mean**2 / dof, 8 * mean**3 / dof**2  # Bartlett's scaled chi-squared
        if not regular[t]:
            rng[0] = 0
            for c in range(starts[t], starts[t + 1]):
                rng[0] = scramble(rng[0] + np.uint64(n[c] + (x[c] << 20) + (y[c] << 40)))
            found = fixed.enumerate_terms(
                rng, margins, math.nan, math.nan, cells, integers, floats, labels, atoms
            )
            if not found:
                found = _DRAWS
                fixed.sample_terms(
                    rng, margins, math.nan, math.nan, cells, integers, floats, labels, atoms[:found]
                )
                for k in range(found):
                    atoms[k, 1] /= found
            variance = third = 0.0
            for k in range(found):
                variance += atoms[k, 1] * (atoms[k, 0] - mean) ** 2
                third += atoms[k, 1] * (atoms[k, 0] - mean) ** 3
        if variance < 1e-20 * mean**2:  # Every table has the same G.
            mean, variance, third = fields[0, t], 0.0, 0.0
        fields[0, t] -= mean
        fields[1, t], fields[2, t], fields[3, t] = mean, variance, third
