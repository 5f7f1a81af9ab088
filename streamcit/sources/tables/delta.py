"""List the live files of a Delta table, from its log."""

import base64
import json
import re
import string
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from streamcit.sources.columns.names import field_paths
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.fs.failures import local_errors
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage
from streamcit.sources.fs.urls import is_remote
from streamcit.sources.tables.deletes import Deletes, InlineVector, StoredVector
from streamcit.sources.tables.delta_log import LogCopy
from streamcit.sources.tables.logs import (
    TableFiles,
    location,
    log_errors,
    require,
    unsupported,
)
from streamcit.sources.tables.pieces import TablePiece, digest
from streamcit.sources.tables.registry import Snapshot, TableFormat, register

_LOG = "_delta_log"
_READ_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview"),
}
_ALPHANUMERIC = string.digits + string.ascii_lowercase + string.ascii_uppercase
_Z85_TO_BASE85 = str.maketrans(
    _ALPHANUMERIC + ".-:+=^!/*?&<>()[]{}@%$#", _ALPHANUMERIC.swapcase() + "!#$%&()*+-;<=>?@^_`{|}~"
)
_UUID_CHARACTERS = 20


def _of_folder(root: str, stored: Sequence[File], storage: Storage) -> Snapshot:
    require("deltalake", "delta", root)
    import deltalake

    with local_errors(tempfile.gettempdir()), tempfile.TemporaryDirectory("-delta") as copy:
        copied = LogCopy(f"{root}/{_LOG}", Path(copy, _LOG), storage)
        with log_errors("Delta", root, copy):
            copied.add_sidecars()
            copied.hide_opaque_types()
            table = deltalake.DeltaTable(copy)
            return Snapshot(root, list(_pieces(table, TableFiles("Delta", root, stored, storage))))


def _pieces(table: Any, files: TableFiles) -> Iterator[TablePiece]:
    features = set(table.protocol().reader_features or ())
    if unknown := features - _READ_FEATURES:
        raise unsupported("Delta", files.root, ", ".join(sorted(unknown)))
    added = pa.table(table.get_add_actions(flatten=False))
    if not added.num_rows:
        return
    vectors = [None] * added.num_rows
    if "deletion_vector" in added.column_names:
        vectors = added["deletion_vector"].to_pylist()
    elif "deletionVectors" in features:
        raise unsupported("Delta", files.root, "deletionVectors, with a deltalake before 1.7")
    schema = table.schema()
    types = {".".join(path): kind for path, kind in field_paths(pa.schema(schema.to_arrow()))}
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    stored_as = {} if mode == "none" else dict(_column_mapping(json.loads(schema.to_json()), mode))
    may_change = stored_as or any(name.startswith("typeWidening") for name in features)
    columns_digest = digest(stored_as, list(map(str, types.values()))) if may_change else ""
    keys = table.metadata().partition_columns
    partitions = added["partition"].combine_chunks() if keys else None
    spelled = [partitions.field(key).cast(pa.string()).to_pylist() for key in keys]  # type: ignore[union-attr]
    urls = [_url(path, files.root) for path in added["path"].to_pylist()]
    files.look_up(urls)
    for url, vector, *values in zip(urls, vectors, *spelled, strict=True):
        yield TablePiece(
            files.get(url),
            Partition(dict(zip(keys, values, strict=True)), types, stored_as, overriding=keys),
            table=files.listed_root,
            columns_digest=columns_digest,
            deletes=[_deletes(vector, files)] if vector and vector["storageType"] else (),
        )


def _column_mapping(
    struct: Mapping[str, Any], mode: str, above: str = "", stored_above: str = ""
) -> Iterator[tuple[str, tuple[int | str, ...]]]:
    """Yield each column's current name, with the id or physical name that the files use."""
    for field in struct["fields"]:
        name, about = above + field["name"], field["metadata"]
        stored = stored_above + about["delta.columnMapping.physicalName"]
        yield name, (int(about["delta.columnMapping.id"]), stored) if mode == "id" else (stored,)
        if isinstance(field["type"], dict) and field["type"]["type"] == "struct":
            yield from _column_mapping(field["type"], mode, f"{name}.", f"{stored}.")


def _url(path: str, root: str) -> str:
    url = location(unquote(path))
    return url if is_remote(url) or url.startswith("/") else f"{root}/{url}"


def _deletes(vector: Mapping[str, Any], files: TableFiles) -> Deletes:
    """Parse a descriptor: see "Deletion Vector Descriptor Schema" in Delta's PROTOCOL.md."""
    require("pyroaring", "delta", files.root)
    kind, text, size = vector["storageType"], vector["pathOrInlineDv"], vector["sizeInBytes"]
    if kind == "i":
        return InlineVector(_z85(text)[:size])
    if kind == "u":
        prefix, name = text[:-_UUID_CHARACTERS], uuid.UUID(bytes=_z85(text[-_UUID_CHARACTERS:]))
        url = "/".join(filter(None, [files.root, prefix, f"deletion_vector_{name}.bin"]))
    else:
        url = _url(text, files.root)
    return StoredVector(files.get(url), vector["offset"] or 1, size + 8)


def _z85(text: str) -> bytes:
    return base64.b85decode(text.translate(_Z85_TO_BASE85))


register(TableFormat("Delta", _LOG, re.compile(""), _of_folder))
