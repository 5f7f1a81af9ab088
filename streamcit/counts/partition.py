"""Shards: ranges of the hash of Z, named by their leading bits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.counts.cells import sort_by
from streamcit.counts.counts import AXES, Counts, Packed
from streamcit.counts.keys import Texts
from streamcit.stats.strata import starts_of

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

    counts: Packed
    bounds: np.ndarray  # the (stratum, key byte, cell) at which each bucket starts

    @staticmethod
    def of(counts: Counts | Packed, known_bits: int = 0, bits: int = BUCKET_BITS) -> "Run":
        """Order by the `bits` bits of the hash that follow the `known_bits` that all share."""
        packed = counts.packed() if isinstance(counts, Counts) else counts
        order, strata = np.empty(len(packed.hashes), np.int64), np.zeros((1 << bits) + 1, np.int64)
        shifted = packed.hashes << np.uint64(known_bits) >> np.uint64(64 - bits)
        sort_by(shifted.view(np.int64), np.arange(len(order)), strata[1:], order)
        packed = packed.take(order)
        key_bytes = starts_of(packed.key_sizes)[strata] if len(packed.key_bytes) else 0 * strata
        return Run(packed, np.stack([strata, key_bytes, starts_of(packed.sizes)[strata]], axis=1))

    @staticmethod
    def joined(runs: Sequence["Run"]) -> "Run":
        """One run with the buckets of all."""
        if len(runs) == 1:
            return runs[0]
        bounds = np.stack([run.bounds for run in runs])
        sizes = np.diff(bounds, axis=1)
        by_bucket = np.arange(sizes[..., 0].size).reshape(sizes.shape[:2]).T.ravel()
        fields = []
        for axis, *arrays in zip(AXES, *(run.counts for run in runs), strict=True):
            whole = np.concatenate(arrays)
            if not len(whole):
                fields.append(whole)
                continue
            ranges = Texts(
                starts_of(sizes[..., axis].ravel()) * whole.itemsize, whole.view(np.uint8)
            )
            fields.append(ranges.take(by_bucket).data.view(whole.dtype))
        return Run(Packed(*fields), bounds.sum(axis=0))

    @property
    def nbytes(self) -> int:
        return self.counts.nbytes + self.bounds.nbytes

    def split(self, bits: int) -> list["Run"]:
        """The runs of 2**bits shards, each with its own share of the buckets."""
        width = (len(self.bounds) - 1) >> bits
        firsts = range(0, len(self.bounds) - 1, width)
        return [
            Run(self.buckets(range(k, k + width)), self.bounds[k : k + width + 1] - self.bounds[k])
            for k in firsts
        ]

    def buckets(self, span: range) -> Packed:
        return self.counts.between(
            self.bounds[span.start].tolist(), self.bounds[span.stop].tolist()
        )
