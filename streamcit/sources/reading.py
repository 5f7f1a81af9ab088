"""What to read, and the shape in which every reader hands it over."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

import pyarrow as pa

from streamcit.sources.notes import Notes
from streamcit.sources.storage import Storage

if TYPE_CHECKING:
    from streamcit.sources.bins import Bin
    from streamcit.sources.filters import Filter

NULL_SPELLINGS = (
    "",
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "<NA>",
    "NULL",
    "null",
    "NaN",
    "nan",
    "NaT",
    "\\N",
)


@dataclass(frozen=True)
class TextFormat:
    """How to read files without types. None means that it is detected."""

    null_values: tuple[str, ...] = NULL_SPELLINGS
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Reading:
    # The columns of each question. Within one, they must be different columns of the file.
    questions: tuple[tuple[str, ...], ...]
    filters: tuple["Filter", ...] = ()
    bins: Mapping[str, "Bin"] = field(default_factory=dict)
    as_text: frozenset[str] = frozenset()
    text: TextFormat = field(default_factory=TextFormat)
    storage: Storage = field(default_factory=Storage)
    batch_rows: int = 1 << 20
    skips_unfinished: bool = False
    # Without questions: which columns to read (all, if None), and names that mark the header.
    selects: Callable[[str], bool] | None = None
    header_hints: tuple[str, ...] = ()

    def is_selected(self, name: str) -> bool:
        return self.selects is None or self.selects(name)

    @property
    def columns(self) -> list[str]:
        """The names to read, as the user spelled them. None at all means every column."""
        names = [name for question in self.questions for name in question]
        return list(dict.fromkeys([*names, *(each.column for each in self.filters)]))

    @property
    def batch_bytes(self) -> int:
        return 8 * self.batch_rows


@dataclass(frozen=True)
class Batch:
    origin: str
    columns: dict[str, pa.Array]
    progress: float  # in the units of its piece's weight
    untyped: frozenset[str] = frozenset()  # columns whose values are only spellings
    decimal: str | None = None  # their decimal mark, if known
    prefers_comma: bool = False  # whether a comma is the likelier mark
    first_row: int = 0  # in a Parquet file, the position of the batch's first row


Chunk = Callable[[Notes], Iterator[Batch]]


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
