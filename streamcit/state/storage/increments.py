"""Read and write a state's counts.

An increment is the counts of one update, or of several compacted updates. It has a file for each
shard. A stratum may occur in several increments, and its counts add.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import takewhile

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding.keys import Keys, Texts
from streamcit.counts.encoding.values import as_arrow
from streamcit.counts.merge.counts import Counts, Packed, Recoding, narrow
from streamcit.counts.merge.partition import Shard, bits_for
from streamcit.execution.budget import MergeLimits
from streamcit.execution.engine import Engine, Output, Reduction, Shards
from streamcit.execution.merging import BoundedMerge, parts_within
from streamcit.sources.columns.periods import ALL_TIME
from streamcit.state.storage.manifest import Increment, ShardFile, Subset, by_code
from streamcit.state.storage.store import Store
from streamcit.stats.tables.strata import Strata, starts_of

_SHARD_CELLS = 600_000
# A packed cell with a unit takes about 12 bytes, and the budget allows 260 for a merged cell. So
# a task can hold this many times its limit of cells packed, beside a merge of half its limit.
_PACKED_FACTOR = 8


@dataclass(frozen=True)
class Stored:
    """Some increments of one state, and the recoding to apply to their levels when read."""

    store: Store
    increments: Sequence[Increment]
    recoding: Recoding | None = None

    @property
    def load(self) -> int:
        return sum(part.load for increment in self.increments for part in increment)

    def within(self, shard: Shard) -> "Stored":
        """The same counts, with only the files that overlap the shard."""
        parts = (part for increment in self.increments for part in increment)
        return Stored(
            self.store, [tuple(p for p in parts if p.shard.overlaps(shard))], self.recoding
        )

    def read(self, shard: Shard, hashes: np.ndarray | None = None) -> Iterator[Packed]:
        """Yield the shard's counts from each file. Sorted `hashes` select only those strata."""
        for part in self.within(shard).increments[0]:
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
                if hashes is None and len(table) < len(stored):
                    # A view would keep the whole file in memory.
                    packed = Packed(*(array.copy() for array in packed))
                yield packed.recoded(self.recoding) if self.recoding else packed


@dataclass(frozen=True)
class StoredShards:
    """The sum of stored counts, as shards that a reduction can run on."""

    engine: Engine
    sources: Sequence[Stored]

    def reduce(self, reduction: Reduction[Output]) -> Output:
        shards = _shards_for(sum(source.load for source in self.sources), self.engine)
        jobs = [(shard, [source.within(shard) for source in self.sources]) for shard in shards]
        task = partial(_reduce_shard, reduction, self.engine.merge_limits)
        return self.engine.reduce(task, jobs, reduction.combine)


def write_increments(
    shards: Shards,
    store: Store,
    commit: int,
    recoding: Recoding | None,
    periods: np.ndarray | None,
    wanted: Collection[int],
) -> dict[int, Subset]:
    """Write an increment for each wanted period that has cells, and return them by period.

    `periods` gives the period of each code of X. It is None if all rows are in ALL_TIME.
    """
    task = partial(_write, store, commit, recoding, periods, frozenset(wanted))
    return shards.reduce(Reduction(task, _join_shards, in_pieces=True))


def rewritten(engine: Engine, sources: Sequence[Stored], store: Store, commit: int) -> Subset:
    """Write the sum of the sources as one increment."""
    written = write_increments(StoredShards(engine, sources), store, commit, None, None, [ALL_TIME])
    return written.get(ALL_TIME, Subset())


def is_fragmented(increment: Increment, engine: Engine) -> bool:
    """Whether the increment has far more files than it needs, as after a many-period scan."""
    return len(increment) > 4 * len(_shards_for(sum(part.load for part in increment), engine)) + 4


def _shards_for(load: int, engine: Engine) -> list[Shard]:
    return Shard().split(bits_for(load, min(_SHARD_CELLS, engine.shard_cells // 2)))


def _reduce_shard(
    reduction: Reduction[Output], limits: MergeLimits, job: tuple[Shard, list[Stored]]
) -> Output:
    shard, sources = job
    whole = BoundedMerge(partial(_read, sources), limits)
    load = sum(source.load for source in sources)
    if not reduction.in_pieces or load <= limits.cells:
        return whole.reduce(reduction, shard)
    # A compaction would save nothing if its pieces repeated each other's cells. So a stratum with
    # too many units is split by ranges of the units' hashes, which share no cells.
    # In a state without units, this count stops after the first file.
    entries = sum(takewhile(bool, (len(part.unit) for part in _read(sources, shard))))
    if entries <= limits.cells:
        return whole.reduce(replace(reduction, in_pieces=False), shard)
    pass_bits = bits_for(entries, _PACKED_FACTOR * limits.cells)
    merge_bits = bits_for(entries, limits.cells / 2) - pass_bits

    def merge_range(parts: list[Packed], units: Shard) -> Output:
        def parts_of(wanted: Shard) -> Iterator[Packed]:
            return parts_within((_of_units(part, units) for part in parts), shard, wanted)

        return BoundedMerge(parts_of, limits).reduce(reduction, shard)

    def one_pass(units: Shard) -> Output:
        """Read the files again, and keep as many ranges of units as memory holds."""
        parts = [_of_units(part, units) for part in _read(sources, shard)]
        outputs = (merge_range(parts, narrower) for narrower in units.split(merge_bits))
        return reduce(reduction.combine, outputs)

    return reduce(reduction.combine, map(one_pass, Shard().split(pass_bits)))


def _read(sources: Sequence[Stored], shard: Shard) -> Iterator[Packed]:
    for source in sources:
        yield from source.read(shard)


def _of_units(packed: Packed, units: Shard) -> Packed:
    """The cells whose unit's hash is in the range `units`."""
    cells = np.flatnonzero(units.holds(packed.unit))
    owners = starts_of(packed.sizes).searchsorted(cells, "right") - 1
    return _of_cells(packed, _keys_of(packed), cells, owners)


def _keys_of(packed: Packed) -> Keys:
    return Keys(packed.hashes, Texts(starts_of(packed.key_sizes), packed.key_bytes))


def _of_cells(packed: Packed, keys: Keys, cells: np.ndarray, owners: np.ndarray) -> Packed:
    """The cells at these increasing positions. `owners` has the stratum of each."""
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    tables = Strata(
        np.append(firsts, len(cells)), packed.x[cells], packed.y[cells], packed.n[cells]
    )
    unit = packed.unit[cells] if len(packed.unit) else packed.unit
    return Packed.of(keys.take(owners[firsts]), tables, unit)


def _write(
    store: Store,
    commit: int,
    recoding: Recoding | None,
    periods: np.ndarray | None,
    wanted: frozenset[int],
    counts: Counts,
    shard: Shard,
) -> dict[int, Subset]:
    subsets = {}
    for period, packed in _by_period(counts.take(np.argsort(counts.keys.hashes)).packed(), periods):
        if period in wanted and len(packed.n):
            packed = packed.recoded(recoding) if recoding else packed
            part = ShardFile(
                shard, packed.load, store.write_table(commit, "counts", _to_table(packed))
            )
            # Sums of floats are exact here, since a state holds fewer than 2**53 rows.
            x_rows, y_rows = (
                by_code(np.bincount(codes, packed.n).astype(np.int64))
                for codes in (packed.x, packed.y)
            )
            subsets[period] = Subset(((part,),), x_rows, y_rows)
    return subsets


def _by_period(packed: Packed, periods: np.ndarray | None) -> Iterator[tuple[int, Packed]]:
    starts, numbers = np.unique([ALL_TIME] if periods is None else periods, return_inverse=True)
    if len(starts) <= 1:
        yield from ((start, packed) for start in starts.tolist())
        return
    own = narrow(numbers)[packed.x]
    order, bounds = own.argsort(kind="stable"), starts_of(np.bincount(own, minlength=len(starts)))
    owners = np.repeat(np.arange(len(packed.hashes)), packed.sizes)
    keys = _keys_of(packed)
    for start, low, high in zip(starts.tolist(), bounds[:-1], bounds[1:], strict=True):
        yield start, _of_cells(packed, keys, order[low:high], owners[order[low:high]])


def _join_shards(first: dict[int, Subset], second: dict[int, Subset]) -> dict[int, Subset]:
    """Combine the outputs of two shards, keeping one increment for each period."""
    joined = first | second
    for period in first.keys() & second.keys():
        both = Subset.sum([first[period], second[period]])
        joined[period] = replace(both, increments=(both.increments[0] + both.increments[1],))
    return joined


def _to_table(packed: Packed) -> pa.RecordBatch:
    key_starts, starts = (
        starts_of(sizes).astype(np.int32) for sizes in (packed.key_sizes, packed.sizes)
    )
    buffers = [None, pa.py_buffer(key_starts), pa.py_buffer(packed.key_bytes)]
    fields = {name: getattr(packed, name) for name in ("x", "y", "n", "unit")}
    fields = {name: as_arrow(values) for name, values in fields.items() if len(values)}
    cells = pa.StructArray.from_arrays(list(fields.values()), list(fields))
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
    """A numpy view of an Arrow array of numbers that has no nulls."""
    dtype = np.dtype(str(array.type))
    return np.frombuffer(
        array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize
    )


def _positions(stored: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """The rows of `stored` that match `hashes`. Keys may collide, so a hash can match many."""
    hashes = hashes[hashes.searchsorted(stored[0]) : hashes.searchsorted(stored[-1], "right")]
    first = stored.searchsorted(hashes)
    matches = stored.searchsorted(hashes, "right") - first
    return np.repeat(first - starts_of(matches)[:-1], matches) + np.arange(matches.sum())
