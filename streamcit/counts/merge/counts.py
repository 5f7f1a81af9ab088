"""The two forms of counts, and how parts of them are merged.

`Counts` has one sorted table for each stratum, and is what the statistics read. `Packed` is
compact, for storing and sending. `merge` and `Merger` turn many `Packed` parts into one `Counts`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import Keys, Texts
from streamcit.counts.encoding.ranges import positions_in
from streamcit.counts.merge.cells import add_cells, add_units
from streamcit.counts.tally.packing import NO_UNITS
from streamcit.stats.distinct_values import smallest_hashes
from streamcit.stats.tables.strata import Strata, starts_of
from streamcit.stats.units.cells import KEPT_HASHES, UnitCells

# New codes for the levels of X and of Y, by old code.
Recoding = tuple[np.ndarray, np.ndarray]

KEY_BYTES_PER_CELL = 48  # In a merge, this many bytes of keys take about the memory of one cell.
_CACHED_CELLS = 1 << 19  # about as many as can be merged within the processor's cache

# The axes of `Packed`: each of its arrays has an entry for every stratum, key byte or cell. A
# position in a `Packed` is an offset along each axis, in this order.
STRATUM, KEY_BYTE, CELL = AXES = range(3)


class Packed(NamedTuple):
    """Counts in the narrowest integer types that hold them, for storing and sending.

    Until they are merged, strata and cells may repeat, in any order.
    """

    hashes: np.ndarray  # the hash of each stratum's key
    key_sizes: np.ndarray  # the number of bytes in each stratum's key
    sizes: np.ndarray  # the number of cells in each stratum
    key_bytes: np.ndarray
    x: np.ndarray
    y: np.ndarray
    n: np.ndarray
    unit: np.ndarray = NO_UNITS  # the hash of each cell's unit, or empty if there are no units

    @staticmethod
    def of(keys: Keys, strata: Strata, unit: np.ndarray = NO_UNITS) -> "Packed":
        texts = keys.texts
        if len(texts.data):
            key_sizes = narrow(np.diff(texts.starts))
        else:
            key_sizes = np.zeros(len(keys), np.uint8)
        x, y, n = map(narrow, (strata.x, strata.y, strata.n))
        return Packed(keys.hashes, key_sizes, narrow(strata.sizes), texts.data, x, y, n, unit)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    @property
    def load(self) -> int:
        """The memory needed to merge these counts, as an equivalent number of cells."""
        return len(self.n) + len(self.key_bytes) // KEY_BYTES_PER_CELL

    def between(self, low: Sequence[int], high: Sequence[int]) -> "Packed":
        """The part between two (stratum, key byte, cell) positions."""
        fields = zip(self, FIELD_AXES, strict=True)
        return Packed(*(array[low[axis] : high[axis]] for array, axis in fields))

    def take(self, chosen: np.ndarray) -> "Packed":
        """The strata at these positions."""
        key_bytes = self.key_bytes
        if len(key_bytes):
            key_bytes = Texts(starts_of(self.key_sizes), key_bytes).take(chosen).data
        has_one_cell_each = len(self.n) == len(self.sizes)
        cells = chosen if has_one_cell_each else positions_in(starts_of(self.sizes), chosen)
        by_stratum = self.hashes, self.key_sizes, self.sizes
        by_cell = self.x, self.y, self.n, self.unit
        hashes, key_sizes, sizes = (array.take(chosen) for array in by_stratum)
        x, y, n, unit = (array.take(cells) if len(array) else array for array in by_cell)
        return Packed(hashes, key_sizes, sizes, key_bytes, x, y, n, unit)

    def pieces(self, most: int) -> Iterator["Packed"]:
        """Split the counts into parts of up to `most` cells. A stratum may span several parts."""
        if len(self.n) <= most:
            yield self
            return
        starts, key_starts = starts_of(self.sizes), starts_of(self.key_sizes)
        for low in range(0, len(self.n), most):
            high = min(low + most, len(self.n))
            first, end = int(starts.searchsorted(low, "right")) - 1, int(starts.searchsorted(high))
            piece = self.between((first, key_starts[first], low), (end, key_starts[end], high))
            yield piece._replace(sizes=narrow(np.diff(starts[first : end + 1].clip(low, high))))

    def recoded(self, recoding: Recoding) -> "Packed":
        x, y = (
            old if (new == np.arange(len(new))).all() else narrow(new).take(old)
            for old, new in zip((self.x, self.y), recoding, strict=True)
        )
        return self._replace(x=x, y=y)


_AXIS_BY_FIELD = {
    "hashes": STRATUM,
    "key_sizes": STRATUM,
    "sizes": STRATUM,
    "key_bytes": KEY_BYTE,
    "x": CELL,
    "y": CELL,
    "n": CELL,
    "unit": CELL,
}
FIELD_AXES = tuple(_AXIS_BY_FIELD[field] for field in Packed._fields)
EMPTY = Packed(np.empty(0, np.uint64), *(np.empty(0, np.uint8) for _ in range(6)))


@dataclass(frozen=True)
class Counts:
    """Merged counts: a key and a contingency table of X by Y for each stratum.

    If the rows have units, `units` breaks down each cell by the leading `unit_bits` of the units'
    hashes. `units` is None if there are no strata.
    """

    keys: Keys
    strata: Strata
    units: UnitCells | None = None
    unit_bits: int = 64

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, chosen: np.ndarray) -> "Counts":
        """The strata at these positions. `units.smallest` still describes all the strata."""
        strata, units = self.strata.take(chosen), self.units
        if units is not None:
            entries, sizes = positions_in(units.starts, chosen), np.diff(units.starts)[chosen]
            cell_shifts = np.repeat(strata.starts[:-1] - self.strata.starts[chosen], sizes)
            cell = units.cell[entries] + cell_shifts
            units = UnitCells(
                starts_of(sizes), units.unit[entries], cell, units.n[entries], units.smallest
            )
        return Counts(self.keys.take(chosen), strata, units, self.unit_bits)

    def packed(self) -> Packed:
        if self.units is None:
            return Packed.of(self.keys, self.strata)
        starts, unit, cell, n, _ = self.units
        entries = Strata(starts, self.strata.x.take(cell), self.strata.y.take(cell), n)
        # Shift the kept bits back to the top of the word, where a later merge expects them.
        return Packed.of(self.keys, entries, unit << np.uint64(64 - self.unit_bits))

    @staticmethod
    def joined(parts: Sequence[Packed]) -> "Counts":
        """Concatenate merged parts that share no stratum, and sum over their units."""
        keys, strata, unit = _concatenated(parts)
        if len(unit):
            strata = add_cells(strata, np.arange(len(keys)), len(keys)).strata
        return Counts(keys, strata)


class Merger:
    """Collects parts of counts to merge. `shrink` merges the parts so far, to save memory."""

    def __init__(self, unit_bits: int = 64, recoding: Recoding | None = None) -> None:
        self._unit_bits, self._recoding = unit_bits, recoding
        self._parts: list[Packed] = []
        # The number of leading cells that an earlier merge has recoded. Their unit hashes are
        # already in `_smallest`, and truncated to `unit_bits`.
        self._processed_cells = 0
        self._smallest = NO_UNITS
        self._merged_load = 0
        self.load = 0

    def add(self, part: Packed) -> None:
        self._parts.append(part)
        self.load += part.load

    def with_merged(self, other: "Merger") -> "Merger":
        """Add another merger's counts, and return self. Call `shrink` on both just before."""
        self._smallest = smallest_hashes(other._smallest, self._smallest, KEPT_HASHES)
        self._parts += other._parts
        self._processed_cells += other._processed_cells
        self.load += other.load
        return self

    @property
    def is_shrinkable(self) -> bool:
        """Whether to `shrink` now, because pooling units would make a large stratum smaller."""
        if self._unit_bits == 64 or self.load < max(_CACHED_CELLS, 4 * self._merged_load):
            return False
        last = self._parts[-1]
        return len(last.unit) > 0 and int(last.sizes.max()) > 1 << self._unit_bits

    def shrink(self) -> Packed:
        """Replace the collected parts by their merged counts, and return those."""
        packed = self.counts().packed()
        self._parts = [packed]
        self._processed_cells = len(packed.n)
        self.load = self._merged_load = packed.load
        return packed

    def counts(self) -> Counts:
        keys, given, hashes = _concatenated(self._parts)
        keys, numbers = keys.distinct()
        for codes, new in zip((given.x, given.y), self._recoding or (), strict=False):
            if (new != np.arange(len(new))).any():
                codes[self._processed_cells :] = new.take(codes[self._processed_cells :])
        added = add_cells(given, numbers, len(keys), with_destinations=len(hashes) > 0)
        if not len(hashes):
            return Counts(keys, added.strata)
        self._smallest = smallest_hashes(
            hashes[self._processed_cells :], self._smallest, KEPT_HASHES
        )
        units = add_units(added, hashes, given.n, self._unit_bits, self._smallest)
        return Counts(keys, added.strata, units, self._unit_bits)


def merge(parts: Iterable[Packed], unit_bits: int = 64) -> Counts:
    """Merge parts into one stratum for each key, with equal cells added up and sorted.

    Units whose hashes share their leading `unit_bits` are pooled into one.
    """
    merger = Merger(unit_bits)
    for part in parts:
        for piece in part.pieces(_CACHED_CELLS) if unit_bits < 64 else [part]:
            merger.add(piece)
            if merger.is_shrinkable:
                merger.shrink()
    return merger.counts()


def narrow(array: np.ndarray) -> np.ndarray:
    """Convert non-negative integers to the narrowest of uint8, uint16, uint32 and int64."""
    largest = int(array.max(initial=0))
    return array.astype(np.min_scalar_type(largest) if largest < 2**32 else np.int64)


def _concatenated(parts: Sequence[Packed]) -> tuple[Keys, Strata, np.ndarray]:
    """Concatenate parts without merging. Return their keys, int64 cells, and each cell's unit."""
    hashes, key_sizes, sizes, key_bytes, *cells, units = zip(EMPTY, *parts, strict=True)
    data = np.concatenate(key_bytes)
    if len(data):
        texts = Texts(starts_of(np.concatenate(key_sizes)), data)
    else:
        texts = Texts.empty(sum(map(len, hashes)))
    x, y, n = (np.concatenate(field, dtype=np.int64) for field in cells)
    count = len(texts)
    starts = np.arange(count + 1) if count == len(n) else starts_of(np.concatenate(sizes))
    strata, unit = Strata(starts, x, y, n), np.concatenate(units)
    if len(unit) not in (0, len(strata.n)):
        raise ValueError("Counts with units cannot be merged with counts without them.")
    return Keys(np.concatenate(hashes), texts), strata, unit
