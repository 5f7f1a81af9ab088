"""One stratum's table, unpacked into scratch arrays for the kernels to work on."""

from typing import NamedTuple

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.strata import CellArrays, Strata

X, Y = 0, 1  # the two sides of a table, as indices into arrays that have an entry for each

# The high bits of a level's code may carry a tag: a number besides the level's count that its
# weight depends on. The tag is a count of rows set aside (split.py), or the rank of a score
# (trend.py).
TAG_SHIFT = 32
LEVEL_MASK = (1 << TAG_SHIFT) - 1
NO_LEVEL = -1

CELL = np.dtype([("row", "i8"), ("column", "i8"), ("count", "i8")])

# `load` fills in the counts, tags, `rows`, `rarest` and `big`. The estimator and margins.py fill in
# the other fields, and margins.py defines K, A and α.
LEVEL = np.dtype(
    [
        ("count", "f8"),
        ("tag", "i8"),
        ("weight", "f8"),
        ("row_sum", "f8"),  # Σ_b K_ab, for a row a at this level
        ("diagonal", "f8"),  # α
        ("scratch", "f8"),
    ]
)
MARGIN = np.dtype(
    [
        ("rows", "f8"),
        ("rarest", "f8"),  # the count of the rarest level
        ("big", "i8"),  # the level with more than half of the rows, or NO_LEVEL
        ("big_weight", "f8"),
        ("kernel_sum", "f8"),  # Σ K
        ("squares", "f8"),  # Σ A²
        ("cubes", "f8"),  # Σ A³
        ("trace", "f8"),  # of A·A·A
        ("largest_entry", "f8"),  # of A
        ("largest_eigenvalue", "f8"),  # of A, or a bound on it
        ("diagonal_squares", "f8"),  # Σ α²
        ("diagonal_cubes", "f8"),  # Σ α³
        ("diagonal_range", "f8"),
        ("diagonal_form", "f8"),  # α'Aα
        ("diagonal_by_squares", "f8"),  # Σ α_a A_ab²
    ]
)


class Table(NamedTuple):
    """A stratum's cells and margins. `side` is X or Y. Only the levels present are listed."""

    shape: np.ndarray  # the number of levels, by side
    margins: np.ndarray  # MARGIN, by side
    levels: np.ndarray  # LEVEL, by side and position
    cells: np.ndarray  # CELL
    column_of: np.ndarray  # the column of each code of Y, used only inside `load`


def scratch_table_for(strata: Strata) -> Table:
    """Allocate a Table that is large enough for any of these strata."""
    cells = int(strata.sizes.max(initial=1))
    x_codes, y_codes = _code_count(strata.x), _code_count(strata.y)
    return Table(
        np.zeros(2, np.int64),
        np.zeros(2, MARGIN),
        np.zeros((2, min(cells, max(x_codes, y_codes))), LEVEL),
        np.empty(cells, CELL),
        np.full(y_codes, NO_LEVEL),
    )


def _code_count(codes: np.ndarray) -> int:
    largest = int(codes.max(initial=0))
    return (largest if largest <= LEVEL_MASK else int((codes & LEVEL_MASK).max())) + 1


@subroutine
def put_cell(cell: np.void, row: int, column: int, count: int) -> None:
    cell["row"], cell["column"], cell["count"] = row, column, count


@subroutine
def load(strata: CellArrays, stratum: int, table: Table) -> int:
    """Fill in one stratum's cells and the counts of its margins. Return the number of cells."""
    starts, x, y, n = strata
    first, end = starts[stratum], starts[stratum + 1]
    x_levels, y_levels = table.levels[X], table.levels[Y]
    rows = columns = total = 0
    for at in range(first, end):
        if at == first or x[at] != x[at - 1]:
            x_levels[rows]["count"], x_levels[rows]["tag"] = 0, x[at] >> TAG_SHIFT
            rows += 1
        column = table.column_of[y[at] & LEVEL_MASK]
        if column == NO_LEVEL:
            column = table.column_of[y[at] & LEVEL_MASK] = columns
            y_levels[column]["count"], y_levels[column]["tag"] = 0, y[at] >> TAG_SHIFT
            columns += 1
        x_levels[rows - 1]["count"] += n[at]
        y_levels[column]["count"] += n[at]
        put_cell(table.cells[at - first], rows - 1, column, n[at])
        total += n[at]
    for at in range(first, end):
        table.column_of[y[at] & LEVEL_MASK] = NO_LEVEL
    for side in range(2):
        margin, present = table.margins[side], rows if side == X else columns
        rarest, big = float(total), NO_LEVEL
        for i in range(present):
            count = table.levels[side, i]["count"]
            rarest = min(rarest, count)
            if 2 * count > total:
                big = i
        table.shape[side], margin["rows"] = present, total
        margin["rarest"], margin["big"] = rarest, big
    return end - first


@subroutine
def can_vary(strata: CellArrays, stratum: int) -> bool:
    """Tell whether a stratum has at least two levels of X and two of Y.

    Otherwise its margins allow only one table. Where events are rare that is true of most strata,
    and this check is far quicker than `load`.
    """
    first, end = np.uint64(strata.starts[stratum]), np.uint64(strata.starts[stratum + 1])
    differ = 0
    for at in range(first, end):
        differ |= strata.y[at] ^ strata.y[first]
    return differ != 0 and strata.x[first] != strata.x[end - np.uint64(1)]


@subroutine
def degrees_of_freedom(table: Table) -> int:
    return max(table.shape[X] - 1, 0) * (table.shape[Y] - 1)


@subroutine
def sort_levels(table: Table) -> None:
    """Sort each margin by descending count and tag. The loaded cells then no longer match it."""
    for side in range(2):
        levels = table.levels[side, : table.shape[side]]
        gap = len(levels)
        while gap > 1:  # Shell sort, because kernels cannot allocate.
            gap = max(1, gap * 5 // 11)
            for i in range(gap, len(levels)):
                moved, j = (levels[i]["count"], levels[i]["tag"]), i
                while j >= gap and (levels[j - gap]["count"], levels[j - gap]["tag"]) < moved:
                    levels[j] = levels[j - gap]
                    j -= gap
                levels[j]["count"], levels[j]["tag"] = moved
        if table.margins[side]["big"] != NO_LEVEL:
            table.margins[side]["big"] = 0
