"""The live files of a Delta table, from its own log."""

import os
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from streamcit.errors import DataError
from streamcit.sources.files import FilePiece
from streamcit.sources.hive import Partition
from streamcit.sources.names import field_paths
from streamcit.sources.storage import File, Storage, is_remote

# Features that leave the meaning of the Parquet files as it is.
_HARMLESS_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening"}
_S3_OPTIONS = {
    "key": "AWS_ACCESS_KEY_ID",
    "secret": "AWS_SECRET_ACCESS_KEY",
    "token": "AWS_SESSION_TOKEN",
    "endpoint_url": "AWS_ENDPOINT_URL",
    "region_name": "AWS_REGION",
    "anon": "AWS_SKIP_SIGNATURE",
}


def delta_pieces(root: str, stored: list[File], storage: Storage) -> list[FilePiece]:
    try:
        import deltalake
    except ImportError:
        raise DataError(
            f"{root} is a Delta table. Read as plain Parquet it would count superseded rows. "
            "Install the 'delta' extra of streamcit, or: pip install deltalake."
        ) from None
    try:
        table = deltalake.DeltaTable(root, storage_options=_options(root, storage))
        _check_features(table, root)
        types = {
            ".".join(path): kind for path, kind in field_paths(pa.schema(table.schema().to_arrow()))
        }
        added = pa.table(table.get_add_actions(flatten=True))
        keys = table.metadata().partition_columns
    except (deltalake.exceptions.DeltaError, OSError, ValueError) as error:
        raise DataError(f"Cannot read the log of the Delta table {root}: {error}") from error

    by_url = {file.url: file for file in stored}
    spelled = [added[f"partition.{key}"].cast(pa.string()).to_pylist() for key in keys]
    pieces = []
    for path, *partition in zip(added["path"].to_pylist(), *spelled, strict=True):
        url = unquote(path) if is_remote(path) else f"{root}/{unquote(path)}"
        url = url.removeprefix("file://")
        file = by_url.get(url) or storage.stat(url)
        if file is None:
            raise DataError(f"The Delta table {root} lists {path}, which does not exist.")
        pieces.append(FilePiece(file, Partition(dict(zip(keys, partition, strict=True)), types)))
    return pieces


def _check_features(table: Any, root: str) -> None:
    features = set(table.protocol().reader_features or ()) - _HARMLESS_FEATURES - {"columnMapping"}
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features - {"variantType", "variantType-preview"}:
        raise DataError(
            f"The Delta table {root} uses {', '.join(sorted(features))}, so its Parquet "
            "files alone "
            "do not give its rows. Pass an Arrow stream from an engine that reads it, such as "
            "DuckDB's delta_scan, or export it to Parquet."
        )


def _options(root: str, storage: Storage) -> dict[str, str] | None:
    """deltalake brings its own S3 client, which must reach the same server as fsspec."""
    if not root.startswith("s3://"):
        return None
    given = {**storage.options.get("client_kwargs", {}), **storage.options}
    options = {name: str(given[key]) for key, name in _S3_OPTIONS.items() if given.get(key)}
    if options.get("AWS_ENDPOINT_URL", os.environ.get("AWS_ENDPOINT_URL", "")).startswith("http:"):
        options["AWS_ALLOW_HTTP"] = "true"
    return options
