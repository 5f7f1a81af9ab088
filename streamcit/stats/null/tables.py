"""Generate tables with the same margins as a given table: all of them, or a seeded random sample.

A "tilted" draw forces one cell above its mean, for importance sampling of the far tail.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.distributions.hypergeometric import (
    hypergeometric_chance,
    log_hypergeometric,
    plausible_range,
)
from streamcit.stats.distributions.sampling import below, draw_hypergeometric, uniform
from streamcit.stats.tables.strata import Strata
from streamcit.stats.tables.table import CELL, NO_LEVEL, Table, X, Y, put_cell

MOST_ENUMERATED_CELLS = 256
# Up to this many rows, enumeration starts without estimating the number of tables.
_ALWAYS_TRIED_ROWS = 8
_SHUFFLE_BELOW = 4  # With fewer rows per cell, shuffling labels is faster than drawing each cell.
_ENUMERATED_DEVIATIONS = 14.0  # Counts further from their mean have a probability below 1e-40.
_TILTED_DEVIATIONS = 6.5
_CELLS_IN_A_BATCH = 2_000_000


class TableBatch(NamedTuple):
    """Table k has the cells starts[k]:starts[k + 1]. Weights are proportional to probability."""

    starts: np.ndarray
    cells: np.ndarray
    weights: np.ndarray


class DrawScratch(NamedTuple):
    """Scratch arrays for assigning the Y values of a stratum at random to its levels of X."""

    rng: np.ndarray
    labels: np.ndarray  # the column of each Y value that is not assigned yet
    left: np.ndarray  # the number of unassigned values, by column
    taken: np.ndarray  # the number assigned to the current level of X, by column
    touched: np.ndarray  # the columns where `taken` is not zero


class EnumerationScratch(NamedTuple):
    """Scratch arrays for a depth-first search over all tables, one cell at a time."""

    left: np.ndarray  # rows not placed yet, by side and level
    placed: np.ndarray  # each cell's current count
    last: np.ndarray  # each cell's largest count to try
    log_chance: np.ndarray  # for each cell, the log probability of the counts before it


def draw_cost(rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Estimate the work of drawing one table, in units of about 10 ns."""
    return np.minimum(rows, _SHUFFLE_BELOW * cells) * 2 + 10


def _most_cells(tables: Strata, table: Table) -> np.ndarray:
    return np.minimum(tables.sizes, table.levels.shape[1]) ** 2


def batch_for(tables: Strata, table: Table, count: int) -> TableBatch:
    """Allocate a batch for at least 1 and at most `count` tables with any of these margins."""
    most = int(np.minimum(tables.rows, _most_cells(tables, table)).max(initial=1))
    cells = np.empty(max(min(most * count, _CELLS_IN_A_BATCH), most), CELL)
    return TableBatch(np.zeros(count + 1, np.int64), cells, np.empty(count))


def draw_scratch_for(tables: Strata, table: Table) -> DrawScratch:
    labels = int(
        np.minimum(tables.rows, _SHUFFLE_BELOW * _most_cells(tables, table)).max(initial=0)
    )
    by_column = np.zeros((3, table.levels.shape[1]), np.int64)
    return DrawScratch(np.zeros(1, np.uint64), np.empty(labels, np.int32), *by_column)


def enumeration_scratch() -> EnumerationScratch:
    left = np.zeros((2, MOST_ENUMERATED_CELLS), np.int64)
    count, last = np.zeros((2, MOST_ENUMERATED_CELLS), np.int64)
    return EnumerationScratch(left, count, last, np.zeros(MOST_ENUMERATED_CELLS + 1))


@subroutine
def _draw_row_by_labels(
    scratch: DrawScratch, left: int, count: int, column: int, forced: int
) -> int:
    """Draw one row of a table, by taking `count` of the `left` labels that remain.

    Unless `column` is NO_LEVEL, exactly `forced` of them come from that column. Return the number
    of columns in `scratch.touched`.
    """
    touched, labels = 0, scratch.labels
    for taken in range(count):
        at = below(scratch.rng, left - taken)
        while column != NO_LEVEL and (labels[at] == column) != (taken < forced):
            at = below(scratch.rng, left - taken)
        label = labels[at]
        labels[at] = labels[left - taken - 1]
        if scratch.taken[label] == 0:
            scratch.touched[touched] = label
            touched += 1
        scratch.taken[label] += 1
    return touched


@subroutine
def _draw_row_by_cells(
    scratch: DrawScratch, columns: int, left: int, count: int, column: int, forced: int
) -> int:
    """Draw a row like `_draw_row_by_labels`, but one cell at a time, by Patefield's algorithm."""
    if column != NO_LEVEL:
        left, count = left - scratch.left[column], count - forced
    touched = 0
    for j in range(columns):
        taken = forced
        if j != column:
            taken = draw_hypergeometric(scratch.rng, scratch.left[j], count, left)
            left, count = left - scratch.left[j], count - taken
        if taken:
            scratch.left[j] -= taken
            scratch.taken[j], scratch.touched[touched] = taken, j
            touched += 1
    return touched


@subroutine
def _tilted_range(table: Table, i: int, j: int) -> tuple[int, int]:
    """Return the smallest and largest count that a tilted draw can force on cell (i, j)."""
    r, c, total = table.levels[X, i]["count"], table.levels[Y, j]["count"], table.margins[X]["rows"]
    _, high = plausible_range(int(r), int(c), int(total), _TILTED_DEVIATIONS)
    return min(int(r * c / total) + 1, high), high


@subroutine
def draw(table: Table, scratch: DrawScratch, tilted_share: float, cells: np.ndarray) -> int:
    """Draw a table into `cells`, and return its number of non-zero cells.

    With probability `tilted_share`, one random cell is first set to a count above its mean.
    """
    x_levels, y_levels = table.levels[X, : table.shape[X]], table.levels[Y, : table.shape[Y]]
    rows, columns, left = len(x_levels), len(y_levels), int(table.margins[X]["rows"])
    first, column, forced = 0, NO_LEVEL, 0
    if tilted_share and uniform(scratch.rng) < tilted_share:
        first, column = below(scratch.rng, rows), below(scratch.rng, columns)
        low, high = _tilted_range(table, first, column)
        forced = low + below(scratch.rng, high - low + 1)
    shuffles = left <= _SHUFFLE_BELOW * rows * columns
    filled = 0
    for j in range(columns):
        scratch.left[j] = int(y_levels[j]["count"])
        for _ in range(scratch.left[j] if shuffles else 0):
            scratch.labels[filled] = j
            filled += 1
    size = 0
    for step in range(rows):
        i = first + step if first + step < rows else first + step - rows
        count = int(x_levels[i]["count"])
        if shuffles:
            touched = _draw_row_by_labels(scratch, left, count, column, forced)
        else:
            touched = _draw_row_by_cells(scratch, columns, left, count, column, forced)
        left, column = left - count, NO_LEVEL
        for k in range(touched):
            j = scratch.touched[k]
            put_cell(cells[size], i, j, scratch.taken[j])
            scratch.taken[j] = 0
            size += 1
    return size


@subroutine
def _likelihood_ratio(table: Table, cells: np.ndarray) -> float:
    """Return a table's probability under a tilted draw, over its probability under independence."""
    odds, total = 0.0, int(table.margins[X]["rows"])
    for at in range(len(cells)):
        i, j, n = cells[at]["row"], cells[at]["column"], cells[at]["count"]
        r, c = table.levels[X, i]["count"], table.levels[Y, j]["count"]
        if n > r * c / total:
            low, high = _tilted_range(table, i, j)
            if n <= high:
                odds += 1 / (hypergeometric_chance(n, int(r), int(c), total) * (high - low + 1))
    return odds / (table.shape[X] * table.shape[Y])


@subroutine
def draw_batch(table: Table, scratch: DrawScratch, wanted: int, batch: TableBatch) -> int:
    """Draw as many of the wanted tables as fit in the batch, and return their number.

    A third of the draws are tilted, so that a co-occurrence with a probability of one in a million
    is still sampled. No importance weight exceeds 1.5, so the centre of the distribution loses
    little precision. This is Hesterberg's defensive mixture.
    """
    area = table.shape[X] * table.shape[Y]
    most_cells = min(int(table.margins[X]["rows"]), area)
    for k in range(wanted):
        start = batch.starts[k]
        if start + most_cells > len(batch.cells):
            return k
        size = draw(table, scratch, 1 / 3, batch.cells[start:])
        batch.starts[k + 1] = start + size
        batch.weights[k] = 3 / (
            2 + _likelihood_ratio(table, batch.cells[batch.starts[k] : batch.starts[k + 1]])
        )
    return wanted


@subroutine
def _reset_margins(table: Table, walk: EnumerationScratch) -> None:
    for side in range(2):
        for i in range(table.shape[side]):
            walk.left[side, i] = int(table.levels[side, i]["count"])


@subroutine
def _log_central_chance(table: Table, walk: EnumerationScratch) -> float:
    """Return the log probability of a typical table.

    Each cell of that table has the count nearest to its mean, given the cells before it.
    """
    _reset_margins(table, walk)
    log_chance, left = 0.0, int(table.margins[X]["rows"])
    for i in range(table.shape[X]):
        draws, pool = walk.left[X, i], left
        left -= draws
        for j in range(table.shape[Y]):
            good = walk.left[Y, j]
            count = min(good, draws)
            if 0 < good < pool and 0 < draws < pool:
                nearest = int(float(good) * draws / pool + 0.5)
                count = max(min(nearest, count), good + draws - pool)
                log_chance += log_hypergeometric(count, good, draws, pool)
            walk.left[Y, j] -= count
            draws, pool = draws - count, pool - good
    return log_chance


@subroutine
def enumerate_batch(table: Table, walk: EnumerationScratch, most: int, batch: TableBatch) -> int:
    """List every table with its probability. Return their number, or 0 if there are too many."""
    columns, total = table.shape[Y], int(table.margins[X]["rows"])
    area = table.shape[X] * columns
    if area > MOST_ENUMERATED_CELLS:
        return 0
    # If a typical table has probability p, there are well over 1/p tables.
    if total > _ALWAYS_TRIED_ROWS and -_log_central_chance(table, walk) > math.log(most / 4):
        return 0
    _reset_margins(table, walk)
    found, at, is_entering = 0, 0, True
    while at >= 0:
        if at == area:
            filled = batch.starts[found]
            if found == most or filled + min(area, total) > len(batch.cells):
                return 0
            for c in range(area):
                if walk.placed[c]:
                    put_cell(batch.cells[filled], c // columns, c % columns, walk.placed[c])
                    filled += 1
            batch.starts[found + 1], batch.weights[found] = filled, math.exp(walk.log_chance[area])
            found, at, is_entering = found + 1, at - 1, False
            continue
        i, j = at // columns, at % columns
        if not is_entering:
            walk.left[X, i] += walk.placed[at]
            walk.left[Y, j] += walk.placed[at]
            if walk.placed[at] == walk.last[at]:
                at -= 1
                continue
        good, draws, pool = walk.left[Y, j], walk.left[X, i], 0
        for later in range(j, columns):
            pool += walk.left[Y, later]
        if is_entering:
            low, high = plausible_range(good, draws, pool, _ENUMERATED_DEVIATIONS)
            walk.placed[at], walk.last[at] = low, high
        else:
            walk.placed[at] += 1
        count = walk.placed[at]
        walk.log_chance[at + 1] = walk.log_chance[at]
        if 0 < good < pool and 0 < draws < pool:
            walk.log_chance[at + 1] += log_hypergeometric(count, good, draws, pool)
        walk.left[X, i] -= count
        walk.left[Y, j] -= count
        at, is_entering = at + 1, True
    return found
