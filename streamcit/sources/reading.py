"""What to read, and how the input is divided for reading.

A `Reading` holds the columns to read and the options to read them with. The input is divided in
three steps:

    Piece   a part of the input that one worker reads, such as a file
    Chunk   a part of a piece that one thread decodes, such as a block of CSV text
    Batch   the decoded rows that a chunk yields, as Arrow arrays

`batches_of` shows how they fit together. `Chunk` and `Batch` are declared in `batch.py`.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.columns.derived.expression import FILENAME, Derived
from streamcit.sources.columns.filters import Filter
from streamcit.sources.columns.names import folded
from streamcit.sources.fs.storage import Storage
from streamcit.sources.notes import Notes

NULL_SPELLINGS = (
    "",
    "#N/A",
    "<NA>",
    "N/A",
    "NA",
    "NULL",
    "NaN",
    "NaT",
    "\\N",
    "n/a",
    "nan",
    "null",
)


@dataclass(frozen=True)
class TextFormat:
    """The options for text files. None means "detect it", and "" means that there is none."""

    null_values: tuple[str, ...] = NULL_SPELLINGS
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    columns: tuple[str, ...] | None = None  # the names for a file without a header
    quote: str | None = None
    escape: str | None = None

    @property
    def chosen_nulls(self) -> tuple[str, ...]:
        """The null spellings that the user chose. Unlike the defaults, they apply beyond CSV."""
        is_default = set(self.null_values) == set(NULL_SPELLINGS)
        return () if is_default else tuple(filter(None, self.null_values))


@dataclass(frozen=True)
class Reading:
    """A request to read: which columns and rows are wanted, and how to parse and fetch them.

    A reading does not name the data. One reading serves every piece of a scan, and is sent to the
    workers with them.
    """

    # The columns of each question. One question may not name the same stored column twice.
    questions: tuple[tuple[str, ...], ...]
    filters: tuple[Filter, ...] = ()
    derived: tuple[Derived, ...] = ()  # Each may use those before it, and replace a stored column.
    transformed: frozenset[str] = frozenset()  # the columns that transforms read
    as_text: frozenset[str] = frozenset()  # the columns whose values are compared as text
    text: TextFormat = field(default_factory=TextFormat)
    storage: Storage = field(default_factory=Storage)
    time_formats: Mapping[str, str] = field(default_factory=dict)  # by column
    aliases: Mapping[str, str] = field(default_factory=dict)  # old name: new name
    # "error" or "null". None means "error", except for a JSON key that other files have.
    missing_columns: str | None = None
    exclude: tuple[str, ...] = ()  # globs of the files to leave out
    scratch: str | None = None  # the folder for temporary files
    batch_rows: int = 1 << 20  # the target size of a batch
    ahead_bytes: int = 16 << 20  # the most that may be fetched ahead of the readers
    skips_unfinished: bool = False  # whether files that are still being written are left for later
    # Whether to look for later headers in the part of a file that lies before its span.
    rescans_headers: bool = False
    # Chooses the columns by name when there are no questions. None chooses them all.
    selects: Callable[[str], bool] | None = None
    # Names of further columns, which help to find a CSV file's header or a JSON file's rows.
    header_hints: tuple[str, ...] = ()

    @functools.cached_property
    def columns(self) -> list[str]:
        """The stored columns to read, as the user spelled them. An empty list means all."""
        return self._needs[0]

    @property
    def derivations(self) -> list[tuple[Derived, list[str]]]:
        """The derived columns that are needed, in order, each with the spellings of its name."""
        return self._needs[1]

    @functools.cached_property
    def stored_filters(self) -> tuple[Filter, ...]:
        """The filters on stored columns. Only these can rule out files and row groups."""
        derived = {folded(each.name) for each in self.derived}
        return tuple(each for each in self.filters if folded(each.column) not in derived)

    @functools.cached_property
    def _needs(self) -> tuple[list[str], list[tuple[Derived, list[str]]]]:
        names = [name for question in self.questions for name in question]
        names += [each.column for each in self.filters]
        derivations = []
        for each in reversed(self.derived):
            if spellings := [name for name in names if folded(name) == folded(each.name)]:
                derivations.append((each, spellings))
                names = [name for name in names if name not in spellings]
                names += [name for name in each.columns if folded(name) != FILENAME]
        return list(dict.fromkeys(names)), derivations[::-1]

    @property
    def batch_bytes(self) -> int:
        return 8 * self.batch_rows

    def is_selected(self, name: str) -> bool:
        return self.selects is None or self.selects(name)

    def spellings(self, name: str) -> list[str]:
        """Return the name, followed by all its aliases, direct or indirect."""
        found = [name]
        for known in found:
            for pair in self.aliases.items():
                if folded(known) in map(folded, pair):
                    found += [other for other in pair if folded(other) not in map(folded, found)]
        return found

    def time_format(self, name: str) -> str | None:
        spellings = set(map(folded, self.spellings(name))) if self.time_formats else ()
        return next((v for k, v in self.time_formats.items() if folded(k) in spellings), None)


class Piece(Protocol):
    """A part of the input that one worker can read independently of the other parts.

    Examples are a file, some row groups of a large file, a pipe and a data frame. A piece of a file
    only says where its rows are, so it is cheap to send to a worker.
    """

    @property
    def weight(self) -> float:
        """The approximate size in bytes, which balances the work and measures progress."""

    @property
    def is_portable(self) -> bool:
        """Whether a worker on another machine could read this piece."""

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        """Yield the piece's chunks. One thread at a time iterates, but any may run a chunk."""


def batches_of(piece: Piece, reading: Reading, notes: Notes | None = None) -> Iterator[Batch]:
    """Yield a piece's unfiltered batches in order. Without `notes`, warnings are dropped."""
    notes = Notes() if notes is None else notes
    for chunk in piece.chunks(reading):
        yield from chunk(notes)
