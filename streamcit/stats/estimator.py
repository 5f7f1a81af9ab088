"""One stratum's term A_z and its exact null moments, in O(non-zero cells).

Every term but G is scale·(Q + γ·L). Q = N(N−3)·U is the paper's unbiased estimator. L is linear
in the pairing of rows; with γ = N/(N−2) the sum is Σ u v (n − expected)², less its null mean.
"""

import math

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats import margins as m
from streamcit.stats.margins import COUNT, DIAGONAL, FACTS, ROW_SUM, WEIGHT

# The three from FLATTENED to BY_ROW share their weights. From BY_STRATUM on, L counts.
PLAIN, SPLIT, FLATTENED, BY_STRATUM, BY_ROW, CHI2, G = range(7)

_MEMO_SLOTS, _MEMO_LEVELS = 8_192, 8
_MEMO_FACTS = m.DIAGONAL_RANGE + 1 - m.BIG_WEIGHT


def memo_for(tables: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for `prepare_from_memo`: keys, and the margins that they stand for."""
    slots = min(1 << tables.bit_length(), _MEMO_SLOTS)
    return np.zeros(slots, np.int64), np.empty((slots, _MEMO_FACTS + 3 * _MEMO_LEVELS))


@subroutine
def weigh(kind: int, margin: np.ndarray, levels_in_all: int) -> None:
    total = margin[FACTS, m.ROWS]
    spread = min(total, levels_in_all) / total
    for i in range(int(margin[FACTS, m.LEVELS])):
        margin[DIAGONAL, i] = 0.0
        if kind == PLAIN:
            margin[WEIGHT, i] = 1.0
        elif kind == SPLIT:
            margin[WEIGHT, i] = 1 / (1 + margin[m.FLATTENING, i])
        elif kind <= BY_ROW:
            margin[WEIGHT, i] = 1 / (1 + spread * margin[COUNT, i])
        else:
            margin[WEIGHT, i] = 1 / margin[COUNT, i]


@subroutine
def prepare(kind: int, margin: np.ndarray, levels_in_all: int) -> None:
    """Weigh and centre a margin for this kind of term."""
    weigh(kind, margin, levels_in_all)
    if kind >= FLATTENED:
        m.centre_diagonal(margin)
    m.centre_kernel(margin)


@subroutine
def prepare_from_memo(
    kind: int, margins: np.ndarray, l1: int, l2: int, keys: np.ndarray, memo: np.ndarray
) -> None:
    """Prepare both margins. Small ones recur far more often than whole tables do."""
    for side in range(2):
        margin = margins[side]
        levels, key = int(margin[FACTS, m.LEVELS]), 0
        width = 56 // levels
        if kind != SPLIT and levels <= _MEMO_LEVELS and margin[FACTS, m.ROWS] < 1 << width:
            for i in range(levels):
                key = key << width | int(margin[COUNT, i])
            key = key << 7 | (levels - 1) << 4 | kind << 1 | side
        slot = (key * 0x2545F4914F6CDD1D >> 40) & (len(keys) - 1)
        known = memo[slot]
        if key and keys[slot] == key:
            for fact in range(_MEMO_FACTS):
                margin[FACTS, m.BIG_WEIGHT + fact] = known[fact]
            for i in range(levels):
                for row in range(3):
                    margin[WEIGHT + row, i] = known[_MEMO_FACTS + 3 * i + row]
            continue
        prepare(kind, margin, l2 if side else l1)
        if key:
            keys[slot] = key
            for fact in range(_MEMO_FACTS):
                known[fact] = margin[FACTS, m.BIG_WEIGHT + fact]
            for i in range(levels):
                for row in range(3):
                    known[_MEMO_FACTS + 3 * i + row] = margin[WEIGHT + row, i]


@subroutine
def scales(kind: int, total: float, l1: int, l2: int) -> tuple[float, float]:
    """The factors on Q and on L."""
    if total < (3 if kind >= BY_STRATUM else 4):
        return 0.0, 0.0
    if kind == PLAIN:
        return 1 / (total - 3), 0.0
    omega = math.sqrt(min(total, l1) * min(total, l2))
    if kind < BY_STRATUM:
        return omega / (total - 3), 0.0
    scale = total if kind == CHI2 else omega if kind == BY_ROW else omega / total
    return scale, scale * total / (total - 2)


@subroutine
def pair_sum(margins: np.ndarray, cells: np.ndarray, size: int, columns: np.ndarray) -> float:
    """Q. `columns` is scratch with room for every Y level."""
    a, b = margins[0], margins[1]
    if a[FACTS, m.SQUARES] == 0 or b[FACTS, m.SQUARES] == 0:
        return 0.0
    total, big_row, big_column = a[FACTS, m.ROWS], int(a[FACTS, m.BIG]), int(b[FACTS, m.BIG])
    u0, v0 = a[FACTS, m.BIG_WEIGHT], b[FACTS, m.BIG_WEIGHT]
    for j in range(int(b[FACTS, m.LEVELS])):
        columns[j] = 0.0
    both = crossed = outside = row = 0.0
    for c in range(size):
        i, j, n = cells[c, 0], cells[c, 1], float(cells[c, 2])
        if i != big_row and j != big_column:
            both += a[WEIGHT, i] * b[WEIGHT, j] * n * (n - 1)
            crossed += n * a[ROW_SUM, i] * b[ROW_SUM, j]
            columns[j] += n
            row += n
        if c == size - 1 or cells[c + 1, 0] != i:
            both += v0 * a[WEIGHT, i] * row * (row - 1)
            outside, row = outside + row, 0.0
    for j in range(int(b[FACTS, m.LEVELS])):
        both += u0 * b[WEIGHT, j] * columns[j] * (columns[j] - 1)
    both += u0 * v0 * outside * (outside - 1)
    product = a[FACTS, m.KERNEL_SUM] * b[FACTS, m.KERNEL_SUM] / (total - 1)
    return both + (product - 2 * crossed) / (total - 2)


@subroutine
def linear_sum(margins: np.ndarray, cells: np.ndarray, size: int) -> float:
    """L."""
    value = 0.0
    for c in range(size):
        value += cells[c, 2] * margins[0, DIAGONAL, cells[c, 0]] * margins[1, DIAGONAL, cells[c, 1]]
    return value


@subroutine
def g_statistic(margins: np.ndarray, cells: np.ndarray, size: int) -> float:
    value, total = 0.0, margins[0, FACTS, m.ROWS]
    for c in range(size):
        product = margins[0, COUNT, cells[c, 0]] * margins[1, COUNT, cells[c, 1]]
        value += cells[c, 2] * math.log(cells[c, 2] * total / product)
    return 2 * value


@subroutine
def null_moments(margins: np.ndarray, on_pairs: float, on_rows: float) -> tuple[float, float]:
    """The variance and third moment of on_pairs·Q + on_rows·L over all pairings of the rows."""
    a, b = margins[0, FACTS], margins[1, FACTS]
    total = a[m.ROWS]
    if total < 3:
        return 0.0, 0.0
    # Reciprocals of the falling factorials of N; a pattern of more than N rows cannot occur.
    f2 = 1 / (total * (total - 1))
    f3 = f2 / (total - 2)
    f4 = f3 / (total - 3) if total > 3 else 0.0
    f5 = f4 / (total - 4) if total > 4 else 0.0
    f6 = f5 / (total - 5) if total > 5 else 0.0
    per_pair = f4 * (total - 1) * (total - 2)

    cubes, a3, b3, at, bt = a[m.CUBES] * b[m.CUBES], a[m.CUBES], b[m.CUBES], a[m.TRACE], b[m.TRACE]
    variance = on_pairs**2 * 2 * a[m.SQUARES] * b[m.SQUARES] * per_pair
    third = on_pairs**3 * (
        4 * cubes * f2
        + (24 * cubes + 8 * at * bt) * f3
        + (56 * cubes + 24 * (a3 - at) * (b3 - bt)) * f4
        + (at - 2 * a3) * (bt - 2 * b3) * (48 * f5 + 64 * f6)
    )
    if on_rows:
        variance += on_rows**2 * a[m.DIAGONAL_SQUARES] * b[m.DIAGONAL_SQUARES] * total * f2
        third += on_rows**3 * a[m.DIAGONAL_CUBES] * b[m.DIAGONAL_CUBES] * total * total * f3
        form = a[m.DIAGONAL_FORM] * b[m.DIAGONAL_FORM] * 2 * per_pair
        by_squares = a[m.DIAGONAL_BY_SQUARES] * b[m.DIAGONAL_BY_SQUARES]
        by_squares *= 4 * f2 + 20 * f3 + 52 * f4 + 64 * f5
        third += 3 * on_rows * on_pairs * (on_rows * form + on_pairs * by_squares)
    return variance, third


@subroutine
def step_sizes(margins: np.ndarray, on_pairs: float, on_rows: float) -> tuple[float, float]:
    """The scale of the term's exponential tail, and the jump that a row or two can cause."""
    a, b = margins[0, FACTS], margins[1, FACTS]
    tail = 2 * on_pairs * a[m.LARGEST_EIGENVALUE] * b[m.LARGEST_EIGENVALUE] / a[m.ROWS]
    # In a tiny stratum one swap moves four pairs at once.
    jump = (8 if a[m.ROWS] <= 16 else 4) * on_pairs * a[m.LARGEST_ENTRY] * b[m.LARGEST_ENTRY]
    if on_rows:
        jump = max(jump, on_rows * a[m.DIAGONAL_RANGE] * b[m.DIAGONAL_RANGE])
    return tail, jump
