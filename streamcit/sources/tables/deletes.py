"""The rows that a table has deleted without rewriting their file.

These objects only say where the row positions are stored. The workers fetch the positions.
"""

import zlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from streamcit.errors import DataError
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage
from streamcit.sources.tables.logs import fetch

_PORTABLE_BITMAP = (1681511377).to_bytes(4, "little")  # the magic number before a Roaring bitmap


class Deletes(Protocol):
    """A set of deleted rows in one data file."""

    @property
    def identity(self) -> str:
        """A text that changes when the positions do, but not when the table is moved."""

    def positions(self, storage: Storage) -> np.ndarray: ...


@dataclass(frozen=True)
class InlineVector:
    """A deletion vector that is stored in a Delta table's log."""

    bitmap: bytes

    @property
    def identity(self) -> str:
        return self.bitmap.hex()

    def positions(self, storage: Storage) -> np.ndarray:
        return _decoded(self.bitmap, "a Delta table's log")


@dataclass(frozen=True)
class StoredVector:
    """A deletion vector in a file. Delta and Iceberg both store a length, a bitmap and a CRC-32."""

    file: File
    offset: int
    framed_bytes: int

    @property
    def identity(self) -> str:
        return f"{self.file.url.rpartition('/')[2]}@{self.offset}"

    def positions(self, storage: Storage) -> np.ndarray:
        frame = fetch(storage, self.file, self.offset, self.offset + self.framed_bytes)
        length, bitmap, checksum = frame[:4], frame[4:-4], frame[-4:]
        if (int.from_bytes(length), int.from_bytes(checksum)) != (len(bitmap), zlib.crc32(bitmap)):
            raise DataError(f"A deletion vector in {self.file.url} is damaged.")
        return _decoded(bitmap, self.file.url)


def _decoded(bitmap: bytes, origin: str) -> np.ndarray:
    from pyroaring import BitMap64

    if not bitmap.startswith(_PORTABLE_BITMAP):
        raise DataError(f"A deletion vector in {origin} is not a portable Roaring bitmap.")
    try:
        return np.asarray(BitMap64.deserialize(bitmap[4:]).to_array()).astype(np.int64)
    except ValueError as error:
        raise DataError(f"A deletion vector in {origin} is damaged.") from error


@dataclass(frozen=True)
class PositionDeletes:
    """An Iceberg position delete file: Parquet rows of (file_path, pos), for any data files."""

    file: File
    data_path: str

    @property
    def identity(self) -> str:
        return self.file.url.rpartition("/")[2]

    def positions(self, storage: Storage) -> np.ndarray:
        import pyarrow.compute as pc
        import pyarrow.parquet as pq

        content = pa.BufferReader(fetch(storage, self.file))
        found = [np.empty(0, np.int64)]
        try:
            for batch in pq.ParquetFile(content).iter_batches(columns=["file_path", "pos"]):
                is_ours = pc.equal(batch["file_path"], self.data_path)
                found.append(batch["pos"].filter(is_ours).to_numpy())
        except (pa.ArrowException, OSError, KeyError) as error:
            raise DataError(f"The delete file {self.file.url} is damaged: {error}") from error
        return np.concatenate(found)
