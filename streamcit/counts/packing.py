"""Rows of small integers, packed into one int64 each and counted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcit.counts.keys import read_only
from streamcit.jit import kernel

_WORD_BITS = 63
_MOST_HEADROOM = 6
_BLOCK = 1 << 17  # rows packed at a time for direct counting, so that they stay in cache


@dataclass(frozen=True)
class Layout:
    """Column k is stored less lows[k], in widths[k] bits. The last column is lowest."""

    lows: tuple[int, ...]
    widths: tuple[int, ...]

    @staticmethod
    def of(ranges: Sequence[tuple[int, int]]) -> "Layout":
        widths = tuple((high - low).bit_length() for low, high in ranges)
        return Layout(tuple(low for low, _ in ranges), widths)

    @property
    def bits(self) -> int:
        return sum(self.widths)

    @property
    def fits(self) -> bool:
        return self.bits <= _WORD_BITS

    def roomier(self) -> "Layout":
        """Spend the spare bits on room for values not seen yet, on both sides."""
        more = min((_WORD_BITS - self.bits) // len(self.widths), _MOST_HEADROOM)
        lows = (
            max(low - ((1 << width + more) - (1 << width)) // 2, -(2**63))
            for low, width in zip(self.lows, self.widths, strict=True)
        )
        return Layout(tuple(lows), tuple(width + more for width in self.widths))

    def pack(self, columns: Sequence[np.ndarray], out: np.ndarray) -> bool:
        """Fill `out`, and say whether every value was in range."""
        return all(
            _shift_in(read_only(column), self.lows[k], self.widths[k], k == 0, out)
            for k, column in enumerate(columns)
        )

    def count(
        self, columns: Sequence[np.ndarray], weights: np.ndarray | None, table: np.ndarray
    ) -> int:
        """Add rows to a table of every possible word. Return how many, up to the first misfit."""
        block = np.empty(min(_BLOCK, len(columns[0])), np.int64)
        for start in range(0, len(columns[0]), len(block)):
            rows = slice(start, start + len(block))
            words = block[: len(columns[0][rows])]
            if not self.pack([column[rows] for column in columns], words):
                return start
            _count(words, read_only(_UNWEIGHTED if weights is None else weights[rows]), table)
        return len(columns[0])

    def unpack(
        self, words: np.ndarray, weights: np.ndarray | None
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """From sorted words: the leading columns of each stratum, its start, and (x, y, n)."""
        heads, starts = np.empty((2, len(words) + 1), np.int64)
        cells = np.empty((3, len(words)), np.int64)
        weights = _UNWEIGHTED if weights is None else weights
        count = _run_lengths(
            words, weights, *self.widths[-2:], *self.lows[-2:], heads, starts, cells
        )
        columns, heads = [], heads[:count]
        for low, width in zip(self.lows[-3::-1], self.widths[-3::-1], strict=True):
            columns.insert(0, (heads & ((1 << width) - 1)) + low)
            heads >>= width
        return columns, starts[: count + 1], cells[:, : starts[count]]


_UNWEIGHTED = np.empty(0, np.int64)


@kernel
def _shift_in(column: np.ndarray, low: int, width: int, first: bool, out: np.ndarray) -> bool:
    # A difference that wraps round is still exact: unpacking wraps it back.
    seen, kept = 0, 0 if first else -1
    for i in range(len(out)):
        offset = column[i] - low
        seen |= offset
        out[i] = (out[i] & kept) << width | offset
    return seen >> width == 0


@kernel
def _count(words: np.ndarray, weights: np.ndarray, table: np.ndarray) -> None:
    if len(weights):
        for i in range(len(words)):
            table[np.uint64(words[i])] += weights[i]
    else:
        for i in range(len(words)):
            table[np.uint64(words[i])] += 1


@kernel
def _run_lengths(
    words: np.ndarray,
    weights: np.ndarray,
    x_width: int,
    y_width: int,
    x_low: int,
    y_low: int,
    heads: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
) -> int:
    # No branches: whether a word starts a new cell or stratum cannot be predicted.
    strata = filled = total = 0
    previous, shift = -1, x_width + y_width
    for i in range(len(words)):
        word = words[i]
        heads[np.uint64(strata)], starts[np.uint64(strata)] = word >> shift, filled
        strata += word >> shift != previous >> shift
        filled += word != previous
        total = total * (word == previous) + (weights[i] if len(weights) else 1)
        at = np.uint64(filled - 1)
        cells[0, at] = (word >> y_width & ((1 << x_width) - 1)) + x_low
        cells[1, at] = (word & ((1 << y_width) - 1)) + y_low
        cells[2, at] = total
        previous = word
    starts[strata] = filled
    return strata
