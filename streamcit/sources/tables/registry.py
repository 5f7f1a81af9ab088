"""Table formats keep superseded files beside live ones, so each lists its own pieces.

A format is a module of `sources/tables/` that calls `register`.
"""

import functools
import importlib
import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamcit.sources.files import FilePiece
from streamcit.sources.fs.file import File
from streamcit.sources.fs.storage import Storage


class Snapshot(NamedTuple):
    root: str  # Files below it that are not among the pieces are dead.
    pieces: Sequence[FilePiece]


def _unclaimed(source: Any, storage: Storage) -> Snapshot | None:
    return None


@dataclass(frozen=True)
class TableFormat:
    name: str
    # A folder is a table if this subfolder holds a path that `marker` is found in.
    log_folder: str
    marker: re.Pattern[str]
    # (root, the files listed below it, storage). The listing may be incomplete.
    of_folder: Callable[[str, Sequence[File], Storage], Snapshot]
    # For a file that is named alone, such as a table's metadata. None if it is not one.
    of_file: Callable[[File, Storage], Snapshot | None] = _unclaimed
    # For a library's own table object.
    claims_object: Callable[[Any], bool] = lambda _: False
    of_object: Callable[[Any, Storage], Snapshot | None] = _unclaimed


_REGISTERED: dict[str, TableFormat] = {}


def register(table_format: TableFormat) -> None:
    _REGISTERED[table_format.name] = table_format


@functools.cache
def table_formats() -> list[TableFormat]:
    package = importlib.import_module("streamcit.sources.tables")
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")
    return list(_REGISTERED.values())


def is_table_object(data: Any) -> bool:
    return any(each.claims_object(data) for each in table_formats())
