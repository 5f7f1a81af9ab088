"""List the data files that the user's paths, globs, URLs and table objects lead to."""

import functools
import itertools
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from streamcit.common.safe_text import public
from streamcit.common.threads import concurrently
from streamcit.errors import DataError
from streamcit.messages import Code, Text, message
from streamcit.sources.discovery import committed, file_names
from streamcit.sources.discovery.exclusion import is_excluded
from streamcit.sources.discovery.file_names import has_hidden_part, is_parquet
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.files import FilePiece, PipePiece, SampleFiles
from streamcit.sources.fs import urls
from streamcit.sources.fs.archive import ArchiveFileSystem
from streamcit.sources.fs.file import File
from streamcit.sources.fs.remote import RemoteFileSystem
from streamcit.sources.fs.storage import Storage
from streamcit.sources.fs.urls import normalise
from streamcit.sources.tables.registry import Snapshot, TableFormat, table_formats

STATE_FOLDER = "_streamcit"
_LARGEST_MANIFEST = 16 << 20
_MANIFEST_HEAD = 256


ListRemote = Callable[[RemoteFileSystem, str], list[File]]


class MissingSource(DataError):
    """A source does not exist. It may come back, for example when a disk is mounted again."""


@dataclass
class Listing:
    """Everything that `discover` found."""

    files: dict[str, FilePiece] = field(default_factory=dict)  # by `FileSystem.identities`
    pipes: list[PipePiece] = field(default_factory=list)
    warnings: dict[Code, Text] = field(default_factory=dict)
    # The root folders of tables. A file below one that is not in `files` has been superseded.
    tables: set[str] = field(default_factory=set)
    excluded: set[str] = field(default_factory=set)  # the files that --exclude left out


def discover(
    sources: Sequence[Any],
    storage: Storage,
    may_be_empty: bool = False,
    list_remote: ListRemote | None = None,
    exclude: Sequence[str] = (),
) -> Listing:
    """List the data files and pipes of the sources.

    `list_remote` replaces the recursive listing of a remote folder. It may leave out files that
    hold no wanted rows.
    """
    finder = _Finder(storage, list_remote, exclude)
    paths = [source for source in sources if isinstance(source, str | os.PathLike)]
    has_visible = any(not _is_hidden_source(normalise(path)) for path in paths)
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            finder.add_object(source)
        elif os.fspath(source) == "-":
            finder.listing.pipes.append(PipePiece(None))
        # A shell expands `logs/*` to _temporary and _SUCCESS too, which the user does not mean.
        elif _is_hidden_source(url := normalise(source)) and has_visible:
            finder.skipped.append(url)
        elif _is_pipe(url):
            finder.listing.pipes.append(PipePiece(url))
        else:
            finder.add_source(url, may_be_empty)
    listing = finder.finished(paths)
    if listing.excluded and not (listing.files or listing.pipes or may_be_empty):
        raise DataError(
            message(
                "{--exclude} leaves out every file, such as {example}.",
                example=min(listing.excluded),
            )
        )
    return listing


class _Finder:
    """Builds a `Listing`, one source at a time."""

    def __init__(
        self, storage: Storage, list_remote: ListRemote | None, exclude: Sequence[str]
    ) -> None:
        self.storage, self._list_remote, self._exclude = storage, list_remote, exclude
        self.listing = Listing()
        self.skipped: list[str] = []
        self._checked_folders: set[str] = set()
        self._spark_sinks: set[str] = set()
        self._databricks_folders: set[str] = set()  # those that hold transaction markers
        self._partition = functools.cache(Partition.of_path)

    def add_source(self, url: str, may_be_empty: bool) -> None:
        root = urls.glob_root(url)
        shown = public(url)
        tables_before = len(self.listing.tables)
        pieces: list[FilePiece] | None  # None if the URL names nothing
        filesystem = self.storage.of(url)
        if isinstance(filesystem, ArchiveFileSystem):
            pieces = self._pieces_of_archive(url, filesystem.members())
        else:
            filesystem.check_reachable(root or url)
            pieces = self._pieces_at(url)
            if pieces is None and root is not None:
                pieces = self._pieces_of_glob(url, root) or None
        if pieces is None and root is not None and not may_be_empty:
            raise DataError(f"No files match {shown}. Check the pattern.")
        if pieces is None and root is None and not (may_be_empty and filesystem.may_get_files(url)):
            raise MissingSource(f"No such file or folder: {shown}. Check the path.")
        if not pieces and not may_be_empty and len(self.listing.tables) > tables_before:
            raise DataError(f"The table {shown} has no rows.")
        if not pieces and not may_be_empty:
            raise DataError(f"No data files in {shown}. It should hold Parquet, CSV or JSON Lines.")
        self._add(pieces or [], urls.path_of(public(root or url)))

    def add_object(self, source: Any) -> None:
        for each in table_formats():
            if each.claims_object(source) and (table := each.of_object(source, self.storage)):
                self._add(self._pieces_of_table(table), table.root)

    def finished(self, paths: Sequence[Any]) -> Listing:
        """Drop uncommitted files, add the warnings about names, and choose the sample files."""
        listing = self.listing
        found = {piece.file.url for piece in listing.files.values()}
        is_named_alone = len(paths) == 1 and found == {normalise(paths[0])}
        uncommitted = set() if is_named_alone else self._uncommitted(found)
        listing.files = {
            k: v for k, v in sorted(listing.files.items()) if v.file.url not in uncommitted
        }
        own_paths = [
            url if url[0] == "/" else urls.path_of(public(url))
            for url in found - uncommitted
            if "?" not in url
        ]
        listing.warnings |= file_names.warnings(own_paths, list(map(public, self.skipped)))
        pieces = list(listing.files.values())
        if len(pieces) > 1 and (texts := [p for p in pieces if not is_parquet(p.file.url)]):
            largest = max(pieces, key=lambda piece: piece.file.size)
            chosen = (largest, pieces[-1], pieces[0], texts[len(texts) // 2])
            sample_files = SampleFiles(list({piece.file.url: piece for piece in chosen}.values()))
            for name, piece in listing.files.items():
                if not is_parquet(piece.file.url):
                    listing.files[name] = replace(piece, sample_files=sample_files)
        return listing

    def _uncommitted(self, found: set[str]) -> set[str]:
        """Return the files that Spark or Databricks has not committed, and warn about them."""
        tables = tuple(f"{table}/" for table in self.listing.tables)
        plain = {url for url in found if not url.startswith(tables) and not urls.is_chain(url)}
        uncommitted = committed.outside_transactions(plain, self._databricks_folders, self.storage)
        # These folders count as tables, so that a state drops a file that it counted earlier and
        # that an overwrite has since replaced.
        self.listing.tables |= {
            self.storage.of(folder).real_path(folder)
            for folder in self._databricks_folders & {url.rpartition("/")[0] for url in uncommitted}
        }
        for sink in self._spark_sinks:
            uncommitted |= committed.outside_spark_log(sink, plain, self.storage)
        if uncommitted:
            self.listing.warnings["uncommitted_files"] = (
                "Files that Spark or Databricks has not committed, or has replaced, were skipped "
                f"({len(uncommitted):,}), such as {public(min(uncommitted))}. "
                "To read one, name it alone."
            )
        return uncommitted

    def _add(self, pieces: list[FilePiece], root: str) -> None:
        patterns = self._exclude
        for piece, name in zip(pieces, self._identities(pieces), strict=True):
            if patterns and any(is_excluded(url, patterns, root) for url in (piece.file.url, name)):
                self.listing.excluded.add(name)
            else:
                self.listing.files.setdefault(name, piece)

    def _pieces_at(self, url: str) -> list[FilePiece] | None:
        """In an object store, one name can be both a file and a folder."""
        filesystem = self.storage.of(url)
        if (file := filesystem.stat(url)) is None:
            return self._pieces_of_folder(url)
        may_be_both = not file.size or "." not in url.rpartition("/")[2]
        if may_be_both and filesystem.is_shared and filesystem.names_in(url):
            if not file.size:  # It only marks the folder.
                return self._pieces_of_folder(url)
            raise DataError(
                f"{public(url)} is both a file and a folder. For the folder, name "
                f"{public(url)}/*. For the file, rename it."
            )
        return self._pieces_of_file(file)

    def _pieces_of_file(self, file: File) -> list[FilePiece]:
        for each in table_formats():
            if table := each.of_file(file, self.storage):
                return self._pieces_of_table(table)
        self._check_ancestors(file.url)
        return [self._piece(file)]

    def _pieces_of_archive(self, url: str, files: list[File]) -> list[FilePiece] | None:
        if not files:
            return None
        by_path = {"/" + member.path: f for f in files if (member := urls.as_member(f.url))}
        data, skipped = file_names.data_among(by_path)
        if files[0].url == url:
            return [self._piece(files[0])]
        self.skipped += [by_path[path].url for path in skipped]
        return [self._piece(by_path[path]) for path in data]

    def _pieces_of_table(self, table: Snapshot) -> list[FilePiece]:
        root = table.root
        self.listing.tables.add(self.storage.of(root).real_path(root))
        return list(table.pieces)

    def _identities(self, pieces: list[FilePiece]) -> list[str]:
        """Return each file's canonical name. A table may list both local and remote files."""
        names: list[str] = []
        own_urls = (piece.file.url for piece in pieces)
        for _, group in itertools.groupby(own_urls, lambda url: url.startswith("/")):
            alike = list(group)
            names += self.storage.of(alike[0]).identities(alike)
        return names

    def _piece(self, file: File) -> FilePiece:
        path = urls.path_of(file.url)
        return FilePiece(file, self._partition(path[: path.rfind("/") + 1]))

    def _pieces_of_glob(self, pattern: str, root: str) -> list[FilePiece]:
        folders: set[str] = set()
        pieces: list[FilePiece] = []
        files = []
        found = self.storage.of(pattern).matches(pattern)
        matches = [*((file.url, file) for file in found.files), *((u, None) for u in found.folders)]
        for url, file in sorted(matches, key=lambda match: match[0]):
            url = url.rstrip("/")
            if has_hidden_part(url[len(root) :]) or folders & set(_ancestors(url)):
                continue
            if file is None:
                folders.add(url)
                pieces += self._pieces_of_folder(url) or ()
            else:
                files.append(file)
        for piece in (own := self._data_pieces(files, root, skips_txt=False)):
            self._check_ancestors(piece.file.url)
        return pieces + own

    def _pieces_of_folder(self, root: str) -> list[FilePiece] | None:
        """Return the data files below a folder, or None if there is no such folder."""
        logs = _log_folders()

        def enter(path: str) -> bool:
            last = path[path.rfind("/") :]
            return not has_hidden_part(last) or last[1:] in logs

        filesystem = self.storage.of(root)
        if not filesystem.has_folders:
            return None
        if self._list_remote and isinstance(filesystem, RemoteFileSystem):
            listed = self._list_remote(filesystem, root)
        else:
            listed = filesystem.files_under(root, enter)
        if not (stored := [file for file in listed if file.url != root]):
            return [] if filesystem.is_empty_folder(root) else None
        self._check_ancestors(root)
        for url in (file.url for file in stored if "/_" in file.url):
            sink, found, _ = url.partition(f"/{committed.SPARK_LOG}/")
            if found and len(sink) >= len(root):
                self._spark_sinks.add(sink)
            elif committed.is_marker(url):
                self._databricks_folders.add(url.rpartition("/")[0])
        pieces, plain = [], stored
        for table, (table_format, *others) in _tables_among(stored, root).items():
            for other in others:
                self.listing.warnings["two_table_logs"] = (
                    f"{public(table)} has the logs of both {table_format.name} and {other.name}. "
                    f"It was read as {table_format.name}, whose rows are stale if the table has "
                    "been converted. To read it as Iceberg, name its *.metadata.json."
                )
            own = [file for file in stored if file.url.startswith(table + "/")]
            pieces += self._pieces_of_table(table_format.of_folder(table, own, self.storage))
            plain = [file for file in plain if not file.url.startswith(table + "/")]
        return pieces + self._data_pieces(plain, root)

    def _data_pieces(self, files: list[File], root: str, skips_txt: bool = True) -> list[FilePiece]:
        """Return the files that hold data, and record the others as skipped."""
        by_path = {file.url[len(root) :]: file for file in files}
        data, skipped = file_names.data_among(by_path, skips_txt)
        for path in [path for path in data if file_names.may_be_manifest(path)]:
            file = by_path[path]
            if file.size > _LARGEST_MANIFEST:
                continue
            head = self.storage.of(file.url).read_if_present(file.url, _MANIFEST_HEAD)
            if file_names.is_manifest(head):
                data.remove(path)
                skipped.append(path)
        self.skipped += [root + path for path in skipped]
        return [self._piece(by_path[path]) for path in data]

    def _check_ancestors(self, url: str) -> None:
        """Refuse a path inside a table, and record any Spark streaming sink above the path.

        Only a table's log says which files are superseded, so part of its folder cannot be read as
        plain files.
        """
        filesystem = self.storage.of(url)
        folders = [
            folder
            for folder in (_ancestors(url) if filesystem.has_folders else ())
            if folder not in self._checked_folders and "=" not in folder.rsplit("/", 1)[-1]
        ]
        self._checked_folders.update(folders)
        logs = [f"{folder}/{log}" for folder in folders for log in _log_folders()]
        each_of = map if filesystem.is_local else concurrently
        names = dict(zip(logs, each_of(filesystem.names_in, logs), strict=True))
        for folder in folders:
            for each in table_formats():
                if any(map(each.marker.search, names[f"{folder}/{each.log_folder}"])):
                    raise DataError(
                        f"{public(url)} lies inside the {each.name} table {public(folder)}, "
                        "whose folders keep superseded files. "
                        + message(
                            "Give the table's own folder, and choose partitions with {--where}."
                        )
                    )
            if names[f"{folder}/{committed.SPARK_LOG}"]:
                self._spark_sinks.add(folder)


def _log_folders() -> list[str]:
    return [committed.SPARK_LOG, *(each.log_folder for each in table_formats())]


def _tables_among(stored: list[File], root: str) -> dict[str, list[TableFormat]]:
    """Find the tables at or below a folder. For each root, list the formats that it has logs of."""
    tables: dict[str, list[TableFormat]] = {}
    for each in sorted(table_formats(), key=lambda each: each.name):
        log_folder = f"/{each.log_folder}/"
        for file in stored:
            above, found, logged = file.url[len(root) :].rpartition(log_folder)
            if found and each.marker.search(logged) and not has_hidden_part(above):
                formats = tables.setdefault(root + above, [])
                formats += [each] * (each not in formats)
    return tables


def _ancestors(url: str) -> Iterator[str]:
    while "/" in url and (url := url.rsplit("/", 1)[0]) and not url.endswith(("/", ":")):
        yield url


def _is_hidden_source(url: str) -> bool:
    path = urls.path_of(url)
    return has_hidden_part(path[path.rfind("/") :]) or f"/{STATE_FOLDER}/" in path


def _is_pipe(url: str) -> bool:
    try:
        mode = os.stat(url).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or stat.S_ISSOCK(mode)
