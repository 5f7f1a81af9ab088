"""From files, folders, globs and URLs to the list of data files."""

import functools
import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamcit.errors import DataError
from streamcit.sources.files import PARQUET_NAME, FilePiece, PipePiece
from streamcit.sources.hive import Partition
from streamcit.sources.storage import File, Storage, is_remote, normalise
from streamcit.sources.table_formats import Table, TableFormat, table_formats

STATE_FOLDER = "_streamcit"
_HIDDEN_PART = re.compile(r"/(\.|_[^/=]*(/|$))")
_GLOB = re.compile(r"[*?\[]")
_UNFINISHED_NAME = re.compile(
    r"(\.(crc|tmp|temp|inprogress|part|partial|_copying_)|~|_\$folder\$)$", re.IGNORECASE
)
_NOT_DATA = re.compile(
    r"^(readme|license|thumbs\.db|desktop\.ini)|"
    r"\.(md|rst|html?|pdf|png|jpe?g|svg|ya?ml|toml|py|ipynb|sql|sh|bak|lock|md5|sha\d+|manifest)$",
    re.IGNORECASE,
)


class MissingSource(DataError):
    """It may come back, as a mount does."""


@dataclass
class Listing:
    files: dict[str, FilePiece] = field(default_factory=dict)  # by identity
    pipes: list[PipePiece] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    tables: set[str] = field(default_factory=set)  # roots of tables: other files in them are dead

    @property
    def warnings(self) -> list[str]:
        if not self.ignored:
            return []
        more = f" and {len(self.ignored) - 1:,} more" if len(self.ignored) > 1 else ""
        return [f"Skipped as not data: {min(self.ignored)}{more}. To read one, name it alone."]


def discover(sources: Sequence[Any], storage: Storage, may_be_empty: bool = False) -> Listing:
    finder = _Finder(storage)
    paths = [source for source in sources if isinstance(source, str | os.PathLike)]
    has_visible = any(not _is_hidden_source(normalise(path)) for path in paths)
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            finder.add_object(source)
            continue
        if os.fspath(source) == "-":
            finder.listing.pipes.append(PipePiece(None))
            continue
        url = normalise(source)
        # A shell's `logs/*` names _temporary and _SUCCESS too.
        if _is_hidden_source(url) and has_visible:
            finder.listing.ignored.append(url)
        elif _is_pipe(url):
            finder.listing.pipes.append(PipePiece(url))
        else:
            finder.add_source(url, may_be_empty)
    finder.listing.files = dict(sorted(finder.listing.files.items()))
    return finder.listing


class _Finder:
    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.listing = Listing()
        self._checked: set[str] = set()
        self._real_folder = functools.cache(lambda f: os.path.join(os.path.realpath(f or "/"), ""))
        self._partition = functools.cache(Partition.of_path)

    def add_source(self, url: str, may_be_empty: bool) -> None:
        root = url[: url.rfind("/", 0, found.start())] if (found := _GLOB.search(url)) else url
        self.storage.reach(root)
        tables_before = len(self.listing.tables)
        if file := self.storage.stat(url):
            pieces: list[FilePiece] | None = self._named_file(file)
        elif (pieces := self._folder(url)) is None and found:
            pieces = list(self._glob(url, root))
            if not pieces and not may_be_empty:
                raise DataError(f"No files match {url}. Check the pattern.")
        elif pieces is None and not (may_be_empty and self._bucket_exists(url)):
            raise MissingSource(f"No such file or folder: {url}. Check the path.")
        if not pieces and not may_be_empty and len(self.listing.tables) > tables_before:
            raise DataError(f"The table {url} has no rows.")
        if not pieces and not may_be_empty:
            raise DataError(f"No data files in {url}. It should hold Parquet, CSV or JSON Lines.")
        self._add(pieces or [])

    def add_object(self, source: Any) -> None:
        for each in table_formats():
            if each.claims_object(source) and (table := each.of_object(source, self.storage)):
                self._add(self._live(table))

    def _add(self, pieces: list[FilePiece]) -> None:
        for piece in pieces:
            self.listing.files.setdefault(self._identity(piece.file.url), piece)

    def _named_file(self, file: File) -> list[FilePiece]:
        for each in table_formats():
            if table := each.of_file(file, self.storage):
                return self._live(table)
        self._refuse_tables_above(file.url)
        return [self._piece(file)]

    def _live(self, table: Table) -> list[FilePiece]:
        root = table.root
        self.listing.tables.add(root if is_remote(root) else os.path.realpath(root))
        return list(table.pieces)

    def _bucket_exists(self, url: str) -> bool:
        """An object store has no empty folders, so a prefix without files may yet get some."""
        bucket = "/".join(url.split("/")[:3])
        return is_remote(url) and self.storage.call(bucket, lambda fs, path: fs.exists(path))

    def _identity(self, url: str) -> str:
        if is_remote(url):
            return url
        if os.path.islink(url):
            return os.path.realpath(url)
        folder, _, name = url.rpartition("/")
        return self._real_folder(folder) + name

    def _piece(self, file: File) -> FilePiece:
        return FilePiece(file, self._partition(file.url[: file.url.rfind("/") + 1]))

    def _glob(self, pattern: str, root: str) -> Iterator[FilePiece]:
        matches = self.storage.matches(pattern)
        folders: set[str] = set()
        for url, file in sorted(matches, key=lambda match: match[0]):
            url = url.rstrip("/")
            if _has_hidden_part(url[len(root) :]) or folders & set(_ancestors(url)):
                continue
            if file is None:
                folders.add(url)
                yield from self._folder(url) or ()
            elif self._is_data(url, beside_parquet=False):
                self._refuse_tables_above(url)
                yield self._piece(file)

    def _folder(self, root: str) -> list[FilePiece] | None:
        """The data below a folder, or None if there is no such folder."""

        def enter(path: str) -> bool:
            last = path[path.rfind("/") :]
            return not _has_hidden_part(last) or any(
                last[1:] == f.log_folder for f in table_formats()
            )

        stored = [file for file in self.storage.files_under(root, enter) if file.url != root]
        if not stored:
            return [] if os.path.isdir(root) else None
        self._refuse_tables_above(root)
        visible = [file for file in stored if not _has_hidden_part(file.url[len(root) :])]
        pieces = []
        for table, table_format in _tables_among(stored, root).items():
            own = [file for file in stored if file.url.startswith(table + "/")]
            pieces += self._live(table_format.of_folder(table, own, self.storage))
            visible = [file for file in visible if not file.url.startswith(table + "/")]
        beside_parquet = any(PARQUET_NAME.search(file.url) for file in visible)
        return pieces + [
            self._piece(file) for file in visible if self._is_data(file.url, beside_parquet)
        ]

    def _is_data(self, url: str, beside_parquet: bool) -> bool:
        name = url.rsplit("/", 1)[-1]
        if PARQUET_NAME.search(name):
            return True
        is_note = _NOT_DATA.search(name) or (beside_parquet and name.lower().endswith(".txt"))
        if is_note:
            self.listing.ignored.append(url)
        return not is_note and not _UNFINISHED_NAME.search(name)

    def _refuse_tables_above(self, url: str) -> None:
        """Part of a table's folder holds superseded files just as the whole does."""
        for folder in _ancestors(url):
            if (
                folder in self._checked
                or "=" in folder.rsplit("/", 1)[-1]
                or folder.startswith("http")
            ):
                continue
            self._checked.add(folder)
            for each in table_formats():
                logged = self.storage.names_in(f"{folder}/{each.log_folder}")
                if any(map(each.marker.search, logged)):
                    raise DataError(
                        f"{url} lies inside the {each.name} table {folder}, whose folders keep "
                        "superseded files. Give the table's own folder, and choose partitions "
                        "with --where."
                    )


def _tables_among(stored: list[File], root: str) -> dict[str, TableFormat]:
    """The tables at or below a folder. Of two formats that share one, the first by name counts."""
    tables: dict[str, TableFormat] = {}
    for each in sorted(table_formats(), key=lambda each: each.name):
        log_folder = f"/{each.log_folder}/"
        for file in stored:
            above, found, logged = file.url[len(root) :].rpartition(log_folder)
            if found and each.marker.search(logged) and not _has_hidden_part(above):
                tables.setdefault(root + above, each)
    return tables


def _ancestors(url: str) -> Iterator[str]:
    while "/" in url and (url := url.rsplit("/", 1)[0]) and not url.endswith(("/", ":")):
        yield url


def _has_hidden_part(path: str) -> bool:
    """As in Spark, a name that starts with _ is hidden unless it is a partition."""
    return bool(_HIDDEN_PART.search(path))


def _is_hidden_source(url: str) -> bool:
    return _has_hidden_part(url[url.rfind("/") :]) or f"/{STATE_FOLDER}/" in url


def _is_pipe(url: str) -> bool:
    try:
        mode = os.stat(url).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or stat.S_ISSOCK(mode)
