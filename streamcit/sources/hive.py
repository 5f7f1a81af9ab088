"""Partition values in folder names, as in country=US/day=2026-01-31/."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from streamcit.counts import values
from streamcit.errors import DataError
from streamcit.sources import names
from streamcit.sources.filters import Filter
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Batch, Reading
from streamcit.sources.spelling import instants

_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Partition:
    """Columns that hold one value for a whole file. The file's own columns come first."""

    values: Mapping[str, str | None] = field(default_factory=dict)
    # A table's log gives types. Its other columns are null in files that lack them.
    types: Mapping[str, pa.DataType] = field(default_factory=dict)

    @staticmethod
    def of_path(url: str) -> "Partition":
        pairs = (folder.partition("=") for folder in url.split("/")[:-1])
        return Partition(
            {
                unquote(key): None if value == _NULL else unquote(value, errors="surrogateescape")
                for key, sign, value in pairs
                if key and sign
            }
        )

    @property
    def names(self) -> list[str]:
        return list({**self.values, **self.types})

    def rules_out(self, condition: Filter, notes: Notes) -> bool:
        """Whether no row of the file can pass, so that it need not be opened."""
        if not names.positions(condition.column, list(self.values)):
            return False
        batch = self._with(Batch("a partition folder", {}, 0), [condition.column], 1)
        return not condition.passes(batch, notes)[0]

    def complete(self, batch: Batch, reading: Reading, rows: int) -> Batch:
        wanted = reading.columns or filter(reading.is_selected, self.names)
        return self._with(batch, [name for name in wanted if name not in batch.columns], rows)

    def _with(self, batch: Batch, wanted: list[str], rows: int) -> Batch:
        columns, untyped = dict(batch.columns), set(batch.untyped)
        for name in wanted:
            key = self.names[names.positions(name, self.names)[0]]
            value = self.values.get(key)
            if value is None:
                columns[name] = pa.nulls(rows)
                continue
            entry = values.string_array([value])
            if key in self.types:
                entry = _typed(entry, self.types[key], key)
            else:
                untyped.add(name)
            indices = values.as_arrow(np.zeros(rows, np.int8))
            columns[name] = pa.DictionaryArray.from_arrays(indices, entry, safe=False)
        return replace(batch, columns=columns, untyped=frozenset(untyped))


def _typed(entry: pa.Array, kind: pa.DataType, key: str) -> pa.Array:
    try:
        return instants(entry) if pa.types.is_timestamp(kind) else entry.cast(kind)
    except (pa.ArrowException, DataError):
        raise DataError(
            f"The partition value {entry[0].as_py()!r} of {key!r} is no {kind}."
        ) from None
