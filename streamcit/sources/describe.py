"""Summarise the columns of a source from a sample of its rows, for `streamcit columns`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.counts.encoding.keys import Value
from streamcit.errors import DataError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import rows, spelling
from streamcit.sources.reading import Piece, Reading, batches_of

_SAMPLE_ROWS = 60_000
_SAMPLE_FILES = 12
_EXAMPLES = 3


@dataclass
class _ColumnSummary:
    types: set[str] = field(default_factory=set)
    counts: Counter[Value] = field(default_factory=Counter)
    kind: str | None = None
    is_usable: bool = True  # false for a type that cannot be tested, such as a list

    def add(self, array: pa.Array, batch: Batch, is_untyped: bool) -> None:
        if is_untyped:
            array = spelling.labels(array, batch.likeliest_decimal)
        try:
            column = values.canonical(array)
        except DataError:
            self.types.add(str(array.type))
            self.is_usable = False
            self.counts[None] += array.null_count
            return
        if column.kind:
            self.types.add(
                _inferred_type(array, batch)
                if is_untyped
                else str(getattr(array.type, "value_type", array.type))
            )
            self.kind = values.UNTYPED if is_untyped else column.kind
        codes = np.arange(len(array)) if column.values is None else column.values
        codes, counts = np.unique(
            codes if column.valid is None else codes[column.valid], return_counts=True
        )
        labels = codes.tolist() if column.texts is None else column.texts.take(codes).values()
        for label, count in zip(labels, counts.tolist(), strict=True):
            self.counts[label] += count
        self.counts[None] += len(array) - int(counts.sum())


def describe(pieces: Sequence[Piece], reading: Reading) -> dict[str, Any]:
    """Summarise each column from the first rows of a few files, spread over the source."""
    chosen = [
        pieces[k]
        for k in sorted({k * len(pieces) // _SAMPLE_FILES for k in range(_SAMPLE_FILES)})
        if pieces
    ]
    rows_per_piece = _SAMPLE_ROWS // max(len(chosen), 1)
    reading = replace(reading, batch_rows=rows_per_piece)
    summaries: dict[str, _ColumnSummary] = {}
    total = 0
    for piece in chosen:
        left = rows_per_piece
        for stored in batches_of(piece, reading):
            batch = rows.converted(stored, reading)
            size = min(left, max(map(len, batch.columns.values()), default=0))
            for name, array in batch.columns.items():
                summaries.setdefault(name, _ColumnSummary()).add(
                    array[:size], batch, name in batch.untyped
                )
            left, total = left - size, total + size
            if not left:
                break
    columns = []
    for name, summary in summaries.items():
        nulls = summary.counts.pop(None, 0)
        examples = [
            values.plain(label, summary.kind) for label, _ in summary.counts.most_common(_EXAMPLES)
        ]
        columns.append(
            {
                "name": name,
                "type": " or ".join(sorted(summary.types)) or "null",
                "nulls": nulls,
                "distinct": len(summary.counts) if summary.is_usable else None,
                "examples": examples,
            }
        )
    return {
        "rows_sampled": total,
        "files": len(pieces),
        "files_sampled": len(chosen),
        "columns": columns,
    }


def _inferred_type(array: pa.Array, batch: Batch) -> str:
    """Name the type that an untyped column appears to have. Leading zeros rule out numbers."""
    with suppress(DataError):
        if (
            not pa.types.is_dictionary(array.type)
            or not spelling.matches(array.dictionary, r"^0\d").any()
        ):
            numbers = spelling.numbers(array, batch.decimal, batch.prefers_comma)
            return "integer" if pa.types.is_integer(numbers.type) else "number"
    with suppress(DataError):
        spelling.instants(array)
        return "date or time"
    return "text"
