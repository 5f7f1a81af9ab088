"""The sums over one weighted margin of a table that the estimator and its null moments need.

Each level has a weight u. For two rows of data a and b, define K_ab as u if they share a level, and
as 0 otherwise. K is a kernel in the statistical sense: a matrix of similarities. The statistics
depend on K only through
- A, which is K after U-centring, as in the unbiased distance covariance, and
- α, the diagonal of the doubly centred K, minus its mean.

If one level, the "big" one, holds most rows, direct sums over K cancel catastrophically. That
level's indicator is then replaced by its complement, which leaves A unchanged. "The sums of one
margin" in docs/method.md derives each sum below.
"""

import math

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.table import NO_LEVEL


@subroutine
def centre_diagonal(margin: np.void, levels: np.ndarray) -> None:
    """Store α in `levels`, and its sums in `margin`.

    At level i, the doubly centred K has the diagonal Σ_k u_k ([k = i] − p_k)², where p_k is the
    share of the rows at level k.
    """
    total, per_row = margin["rows"], 1 / margin["rows"]
    # The big level's part of Σ u p² is kept apart, or the other levels' part would be lost in
    # rounding.
    small_part = big_part = mean = 0.0
    for i in range(len(levels)):
        part = levels[i]["weight"] * (levels[i]["count"] * per_row) ** 2
        if i == margin["big"]:
            big_part = part
        else:
            small_part += part
    low, high = math.inf, -math.inf
    for i in range(len(levels)):
        u, r = levels[i]["weight"], levels[i]["count"]
        if i == margin["big"]:
            others = small_part
        else:
            others = small_part + big_part - u * (r * per_row) ** 2
        diagonal = levels[i]["diagonal"] = u * ((total - r) * per_row) ** 2 + others
        mean += r * per_row * diagonal
        low, high = min(low, diagonal), max(high, diagonal)
    # Differences that are only rounding errors are set to exactly zero.
    is_flat = high - low <= 1e-15 * high * len(levels) or total < 3
    squares = cubes = 0.0
    for i in range(len(levels)):
        alpha = levels[i]["diagonal"] = 0.0 if is_flat else levels[i]["diagonal"] - mean
        squares += levels[i]["count"] * alpha * alpha
        cubes += levels[i]["count"] * alpha * alpha * alpha
    margin["diagonal_squares"], margin["diagonal_cubes"] = squares, cubes
    margin["diagonal_range"] = 0.0 if is_flat else high - low


@subroutine
def set_kernel_to_zero(margin: np.void) -> None:
    """Record that A is zero."""
    margin["squares"] = margin["cubes"] = margin["trace"] = 0.0
    margin["diagonal_form"] = margin["diagonal_by_squares"] = 0.0
    margin["largest_entry"] = margin["largest_eigenvalue"] = 0.0


@subroutine
def centre_kernel(margin: np.void, levels: np.ndarray) -> None:
    """Store the sums over A in `margin`, in O(levels). Call `centre_diagonal` first.

    A has four kinds of entry: `inside`, between two rows of the big level; `to_big`, between a row
    of the big level and a row of level i; `within`, between two rows of level i; and −offset_i −
    offset_k, between rows of two other levels.
    """
    total, big = margin["rows"], margin["big"]
    big_rows = big_weight = big_alpha = 0.0
    if big != NO_LEVEL:
        big_rows, big_weight = levels[big]["count"], levels[big]["weight"]
        big_alpha = levels[big]["diagonal"]
    outside = total - big_rows
    if total < 4 or outside < 2 or len(levels) == total:
        set_kernel_to_zero(margin)
        return

    kernel_sum = 0.0
    for i in range(len(levels)):
        level = levels[i]
        own = level["weight"] * (level["count"] - 1)
        level["row_sum"] = 0.0 if i == big else own + big_weight * (outside - 1)
        kernel_sum += level["count"] * level["row_sum"]
    margin["big_weight"], margin["kernel_sum"] = big_weight, kernel_sum

    inside, per_row = kernel_sum / ((total - 1) * (total - 2)), 1 / (total - 2)
    # Each of these is a sum, over the rows outside the big level, of the product in its name. A
    # row's `block` is the eigenvalue of its level's block of A, after the offsets are added back.
    offsets = offsets_squared = offsets_cubed = 0.0
    to_bigs = to_bigs_squared = to_bigs_cubed = to_big_offsets = 0.0
    blocks = block_offsets = block_offsets_squared = blocks_squared_offsets = 0.0
    alphas = alpha_offsets = alpha_offsets_squared = 0.0
    # The loop adds each level's own part to these results. Cross terms are added after it.
    squares = cubes = trace = paths_via_big = form = by_squares = largest = eigenvalue = 0.0
    for i in range(len(levels)):
        u, r, alpha = levels[i]["weight"], levels[i]["count"], levels[i]["diagonal"]
        eigenvalue = max(eigenvalue, u * r)
        if i == big:
            continue
        offset = levels[i]["row_sum"] * per_row - (inside + big_weight) / 2
        to_big = inside - levels[i]["row_sum"] * per_row
        within = u - 2 * offset
        block, pairs = u * r - within, r * (r - 1)
        offsets += r * offset
        offsets_squared += r * offset * offset
        offsets_cubed += r * offset * offset * offset
        to_bigs += r * to_big
        to_bigs_squared += r * to_big * to_big
        to_bigs_cubed += r * to_big * to_big * to_big
        to_big_offsets += r * to_big * offset
        blocks += block * r
        block_offsets += block * r * offset
        block_offsets_squared += block * r * offset * offset
        blocks_squared_offsets += block * block * r * offset
        alphas += r * alpha
        alpha_offsets += r * alpha * offset
        alpha_offsets_squared += r * alpha * offset * offset
        squares += pairs * (within * within - 4 * offset * offset)
        cubes += pairs * (within * within * within + 8 * offset * offset * offset)
        trace += block * block * block - (r - 1) * within * within * within
        paths_via_big += (pairs * u + 2 * r * offset) * to_big * to_big
        form += (pairs * u + 2 * r * offset) * alpha * alpha
        form += 2 * big_rows * big_alpha * r * alpha * to_big
        own_squares = big_rows * to_big * to_big + (r - 1) * within * within
        by_squares += r * alpha * (own_squares - 4 * r * offset * offset)
        largest = max(largest, abs(within) if r > 1 else 0.0)
        largest = max(largest, 2 * abs(offset) if r < outside else 0.0)

    # Entries between the rows outside the big level.
    squares += 2 * (outside - 2) * offsets_squared + 2 * offsets * offsets
    cubes += -2 * (outside - 4) * offsets_cubed - 6 * offsets * offsets_squared
    trace += 6 * (offsets * block_offsets - blocks_squared_offsets)
    trace += 3 * (outside * block_offsets_squared + offsets_squared * blocks)
    trace -= 2 * offsets**3 + 6 * outside * offsets * offsets_squared
    form -= 2 * alphas * alpha_offsets
    by_squares += outside * alpha_offsets_squared + 2 * offsets * alpha_offsets
    by_squares += offsets_squared * alphas
    # Entries that touch the big level.
    big_pairs = big_rows * (big_rows - 1)
    squares += big_pairs * inside**2 + 2 * big_rows * to_bigs_squared
    cubes += big_pairs * inside**3 + 2 * big_rows * to_bigs_cubed
    trace += big_pairs * inside * ((big_rows - 2) * inside**2 + 3 * to_bigs_squared)
    trace += 3 * big_rows * (paths_via_big - 2 * to_bigs * to_big_offsets)
    form += big_pairs * big_alpha**2 * inside
    by_squares += big_rows * big_alpha * ((big_rows - 1) * inside**2 + to_bigs_squared)

    margin["squares"], margin["cubes"], margin["trace"] = squares, cubes, trace
    margin["diagonal_form"], margin["diagonal_by_squares"] = form, by_squares
    margin["largest_entry"] = largest
    margin["largest_eigenvalue"] = min(eigenvalue, math.sqrt(squares))
