"""Partition counts by the hash of Z, so that each stratum is whole in one part.

A shard is the set of strata whose hashes start with a given prefix. A bucket is a shard with a
prefix of fixed length, usually BUCKET_BITS. A run is a batch of counts sorted by bucket, so that
any shard of whole buckets is a contiguous slice of it.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import Texts, read_only
from streamcit.counts.merge.cells import counting_sort
from streamcit.counts.merge.counts import (
    AXES,
    CELL,
    FIELD_AXES,
    KEY_BYTE,
    KEY_BYTES_PER_CELL,
    STRATUM,
    Counts,
    Packed,
    Recoding,
)
from streamcit.counts.merge.label_table import LabelTable, expanded, full_starts
from streamcit.jit import numeric_kernel
from streamcit.stats.tables.strata import starts_of

BUCKET_BITS = 10

# Positions in `Run.arrays`: the bounds, each field of Packed, and then any label table.
_BOUNDS, _FIRST_FIELD = range(2)
_KEY_OFFSETS, _LABEL_STARTS, _LABEL_DATA = (_FIRST_FIELD + len(FIELD_AXES) + k for k in range(3))


class Shard(NamedTuple):
    """The strata whose hash starts with `prefix`, which is `bits` bits long."""

    bits: int = 0
    prefix: int = 0

    def split(self, more_bits: int) -> list["Shard"]:
        first = self.prefix << more_bits
        return [Shard(self.bits + more_bits, first + k) for k in range(1 << more_bits)]

    def span(self, bits: int) -> range:
        """The prefixes of the given length that overlap this shard."""
        first = (self.prefix << bits) >> self.bits
        return range(first, first + (1 << max(bits - self.bits, 0)))

    def overlaps(self, other: "Shard") -> bool:
        bits = min(self.bits, other.bits)
        return self.prefix >> self.bits - bits == other.prefix >> other.bits - bits

    def holds(self, hashes: np.ndarray) -> np.ndarray:
        """A mask of the hashes that belong to this shard."""
        span = self.span(64)
        return (hashes >= np.uint64(span[0])) & (hashes <= np.uint64(span[-1]))


def bits_for(size: float, shard_size: float) -> int:
    """The fewest bits for which size / 2**bits is at most `shard_size`."""
    return max(int(-(-size // shard_size)) - 1, 0).bit_length()


@dataclass(frozen=True)
class Run:
    """Counts sorted by bucket, so that any range of buckets is a slice.

    bounds[b] is the position at which bucket b starts, as offsets along the axes STRATUM, KEY_BYTE
    and CELL. The last row is the end of the run. KEY_BYTE always counts the expanded keys.
    """

    stored: Packed  # Its keys are abbreviated if there is a label table.
    bounds: np.ndarray
    label_table: LabelTable | None = None

    @staticmethod
    def of(counts: Counts | Packed, known_bits: int = 0, bits: int = BUCKET_BITS) -> "Run":
        """Sort into 2**bits buckets, by the bits after the `known_bits` that all hashes share."""
        packed = counts.packed() if isinstance(counts, Counts) else counts
        order = np.empty(len(packed.hashes), np.int64)
        strata = np.zeros((1 << bits) + 1, np.int64)
        shifted = packed.hashes << np.uint64(known_bits) >> np.uint64(64 - bits)
        counting_sort(shifted.view(np.int64), np.arange(len(order)), strata[1:], order)
        packed = packed.take(order)
        key_bytes = starts_of(packed.key_sizes)[strata] if len(packed.key_bytes) else 0 * strata
        cells = strata if len(packed.n) == len(order) else starts_of(packed.sizes)[strata]
        return Run(packed, np.stack([strata, key_bytes, cells], axis=1))

    @staticmethod
    def joined(runs: Sequence["Run"]) -> "Run":
        """Combine runs into one, whose every bucket is the concatenation of theirs."""
        if len(runs) == 1:
            return runs[0]
        bounds = np.stack([run.bounds for run in runs])
        total, sizes = bounds.sum(axis=0), np.diff(bounds, axis=1)
        targets = total[:-1] + sizes.cumsum(axis=0) - sizes
        fields = []
        for axis, *arrays in zip(FIELD_AXES, *(run.counts for run in runs), strict=True):
            whole = np.empty(sum(map(len, arrays)), np.result_type(*{a.dtype for a in arrays}))
            starts, destinations = (each[..., axis] * whole.itemsize for each in (bounds, targets))
            for k, array in enumerate(arrays):
                if len(array):
                    data = read_only(array.astype(whole.dtype, copy=False).view(np.uint8))
                    _copy_ranges(data, starts[k], destinations[k], whole.view(np.uint8))
            fields.append(whole)
        return Run(Packed(*fields), total)

    def with_label_table(self, labels: Texts) -> "Run":
        """Attach the labels to which this run's keys refer, and count their bytes in `bounds`."""
        table = LabelTable(labels, self.bounds[:, KEY_BYTE].copy())
        bounds = self.bounds.copy()
        bounds[:, KEY_BYTE] = full_starts(self.stored, labels)[bounds[:, STRATUM]]
        return Run(self.stored, bounds, table)

    @property
    def counts(self) -> Packed:
        """The run's counts, with their keys expanded."""
        if self.label_table is None:
            return self.stored
        return expanded(self.stored, self.label_table.labels, self.bounds[-1, KEY_BYTE])

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All of the run's arrays, in the order that `read_part` expects."""
        if (table := self.label_table) is None:
            return self.bounds, *self.stored
        return self.bounds, *self.stored, table.key_offsets, *table.labels.arrays

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    @property
    def load(self) -> int:
        """The value of `counts.load`, computed without expanding the keys."""
        end = self.bounds[-1].tolist()
        return end[CELL] + end[KEY_BYTE] // KEY_BYTES_PER_CELL

    def recoded(self, recoding: Recoding) -> "Run":
        return replace(self, stored=self.stored.recoded(recoding))

    def split(self, bits: int) -> list["Run"]:
        """Split the run into 2**bits runs, each with an equal range of the buckets."""
        width = (len(self.bounds) - 1) >> bits
        return [self.part(range(k, k + width)) for k in range(0, len(self.bounds) - 1, width)]

    def part(self, span: range) -> "Run":
        """A run with only the buckets in `span`."""
        arrays = self.arrays
        return read_part(lambda k, start, end: arrays[k].ravel()[start:end], len(arrays), span)

    def buckets(self, span: range) -> Packed:
        return self.part(span).counts


def read_part(read: Callable[[int, int, int], np.ndarray], arrays: int, span: range) -> Run:
    """Read the buckets in `span` from a run that may be on disk.

    `arrays` is the length of the run's `Run.arrays`. read(k, start, end) must return the elements
    start:end of array k, flattened.
    """
    width = len(AXES)
    bounds = read(_BOUNDS, width * span.start, width * (span.stop + 1)).reshape(-1, width)
    low, high = bounds[0].tolist(), bounds[-1].tolist()
    label_table = None
    if arrays > _KEY_OFFSETS:
        key_offsets = read(_KEY_OFFSETS, span.start, span.stop + 1)
        low[KEY_BYTE], high[KEY_BYTE] = int(key_offsets[0]), int(key_offsets[-1])
        labels = Texts(read(_LABEL_STARTS, 0, sys.maxsize), read(_LABEL_DATA, 0, sys.maxsize))
        label_table = LabelTable(labels, key_offsets - key_offsets[0])
    fields = (read(k, low[axis], high[axis]) for k, axis in enumerate(FIELD_AXES, _FIRST_FIELD))
    return Run(Packed(*fields), bounds - bounds[0], label_table)


@numeric_kernel
def _copy_ranges(
    data: np.ndarray, starts: np.ndarray, destinations: np.ndarray, out: np.ndarray
) -> None:
    """Copy each range data[starts[k]:starts[k + 1]] to out[destinations[k]:]."""
    for k in range(len(destinations)):
        start, place = np.uint64(starts[k]), np.uint64(destinations[k])
        for step in range(np.uint64(starts[k + 1] - starts[k])):
            out[place + step] = data[start + step]
