"""Counts of cells by stratum, in a working form and a compact one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.counts.keys import Keys, Texts
from streamcit.counts.memory import bit_count
from streamcit.jit import kernel
from streamcit.stats.strata import Strata, starts_of

# New codes for the levels of X and of Y, by old code.
Recoding = tuple[np.ndarray, np.ndarray]


class Packed(NamedTuple):
    """Counts in the narrowest types that hold them, for keeping and sending."""

    hashes: np.ndarray
    key_sizes: np.ndarray
    sizes: np.ndarray
    key_bytes: np.ndarray
    x: np.ndarray
    y: np.ndarray
    n: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    @property
    def load(self) -> int:
        """The memory that merging these takes, counted in cells."""
        return len(self.n) + len(self.key_bytes) // 48

    def between(self, low: Sequence[int], high: Sequence[int]) -> "Packed":
        """The part between two (stratum, key byte, cell) positions."""
        return Packed(*(array[low[k] : high[k]] for array, k in zip(self, AXES, strict=True)))

    def recoded(self, recoding: Recoding) -> "Packed":
        x, y = (
            old if (new == np.arange(len(new))).all() else narrow(new).take(old)
            for old, new in zip((self.x, self.y), recoding, strict=True)
        )
        return self._replace(x=x, y=y)


# Which of the three positions indexes each field of Packed.
AXES = (0, 0, 0, 1, 2, 2, 2)
EMPTY = Packed(np.empty(0, np.uint64), *(np.empty(0, np.uint8) for _ in range(6)))


@dataclass(frozen=True)
class Counts:
    keys: Keys
    strata: Strata

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, chosen: np.ndarray) -> "Counts":
        return Counts(self.keys.take(chosen), self.strata.take(chosen))

    def packed(self) -> Packed:
        texts, strata = self.keys.texts, self.strata
        key_sizes = (
            narrow(np.diff(texts.starts)) if len(texts.data) else np.zeros(len(self), np.uint8)
        )
        cells = (narrow(array) for array in (strata.x, strata.y, strata.n))
        return Packed(self.keys.hashes, key_sizes, narrow(strata.sizes), texts.data, *cells)

    @staticmethod
    def joined(parts: Sequence[Packed]) -> "Counts":
        """The parts end to end. Strata may repeat until they are `merged`."""
        hashes, key_sizes, sizes, key_bytes, *cells = zip(EMPTY, *parts, strict=True)
        data = np.concatenate(key_bytes)
        if len(data):
            texts = Texts(starts_of(np.concatenate(key_sizes)), data)
        else:
            texts = Texts.empty(sum(map(len, hashes)))
        wide = (np.concatenate(field, dtype=np.int64) for field in cells)
        strata = Strata(starts_of(np.concatenate(sizes)), *wide)
        return Counts(Keys(np.concatenate(hashes), texts), strata)

    def merged(self) -> "Counts":
        """One stratum for each key, with equal cells added up and ordered."""
        keys, numbers = self.keys.distinct()
        return Counts(keys, _add_cells(self.strata, numbers, len(keys)))


def merge(parts: Sequence[Packed]) -> Counts:
    return Counts.joined(parts).merged()


def narrow(array: np.ndarray) -> np.ndarray:
    largest = int(array.max(initial=0))
    return array.astype(np.min_scalar_type(largest) if largest < 2**32 else np.int64)


def _add_cells(strata: Strata, numbers: np.ndarray, count: int) -> Strata:
    starts, x, y, n = strata.arrays
    l1, l2 = int(x.max(initial=0)) + 1, int(y.max(initial=0)) + 1
    out_starts = np.zeros(count + 1, np.int64)
    if l1 * l2 <= 64:
        masks = np.zeros(count, np.int64)
        _mark_cells(starts, x, y, numbers, l2, masks, out_starts)
        out = np.zeros((3, out_starts[-1]), np.int64)
        _add_marked(starts, x, y, n, numbers, l2, masks, out_starts, out)
        return Strata(out_starts, *out)
    # A radix sort: linear time, however large or uneven the strata are.
    owners = np.repeat(numbers, strata.sizes)
    digits = [(x * l2 + y, l1 * l2)] if l1 * l2 <= len(n) else [(y, l2), (x, l1)]
    order, spare = np.arange(len(n)), np.empty(len(n), np.int64)
    for digit, base in (*digits, (owners, count)):
        sort_by(digit, order, np.zeros(base, np.int64), spare)
        order, spare = spare, order
    out = np.empty((3, len(n)), np.int64)
    _add_neighbours(owners, x, y, n, order, out_starts, out)
    return Strata(out_starts, *out[:, : out_starts[-1]])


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
) -> None:
    for s in range(len(numbers)):
        mask, first = masks[numbers[s]], out_starts[numbers[s]]
        for c in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
            at = np.uint64(first + bit_count(mask & ~(-1 << x[c] * l2 + y[c])))
            out[0, at], out[1, at] = x[c], y[c]
            out[2, at] += n[c]


@kernel
def sort_by(digit: np.ndarray, order: np.ndarray, cursors: np.ndarray, out: np.ndarray) -> None:
    """A stable counting sort of `order`. `cursors` starts at zero, and ends as each digit's end."""
    for value in digit:
        cursors[value] += 1
    before = 0
    for value in range(len(cursors)):
        cursors[value], before = before, before + cursors[value]
    for c in order:
        out[cursors[digit[c]]] = c
        cursors[digit[c]] += 1


@kernel
def _add_neighbours(
    owners: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    order: np.ndarray,
    out_starts: np.ndarray,
    out: np.ndarray,
) -> None:
    filled, total, owner, i, j = 0, 0, -1, -1, -1
    for c in order:
        is_new = (owners[c] != owner) | (x[c] != i) | (y[c] != j)
        filled += is_new
        owner, i, j, total = owners[c], x[c], y[c], n[c] + (0 if is_new else total)
        out[0, filled - 1], out[1, filled - 1], out[2, filled - 1] = i, j, total
        out_starts[owner + 1] = filled
