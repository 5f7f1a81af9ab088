"""The shape in which every reader hands over its rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from streamcit.messages import Code, Text
from streamcit.sources.notes import Notes


@dataclass(frozen=True)
class Batch:
    origin: str
    columns: dict[str, pa.Array]
    progress: float  # in the units of its piece's weight
    untyped: frozenset[str] = frozenset()  # columns whose values are only spellings
    decimal: str | None = None  # their decimal mark, if known
    prefers_comma: bool = False  # whether a comma is the likelier mark
    first_row: int = 0  # in a Parquet file, the position of the batch's first row

    @property
    def likeliest_decimal(self) -> str | None:
        return self.decimal or ("," if self.prefers_comma else None)

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values()), ()))


Chunk = Callable[[Notes], Iterator[Batch]]


def warning_chunk(code: Code, text: Text, subject: str = "") -> Chunk:
    """A chunk without rows, for what a reader notices before it has any notes at hand."""
    return partial(_warn, code, text, subject)


def _warn(code: Code, text: Text, subject: str, notes: Notes) -> Iterator[Batch]:
    notes.warn(code, text, subject)
    return iter(())
