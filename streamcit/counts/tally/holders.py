"""Three ways to hold rows of integers (*Z, X, Y) until they become counts.

Where all columns fit in a few bits, rows are counted in an array. Where they fit in one word, the
words are sorted. Otherwise rows are kept as they are, and go through a hash table later.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from streamcit.counts.tally.packing import (
    BLOCK,
    NO_UNITS,
    WORD_BITS,
    BitLayout,
    CellBlock,
    count_into,
)
from streamcit.jit import kernel

MOST_DIRECT_BITS = 22
_LEAST_ROW_BITS, _MOST_ROW_BITS = 17, 22  # to number the rows of one sort
_RECENT_UNITS = 1 << 15


class Rows(NamedTuple):
    columns: list[np.ndarray]
    weights: np.ndarray | None
    units: np.ndarray | None

    @property
    def size(self) -> int:
        return len(self.columns[0])

    def part(self, rows: slice) -> "Rows":
        extras = (None if extra is None else extra[rows] for extra in self[1:])
        return Rows([column[rows] for column in self.columns], *extras)


class Holder(Protocol):
    held: int
    room: int

    def absorb(self, rows: Rows) -> int:
        """Take as many leading rows as have values in the expected ranges, and say how many."""

    def blocks(self) -> Iterator[CellBlock]:
        """Give up what is held, in parts that fit the processor's cache."""


def is_packable(layout: BitLayout, rows: Rows) -> bool:
    has_extras = rows.weights is not None or rows.units is not None
    return layout.bits <= WORD_BITS - _LEAST_ROW_BITS * has_extras


def holder_for(layout: BitLayout, rows: Rows, run_rows: int) -> Holder:
    """The quickest holder for rows like these, in about the memory of `run_rows` rows."""
    table_size = min(1 << MOST_DIRECT_BITS, run_rows, max(8 * rows.size, 4096))
    if rows.units is None and 1 << layout.bits <= table_size:
        return _Table(layout)
    if not is_packable(layout, rows):
        return Loose(max(min(run_rows // len(rows.columns), BLOCK), 1))
    if rows.weights is None and rows.units is None:
        return _Words(layout.roomier(32 if layout.bits <= 30 else WORD_BITS), run_rows)
    return _NumberedWords(layout, rows, run_rows)


class _Table:
    def __init__(self, layout: BitLayout) -> None:
        self._layout, self._table = layout, np.zeros(1 << layout.bits, np.int64)
        self.held, self.room = 0, 2**62

    def absorb(self, rows: Rows) -> int:
        done = 0
        for span, words in self._layout.pack(rows.columns):
            count_into(self._table, words, None if rows.weights is None else rows.weights[span])
            done = span.stop
        return done

    def blocks(self) -> Iterator[CellBlock]:
        words = np.flatnonzero(self._table)
        yield from self._layout.unpack(words, self._table[words])
        self._table[words] = 0


class _Words:
    def __init__(self, layout: BitLayout, room: int) -> None:
        # Short words sort twice as fast.
        self._words = np.empty(room, np.uint32 if layout.bits <= 32 else np.int64)
        self._layout, self.held, self.room = layout, 0, room

    def absorb(self, rows: Rows) -> int:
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


class _NumberedWords:
    """Each word ends in its row's number, which finds the row's weight and unit after the sort."""

    def __init__(self, layout: BitLayout, rows: Rows, run_rows: int) -> None:
        is_short = layout.bits + _LEAST_ROW_BITS <= 32
        word_bits = 32 if is_short else WORD_BITS
        # With few strata, a sort that fits the cache gathers enough rows of each.
        self._row_bits = (
            _LEAST_ROW_BITS if is_short else min(WORD_BITS - layout.bits, _MOST_ROW_BITS)
        )
        self._layout = layout.roomier(word_bits - self._row_bits)
        self.held, self.room = 0, min(run_rows, 1 << self._row_bits)
        self._words = np.empty(self.room, np.uint32 if is_short else np.int64)
        self._weights = None if rows.weights is None else np.empty(self.room, np.int64)
        self._units = None if rows.units is None else np.empty(self.room, np.uint64)

    def absorb(self, rows: Rows) -> int:
        done = 0
        for span, words in self._layout.pack(rows.columns):
            words <<= self._row_bits
            words |= np.arange(self.held + done, self.held + span.stop)
            self._words[self.held :][span] = words
            done = span.stop
        for own, given in ((self._weights, rows.weights), (self._units, rows.units)):
            assert (own is None) == (given is None)
            if own is not None and given is not None:
                own[self.held : self.held + done] = given[:done]
        return done

    def blocks(self) -> Iterator[CellBlock]:
        held = self._words[: self.held]
        below_z = self._row_bits + sum(self._layout.widths[-2:])
        if self._units is None or int(held.min()) >> below_z != int(held.max()) >> below_z:
            held.sort()  # Cells with units may come in any order, but strata must be together.
        for start in range(0, len(held), BLOCK):
            words = held[start : start + BLOCK].astype(np.int64)
            numbers = words & ((1 << self._row_bits) - 1)
            words >>= self._row_bits
            n = np.ones(len(words), np.int64) if self._weights is None else self._weights[numbers]
            units = NO_UNITS
            if self._units is not None:
                units = self._units.take(numbers)
                count = _add_repeats(words, units, n, np.zeros(_RECENT_UNITS, np.uint32))
                words, units, n = words[:count], units[:count], n[:count]
            yield from self._layout.unpack(words, n, units)


class Loose:
    """Each row is a stratum of its own, until the block is merged."""

    def __init__(self, room: int) -> None:
        self._batches: list[list[np.ndarray]] = []
        self.held, self.room = 0, room

    def absorb(self, rows: Rows) -> int:
        n = np.ones(rows.size, np.int64) if rows.weights is None else rows.weights
        self._batches.append([*rows.columns, n, NO_UNITS if rows.units is None else rows.units])
        return rows.size

    def blocks(self) -> Iterator[CellBlock]:
        joined = map(np.concatenate, zip(*self._batches, strict=True))
        *z, x, y, n, units = self._batches[0] if len(self._batches) == 1 else joined
        self._batches = []
        yield CellBlock(z, np.arange(len(n) + 1), x, y, n, units)


@kernel
def _add_repeats(words: np.ndarray, units: np.ndarray, n: np.ndarray, recent: np.ndarray) -> int:
    """Add each row to an equal one that came shortly before, close up, and count those left.

    This only saves room, so it may miss some: the merge adds up the rest.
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
