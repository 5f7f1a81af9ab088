"""Add up equal cells, with or without their units, in linear time."""

from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.intrinsics import bit_count
from streamcit.counts.tally.packing import WORD_BITS, BitLayout
from streamcit.jit import kernel, numeric_kernel
from streamcit.stats.tables.strata import Strata, starts_of
from streamcit.stats.units.cells import KEPT_HASHES, UnitCells

_MOST_UNRANKED_BITS = 20
_SLOTS_PER_ENTRY = 4  # Up to this, a table of every (unit, cell) is quicker than a sort.


class Added(NamedTuple):
    strata: Strata
    places: np.ndarray  # where each of the given cells went, if that was asked


def add_cells(given: Strata, numbers: np.ndarray, count: int, with_places: bool = False) -> Added:
    """Add each given stratum, whose cells may repeat in any order, to the one of its number."""
    starts, x, y, n = given.arrays
    l1, l2 = int(x.max(initial=0)) + 1, int(y.max(initial=0)) + 1
    out_starts, places = np.zeros(count + 1, np.int64), np.empty(len(n) * with_places, np.int64)
    if l1 * l2 <= 64:
        masks = np.zeros(count, np.int64)
        _mark_cells(starts, x, y, numbers, l2, masks, out_starts)
        out = np.zeros((3, out_starts[-1]), np.int64)
        _add_marked(starts, x, y, n, numbers, l2, masks, out_starts, out, places)
        return Added(Strata(out_starts, *out), places)
    layout = BitLayout.of([(0, count - 1), (0, l1 - 1), (0, l2 - 1)])
    owners = numbers if len(numbers) == len(n) else np.repeat(numbers, given.sizes)
    # Each word ends in its cell's count, or in its position, so that a plain sort moves that too.
    tails = np.arange(len(n)) if with_places else n
    tail_bits = int(tails.max()).bit_length()
    if layout.bits + tail_bits > WORD_BITS:
        order = np.lexsort((y, x, owners))
    else:
        is_short = layout.bits + tail_bits <= 32
        words: np.ndarray = np.empty(len(n), np.uint32 if is_short else np.int64)
        tailed = BitLayout((0, 0, 0, 0), (*layout.widths, tail_bits))
        for span, block in tailed.pack([owners, x, y, tails]):
            words[span] = block
        words.sort()
        order = (words & (1 << tail_bits) - 1).astype(np.int64, copy=False)
        if not with_places:
            words >>= tail_bits
            (cells,) = layout.unpack(words, order, most=len(words) + 1)
            return Added(Strata(cells.starts, cells.x, cells.y, cells.n), places)
    owners, x, y = (array.take(order) for array in (owners, x, y))
    is_new = np.ones(len(n), np.bool_)
    is_new[1:] = (owners[1:] != owners[:-1]) | (x[1:] != x[:-1]) | (y[1:] != y[:-1])
    firsts = np.flatnonzero(is_new)
    if with_places:
        places[order] = np.cumsum(is_new) - 1
    out_starts = starts_of(np.bincount(owners[firsts]))
    rows = np.add.reduceat(n.take(order), firsts)
    return Added(Strata(out_starts, x[firsts], y[firsts], rows), places)


def add_units(
    added: Added, hashes: np.ndarray, n: np.ndarray, bits: int, smallest: np.ndarray
) -> UnitCells:
    """Split the added cells again, by the leading `bits` of the given cells' unit hashes."""
    strata, cell = added
    unit = hashes >> np.uint64(64 - bits) if bits else np.zeros_like(hashes)
    if (slots := len(strata.n) << bits) <= _SLOTS_PER_ENTRY * len(n):
        starts, out = np.zeros(len(strata) + 1, np.int64), np.empty((3, len(n) + 1), np.int64)
        _add_in_table(strata.starts, unit, cell, n, bits, np.zeros(slots, np.int64), starts, out)
        units, cells, rows = out[:, : starts[-1]]
        return UnitCells(starts, units.view(np.uint64), cells, rows, smallest)
    ranks, ranked = unit.view(np.int64), None
    if bits > _MOST_UNRANKED_BITS:
        distinct, places = factorised(unit)
        order, ranks = distinct.argsort(), np.empty(len(distinct), np.int64)
        ranks[order] = np.arange(len(order))
        ranks, ranked = ranks.take(places), distinct.take(order)
    # A stratum's units by its cells are a table like any other.
    owners = np.repeat(np.arange(len(strata)), strata.sizes).take(cell)
    given = Strata(np.arange(len(n) + 1), ranks, cell - strata.starts.take(owners), n)
    split = add_cells(given, owners, len(strata)).strata
    units = split.x.view(np.uint64) if ranked is None else ranked.take(split.x)
    cells = split.y + np.repeat(strata.starts[:-1], split.sizes)
    return UnitCells(split.starts, units, cells, split.n, smallest)


def smallest_hashes(hashes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The KEPT_HASHES least distinct values of both arrays. `known` is an earlier answer."""
    most = int(known[-1]) if len(known) == KEPT_HASHES else 2**64 - 1
    bar = (KEPT_HASHES << 64) // max(len(hashes), 1) * 3 // 2  # Hashes are uniform, but repeat.
    while True:
        bar = min(bar, most)
        found = np.concatenate([known[known <= bar], hashes[np.flatnonzero(hashes <= bar)]])
        found.sort()
        found = np.concatenate([found[:1], found[1:][found[1:] != found[:-1]]])
        if len(found) >= KEPT_HASHES or bar == most:
            return found[:KEPT_HASHES]
        bar = bar * 2 * KEPT_HASHES // max(len(found), 1)


@numeric_kernel
def _mark_cells(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    numbers: np.ndarray,
    l2: int,
    masks: np.ndarray,
    out_starts: np.ndarray,
) -> None:
    """Set a bit for each cell of each stratum. A cell's place is the number of bits below it."""
    for s in range(len(numbers)):
        mask = 0
        for c in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
            mask |= 1 << x[c] * l2 + y[c]
        masks[numbers[s]] |= mask
    for number in range(len(masks)):
        out_starts[number + 1] = out_starts[number] + bit_count(masks[number])


@numeric_kernel
def _add_marked(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    numbers: np.ndarray,
    l2: int,
    masks: np.ndarray,
    out_starts: np.ndarray,
    out: np.ndarray,
    places: np.ndarray,
) -> None:
    for s in range(len(numbers)):
        mask, first = masks[numbers[s]], out_starts[numbers[s]]
        for c in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
            at = np.uint64(first + bit_count(mask & ~(-1 << x[c] * l2 + y[c])))
            out[0, at], out[1, at] = x[c], y[c]
            out[2, at] += n[c]
            if len(places):
                places[c] = at


@numeric_kernel
def sort_by(digit: np.ndarray, order: np.ndarray, cursors: np.ndarray, out: np.ndarray) -> None:
    """A stable counting sort of `order`. `cursors` starts at zero, and ends as each digit's end."""
    for value in digit:
        cursors[np.uint64(value)] += 1
    before = 0
    for value in range(len(cursors)):
        cursors[value], before = before, before + cursors[value]
    for c in order:
        at = np.uint64(digit[np.uint64(c)])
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
    """Add in a table that has a slot for each (cell, unit), and read it out by (unit, cell)."""
    for i in range(len(n)):
        table[np.uint64(cell[i] << bits) | unit[i]] += n[i]
    filled = np.uint64(0)
    for s in range(len(starts) - 1):
        for u in range(1 << bits):
            for c in range(cell_starts[s], cell_starts[s + 1]):
                rows = table[np.uint64(c << bits | u)]
                out[0, filled], out[1, filled], out[2, filled] = u, c, rows
                filled += np.uint64(rows != 0)
        starts[s + 1] = filled
