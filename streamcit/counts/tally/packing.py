"""Rows of small integers, packed into one int64 each and counted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import read_only
from streamcit.jit import numeric_kernel

NO_UNITS = np.empty(0, np.uint64)
WORD_BITS = 63
_MOST_HEADROOM = 6
BLOCK = 1 << 16  # rows worked on at a time, so that they stay in the cache


class CellBlock(NamedTuple):
    """Cells by stratum, in the scan's own numbers. A stratum may span two blocks."""

    z: list[np.ndarray]
    starts: np.ndarray
    x: np.ndarray
    y: np.ndarray
    n: np.ndarray
    units: np.ndarray

    def part(self, strata: slice) -> "CellBlock":
        starts = self.starts[strata.start : strata.stop + 1]
        x, y, n, units = (array[starts[0] : starts[-1]] for array in self[2:])
        return CellBlock([column[strata] for column in self.z], starts - starts[0], x, y, n, units)


@dataclass(frozen=True)
class BitLayout:
    """Column k is stored less lows[k], in widths[k] bits. The last column is lowest."""

    lows: tuple[int, ...]
    widths: tuple[int, ...]

    @staticmethod
    def of(ranges: Sequence[tuple[int, int]]) -> "BitLayout":
        widths = tuple((high - low).bit_length() for low, high in ranges)
        return BitLayout(tuple(low for low, _ in ranges), widths)

    @property
    def bits(self) -> int:
        return sum(self.widths)

    def roomier(self, bits: int) -> "BitLayout":
        """Spend the word's spare bits on room for values not seen yet, most of it above."""
        spare = bits - self.bits
        widths = list(self.widths)
        widest_first = sorted(range(len(widths)), key=lambda k: -widths[k])
        for k in (widest_first * _MOST_HEADROOM)[:spare]:
            widths[k] += 1
        lows = (
            max(low - ((1 << new) - (1 << old)) // 8, -(2**63))
            for low, old, new in zip(self.lows, self.widths, widths, strict=True)
        )
        return BitLayout(tuple(lows), tuple(widths))

    def pack(self, columns: Sequence[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows and their words, up to the first block with a value out of range."""
        block = np.empty(min(BLOCK, len(columns[0])), np.int64)
        columns = list(map(read_only, columns))
        for start in range(0, len(columns[0]), len(block)):
            words = block[: len(columns[0]) - start]
            rows = slice(start, start + len(words))
            for k, column in enumerate(columns):
                if not _shift_in(column[rows], self.lows[k], self.widths[k], k == 0, words):
                    return
            yield rows, words

    def unpack(
        self,
        words: np.ndarray,
        weights: np.ndarray | None,
        units: np.ndarray = NO_UNITS,
        most: int = BLOCK,
    ) -> Iterator[CellBlock]:
        """The cells of sorted words. Equal words add up, unless each has a unit."""
        (*_, x_width, y_width), (*_, x_low, y_low) = self.widths, self.lows
        weights = _UNWEIGHTED if weights is None else weights
        while room := min(len(words), most):
            heads, starts = np.empty((2, room + 1), np.int64)
            cells = np.empty((3, room), np.int64)
            used, count = _run_lengths(
                words, weights, len(units) > 0, x_width, y_width, x_low, y_low, heads, starts, cells
            )
            words, weights, heads = words[used:], weights[used:], heads[:count]
            columns: list[np.ndarray] = []
            for low, width in zip(self.lows[-3::-1], self.widths[-3::-1], strict=True):
                columns.insert(0, (heads & ((1 << width) - 1)) + low)
                heads >>= width
            x, y, n = cells[:, : starts[count]]
            yield CellBlock(columns, starts[: count + 1], x, y, n, units[:used])
            units = units[used:]


_UNWEIGHTED = np.empty(0, np.int64)


def count_into(table: np.ndarray, places: np.ndarray, weights: np.ndarray | None) -> None:
    _count(read_only(places), read_only(_UNWEIGHTED if weights is None else weights), table)


@numeric_kernel
def _shift_in(column: np.ndarray, low: int, width: int, first: bool, out: np.ndarray) -> bool:
    # A difference that wraps round is still exact: unpacking wraps it back.
    seen, kept = 0, 0 if first else -1
    for i in range(len(out)):
        offset = column[i] - low
        seen |= offset
        out[i] = (out[i] & kept) << width | offset
    return seen >> width == 0


@numeric_kernel
def _count(words: np.ndarray, weights: np.ndarray, table: np.ndarray) -> None:
    if len(weights):
        for i in range(len(words)):
            table[np.uint64(words[i])] += weights[i]
    else:
        for i in range(len(words)):
            table[np.uint64(words[i])] += 1


@numeric_kernel
def _run_lengths(
    words: np.ndarray,
    weights: np.ndarray,
    keeps_apart: bool,
    x_width: int,
    y_width: int,
    x_low: int,
    y_low: int,
    heads: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
) -> tuple[int, int]:
    """Give the number of words that fit in `cells`, and of their strata."""
    # No branches: whether a word starts a new cell or stratum cannot be predicted.
    used = strata = filled = total = 0
    previous, shift = -1, x_width + y_width
    while used < len(words) and filled < cells.shape[1]:
        word = np.int64(words[np.uint64(used)])
        heads[np.uint64(strata)], starts[np.uint64(strata)] = word >> shift, filled
        strata += word >> shift != previous >> shift
        is_new = (word != previous) | keeps_apart
        filled += is_new
        total = total * (not is_new) + (weights[np.uint64(used)] if len(weights) else 1)
        at = np.uint64(filled - 1)
        cells[0, at] = (word >> y_width & ((1 << x_width) - 1)) + x_low
        cells[1, at] = (word & ((1 << y_width) - 1)) + y_low
        cells[2, at] = total
        previous, used = word, used + 1  # type: ignore[assignment]
    starts[strata] = filled
    return used, strata
