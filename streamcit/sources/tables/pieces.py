"""The piece that reads a table's data file: without deleted rows, and with the current schema."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.columns import names, rows
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.storage import Storage
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.sources.tables.deletes import Deletes


@dataclass(frozen=True)
class TablePiece(FilePiece):
    table: str = ""  # the table's root
    columns_digest: str = ""  # a hash of the schema, if columns can be renamed or widened
    deletes: Sequence[Deletes] = ()
    # The default of each column that was added with one. It fills that column in older files.
    defaults: Mapping[str, Any] = field(default_factory=dict)
    storage: Storage | None = None  # a catalog's credentials, if the user gave none

    @property
    def revision(self) -> str:
        """A text that changes when new deletes or a new schema change this file's rows.

        It is empty for a file that has no deletes, in a table whose columns cannot change.
        """
        deletes = sorted(each.identity for each in self.deletes)
        return digest(self.columns_digest, deletes) if deletes else self.columns_digest

    def own_reading(self, reading: Reading) -> Reading:
        return reading if self.storage is None else replace(reading, storage=self.storage)

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        reading = self.own_reading(reading)
        for chunk in super().chunks(reading):
            yield partial(self._batches, chunk, reading.storage)

    def _batches(self, chunk: Chunk, storage: Storage, notes: Notes) -> Iterator[Batch]:
        positions = [each.positions(storage) for each in self.deletes]
        deleted = np.sort(np.concatenate([np.empty(0, np.int64), *positions]))
        for batch in chunk(notes):
            columns = {
                name: self._in_current_schema(name, array) for name, array in batch.columns.items()
            }
            yield _without_deleted(replace(batch, columns=columns), deleted)

    def _in_current_schema(self, name: str, array: pa.Array) -> pa.Array:
        known = list(self.partition.types)
        if not (places := names.positions(name, known)):
            return array
        kind = self.partition.types[key := known[places[0]]]
        if pa.types.is_null(array.type) and key in self.defaults:
            return pa.repeat(pa.scalar(self.defaults[key], kind), len(array))
        # Of the widenings that tables allow, only these change a value's label.
        is_wider_float = pa.types.is_float32(array.type) and pa.types.is_float64(kind)
        is_wider_time = pa.types.is_date(array.type) and pa.types.is_timestamp(kind)
        return array.cast(kind) if is_wider_float or is_wider_time else array


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _without_deleted(batch: Batch, deleted: np.ndarray) -> Batch:
    size = batch.size
    start, end = np.searchsorted(deleted, [batch.first_row, batch.first_row + size])
    if start == end:
        return batch
    is_kept = np.ones(size, bool)
    is_kept[deleted[start:end] - batch.first_row] = False
    return rows.taken(batch, np.flatnonzero(is_kept))
