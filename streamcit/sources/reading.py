"""What to read, and the pieces of work that read it."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from streamcit.sources.batch import Batch, Chunk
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
    """How to read files without types. None means detected, and "" that there is none."""

    null_values: tuple[str, ...] = NULL_SPELLINGS
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    columns: tuple[str, ...] | None = None
    quote: str | None = None
    escape: str | None = None

    @property
    def chosen_nulls(self) -> tuple[str, ...]:
        """The null spellings that reach beyond CSV: only a list that the user gave."""
        is_default = set(self.null_values) == set(NULL_SPELLINGS)
        return () if is_default else tuple(filter(None, self.null_values))


@dataclass(frozen=True)
class Reading:
    # The columns of each question. Within one, they must be different columns of the file.
    questions: tuple[tuple[str, ...], ...]
    filters: tuple[Filter, ...] = ()
    transformed: frozenset[str] = frozenset()  # the columns that transforms read
    as_text: frozenset[str] = frozenset()
    text: TextFormat = field(default_factory=TextFormat)
    storage: Storage = field(default_factory=Storage)
    time_formats: Mapping[str, str] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)  # old name: new name
    # "error" or "null". None is "error", but for JSON keys that other files show to exist.
    missing_columns: str | None = None
    exclude: tuple[str, ...] = ()  # patterns of files
    scratch: str | None = None
    batch_rows: int = 1 << 20
    skips_unfinished: bool = False
    # Whether to look for later headers in the part of a file that lies before its span.
    rescans_headers: bool = False
    # Without questions: which columns to read (all, if None), and names that mark the header.
    selects: Callable[[str], bool] | None = None
    header_hints: tuple[str, ...] = ()

    @functools.cached_property
    def columns(self) -> list[str]:
        """The names to read, as the user spelled them. None at all means every column."""
        names = [name for question in self.questions for name in question]
        return list(dict.fromkeys([*names, *(each.column for each in self.filters)]))

    @property
    def batch_bytes(self) -> int:
        return 8 * self.batch_rows

    def is_selected(self, name: str) -> bool:
        return self.selects is None or self.selects(name)

    def spellings(self, name: str) -> list[str]:
        """The name, and every other that the column has had."""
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
    """A part of the input that one worker can read alone."""

    @property
    def weight(self) -> float:
        """Roughly its size in bytes."""

    @property
    def is_portable(self) -> bool:
        """Whether a worker on another machine could read it."""

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        """Work that can be shared among threads. Only the iteration itself is serial."""


def batches_of(piece: Piece, reading: Reading, notes: Notes | None = None) -> Iterator[Batch]:
    """A piece's batches in order, as they are stored. Without `notes`, warnings are dropped."""
    notes = Notes() if notes is None else notes
    for chunk in piece.chunks(reading):
        yield from chunk(notes)
