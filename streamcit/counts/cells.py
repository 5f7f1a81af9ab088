"""Add up equal cells, with or without their units, in linear time."""

from typing import NamedTuple

import numpy as np

from streamcit.counts.memory import bit_count
from streamcit.counts.packing import WORD_BITS, Layout
from streamcit.jit import kernel
from streamcit.stats.strata import Strata, starts_of
from streamcit.stats.units.cells import KEPT_HASHES, UnitCells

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
    layout = Layout.of([(0, count - 1), (0, l1 - 1), (0, l2 - 1)])
    owners = numbers if len(numbers) == len(n) else np.repeat(numbers, given.sizes)
    # Each word ends in its cell's count, or in its position, so that a plain sort moves that too.
    tails = np.arange(len(n)) if with_places else n
    tail_bits = int(tails.max()).bit_length()
    if layout.bits + tail_bits > WORD_BITS:
        order = np.lexsort((y, x, owners))
    else:
        is_short = layout.bits + tail_bits <= 32
        words: np.ndarray = np.empty(len(n), np.uint32 if is_short else np.int64)
        tailed = Layout((0, 0, 0, 0), (*layout.widths, tail_bits))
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
    starts = np.zeros(len(strata) + 1, np.int64)
    out = np.empty((3, len(n) + 1), np.int64)
    if (slots := len(strata.n) << bits) <= _SLOTS_PER_ENTRY * len(n):
        table = np.zeros(slots, np.int64)
        _add_in_table(strata.starts, unit, cell, n, bits, table, starts, out)
    else:
        owners = np.repeat(np.arange(len(strata)), strata.sizes).take(cell)
        firsts = starts_of(np.bincount(owners, minlength=len(strata)))
        buckets, order = np.empty((2, len(n)), np.int64)
        _spread(firsts, owners, unit, max(bits, 1), buckets)
        given = np.arange(len(n))
        if strata.sizes.max(initial=0) > 64:  # Else one unit's many cells take quadratic time.
            sort_by(cell, given, np.zeros(len(strata.n), np.int64), order)
            given, order = order, given
        sort_by(buckets, given, np.zeros(len(n), np.int64), order)
        _insert(firsts, order, unit, cell, n, starts, out)
    units, cells, rows = out[:, : starts[-1]]
    return UnitCells(starts, units.view(np.uint64), cells, rows, smallest)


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


@kernel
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


@kernel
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


@kernel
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


@kernel
def _spread(
    firsts: np.ndarray, owners: np.ndarray, unit: np.ndarray, bits: int, buckets: np.ndarray
) -> None:
    """Give a stratum as many buckets as entries, in the order of the units. Hashes are uniform, so
    a bucket holds about one unit."""
    for i in range(len(unit)):
        s = np.uint64(owners[i])
        share = unit[i] << np.uint64(64 - bits) >> np.uint64(32)
        size = np.uint64(firsts[s + np.uint64(1)] - firsts[s])
        buckets[i] = firsts[s] + np.int64(share * size >> np.uint64(32))


@kernel
def _insert(
    firsts: np.ndarray,
    order: np.ndarray,
    unit: np.ndarray,
    cell: np.ndarray,
    n: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """An insertion sort by (unit, cell) of entries that are nearly in order. Equal ones add up."""
    one, filled = np.uint64(1), np.uint64(0)
    for s in range(len(starts) - 1):
        first = filled
        for k in range(np.uint64(firsts[s]), np.uint64(firsts[s + 1])):
            i = np.uint64(order[k])
            u, c, at = unit[i], cell[i], filled
            while at > first and (
                (np.uint64(out[0, at - one]) > u)
                | (np.uint64(out[0, at - one]) == u) & (out[1, at - one] > c)
            ):
                at -= one
            if at > first and (np.uint64(out[0, at - one]) == u) & (out[1, at - one] == c):
                out[2, at - one] += n[i]
                continue
            to = filled
            while to > at:
                for field in range(3):
                    out[field, to] = out[field, to - one]
                to -= one
            out[0, at], out[1, at], out[2, at] = np.int64(u), c, n[i]
            filled += one
        starts[s + 1] = filled
