"""A variable of a question, and how its labels come from the stored columns."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.counts.encoding.values import Column
from streamcit.messages import message
from streamcit.sources.batch import Batch
from streamcit.sources.columns import rows, spelling
from streamcit.sources.columns.transforms.base import Transform
from streamcit.sources.notes import FLAG_SPELLINGS, Notes

_FLAG_SAMPLE_ROWS = 128
_MANY_VALUES = 50
# A number with two or more decimals, or a time with seconds.
_CONTINUOUS_SPELLING = r"^-?\d+\.\d\d+$|^\d{4}-\d\d-\d\dT\d\d:\d\d:"


@dataclass(frozen=True)
class Variable:
    """X, Y, a part of Z, or the unit. Several variables may come from the same column."""

    name: str  # the name in results and messages
    sources: tuple[str, ...]  # the stored columns; just one, unless there is a transform
    transform: Transform | None = None
    as_text: bool = False
    is_id: bool = False  # An id has many values by design, so it never "looks continuous".
    is_numeric: bool = False  # whether --numeric names it

    def labels(self, batch: Batch, notes: Notes) -> Column:
        """Return each row's canonical value, and record any warnings in `notes`."""
        array = batch.columns[self.sources[0]]
        is_untyped = self.sources[0] in batch.untyped and self.transform is None
        with rows.naming_errors(self.name, batch):
            if self.transform:
                array = self.transform.apply(batch, self.sources)
            elif is_untyped and not self.as_text:
                array = spelling.labels(array, batch.likeliest_decimal)
            column = values.canonical(array)
        if column.kind:
            stored_kind = values.UNTYPED if is_untyped else column.kind
            notes.saw_kind(self.name, values.TEXT if self.as_text else stored_kind, batch.origin)
        if self.transform:
            return column
        if column.kind:
            notes.saw_flags(self.name, _flag_spellings(column), batch.origin)
        if not self.is_id and _looks_continuous(column, array, is_untyped):
            self._warn_of_continuous(notes)
        return column

    def _warn_of_continuous(self, notes: Notes) -> None:
        notes.warn(
            "continuous_column",
            message(
                "Column {name!r} looks continuous, and each distinct value counts as a label of "
                "its own. Give {--numeric:{name!r}}, or {--bin:{name}=1h} for a time.",
                name=self.name,
            ),
            subject=self.name,
        )


def _flag_spellings(column: Column) -> set[str]:
    """Return the spellings of yes and no in a column, or none if a sample has other values."""
    texts, valid = column.texts, column.valid
    size = len(texts or ()) if column.values is None else len(column.values)

    def spelled(code: int) -> str:
        return str(code) if texts is None else texts[code][:6].decode("latin-1").lower()

    places = slice(None, None, -(size // _FLAG_SAMPLE_ROWS + 1))
    sample = np.arange(*places.indices(size)) if column.values is None else column.values[places]
    codes = set((sample if valid is None else sample[valid[places]]).tolist())
    if not all(spelled(code) in FLAG_SPELLINGS for code in codes):
        return set()
    if column.kind == values.TEXT and texts is not None and len(texts) <= _FLAG_SAMPLE_ROWS:
        codes.update(range(len(texts)))
    return set(map(spelled, codes)) & FLAG_SPELLINGS.keys()


def _looks_continuous(column: Column, array: pa.Array, is_untyped: bool) -> bool:
    if column.texts is None or len(column.texts) <= _MANY_VALUES:
        return False
    if is_untyped:
        return bool(spelling.matches(array.dictionary[:100], _CONTINUOUS_SPELLING).mean() > 0.5)
    return column.is_continuous
