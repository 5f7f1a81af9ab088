"""Compare a listing with the ledger: which files are new, which grew, and which are missing."""

import functools
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from streamcit.common.safe_text import public
from streamcit.errors import DataError
from streamcit.messages import Message
from streamcit.sources.discovery.exclusion import is_excluded
from streamcit.sources.discovery.listing import Listing, discover
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.file import File
from streamcit.sources.fs.urls import path_of
from streamcit.sources.reading import Reading
from streamcit.state.intake.scanning import FilePart
from streamcit.state.intake.text_logs import is_between_lines, next_line, prefix_checksum
from streamcit.state.ledger.entries import FORGET, Entry, Kind, Ledger, Role

_FILES_WORTH_A_LISTING = 5


class SourceNeeded(DataError):
    """A counted file can be read only through a source that this update lacks."""


def version_of(piece: FilePiece) -> str:
    """A text that changes with the file, and with the rows that its table deletes from it."""
    revision = getattr(piece, "revision", "")
    return f"{piece.file.version}+{revision}" if revision else piece.file.version


def table_of(piece: FilePiece) -> str:
    return public(getattr(piece, "table", ""))


@dataclass
class ListingDiff:
    """The differences between the ledger and a listing, and how to read each file."""

    known: Ledger
    listing: Listing
    files: dict[str, FilePiece]  # the listed files whose partitions pass the filters
    reading: Reading
    settle: float
    missing: set[str] = field(default_factory=set)  # gone or changed
    grown: set[str] = field(default_factory=set)
    revised: set[str] = field(default_factory=set)  # logs whose last counted line was extended
    # These two are known only once the files have been read.
    unfinished: set[str] = field(default_factory=set)
    bad: dict[str, Message] = field(default_factory=dict)  # what is wrong with each

    def __post_init__(self) -> None:
        self.tables = set(map(public, self.listing.tables))
        self.known, self.files = dict(self.known), dict(self.files)
        self.unfinished_entries = {n: e for n, e in self.known.items() if e.kind is Kind.UNFINISHED}
        for name in self.unfinished_entries:
            del self.known[name]
        self._elsewhere: dict[str, FilePiece] = {}
        self._listing_of = functools.cache(
            lambda table: discover([table], self.reading.storage, True)
        )
        self._compare()
        self.new = [name for name in self.files if name not in self.known or name in self.missing]
        self.new = [name for name in self.new if name not in self._stale]
        latest = time.time() - self.settle
        self.young = {
            name
            for name in (*self.new, *self.grown)
            if self.settle and not table_of(piece := self.files[name])
            if (piece.file.modified or 0) > latest
        }

    @property
    def readable(self) -> set[str]:
        """The files with something new to read."""
        return {*self.new, *self.grown} - self.unfinished - self.bad.keys()

    def stop_ignoring(self) -> None:
        """Treat files that changed under --on-missing keep as changed files again."""
        for name, entry in self.known.items():
            if entry.kind is Kind.IGNORED and name not in self.missing:
                self.missing.add(name)
                if piece := self.files.get(name) or self._elsewhere.get(name):
                    self.files[name] = piece
                    self.new.append(name)

    def _is_excluded(self, name: str) -> bool:
        patterns = self.reading.exclude
        return name in self.listing.excluded or bool(patterns and is_excluded(name, patterns, name))

    def lies_elsewhere(self, name: str) -> bool:
        """Whether the file exists outside this update's sources, and is not excluded."""
        if name in self.listing.files or self._is_excluded(name):
            return False
        return self.reading.storage.stat(name) is not None

    def is_recorded(self, name: str, ledger: Ledger) -> bool:
        """Whether the ledger has the file with its listed size and version."""
        piece = self.files[name]
        return name in ledger and ledger[name][:2] == (piece.file.size, version_of(piece))

    def unfinished_logs(self) -> Ledger:
        """Entries for new text files that end in mid-record, to detect later growth."""
        entries = dict.fromkeys(self.unfinished_entries.keys() - self.files.keys(), FORGET)
        for name in self.unfinished - self.unfinished_entries.keys() - self.known.keys():
            if self.lines_end(piece := self.files[name]):
                entries[name] = Entry(piece.file.size, piece.file.version, Kind.UNFINISHED, {})
        return entries

    def _compare(self) -> None:
        """Classify each known file as unchanged, grown or missing."""
        suspects, self._stale = [], set()
        for name, entry in self.known.items():
            if entry.kind is Kind.GONE:
                if entry.has(Role.COUNTED):  # A pending file may still replace this one.
                    self.missing.add(name)
            elif piece := self.listing.files.get(name):
                if not entry.table and (table := table_of(piece)):
                    entry = self.known[name] = entry._replace(table=table)
                if (piece.file.size, version_of(piece)) != entry[:2]:
                    suspects.append(name)
            elif entry.kind in (Kind.FILE, Kind.IGNORED):
                roots = (root for root in self.tables if name.startswith(f"{root}/"))
                if (table := entry.table or next(roots, "")) in self.tables:
                    self.known[name] = entry._replace(table=table)
                    self.missing.add(name)  # The file may exist, but its table has dropped it.
                elif self._is_excluded(name):
                    self.missing.add(name)
                elif not entry.is_signed:
                    suspects.append(name)
        for name, file in self._current(suspects).items():
            entry, piece = self.known[name], self.listing.files.get(name)
            if piece and table_of(piece):
                self.missing.add(name)
            elif file and (file.size, file.version) == (
                entry.size,
                entry.version.partition("+")[0] if entry.table else entry.version,
            ):
                self._stale.add(name)  # Another writer counted the file after this listing.
                self._elsewhere[name] = _piece_of(file)
            elif file and _has_grown(entry, file):
                self._note_growth(name, file)
            else:
                self.missing.add(name)
                if file and not piece and not entry.table:  # It changed, outside these sources.
                    self.files[name] = _piece_of(file)

    def _note_growth(self, name: str, file: File) -> None:
        entry = self.known[name]
        if name not in self.files:  # The new rows are counted once a source lists the file.
            self._elsewhere[name] = _piece_of(file)
        elif self.files[name].file.size < entry.offset:
            self._stale.add(name)
        elif not is_between_lines(file.url, entry.offset):
            self.missing.add(name)
            self.revised.add(name)
        elif entry.has(Role.DUPLICATE, Role.PENDING):
            self.missing.add(name)
        else:
            self.grown.add(name)

    def _current(self, names: Iterable[str]) -> dict[str, File | None]:
        """Look up each file's current size and version, or None if it has gone.

        A remote folder with many of the files is listed once, to save a request for each file.
        """
        storage, files = self.reading.storage, {}
        by_folder: dict[str, list[str]] = {}
        for name in names:
            if piece := self.listing.files.get(name):
                files[name] = piece.file if table_of(piece) else storage.stat(piece.file.url)
            else:
                by_folder.setdefault(name.rpartition("/")[0], []).append(name)
        for folder, own in by_folder.items():
            filesystem = storage.of(folder)
            is_listable = filesystem.has_folders and not filesystem.is_local
            if is_listable and len(own) >= _FILES_WORTH_A_LISTING:
                listed = {file.url: file for file in filesystem.files_under(folder)}
                files |= {name: listed.get(name) for name in own}
            else:
                files |= {name: storage.stat(name) for name in own}
        return files

    def unread(self, name: str) -> tuple[FilePart, Entry]:
        """The part of a new or grown file to read, and the file's entry without its shares."""
        piece = self.files[name]
        file, span = piece.file, None
        entry = Entry(
            file.size,
            version_of(piece),
            modified=int(1_000 * (file.modified or 0)),
            table=table_of(piece),
            is_signed=int(public(file.url) != file.url),
        )
        if (end := self.lines_end(piece)) is not None:
            if name in self.grown:
                start = next_line(file.url, self.known[name].offset)
                span = start, max(start, end)
            elif end == file.size or self._is_log(name):
                span = 0, end
            offset = span[1] if span else file.size
            entry = entry._replace(offset=offset, anchor=prefix_checksum(file.url, offset))
        elif name in self.grown:
            raise DataError(
                f"{name} has grown, and is no longer plain text. Put it back as it was."
            )
        return _file_part(name, piece, span), entry

    def lines_end(self, piece: FilePiece) -> int | None:
        """The offset after the last complete line. None unless the file is local plain text."""
        if not self.reading.storage.of(piece.file.url).is_local or table_of(piece):
            return None
        return piece.whole_lines_end(self.reading) if piece.file.size else None

    def _is_log(self, name: str) -> bool:
        """Whether the file's last line, which has no line ending, is still being written."""
        file = self.files[name].file
        if name in self.unfinished_entries and self.unfinished_entries[name].size < file.size:
            return True
        return any(
            (old := self.known[other]).offset
            and (old.offset < old.size or (other == name and other in self.revised))
            and (other == name or prefix_checksum(file.url, old.offset) == old.anchor)
            for other in self.missing
        )

    def counted(self, name: str, entry: Entry | None = None) -> FilePart:
        """The part of a known file that its entry covers, for reading it again."""
        entry = entry or self.known[name]
        piece = self._elsewhere.get(name) or self.listing.files.get(name)
        if entry.table and not (piece and table_of(piece)):
            piece = self._listing_of(entry.table).files.get(name)
            piece = piece if piece and version_of(piece) == entry.version else None
        if piece is None:
            raise SourceNeeded(
                f"{name} must be read again, and can be only through the source that gave it. "
                f"Give {entry.table or 'its URL'} among the sources of this update."
            )
        has_more = entry.offset > 0 and (name in self.grown or piece.file.size != entry.offset)
        return _file_part(name, piece, (0, entry.offset) if has_more else None)

    def can_read(self, name: str) -> bool:
        """Whether a known file's counted rows can be read again."""
        if name in self.missing or self.known[name].kind is Kind.GONE:
            return False
        return name in self.listing.files or (
            name in self._elsewhere and not self.known[name].table
        )


def _piece_of(file: File) -> FilePiece:
    return FilePiece(file, Partition.of_path(path_of(file.url)))


def _has_grown(entry: Entry, file: File) -> bool:
    is_longer = 0 < entry.offset < file.size and entry.kind is Kind.FILE
    return is_longer and prefix_checksum(file.url, entry.offset) == entry.anchor


def _file_part(name: str, piece: FilePiece, span: tuple[int, int] | None) -> FilePart:
    version = f"{piece.file.size} {version_of(piece)}"
    return FilePart(name, version, span, replace(piece, span=span) if span else piece)
