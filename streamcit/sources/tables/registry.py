"""The interface of a table format, and the registry of those formats.

Each format is a module of `sources/tables/` that calls `register`.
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
    """The live data files of a table."""

    root: str  # Data files below this folder that are not among the pieces are superseded.
    pieces: Sequence[FilePiece]


def _unclaimed(source: Any, storage: Storage) -> Snapshot | None:
    return None


@dataclass(frozen=True)
class TableFormat:
    """How to recognise a kind of table, and how to get its current snapshot."""

    name: str
    # A folder is a table if its subfolder `log_folder` holds a path that matches `marker`.
    log_folder: str
    marker: re.Pattern[str]
    # Takes the table's root, and a listing of the files below the root, which may be incomplete.
    of_folder: Callable[[str, Sequence[File], Storage], Snapshot]
    # Takes a file that the user named. Returns None unless the file is a table's metadata.
    of_file: Callable[[File, Storage], Snapshot | None] = _unclaimed
    # These two recognise and read a library's own table object, such as pyiceberg's.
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
