"""List the live files of an Iceberg table's current snapshot, with pyiceberg's scan planner."""

import functools
import io
import uuid
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from streamcit.sources.columns.names import field_paths
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.fs.file import File
from streamcit.sources.tables.deletes import Deletes, PositionDeletes, StoredVector
from streamcit.sources.tables.logs import TableFiles, fetch, location, unsupported
from streamcit.sources.tables.pieces import TablePiece, digest


def snapshot_pieces(metadata: Any, files: TableFiles) -> list[TablePiece]:
    return list(_SnapshotReader(metadata, files).pieces()) if metadata.current_snapshot() else []


class _SnapshotReader:
    """Turns a snapshot into pieces.

    This object also serves as pyiceberg's FileIO, through `new_input`, so that manifests are
    fetched by our own file systems.
    """

    def __init__(self, metadata: Any, files: TableFiles) -> None:
        from pyiceberg.io.pyarrow import schema_to_pyarrow

        self._metadata, self._files = metadata, files
        self._vectors_in = functools.cache(self._puffin_vectors)
        # Iceberg's paths are absolute. If the table was copied or moved, they are mapped from its
        # old location to the new one.
        self._written_at = location(metadata.location).rstrip("/") + "/"
        if not files.find(self._url(metadata.current_snapshot().manifest_list)):
            self._written_at = files.root + "/"
        schema = metadata.schema()
        paths = field_paths(schema_to_pyarrow(schema, include_field_ids=False))
        self._types = {".".join(path): kind for path, kind in paths}
        fields = dict(_fields(schema.as_struct()))
        self._names = {field.field_id: name for name, field in fields.items()}
        mapping = metadata.name_mapping()
        without_ids = dict(_mapped_names(mapping.root if mapping else [], [""]))
        self._stored_as = {
            name: (number, *without_ids.get(number, [] if mapping else [name]))
            for number, name in self._names.items()
        }
        self._defaults = {
            name: field.initial_default
            for name, field in fields.items()
            if field.initial_default is not None
        }

    def pieces(self) -> Iterator[TablePiece]:
        from pyiceberg.table import DataScan

        try:
            tasks = list(DataScan(self._metadata, self).plan_files())
        except ValueError as error:
            if "equality deletes" in str(error):
                raise unsupported("Iceberg", self._files.root, "equality deletes") from error
            raise
        columns_digest = digest(self._names, list(map(str, self._types.values())))
        entries = (each for task in tasks for each in (task.file, *task.delete_files))
        self._files.look_up(self._url(each.file_path) for each in entries)
        for task in tasks:
            data = task.file
            self._check_supported(data, "data", "PARQUET")
            yield TablePiece(
                self._file(data.file_path),
                Partition(
                    dict(self._partition_values(data)), self._types, stored_as=self._stored_as
                ),
                table=self._files.listed_root,
                columns_digest=columns_digest,
                deletes=[d for each in task.delete_files for d in self._deletes(each, data)],
                defaults=self._defaults,
            )

    def new_input(self, path: str) -> "_Input":
        return _Input(path, fetch(self._files.storage, self._file(path)))

    def _url(self, path: str) -> str:
        url = location(path)
        is_inside = url.startswith(self._written_at)
        return f"{self._files.root}/{url[len(self._written_at) :]}" if is_inside else url

    def _file(self, path: str) -> File:
        return self._files.get(self._url(path))

    def _check_supported(self, entry: Any, role: str, *formats: str) -> None:
        if entry.file_format.name not in formats:
            raise unsupported("Iceberg", self._files.root, f"{entry.file_format.name} {role} files")
        if entry.key_metadata:
            raise unsupported("Iceberg", self._files.root, "encryption")

    def _partition_values(self, data: Any) -> Iterator[tuple[str, Any]]:
        """Yield a file's values of the identity partitions, which files from Hive do not store."""
        for place, field in enumerate(self._metadata.specs()[data.spec_id].fields):
            if str(field.transform) == "identity" and (name := self._names.get(field.source_id)):
                kind, value = self._types[name], data.partition[place]
                value = value.bytes if isinstance(value, uuid.UUID) else value
                is_plain = isinstance(value, str) or value is None
                yield (
                    name,
                    value if is_plain else pa.scalar(value, getattr(kind, "storage_type", kind)),
                )

    def _deletes(self, entry: Any, data: Any) -> list[Deletes]:
        self._check_supported(entry, "delete", "PARQUET", "PUFFIN")
        file = self._file(entry.file_path)
        if entry.file_format.name == "PARQUET":
            return [PositionDeletes(file, data.file_path)]
        return self._vectors_in(file).get(data.file_path, [])

    def _puffin_vectors(self, file: File) -> dict[str, list[Deletes]]:
        from pyiceberg.table.puffin import PuffinFile

        vectors: dict[str, list[Deletes]] = {}
        for blob in PuffinFile(fetch(self._files.storage, file)).footer.blobs:
            if blob.type == "deletion-vector-v1":
                vector = StoredVector(file, blob.offset, blob.length)
                vectors.setdefault(blob.properties["referenced-data-file"], []).append(vector)
        return vectors


class _Input:
    """A fetched file, with as much of pyiceberg's InputFile interface as the planner uses."""

    def __init__(self, path: str, content: bytes) -> None:
        self.location, self._content = path, content

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(self._content)


def _fields(struct: Any, above: str = "") -> Iterator[tuple[str, Any]]:
    for field in struct.fields:
        yield above + field.name, field
        if field.field_type.is_struct:
            yield from _fields(field.field_type, f"{above}{field.name}.")


def _mapped_names(mapping: Any, above: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield each field id, with the names that its field has in files without ids."""
    for field in mapping:
        names = [prefix + name for prefix in above for name in field.names]
        yield field.field_id, names
        yield from _mapped_names(field.fields, [f"{name}." for name in names])
