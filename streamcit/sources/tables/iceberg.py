"""Find the current metadata of an Iceberg table, without a catalog."""

import gzip
import json
import re
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from streamcit.errors import DataError
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage
from streamcit.sources.tables.logs import (
    TableFiles,
    fetch,
    location,
    log_errors,
    require,
    with_known_types,
)
from streamcit.sources.tables.registry import Snapshot, TableFormat, register

_METADATA = re.compile(r"^[^/]*\.metadata\.json(\.gz)?$")
_NUMBERED = re.compile(r"v?(\d+)[-.]")
_UNNUMBERED = sys.maxsize  # stands for the version of a file whose name has no number
_GZIP = b"\x1f\x8b"
_S3_PROPERTIES = {
    "s3.access-key-id": "key",
    "s3.secret-access-key": "secret",
    "s3.session-token": "token",
    "s3.endpoint": "endpoint_url",
    "s3.profile-name": "profile",
}


def _of_folder(root: str, stored: Sequence[File], storage: Storage) -> Snapshot:
    require("pyiceberg", "iceberg", root)
    with log_errors("Iceberg", root):
        return _snapshot(_current_metadata(root, stored, storage), root, stored, storage)


def _of_file(file: File, storage: Storage) -> Snapshot | None:
    folder, _, name = file.url.rpartition("/")
    if not _METADATA.search(name):
        return None
    root = folder.removesuffix("/metadata")
    with log_errors("Iceberg", root):
        try:
            metadata = _parsed(file, storage)
        except ValueError:
            metadata = {}
        if root == folder and "format-version" not in metadata:
            return None  # The file is other JSON that happens to have such a name.
        require("pyiceberg", "iceberg", root)
        return _snapshot(metadata, root if root != folder else None, None, storage)


def _is_table(source: Any) -> bool:
    module = sys.modules.get("pyiceberg.table")
    return module is not None and isinstance(source, module.Table)


def _of_object(table: Any, storage: Storage) -> Snapshot:
    from streamcit.sources.tables.iceberg_snapshot import snapshot_pieces

    root, properties = location(table.location()).rstrip("/"), table.io.properties
    options = {ours: properties[key] for key, ours in _S3_PROPERTIES.items() if key in properties}
    if "s3.region" in properties:
        options["client_kwargs"] = {"region_name": properties["s3.region"]}
    uses_catalog_options = bool(options) and root.startswith("s3://") and not storage.options
    storage = replace(storage, options=options) if uses_catalog_options else storage
    with log_errors("Iceberg", root):
        files = TableFiles.listed("Iceberg", root, storage)
        pieces = snapshot_pieces(table.metadata, files)
        return Snapshot(
            root, [replace(p, storage=storage) if uses_catalog_options else p for p in pieces]
        )


def _snapshot(
    parsed: dict[str, Any], root: str | None, stored: Sequence[File] | None, storage: Storage
) -> Snapshot:
    from pyiceberg.table.metadata import TableMetadataUtil

    from streamcit.sources.tables.iceberg_snapshot import snapshot_pieces

    schemas = {key: with_known_types(parsed[key]) for key in ("schema", "schemas") if key in parsed}
    metadata = TableMetadataUtil.parse_obj(parsed | schemas)
    root = root or location(metadata.location).rstrip("/")
    if stored is None:
        return Snapshot(
            root, snapshot_pieces(metadata, TableFiles.listed("Iceberg", root, storage))
        )
    return Snapshot(root, snapshot_pieces(metadata, TableFiles("Iceberg", root, stored, storage)))


def _current_metadata(root: str, stored: Sequence[File], storage: Storage) -> dict[str, Any]:
    """Return the metadata with the highest version number.

    Raise if that is ambiguous, since only a catalog knows which of two commits succeeded.
    """
    by_number: dict[int, list[File]] = defaultdict(list)
    for file in stored:
        name = file.url.removeprefix(f"{root}/metadata/")
        if _METADATA.search(name):
            found = _NUMBERED.match(name)
            by_number[int(found[1]) if found else _UNNUMBERED].append(file)
    newest = by_number[max(by_number)]
    advice = "Name the *.metadata.json that its catalog points to, or pass the pyiceberg table."
    if len(newest) > 1 or (_UNNUMBERED in by_number and len(by_number) > 1):
        listed = " and ".join(file.url.rpartition("/")[2] for file in newest[:2])
        raise DataError(
            f"Cannot tell which metadata of the Iceberg table {root} is current, given {listed}: "
            f"a commit may have failed, or be under way. {advice}"
        )
    current = _parsed(newest[0], storage)
    # Numbers start again when a table is registered in a catalog, or dropped and created again.
    tied = max((number for number, files in by_number.items() if len(files) > 1), default=None)
    rivals = {f for n in {min(by_number), tied} if n is not None for f in by_number[n]}
    rivals.add(max(chain(*by_number.values()), key=lambda file: file.modified or 0))
    for file in sorted(rivals - {newest[0]}, key=lambda file: file.url):
        rival = _parsed(file, storage)
        if rival.get("table-uuid") not in (None, current.get("table-uuid")):
            raise DataError(f"{root} holds the metadata of several Iceberg tables. {advice}")
        if rival.get("last-updated-ms", 0) > current.get("last-updated-ms", 0) and (
            file.url.rpartition("/")[2] not in _ancestry(current)
        ):
            raise DataError(
                f"Cannot tell which metadata of the Iceberg table {root} is current: "
                f"{file.url.rpartition('/')[2]} is newer than the one with the highest number. "
                + advice
            )
    return current


def _ancestry(metadata: dict[str, Any]) -> set[str]:
    """The names of earlier versions. Their times may be later, if a writer's clock was fast."""
    return {each["metadata-file"].rpartition("/")[2] for each in metadata.get("metadata-log", ())}


def _parsed(file: File, storage: Storage) -> dict[str, Any]:
    content = fetch(storage, file)
    return json.loads(gzip.decompress(content) if content.startswith(_GZIP) else content)


register(TableFormat("Iceberg", "metadata", _METADATA, _of_folder, _of_file, _is_table, _of_object))
