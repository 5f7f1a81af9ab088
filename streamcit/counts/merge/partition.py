"""Shards: ranges of the hash of Z, named by their leading bits."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import Texts, read_only
from streamcit.counts.merge.cells import sort_by
from streamcit.counts.merge.counts import AXES, KEY_BYTES_PER_CELL, Counts, Packed, Recoding
from streamcit.counts.merge.label_table import LabelTable, expanded, full_starts
from streamcit.jit import numeric_kernel
from streamcit.stats.tables.strata import starts_of

BUCKET_BITS = 10


class Shard(NamedTuple):
    """The strata whose hash starts with `prefix`, which is `bits` long."""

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
        span = self.span(64)
        return (hashes >= np.uint64(span[0])) & (hashes <= np.uint64(span[-1]))


def bits_for(size: float, shard_size: float) -> int:
    """The fewest bits that bring an even split of `size` down to `shard_size`."""
    return max(int(-(-size // shard_size)) - 1, 0).bit_length()


@dataclass(frozen=True)
class Run:
    """Counts ordered by bucket, so that any run of buckets is a slice."""

    stored: Packed  # with a glossary, its keys are abbreviated
    bounds: np.ndarray  # the (stratum, key byte, cell) at which each bucket starts, with full keys
    glossary: LabelTable | None = None

    @staticmethod
    def of(counts: Counts | Packed, known_bits: int = 0, bits: int = BUCKET_BITS) -> "Run":
        """Order by the `bits` bits of the hash that follow the `known_bits` that all share."""
        packed = counts.packed() if isinstance(counts, Counts) else counts
        order, strata = np.empty(len(packed.hashes), np.int64), np.zeros((1 << bits) + 1, np.int64)
        shifted = packed.hashes << np.uint64(known_bits) >> np.uint64(64 - bits)
        sort_by(shifted.view(np.int64), np.arange(len(order)), strata[1:], order)
        packed = packed.take(order)
        key_bytes = starts_of(packed.key_sizes)[strata] if len(packed.key_bytes) else 0 * strata
        cells = strata if len(packed.n) == len(order) else starts_of(packed.sizes)[strata]
        return Run(packed, np.stack([strata, key_bytes, cells], axis=1))

    @staticmethod
    def joined(runs: Sequence["Run"]) -> "Run":
        """One run with the buckets of all."""
        if len(runs) == 1:
            return runs[0]
        bounds = np.stack([run.bounds for run in runs])
        total, sizes = bounds.sum(axis=0), np.diff(bounds, axis=1)
        targets = total[:-1] + sizes.cumsum(axis=0) - sizes
        fields = []
        for axis, *arrays in zip(AXES, *(run.counts for run in runs), strict=True):
            whole = np.empty(sum(map(len, arrays)), np.result_type(*{a.dtype for a in arrays}))
            starts, places = (each[..., axis] * whole.itemsize for each in (bounds, targets))
            for k, array in enumerate(arrays):
                if len(array):
                    data = read_only(array.astype(whole.dtype, copy=False).view(np.uint8))
                    _deal(data, starts[k], places[k], whole.view(np.uint8))
            fields.append(whole)
        return Run(Packed(*fields), total)

    def abbreviated(self, labels: Texts) -> "Run":
        """This run, whose keys turn out to refer to these labels."""
        bounds = self.bounds.copy()
        bounds[:, 1] = full_starts(self.stored, labels)[bounds[:, 0]]
        return Run(self.stored, bounds, LabelTable(labels, self.bounds[:, 1].copy()))

    @property
    def counts(self) -> Packed:
        if self.glossary is None:
            return self.stored
        return expanded(self.stored, self.glossary.labels, self.bounds[-1, 1])

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        glossary = (self.glossary.bounds, *self.glossary.labels.arrays) if self.glossary else ()
        return self.bounds, *self.stored, *glossary

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    @property
    def load(self) -> int:
        """That of `counts`, without the work of spelling out the keys."""
        _, key_bytes, cells = self.bounds[-1].tolist()
        return cells + key_bytes // KEY_BYTES_PER_CELL

    def recoded(self, recoding: Recoding) -> "Run":
        return replace(self, stored=self.stored.recoded(recoding))

    def split(self, bits: int) -> list["Run"]:
        """The runs of 2**bits shards, each with its own share of the buckets."""
        width = (len(self.bounds) - 1) >> bits
        return [self.part(range(k, k + width)) for k in range(0, len(self.bounds) - 1, width)]

    def part(self, span: range) -> "Run":
        """The run of these buckets."""
        arrays = self.arrays
        return read_part(lambda k, start, end: arrays[k].ravel()[start:end], len(arrays), span)

    def buckets(self, span: range) -> Packed:
        return self.part(span).counts


def read_part(read: Callable[[int, int, int], np.ndarray], arrays: int, span: range) -> Run:
    """Some buckets of a run with so many `arrays`, where read(k, start, end) slices the k-th."""
    bounds = read(0, 3 * span.start, 3 * span.stop + 3).reshape(-1, 3)
    low, high, glossary = bounds[0].tolist(), bounds[-1].tolist(), None
    if arrays > (first := 1 + len(AXES)):
        own = read(first, span.start, span.stop + 1)
        low[1], high[1] = int(own[0]), int(own[-1])
        labels = Texts(read(first + 1, 0, sys.maxsize), read(first + 2, 0, sys.maxsize))
        glossary = LabelTable(labels, own - own[0])
    stored = Packed(*(read(k, low[axis], high[axis]) for k, axis in enumerate(AXES, 1)))
    return Run(stored, bounds - bounds[0], glossary)


@numeric_kernel
def _deal(data: np.ndarray, starts: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Copy each range data[starts[k]:starts[k + 1]] to out[places[k]:]."""
    for k in range(len(places)):
        start, place = np.uint64(starts[k]), np.uint64(places[k])
        for step in range(np.uint64(starts[k + 1] - starts[k])):
            out[place + step] = data[start + step]
