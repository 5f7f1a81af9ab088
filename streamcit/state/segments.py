"""Counts in files. A segment is one update's counts, or several compacted, split by shard."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from streamcit.counts.counts import Counts, Packed, Recoding, merge, narrow
from streamcit.counts.partition import Shard, bits_for
from streamcit.counts.values import as_arrow
from streamcit.engine.base import Engine, Output, Shards
from streamcit.state.manifest import Part, Segment
from streamcit.state.store import Store
from streamcit.stats.strata import starts_of

_SHARD_CELLS = 600_000


@dataclass(frozen=True)
class Stored:
    """Segments of one state, and the codes to give their levels when they are read."""

    store: Store
    segments: Sequence[Segment]
    recoding: Recoding | None = None

    @property
    def load(self) -> int:
        return sum(part.load for segment in self.segments for part in segment)

    def within(self, shard: Shard) -> "Stored":
        """Only the files that a task for this shard needs."""
        parts = (part for segment in self.segments for part in segment)
        return Stored(
            self.store, [tuple(p for p in parts if p.shard.overlaps(shard))], self.recoding
        )

    def read(self, shard: Shard, hashes: np.ndarray | None = None) -> Iterator[Packed]:
        """The shard's strata, or those of them that have one of the sorted `hashes`."""
        for part in self.within(shard).segments[0]:
            table = self.store.read_table(part.blob)
            stored = stored_numbers(table["hash"])
            if hashes is None:
                span = shard.span(64)
                first = int(stored.searchsorted(np.uint64(span[0])))
                table = table[first : int(stored.searchsorted(np.uint64(span[-1]), "right"))]
            else:
                table = table.take(as_arrow(_positions(stored, hashes)))
            if len(table):
                packed = _from_table(table)
                yield packed.recoded(self.recoding) if self.recoding else packed


@dataclass(frozen=True)
class StoredShards:
    engine: Engine
    sources: Sequence[Stored]

    def reduce(
        self,
        function: Callable[[Counts, Shard], Output],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        load = sum(source.load for source in self.sources)
        shards = Shard().split(bits_for(load, min(_SHARD_CELLS, self.engine.shard_cells)))
        jobs = [(shard, [source.within(shard) for source in self.sources]) for shard in shards]
        return self.engine.reduce(partial(_apply, function), jobs, combine)


def write_segment(shards: Shards, store: Store, commit: int, recoding: Recoding | None) -> Segment:
    return tuple(shards.reduce(partial(_write, store, commit, recoding), operator.add))


def _apply(function: Callable[[Counts, Shard], Output], job: tuple[Shard, list[Stored]]) -> Output:
    shard, sources = job
    return function(merge([part for source in sources for part in source.read(shard)]), shard)


def _write(
    store: Store, commit: int, recoding: Recoding | None, counts: Counts, shard: Shard
) -> list[Part]:
    if not len(counts):
        return []
    packed = counts.take(np.argsort(counts.keys.hashes)).packed()
    packed = packed.recoded(recoding) if recoding else packed
    return [Part(shard, packed.load, store.write_table(commit, "counts", _to_table(packed)))]


def _to_table(packed: Packed) -> pa.RecordBatch:
    key_starts, starts = (
        starts_of(sizes).astype(np.int32) for sizes in (packed.key_sizes, packed.sizes)
    )
    buffers = [None, pa.py_buffer(key_starts), pa.py_buffer(packed.key_bytes)]
    cells = pa.StructArray.from_arrays(
        [as_arrow(v) for v in (packed.x, packed.y, packed.n)], list("xyn")
    )
    columns = [
        as_arrow(packed.hashes),
        pa.Array.from_buffers(pa.binary(), len(packed.hashes), buffers),
        pa.ListArray.from_arrays(as_arrow(starts), cells),
    ]
    return pa.RecordBatch.from_arrays(columns, ["hash", "key", "cells"])


def _from_table(table: pa.RecordBatch) -> Packed:
    keys, cells = table["key"], table["cells"]
    key_starts = np.frombuffer(keys.buffers()[1], np.int32, len(keys) + 1, 4 * keys.offset)
    key_bytes = np.frombuffer(keys.buffers()[2] or b"", np.uint8)[key_starts[0] : key_starts[-1]]
    sizes = narrow(np.diff(key_starts)), narrow(np.diff(stored_numbers(cells.offsets)))
    return Packed(
        stored_numbers(table["hash"]),
        *sizes,
        key_bytes,
        *map(stored_numbers, cells.flatten().flatten()),
    )


def stored_numbers(array: pa.Array) -> np.ndarray:
    dtype = np.dtype(str(array.type))
    return np.frombuffer(
        array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize
    )


def _positions(stored: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """Where the hashes are. Different keys may share one, so a hash can match several rows."""
    hashes = hashes[hashes.searchsorted(stored[0]) : hashes.searchsorted(stored[-1], "right")]
    first = stored.searchsorted(hashes)
    matches = stored.searchsorted(hashes, "right") - first
    return np.repeat(first - starts_of(matches)[:-1], matches) + np.arange(matches.sum())
