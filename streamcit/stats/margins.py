"""One stratum's margins, and what the estimator needs to know of each.

A margin with weights u defines the kernel K_ab = u·[a and b share a level] on pairs of rows. The
estimator and its null moments depend only on K after U-centring, called A below. Where one level
holds most rows, the direct sums cancel catastrophically. That level's indicator is then replaced
by its complement, which leaves A unchanged: docs/method.md has the blocks.
"""

import math

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.strata import Strata

# A margin is a float array with these rows, and a column for each level present.
COUNT, FLATTENING, WEIGHT, ROW_SUM, DIAGONAL, FACTS = range(6)

# The columns of the FACTS row.
LEVELS, ROWS, RAREST = 0, 1, 2
BIG, BIG_WEIGHT, KERNEL_SUM = 3, 4, 5  # the level with most rows, or -1; the sum of K
SQUARES, CUBES, TRACE = 6, 7, 8  # Σ A², Σ A³ and the trace of A·A·A
DIAGONAL_SQUARES, DIAGONAL_CUBES = 9, 10  # the same for the centred diagonal α of K
DIAGONAL_FORM, DIAGONAL_BY_SQUARES = 11, 12  # α'Aα and Σ α_a A_ab²
LARGEST_ENTRY, LARGEST_EIGENVALUE, DIAGONAL_RANGE = 13, 14, 15
_FACT_COUNT = 16

# `split` carries each level's flattening count in the high bits of its code.
FLATTENING_SHIFT = 32
LEVEL_MASK = (1 << FLATTENING_SHIFT) - 1


def workspace(strata: Strata) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scratch for `load`: both margins, the cells, and the column of each Y level."""
    cells = int(strata.sizes.max(initial=1))
    x_codes, y_codes = _code_count(strata.x), _code_count(strata.y)
    width = max(min(cells, max(x_codes, y_codes)), _FACT_COUNT)
    return np.zeros((2, FACTS + 1, width)), np.empty((cells, 3), np.int64), np.full(y_codes, -1)


def _code_count(codes: np.ndarray) -> int:
    largest = int(codes.max(initial=0))
    return (largest if largest <= LEVEL_MASK else int((codes & LEVEL_MASK).max())) + 1


@subroutine
def load(
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    first: int,
    size: int,
    margins: np.ndarray,
    cells: np.ndarray,
    column_of: np.ndarray,
) -> None:
    """Fill in the margins of one stratum, and its cells as (row, column, count)."""
    rows = columns = total = 0
    for c in range(size):
        at = first + c
        if c == 0 or x[at] != x[at - 1]:
            margins[0, COUNT, rows] = 0
            margins[0, FLATTENING, rows] = x[at] >> FLATTENING_SHIFT
            rows += 1
        column = column_of[y[at] & LEVEL_MASK]
        if column < 0:
            column = column_of[y[at] & LEVEL_MASK] = columns
            margins[1, COUNT, column] = 0
            margins[1, FLATTENING, column] = y[at] >> FLATTENING_SHIFT
            columns += 1
        margins[0, COUNT, rows - 1] += n[at]
        margins[1, COUNT, column] += n[at]
        cells[c, 0], cells[c, 1], cells[c, 2] = rows - 1, column, n[at]
        total += n[at]
    for c in range(size):
        column_of[y[first + c] & LEVEL_MASK] = -1
    for side in range(2):
        levels = columns if side else rows
        rarest, big = float(total), -1
        for i in range(levels):
            rarest = min(rarest, margins[side, COUNT, i])
            if 2 * margins[side, COUNT, i] > total:
                big = i
        margins[side, FACTS, LEVELS], margins[side, FACTS, ROWS] = levels, total
        margins[side, FACTS, RAREST], margins[side, FACTS, BIG] = rarest, big


@subroutine
def centre_diagonal(margin: np.ndarray) -> None:
    """The part of the doubly centred kernel that U-centring removes."""
    levels, big = int(margin[FACTS, LEVELS]), int(margin[FACTS, BIG])
    total = margin[FACTS, ROWS]
    small = big_part = mean = 0.0
    for i in range(levels):
        part = margin[WEIGHT, i] * (margin[COUNT, i] / total) ** 2
        if i == big:
            big_part = part
        else:
            small += part
    for i in range(levels):
        u, r = margin[WEIGHT, i], margin[COUNT, i]
        others = small if i == big else small + big_part - u * (r / total) ** 2
        margin[DIAGONAL, i] = u * ((total - r) / total) ** 2 + others
        mean += r / total * margin[DIAGONAL, i]
    low, high = math.inf, -math.inf
    for i in range(levels):
        low, high = min(low, margin[DIAGONAL, i]), max(high, margin[DIAGONAL, i])
    flat = high - low <= 1e-15 * high * levels or total < 3  # Rounding must not pass for signal.
    squares = cubes = 0.0
    for i in range(levels):
        alpha = margin[DIAGONAL, i] = 0.0 if flat else margin[DIAGONAL, i] - mean
        squares += margin[COUNT, i] * alpha * alpha
        cubes += margin[COUNT, i] * alpha * alpha * alpha
    margin[FACTS, DIAGONAL_SQUARES], margin[FACTS, DIAGONAL_CUBES] = squares, cubes
    margin[FACTS, DIAGONAL_RANGE] = 0.0 if flat else high - low


@subroutine
def centre_kernel(margin: np.ndarray) -> None:
    """Sums over the U-centred kernel. Those with α are right only after `centre_diagonal`."""
    levels, big = int(margin[FACTS, LEVELS]), int(margin[FACTS, BIG])
    total = margin[FACTS, ROWS]
    r0 = margin[COUNT, big] if big >= 0 else 0.0
    u0 = margin[WEIGHT, big] if big >= 0 else 0.0
    alpha0 = margin[DIAGONAL, big] if big >= 0 else 0.0
    outside = total - r0
    for fact in (SQUARES, CUBES, TRACE, DIAGONAL_FORM, DIAGONAL_BY_SQUARES):
        margin[FACTS, fact] = 0.0
    margin[FACTS, LARGEST_ENTRY] = margin[FACTS, LARGEST_EIGENVALUE] = 0.0
    if total < 4 or outside < 2 or levels == total:
        return  # A is exactly zero.

    kernel_sum = 0.0
    for i in range(levels):
        own = margin[WEIGHT, i] * (margin[COUNT, i] - 1)
        margin[ROW_SUM, i] = 0.0 if i == big else own + u0 * (outside - 1)
        kernel_sum += margin[COUNT, i] * margin[ROW_SUM, i]
    margin[FACTS, BIG_WEIGHT], margin[FACTS, KERNEL_SUM] = u0, kernel_sum

    # Entries of A: `inside` the big level; e from it to level i; d within i; −g−g' between.
    inside = kernel_sum / ((total - 1) * (total - 2))
    per_row = 1 / (total - 2)
    g1 = g2 = g3 = e1 = e2 = e3 = eg = h1 = hg = hgg = hhg = a1 = ag = agg = 0.0
    squares = cubes = trace = within = form = by_squares = largest = eigenvalue = 0.0
    for i in range(levels):
        u, r, alpha = margin[WEIGHT, i], margin[COUNT, i], margin[DIAGONAL, i]
        eigenvalue = max(eigenvalue, u * r)
        if i == big:
            continue
        g = margin[ROW_SUM, i] * per_row - (inside + u0) / 2
        e = inside - margin[ROW_SUM, i] * per_row
        d = u - 2 * g
        h = u * r - d
        pairs = r * (r - 1)
        g1, g2, g3 = g1 + r * g, g2 + r * g * g, g3 + r * g * g * g
        e1, e2, e3, eg = e1 + r * e, e2 + r * e * e, e3 + r * e * e * e, eg + r * e * g
        h1, hg, hgg, hhg = h1 + h * r, hg + h * r * g, hgg + h * r * g * g, hhg + h * h * r * g
        a1, ag, agg = a1 + r * alpha, ag + r * alpha * g, agg + r * alpha * g * g
        squares += pairs * (d * d - 4 * g * g)
        cubes += pairs * (d * d * d + 8 * g * g * g)
        trace += h * h * h - (r - 1) * d * d * d
        within += (pairs * u + 2 * r * g) * e * e
        form += (pairs * u + 2 * r * g) * alpha * alpha + 2 * r0 * alpha0 * r * alpha * e
        by_squares += r * alpha * (r0 * e * e + (r - 1) * d * d - 4 * r * g * g)
        largest = max(largest, abs(d) if r > 1 else 0.0, 2 * abs(g) if r < outside else 0.0)

    pairs0 = r0 * (r0 - 1)
    squares += 2 * (outside - 2) * g2 + 2 * g1 * g1 + pairs0 * inside**2 + 2 * r0 * e2
    cubes += -2 * (outside - 4) * g3 - 6 * g1 * g2 + pairs0 * inside**3 + 2 * r0 * e3
    trace += -6 * hhg + 3 * (2 * g1 * hg + outside * hgg + g2 * h1)
    trace -= 2 * g1**3 + 6 * outside * g1 * g2
    trace += pairs0 * inside * ((r0 - 2) * inside**2 + 3 * e2) + 3 * r0 * (within - 2 * e1 * eg)
    form += pairs0 * alpha0**2 * inside - 2 * a1 * ag
    by_squares += outside * agg + 2 * g1 * ag + g2 * a1
    by_squares += r0 * alpha0 * ((r0 - 1) * inside**2 + e2)
    margin[FACTS, SQUARES], margin[FACTS, CUBES], margin[FACTS, TRACE] = squares, cubes, trace
    margin[FACTS, DIAGONAL_FORM], margin[FACTS, DIAGONAL_BY_SQUARES] = form, by_squares
    margin[FACTS, LARGEST_ENTRY] = largest
    margin[FACTS, LARGEST_EIGENVALUE] = min(eigenvalue, math.sqrt(squares))


@subroutine
def sort_levels(margins: np.ndarray) -> None:
    """Order each margin by count and flattening count. Loaded cells no longer match it."""
    for side in range(2):
        counts, flattening = margins[side, COUNT], margins[side, FLATTENING]
        levels = gap = int(margins[side, FACTS, LEVELS])
        while gap > 1:  # Shell sort: it needs no memory.
            gap = max(1, gap * 5 // 11)
            for i in range(gap, levels):
                r, b, j = counts[i], flattening[i], i
                while j >= gap and (counts[j - gap], flattening[j - gap]) < (r, b):
                    counts[j], flattening[j] = counts[j - gap], flattening[j - gap]
                    j -= gap
                counts[j], flattening[j] = r, b
        margins[side, FACTS, BIG] = min(margins[side, FACTS, BIG], 0)
