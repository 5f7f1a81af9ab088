"""Batches of rows, which every reader returns, and chunks, which produce the batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from streamcit.messages import Code, Text
from streamcit.sources.notes import Notes


@dataclass(frozen=True)
class Batch:
    """Some rows of the input, as one Arrow array for each wanted column.

    The arrays have equal lengths, and are keyed by the names that the user gave. A reader returns
    the values as they are stored. `columns/rows.py` then filters the rows, and
    `columns/variables.py` turns the values into labels.
    """

    origin: str  # where the rows came from, as messages show it
    columns: dict[str, pa.Array]
    progress: float  # how much of its piece's `weight` this batch accounts for
    # The columns that were stored without a type, such as CSV fields and partition folders.
    untyped: frozenset[str] = frozenset()
    decimal: str | None = None  # the decimal mark of numbers that are stored as text, if known
    prefers_comma: bool = False  # whether a comma is the likelier decimal mark
    first_row: int = 0  # in a Parquet file, the position of the batch's first row
    is_derived: bool = False  # whether it has the columns of --derive yet

    @property
    def likeliest_decimal(self) -> str | None:
        return self.decimal or ("," if self.prefers_comma else None)

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values()), ()))


# A chunk is one thread's task: a function that decodes part of a piece, such as one block of a CSV
# file, and yields its batches. It records warnings in the notes that it is given. The chunks of one
# piece may run at the same time, and in any order.
Chunk = Callable[[Notes], Iterator[Batch]]


def warning_chunk(code: Code, text: Text, subject: str = "") -> Chunk:
    """Make a chunk that only records a warning, since `Piece.chunks` is given no notes."""
    return partial(_warn, code, text, subject)


def _warn(code: Code, text: Text, subject: str, notes: Notes) -> Iterator[Batch]:
    notes.warn(code, text, subject)
    return iter(())
