"""One stratum's term and its exact null moments, in O(non-zero cells).

Every term but G is on_pairs·Q + on_rows·L, where `factors` gives the two coefficients and

    Q = Σ A_ab B_ab = N(N−3)·U   is a sum over pairs of rows,
    L = Σ α_a β_a                is a sum over rows.

tables/margins.py defines A and α for X, and B and β are the same for Y. N is the number of rows,
and methods.py defines U. Σ u v (n − expected)², minus its null mean, is Q + N/(N−2)·L.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.independence.methods import (
    EQUAL,
    FALL,
    FLATTENING,
    RESIDUALS,
    RISE,
    SCORES,
    SET_ASIDE,
    UNBIASED,
    Formula,
    Statistic,
)
from streamcit.stats.independence.trend import centre_scores
from streamcit.stats.tables.margins import centre_diagonal, centre_kernel
from streamcit.stats.tables.table import CELL, LEVEL, MARGIN, Table, X, Y

_FORMULA = np.dtype([(name, "i8") for name in Formula._fields])
_MEMO_SLOTS, _MEMO_ROWS, _MEMO_PLACES = 2_048, 256, 16
_CACHED_LEVEL = np.dtype([(name, "f8") for name in ("count", "weight", "row_sum", "diagonal")])
# A margin's hash is the sum of these random words over its counts, so their order does not matter.
_KEY_OF_COUNT = np.frombuffer(hashlib.shake_128(b"").digest(8 * _MEMO_ROWS), "<u8").copy()


class Alphabets(NamedTuple):
    """The numbers of levels of X and Y in the whole data, and the levels' scores if any."""

    sizes: tuple[int, int]  # l1 and l2
    scores: np.ndarray = np.zeros((2, 0))  # by side and tag, for ordered levels


class Memo(NamedTuple):
    """A direct-mapped cache of the results of `prepare`, keyed by a hash of the margin.

    Small margins recur far more often than whole tables do.
    """

    keys: np.ndarray  # 0 marks an empty slot
    margins: np.ndarray
    levels: np.ndarray  # by slot, and by count modulo _MEMO_PLACES
    table: Table  # scratch space for a sorted copy of the margins; it has no cells


def formulas_of(statistics: Sequence[Statistic]) -> np.ndarray:
    """Return the statistics' formulas as a structured array, which kernels can take."""
    return np.array([tuple(each.formula) for each in statistics], _FORMULA)


def memo_for(tables: int) -> Memo:
    slots = min(4 << tables.bit_length(), _MEMO_SLOTS)
    levels = np.empty((slots, _MEMO_PLACES), _CACHED_LEVEL)
    sides = np.zeros(2, np.int64), np.zeros(2, MARGIN), np.zeros((2, _MEMO_ROWS), LEVEL)
    table = Table(*sides, np.empty(0, CELL), np.empty(0, np.int64))
    return Memo(np.zeros(slots, np.uint64), np.empty(slots, MARGIN), levels, table)


@subroutine
def weigh(weighting: int, table: Table, side: int, alphabets: Alphabets) -> None:
    """Set the weight of each level of one margin."""
    total, levels = table.margins[side]["rows"], table.levels[side, : table.shape[side]]
    spread = min(total, alphabets.sizes[side]) / total
    for i in range(len(levels)):
        level = levels[i]
        if weighting == EQUAL:
            level["weight"] = 1.0
        elif weighting == SET_ASIDE:
            level["weight"] = 1 / (1 + level["tag"])
        elif weighting == FLATTENING:
            level["weight"] = 1 / (1 + spread * level["count"])
        else:
            level["weight"] = 1 / level["count"]


@subroutine
def prepare(weighting: int, table: Table, side: int, alphabets: Alphabets) -> None:
    """Set one margin's weights, and compute its sums over A and α."""
    margin, levels = table.margins[side], table.levels[side, : table.shape[side]]
    if weighting == SCORES:
        centre_scores(margin, levels, alphabets.scores[side])
        return
    weigh(weighting, table, side, alphabets)
    centre_diagonal(margin, levels)
    centre_kernel(margin, levels)


@subroutine
def _claim_places(levels: np.ndarray, known: np.ndarray) -> bool:
    """Store each count in `known`, modulo _MEMO_PLACES. Return False if two counts collide."""
    for i in range(len(levels)):
        known[int(levels[i]["count"]) % _MEMO_PLACES]["count"] = levels[i]["count"]
    for i in range(len(levels)):
        if known[int(levels[i]["count"]) % _MEMO_PLACES]["count"] != levels[i]["count"]:
            return False
    return True


@subroutine
def _copy_sorted(table: Table, side: int, copy: Table) -> None:
    """Copy one margin with its counts in descending order.

    Otherwise the rounding of a cached sum would depend on which order of the counts came first.
    """
    copy.shape[side], copy.margins[side] = table.shape[side], table.margins[side]
    copy.margins[side]["big"] = min(table.margins[side]["big"], 0)
    levels = copy.levels[side]
    for i in range(table.shape[side]):
        count, at = table.levels[side, i]["count"], i
        while at and levels[at - 1]["count"] < count:
            levels[at]["count"] = levels[at - 1]["count"]
            at -= 1
        levels[at]["count"] = count


@subroutine
def prepare_both(weighting: int, table: Table, alphabets: Alphabets, memo: Memo) -> None:
    """Call `prepare` on both margins, or take its results from the cache."""
    is_tagged = weighting in (SET_ASIDE, SCORES)
    is_cacheable = table.margins[X]["rows"] < _MEMO_ROWS and not is_tagged
    for side in range(2):
        levels = table.levels[side, : table.shape[side]]
        key = np.uint64(0)
        if is_cacheable:
            key = _KEY_OF_COUNT[0] * np.uint64(2 * weighting + side)
            for i in range(len(levels)):
                key += _KEY_OF_COUNT[int(levels[i]["count"])]
        slot = np.int64(key >> np.uint64(40)) & (len(memo.keys) - 1)
        known, uses_memo = memo.levels[slot], is_cacheable and memo.keys[slot] == key
        if not uses_memo:
            if is_cacheable:
                uses_memo = _claim_places(levels, known)
                memo.keys[slot] = key if uses_memo else np.uint64(0)
            if uses_memo:
                _copy_sorted(table, side, memo.table)
            prepare(weighting, memo.table if uses_memo else table, side, alphabets)
            if not uses_memo:
                continue
            memo.margins[slot] = memo.table.margins[side]
            for i in range(len(levels)):
                level = memo.table.levels[side, i]
                _copy_prepared(level, known[int(level["count"]) % _MEMO_PLACES])
        big = table.margins[side]["big"]
        table.margins[side] = memo.margins[slot]
        table.margins[side]["big"] = big
        for i in range(len(levels)):
            _copy_prepared(known[int(levels[i]["count"]) % _MEMO_PLACES], levels[i])


@subroutine
def _copy_prepared(level: np.void, to: np.void) -> None:
    to["weight"], to["row_sum"] = level["weight"], level["row_sum"]
    to["diagonal"] = level["diagonal"]


@subroutine
def corner_weight(weighting: int, table: Table, alphabets: Alphabets) -> float:
    """Return Σ u·Σ v for a 2×2 table, and overwrite the table's weights.

    All four residuals have the same absolute value, so the weights affect the term only by this
    factor.
    """
    product = 1.0
    for side in range(2):
        weigh(weighting, table, side, alphabets)
        product *= table.levels[side, 0]["weight"] + table.levels[side, 1]["weight"]
    return product


@subroutine
def factors(formula: np.void, total: float, alphabets: Alphabets) -> tuple[float, float]:
    """Return on_pairs and on_rows, the coefficients of Q and L, for a stratum of `total` rows."""
    power = formula["rows_power"]
    scale = 1.0
    if power > 0:
        scale = total
    elif power < 0:
        scale = 1 / total
    if formula["times_omega"]:
        scale *= math.sqrt(min(total, alphabets.sizes[X]) * min(total, alphabets.sizes[Y]))
    if formula["form"] == UNBIASED and total >= 4:
        return scale / (total * (total - 3)), 0.0
    if formula["form"] == RESIDUALS and total >= 3:
        return scale, scale * total / (total - 2)
    if formula["form"] == RISE:
        return 0.0, scale
    if formula["form"] == FALL:
        return 0.0, -scale
    return 0.0, 0.0


@subroutine
def pair_sum(table: Table, cells: np.ndarray) -> float:
    """Return Q, as in the unbiased HSIC statistic. `cells` must be grouped by row."""
    x_margin, y_margin = table.margins[X], table.margins[Y]
    if x_margin["squares"] == 0 or y_margin["squares"] == 0:
        return 0.0
    x_levels, y_levels = table.levels[X], table.levels[Y, : table.shape[Y]]
    x_big_weight, y_big_weight = x_margin["big_weight"], y_margin["big_weight"]
    big_row, big_column, total = x_margin["big"], y_margin["big"], x_margin["rows"]
    for j in range(len(y_levels)):
        y_levels[j]["scratch"] = 0.0  # the column's count outside the big level of X
    products = row_sum_products = outside = in_row = 0.0
    for c in range(len(cells)):
        i, j, n = cells[c]["row"], cells[c]["column"], float(cells[c]["count"])
        if i != big_row and j != big_column:
            products += x_levels[i]["weight"] * y_levels[j]["weight"] * n * (n - 1)
            row_sum_products += n * x_levels[i]["row_sum"] * y_levels[j]["row_sum"]
            y_levels[j]["scratch"] += n
            in_row += n
        if c == len(cells) - 1 or cells[c + 1]["row"] != i:
            products += y_big_weight * x_levels[i]["weight"] * in_row * (in_row - 1)
            outside, in_row = outside + in_row, 0.0
    for j in range(len(y_levels)):
        in_column = y_levels[j]["scratch"]
        products += x_big_weight * y_levels[j]["weight"] * in_column * (in_column - 1)
    products += x_big_weight * y_big_weight * outside * (outside - 1)
    sums = x_margin["kernel_sum"] * y_margin["kernel_sum"] / (total - 1)
    return products + (sums - 2 * row_sum_products) / (total - 2)


@subroutine
def linear_sum(table: Table, cells: np.ndarray) -> float:
    """Return L."""
    value, x_levels, y_levels = 0.0, table.levels[X], table.levels[Y]
    for c in range(len(cells)):
        i, j = cells[c]["row"], cells[c]["column"]
        value += cells[c]["count"] * x_levels[i]["diagonal"] * y_levels[j]["diagonal"]
    return value


@subroutine
def deviance(table: Table, cells: np.ndarray) -> float:
    """Return the likelihood ratio statistic G, without subtracting its null mean."""
    value, total = 0.0, table.margins[X]["rows"]
    for c in range(len(cells)):
        i, j, n = cells[c]["row"], cells[c]["column"], cells[c]["count"]
        product = table.levels[X, i]["count"] * table.levels[Y, j]["count"]
        value += n * math.log(n * total / product)
    return 2 * value


@subroutine
def null_moments(table: Table, on_pairs: float, on_rows: float) -> tuple[float, float]:
    """Return the term's variance and third moment over all pairings of the X and Y values.

    Products of entries are grouped by which of their rows coincide. "The moments" in docs/method.md
    has the derivation.
    """
    a, b = table.margins[X], table.margins[Y]
    total = a["rows"]
    # per_k is 1 over the number of ways to choose k distinct rows in order, or 0 if k exceeds N.
    per_2 = 1 / (total * (total - 1))
    per_3 = per_2 / (total - 2) if total > 2 else 0.0
    per_4 = per_3 / (total - 3) if total > 3 else 0.0
    per_5 = per_4 / (total - 4) if total > 4 else 0.0
    per_6 = per_5 / (total - 5) if total > 5 else 0.0
    per_pair = per_4 * (total - 1) * (total - 2)

    cubes = a["cubes"] * b["cubes"]
    variance = on_pairs**2 * 2 * a["squares"] * b["squares"] * per_pair
    third = on_pairs**3 * (
        4 * cubes * per_2
        + (24 * cubes + 8 * a["trace"] * b["trace"]) * per_3
        + (56 * cubes + 24 * (a["cubes"] - a["trace"]) * (b["cubes"] - b["trace"])) * per_4
        + (a["trace"] - 2 * a["cubes"]) * (b["trace"] - 2 * b["cubes"]) * (48 * per_5 + 64 * per_6)
    )
    if on_rows:
        variance += on_rows**2 * a["diagonal_squares"] * b["diagonal_squares"] * total * per_2
        third += on_rows**3 * a["diagonal_cubes"] * b["diagonal_cubes"] * total * total * per_3
        q_l_l = a["diagonal_form"] * b["diagonal_form"] * 2 * per_pair
        q_q_l = a["diagonal_by_squares"] * b["diagonal_by_squares"]
        q_q_l *= 4 * per_2 + 20 * per_3 + 52 * per_4 + 64 * per_5
        third += 3 * on_rows * on_pairs * (on_rows * q_l_l + on_pairs * q_q_l)
    return variance, third


@subroutine
def step_sizes(table: Table, on_pairs: float, on_rows: float) -> tuple[float, float]:
    """Return the scale of the term's exponential tail, and the jump that a row or two can cause."""
    a, b = table.margins[X], table.margins[Y]
    tail = 2 * on_pairs * a["largest_eigenvalue"] * b["largest_eigenvalue"] / a["rows"]
    # In a tiny stratum, swapping two rows changes four pairs at once.
    jump = (8 if a["rows"] <= 16 else 4) * on_pairs * a["largest_entry"] * b["largest_entry"]
    return tail, max(jump, abs(on_rows) * a["diagonal_range"] * b["diagonal_range"])
