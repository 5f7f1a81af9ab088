"""Holders: buffers that keep rows of integers (*Z, X, Y) until the rows become counts.

If a row's columns fit in a few bits together, rows are counted in a dense array. If they fit in one
word, the words are sorted, which brings equal rows together. Otherwise rows are kept as they are,
and the merge adds them up through a hash table.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from streamcit.counts.tally.packing import (
    BLOCK_ROWS,
    NO_UNITS,
    WORD_BITS,
    BitLayout,
    CellBlock,
    count_into,
)
from streamcit.jit import kernel

MOST_DENSE_BITS = 22
_LEAST_ROW_BITS, _MOST_ROW_BITS = 17, 22  # for a row's index, in `_IndexedWords`
_RECENT_UNITS = 1 << 15  # slots in the table of `_merge_recent_duplicates`


class Rows(NamedTuple):
    columns: list[np.ndarray]
    weights: np.ndarray | None
    units: np.ndarray | None

    @property
    def size(self) -> int:
        return len(self.columns[0])

    def part(self, rows: slice) -> "Rows":
        weights = None if self.weights is None else self.weights[rows]
        units = None if self.units is None else self.units[rows]
        return Rows([column[rows] for column in self.columns], weights, units)


class Holder(Protocol):
    held: int  # the number of rows added since `blocks`; the caller keeps it up to date
    capacity: int  # the most rows that may be held

    def add(self, rows: Rows) -> int:
        """Add leading rows, until a block has a value outside the layout. Return how many."""

    def blocks(self) -> Iterator[CellBlock]:
        """Remove the held rows, and yield their cells in blocks that fit the processor's cache."""


def is_packable(layout: BitLayout, rows: Rows) -> bool:
    """Whether a row fits in one word, together with its index if it has a weight or a unit."""
    has_extras = rows.weights is not None or rows.units is not None
    return layout.bits <= WORD_BITS - _LEAST_ROW_BITS * has_extras


def holder_for(layout: BitLayout, rows: Rows, run_rows: int) -> Holder:
    """Make the quickest holder for rows like these, in about the memory of `run_rows` rows."""
    table_size = min(1 << MOST_DENSE_BITS, run_rows, max(8 * rows.size, 4096))
    if rows.units is None and 1 << layout.bits <= table_size:
        return _DenseCounts(layout)
    if not is_packable(layout, rows):
        return UnpackedRows(max(min(run_rows // len(rows.columns), BLOCK_ROWS), 1))
    if rows.weights is None and rows.units is None:
        return _SortedWords(layout.with_headroom(32 if layout.bits <= 30 else WORD_BITS), run_rows)
    return _IndexedWords(layout, rows, run_rows)


class _DenseCounts:
    """Counts rows in an array that is indexed by the packed row, so it never fills up."""

    def __init__(self, layout: BitLayout) -> None:
        self._layout = layout
        self._counts = np.zeros(1 << layout.bits, np.int64)
        self.held, self.capacity = 0, 2**62

    def add(self, rows: Rows) -> int:
        done = 0
        for span, words in self._layout.pack(rows.columns):
            count_into(self._counts, words, None if rows.weights is None else rows.weights[span])
            done = span.stop
        return done

    def blocks(self) -> Iterator[CellBlock]:
        words = np.flatnonzero(self._counts)
        yield from self._layout.unpack(words, self._counts[words])
        self._counts[words] = 0


class _SortedWords:
    """Packs each row into a word, and sorts the words. It takes neither weights nor units."""

    def __init__(self, layout: BitLayout, capacity: int) -> None:
        # 32-bit words sort twice as fast.
        self._words = np.empty(capacity, np.uint32 if layout.bits <= 32 else np.int64)
        self._layout = layout
        self.held, self.capacity = 0, capacity

    def add(self, rows: Rows) -> int:
        assert rows.weights is None
        done = 0
        for span, words in self._layout.pack(rows.columns):
            self._words[self.held :][span] = words
            done = span.stop
        return done

    def blocks(self) -> Iterator[CellBlock]:
        words = self._words[: self.held]
        words.sort()
        return self._layout.unpack(words, None)


class _IndexedWords:
    """Like `_SortedWords`, but for rows with weights or units.

    The low bits of each word are its row's index, which finds the weight and unit after the sort.
    """

    def __init__(self, layout: BitLayout, rows: Rows, run_rows: int) -> None:
        is_short = layout.bits + _LEAST_ROW_BITS <= 32
        if is_short:
            # There are few strata, so even a sort that fits the processor's cache brings together
            # enough rows of each.
            word_bits, self._row_bits = 32, _LEAST_ROW_BITS
        else:
            word_bits, self._row_bits = WORD_BITS, min(WORD_BITS - layout.bits, _MOST_ROW_BITS)
        self._layout = layout.with_headroom(word_bits - self._row_bits)
        self.held, self.capacity = 0, min(run_rows, 1 << self._row_bits)
        self._words = np.empty(self.capacity, np.uint32 if is_short else np.int64)
        self._weights = None if rows.weights is None else np.empty(self.capacity, np.int64)
        self._units = None if rows.units is None else np.empty(self.capacity, np.uint64)

    def add(self, rows: Rows) -> int:
        done = 0
        for span, words in self._layout.pack(rows.columns):
            words <<= self._row_bits
            words |= np.arange(self.held + done, self.held + span.stop)
            self._words[self.held :][span] = words
            done = span.stop
        for buffer, given in ((self._weights, rows.weights), (self._units, rows.units)):
            assert (buffer is None) == (given is None)
            if buffer is not None and given is not None:
                buffer[self.held : self.held + done] = given[:done]
        return done

    def blocks(self) -> Iterator[CellBlock]:
        held = self._words[: self.held]
        *_, x_width, y_width = self._layout.widths
        z_shift = self._row_bits + x_width + y_width
        # Cells with units need only be grouped by stratum, so a single stratum needs no sort.
        if self._units is None or int(held.min()) >> z_shift != int(held.max()) >> z_shift:
            held.sort()
        for start in range(0, len(held), BLOCK_ROWS):
            words = held[start : start + BLOCK_ROWS].astype(np.int64)
            indices = words & ((1 << self._row_bits) - 1)
            words >>= self._row_bits
            n = np.ones(len(words), np.int64) if self._weights is None else self._weights[indices]
            units = NO_UNITS
            if self._units is not None:
                units = self._units.take(indices)
                recent = np.zeros(_RECENT_UNITS, np.uint32)
                count = _merge_recent_duplicates(words, units, n, recent)
                words, units, n = words[:count], units[:count], n[:count]
            yield from self._layout.unpack(words, n, units)


class UnpackedRows:
    """Keeps rows that do not fit in a word. Each is a stratum of its own until it is merged."""

    def __init__(self, capacity: int) -> None:
        self._batches: list[list[np.ndarray]] = []
        self.held, self.capacity = 0, capacity

    def add(self, rows: Rows) -> int:
        n = np.ones(rows.size, np.int64) if rows.weights is None else rows.weights
        self._batches.append([*rows.columns, n, NO_UNITS if rows.units is None else rows.units])
        return rows.size

    def blocks(self) -> Iterator[CellBlock]:
        joined = map(np.concatenate, zip(*self._batches, strict=True))
        *z, x, y, n, units = self._batches[0] if len(self._batches) == 1 else joined
        self._batches = []
        yield CellBlock(z, np.arange(len(n) + 1), x, y, n, units)


@kernel
def _merge_recent_duplicates(
    words: np.ndarray, units: np.ndarray, n: np.ndarray, recent: np.ndarray
) -> int:
    """Add each row's count to a recent equal row, if any. Return the number of rows left.

    Those rows are moved to the front of the arrays. `recent` maps the low bits of a unit's hash to
    its latest row. This step only saves memory, so it may miss duplicates: the merge adds them up.
    """
    filled, mask = np.uint64(0), np.uint64(len(recent) - 1)
    for i in range(len(words)):
        word, unit, rows = words[i], units[i], n[i]
        other = np.uint64(recent[unit & mask])
        if (other < filled) & (units[other] == unit) & (words[other] == word):
            n[other] += rows
        else:
            words[filled], units[filled], n[filled] = word, unit, rows
            recent[unit & mask] = filled
            filled += np.uint64(1)
    return np.int64(filled)  # type: ignore[return-value]
