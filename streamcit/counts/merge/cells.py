"""Add up the counts of equal cells, with or without their units."""

from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.intrinsics import bit_count
from streamcit.counts.tally.packing import WORD_BITS, BitLayout
from streamcit.jit import kernel, numeric_kernel
from streamcit.stats.tables.strata import Strata, starts_of
from streamcit.stats.units.cells import UnitCells

_MOST_UNRANKED_BITS = 20  # Wider unit hashes are replaced by their ranks, which take fewer bits.
_SLOTS_PER_ENTRY = 4  # Up to this, a table of every (unit, cell) is quicker than a sort.
# The rows of the kernels' `out` arrays: (x, y, n) for cells, and (unit, cell, n) for units.
_X, _Y, _N = range(3)
_UNIT, _CELL = range(2)


class AddedCells(NamedTuple):
    strata: Strata
    destinations: np.ndarray  # the index in `strata` of each input cell, or empty if not requested


def add_cells(
    given: Strata, targets: np.ndarray, count: int, with_destinations: bool = False
) -> AddedCells:
    """Add stratum s of `given` to stratum targets[s] of the result, which has `count` strata.

    The given cells may repeat, in any order. If a table has at most 64 cells, a bit mask for each
    stratum orders them in linear time. Otherwise the cells are sorted.
    """
    starts, x, y, n = given.arrays
    x_levels, y_levels = int(x.max(initial=0)) + 1, int(y.max(initial=0)) + 1
    out_starts = np.zeros(count + 1, np.int64)
    destinations = np.empty(len(n) * with_destinations, np.int64)
    if x_levels * y_levels <= 64:
        masks = np.zeros(count, np.int64)
        _set_cell_bits(starts, x, y, targets, y_levels, masks, out_starts)
        out = np.zeros((3, out_starts[-1]), np.int64)
        _add_by_cell_bits(starts, x, y, n, targets, y_levels, masks, out_starts, out, destinations)
        return AddedCells(Strata(out_starts, *out), destinations)
    layout = BitLayout.of([(0, count - 1), (0, x_levels - 1), (0, y_levels - 1)])
    stratum_of = targets if len(targets) == len(n) else np.repeat(targets, given.sizes)
    # Pack each cell into a word whose low bits are its count or its position, so that a plain sort
    # of the words carries that payload along.
    payload = np.arange(len(n)) if with_destinations else n
    payload_bits = int(payload.max()).bit_length()
    if layout.bits + payload_bits > WORD_BITS:
        order = np.lexsort((y, x, stratum_of))
    else:
        is_short = layout.bits + payload_bits <= 32
        words: np.ndarray = np.empty(len(n), np.uint32 if is_short else np.int64)
        with_payload = BitLayout((0, 0, 0, 0), (*layout.widths, payload_bits))
        for span, block in with_payload.pack([stratum_of, x, y, payload]):
            words[span] = block
        words.sort()
        order = (words & (1 << payload_bits) - 1).astype(np.int64, copy=False)
        if not with_destinations:
            words >>= payload_bits
            (cells,) = layout.unpack(words, order, most=len(words) + 1)
            return AddedCells(Strata(cells.starts, cells.x, cells.y, cells.n), destinations)
    stratum_of, x, y = (array.take(order) for array in (stratum_of, x, y))
    is_new = np.ones(len(n), np.bool_)
    is_new[1:] = (stratum_of[1:] != stratum_of[:-1]) | (x[1:] != x[:-1]) | (y[1:] != y[:-1])
    firsts = np.flatnonzero(is_new)
    if with_destinations:
        destinations[order] = np.cumsum(is_new) - 1
    out_starts = starts_of(np.bincount(stratum_of[firsts]))
    rows = np.add.reduceat(n.take(order), firsts)
    return AddedCells(Strata(out_starts, x[firsts], y[firsts], rows), destinations)


def add_units(
    added: AddedCells, hashes: np.ndarray, n: np.ndarray, bits: int, smallest: np.ndarray
) -> UnitCells:
    """Break down the added cells by unit, given the unit hash and count `n` of each input cell.

    Units whose hashes share their leading `bits` are pooled into one.
    """
    strata, cell = added
    unit = hashes >> np.uint64(64 - bits) if bits else np.zeros_like(hashes)
    if (slots := len(strata.n) << bits) <= _SLOTS_PER_ENTRY * len(n):
        starts = np.zeros(len(strata) + 1, np.int64)
        out = np.empty((3, len(n) + 1), np.int64)
        _add_in_table(strata.starts, unit, cell, n, bits, np.zeros(slots, np.int64), starts, out)
        units, cells, rows = out[:, : starts[-1]]
        return UnitCells(starts, units.view(np.uint64), cells, rows, smallest)
    ranks, unit_of_rank = unit.view(np.int64), None
    if bits > _MOST_UNRANKED_BITS:
        distinct, indices = factorised(unit)
        order = distinct.argsort()
        ranks = np.empty(len(distinct), np.int64)
        ranks[order] = np.arange(len(order))
        ranks, unit_of_rank = ranks.take(indices), distinct.take(order)
    # Treat each stratum as a table with a row for each unit and a column for each cell.
    stratum_of = np.repeat(np.arange(len(strata)), strata.sizes).take(cell)
    given = Strata(np.arange(len(n) + 1), ranks, cell - strata.starts.take(stratum_of), n)
    split = add_cells(given, stratum_of, len(strata)).strata
    units = split.x.view(np.uint64) if unit_of_rank is None else unit_of_rank.take(split.x)
    cells = split.y + np.repeat(strata.starts[:-1], split.sizes)
    return UnitCells(split.starts, units, cells, split.n, smallest)


@numeric_kernel
def _set_cell_bits(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    targets: np.ndarray,
    y_levels: int,
    masks: np.ndarray,
    out_starts: np.ndarray,
) -> None:
    """Set bit x * y_levels + y in a target stratum's mask for each cell, and fill `out_starts`."""
    for s in range(len(targets)):
        mask = 0
        for c in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
            mask |= 1 << x[c] * y_levels + y[c]
        masks[targets[s]] |= mask
    for target in range(len(masks)):
        out_starts[target + 1] = out_starts[target] + bit_count(masks[target])


@numeric_kernel
def _add_by_cell_bits(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    targets: np.ndarray,
    y_levels: int,
    masks: np.ndarray,
    out_starts: np.ndarray,
    out: np.ndarray,
    destinations: np.ndarray,
) -> None:
    """Add each cell to `out`. Its index in its stratum is the number of set bits below its own."""
    for s in range(len(targets)):
        mask, first = masks[targets[s]], out_starts[targets[s]]
        for c in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
            at = np.uint64(first + bit_count(mask & ~(-1 << x[c] * y_levels + y[c])))
            out[_X, at], out[_Y, at] = x[c], y[c]
            out[_N, at] += n[c]
            if len(destinations):
                destinations[c] = at


@numeric_kernel
def counting_sort(
    digits: np.ndarray, order: np.ndarray, cursors: np.ndarray, out: np.ndarray
) -> None:
    """Write the indices in `order` to `out`, stably sorted by digits[index].

    `cursors` must start as zeros. Afterwards, cursors[d] is where the indices with digit d end.
    """
    for value in digits:
        cursors[np.uint64(value)] += 1
    before = 0
    for value in range(len(cursors)):
        cursors[value], before = before, before + cursors[value]
    for c in order:
        at = np.uint64(digits[np.uint64(c)])
        out[np.uint64(cursors[at])] = c
        cursors[at] += 1


@kernel
def _add_in_table(
    cell_starts: np.ndarray,
    unit: np.ndarray,
    cell: np.ndarray,
    n: np.ndarray,
    bits: int,
    table: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add counts in a dense table by (cell, unit), and list the non-zero ones by (unit, cell)."""
    for i in range(len(n)):
        table[np.uint64(cell[i] << bits) | unit[i]] += n[i]
    filled = np.uint64(0)
    for s in range(len(starts) - 1):
        for u in range(1 << bits):
            for c in range(cell_starts[s], cell_starts[s + 1]):
                rows = table[np.uint64(c << bits | u)]
                out[_UNIT, filled], out[_CELL, filled], out[_N, filled] = u, c, rows
                filled += np.uint64(rows != 0)
        starts[s + 1] = filled
