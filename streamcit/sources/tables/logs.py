"""Shared code for reading a table's log: fetching its files, and explaining its errors."""

import contextlib
import importlib
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from streamcit.common.threads import concurrently
from streamcit.errors import DataError, StreamcitError
from streamcit.sources.fs.failures import ChangedFile, denial_ignored, storage_error
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage

# Types that the libraries may not know. Their columns are described to them as binary.
_OPAQUE_TYPE = re.compile(r"variant|(geometry|geography)(\(.*\))?")
_TYPE_KEYS = ("type", "element", "key", "value", "elementType", "keyType", "valueType")
_ESCAPE_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def require(package: str, extra: str, root: str) -> None:
    """Import an optional package, or raise an error that says how to install it."""
    try:
        importlib.import_module(package)
    except ImportError:
        raise DataError(
            f"The {extra.title()} table {root} needs {package}: read as plain Parquet it would "
            f"count superseded rows. Install the '{extra}' extra of streamcit, or: "
            f"pip install {package}."
        ) from None


def unsupported(kind: str, root: str, feature: str) -> DataError:
    return DataError(
        f"The {kind} table {root} uses {feature}, which streamcit cannot read. Pass an Arrow "
        "stream from an engine that reads it, such as Spark or DuckDB, or export it to Parquet."
    )


@contextlib.contextmanager
def log_errors(kind: str, root: str, copy: str | None = None) -> Iterator[None]:
    """Report a library's exception as a fault in the table's log.

    Storage failures are already StreamcitErrors, and pass through. `copy` is the path of a local
    copy of the table's log, which the message replaces with `root`.
    """
    try:
        yield
    except (StreamcitError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A Rust panic does not derive from Exception.
        cause = " ".join(_ESCAPE_CODE.sub("", str(error)).replace("↳", ":").split())
        raise DataError(
            f"Cannot read the log of the {kind} table {root}: "
            f"{cause.replace(copy or root, root) or type(error).__name__}"
        ) from error


def with_known_types(schema: Any, key: str = "") -> Any:
    """A schema's JSON with binary for each opaque type, so that its other columns can be read."""
    if isinstance(schema, dict):
        return {name: with_known_types(each, name) for name, each in schema.items()}
    if isinstance(schema, list):
        return list(map(with_known_types, schema))
    is_opaque = key in _TYPE_KEYS and isinstance(schema, str) and _OPAQUE_TYPE.fullmatch(schema)
    return "binary" if is_opaque else schema


def fetch(storage: Storage, file: File, start: int = 0, end: int | None = None) -> bytes:
    end = file.size if end is None else min(end, file.size)
    if start >= end:
        return b""
    try:
        return storage.of(file.url).read_ranges(file, [(start, end)])[0]
    except FileNotFoundError:
        message = f"{file.url} was removed while its table was being read. Run again."
        raise ChangedFile(message, file.url) from None
    except OSError as error:
        raise storage_error(file.url, error) from error


class TableFiles:
    """Looks up the files that a table's log names. Most are in the listing of its folder."""

    def __init__(self, kind: str, root: str, stored: Sequence[File], storage: Storage) -> None:
        self.kind, self.root, self.storage = kind, root, storage
        self.listed_root = storage.of(root).real_path(root)
        self._known = {file.url: file for file in stored}

    @staticmethod
    def listed(kind: str, root: str, storage: Storage) -> "TableFiles":
        """One listing saves many look-ups, but some stores forbid it."""
        stored = []
        with denial_ignored():
            stored = storage.of(root).files_under(root)
        return TableFiles(kind, root, stored, storage)

    def look_up(self, urls: Iterable[str]) -> None:
        """Find all of these files that are not known yet, with concurrent requests."""
        found = concurrently(self.storage.stat, list(set(urls) - self._known.keys()))
        self._known |= {file.url: file for file in found if file}

    def find(self, url: str) -> File | None:
        if url not in self._known:
            self.look_up([url])
        return self._known.get(url)

    def get(self, url: str) -> File:
        if file := self.find(url):
            return file
        raise DataError(f"The {self.kind} table {self.root} lists {url}, which does not exist.")


def location(uri: str) -> str:
    """Normalise a location from a log, where Hadoop writes file:/a, s3a:// and s3n://."""
    return re.sub(r"^s3[an]://", "s3://", re.sub(r"^file:/+", "/", uri))
