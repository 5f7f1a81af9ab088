"""Pack each row of small integers into one int64, and turn sorted words back into counted cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import read_only
from streamcit.jit import numeric_kernel

NO_UNITS = np.empty(0, np.uint64)
WORD_BITS = 63  # Words leave the sign bit clear.
_MOST_HEADROOM_BITS = 6
BLOCK_ROWS = 1 << 16  # Rows are processed this many at a time, to stay in the processor's cache.
_X, _Y, _N = range(3)  # the rows of the `cells` array that `_run_lengths` fills


class CellBlock(NamedTuple):
    """Counted cells, grouped by stratum. A stratum may continue in the next block.

    Stratum s has the values z[k][s] and the cells starts[s]:starts[s + 1]. Values are the tally's
    own integers or dictionary codes, and not yet keys or level codes.
    """

    z: list[np.ndarray]
    starts: np.ndarray
    x: np.ndarray
    y: np.ndarray
    n: np.ndarray
    units: np.ndarray

    def part(self, strata: slice) -> "CellBlock":
        starts = self.starts[strata.start : strata.stop + 1]
        cells = slice(starts[0], starts[-1])
        x, y, n, units = self.x[cells], self.y[cells], self.n[cells], self.units[cells]
        return CellBlock([column[strata] for column in self.z], starts - starts[0], x, y, n, units)


@dataclass(frozen=True)
class BitLayout:
    """How a row is packed into a word.

    Column k is stored as its value minus lows[k], in widths[k] bits. The last column takes the
    lowest bits, so words sort as their rows do.
    """

    lows: tuple[int, ...]
    widths: tuple[int, ...]

    @staticmethod
    def of(ranges: Sequence[tuple[int, int]]) -> "BitLayout":
        widths = tuple((high - low).bit_length() for low, high in ranges)
        return BitLayout(tuple(low for low, _ in ranges), widths)

    @property
    def bits(self) -> int:
        return sum(self.widths)

    def with_headroom(self, bits: int) -> "BitLayout":
        """Widen the columns to at most `bits` in all, so that values not seen yet may also fit.

        Seven eighths of a column's added range lie above its present range.
        """
        spare = bits - self.bits
        widths = list(self.widths)
        widest_first = sorted(range(len(widths)), key=lambda k: -widths[k])
        for k in (widest_first * _MOST_HEADROOM_BITS)[:spare]:
            widths[k] += 1
        lows = (
            max(low - ((1 << new) - (1 << old)) // 8, -(2**63))
            for low, old, new in zip(self.lows, self.widths, widths, strict=True)
        )
        return BitLayout(tuple(lows), tuple(widths))

    def pack(self, columns: Sequence[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield (slice of rows, their words) block by block, until a value is out of range.

        Each block's words overwrite those of the block before.
        """
        block = np.empty(min(BLOCK_ROWS, len(columns[0])), np.int64)
        columns = list(map(read_only, columns))
        for start in range(0, len(columns[0]), len(block)):
            words = block[: len(columns[0]) - start]
            rows = slice(start, start + len(words))
            for k, column in enumerate(columns):
                if not _append_column(column[rows], self.lows[k], self.widths[k], k == 0, words):
                    return
            yield rows, words

    def unpack(
        self,
        words: np.ndarray,
        weights: np.ndarray | None,
        units: np.ndarray = NO_UNITS,
        most: int = BLOCK_ROWS,
    ) -> Iterator[CellBlock]:
        """Turn sorted words into blocks of up to `most` cells.

        Equal words are added into one cell, unless the words have units.
        """
        *z_widths, x_width, y_width = self.widths
        *z_lows, x_low, y_low = self.lows
        weights = _UNWEIGHTED if weights is None else weights
        while capacity := min(len(words), most):
            z_words, starts = np.empty((2, capacity + 1), np.int64)
            cells = np.empty((3, capacity), np.int64)
            used, count = _run_lengths(
                words,
                weights,
                len(units) > 0,
                x_width,
                y_width,
                x_low,
                y_low,
                z_words,
                starts,
                cells,
            )
            words, weights, z_words = words[used:], weights[used:], z_words[:count]
            columns: list[np.ndarray] = []
            for low, width in zip(reversed(z_lows), reversed(z_widths), strict=True):
                columns.insert(0, (z_words & ((1 << width) - 1)) + low)
                z_words >>= width
            x, y, n = cells[:, : starts[count]]
            yield CellBlock(columns, starts[: count + 1], x, y, n, units[:used])
            units = units[used:]


_UNWEIGHTED = np.empty(0, np.int64)


def count_into(table: np.ndarray, indices: np.ndarray, weights: np.ndarray | None) -> None:
    """Add each weight, or 1 if there are none, to the table at its index."""
    _count(read_only(indices), read_only(_UNWEIGHTED if weights is None else weights), table)


@numeric_kernel
def _append_column(
    column: np.ndarray, low: int, width: int, is_first: bool, out: np.ndarray
) -> bool:
    """Shift each word left, and put the column in its low bits. Return whether all values fit."""
    # A difference that wraps around is still exact, because unpacking wraps it back.
    all_offsets = 0
    kept_bits = 0 if is_first else -1
    for i in range(len(out)):
        offset = column[i] - low
        all_offsets |= offset
        out[i] = (out[i] & kept_bits) << width | offset
    return all_offsets >> width == 0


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
    keeps_duplicates: bool,
    x_width: int,
    y_width: int,
    x_low: int,
    y_low: int,
    z_words: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
) -> tuple[int, int]:
    """Run-length encode sorted words until `cells` is full. Return the words used and strata found.

    Each stratum's packed Z goes to `z_words`, and the index of its first cell to `starts`.
    """
    # The loop avoids branches: the processor cannot predict which words start a cell or stratum.
    used = strata = filled = total = 0
    previous, shift = -1, x_width + y_width
    while used < len(words) and filled < cells.shape[1]:
        word = np.int64(words[np.uint64(used)])
        z_words[np.uint64(strata)], starts[np.uint64(strata)] = word >> shift, filled
        strata += word >> shift != previous >> shift
        is_new = (word != previous) | keeps_duplicates
        filled += is_new
        total = total * (not is_new) + (weights[np.uint64(used)] if len(weights) else 1)
        at = np.uint64(filled - 1)
        cells[_X, at] = (word >> y_width & ((1 << x_width) - 1)) + x_low
        cells[_Y, at] = (word & ((1 << y_width) - 1)) + y_low
        cells[_N, at] = total
        previous = word  # type: ignore[assignment]
        used += 1
    starts[strata] = filled
    return used, strata
