"""Partition values in folder names, as in country=US/day=2026-01-31/."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.errors import DataError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import names, rows
from streamcit.sources.columns.filters import Filter
from streamcit.sources.columns.spelling import instants
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading

_NULL = "__HIVE_DEFAULT_PARTITION__"
# A date with slashes, as in dt=2026/01/31/, spans several folders. Its year is first or last.
_MONTH, _DAY, _YEAR = "(0?[1-9]|1[0-2])", r"(0?[1-9]|[12]\d|3[01])", r"(19|20)\d\d"
_DATE = re.compile(rf"({_YEAR}/{_MONTH}(/{_DAY}(/[0-5]?\d){{0,2}})?|{_DAY}/{_DAY}/{_YEAR})(?=/)")
_YEAR_KEYS = ("year", "yr", "y", "yyyy")


@dataclass(frozen=True)
class Partition:
    """The columns that have one value for a whole file, from its path or from a table's log.

    If the file itself stores a column of the same name, the stored column is used, unless the
    name is among `overriding`.
    """

    # A table's value may be an Arrow scalar, for a type that has no exact text.
    values: Mapping[str, "str | pa.Scalar | None"] = field(default_factory=dict)
    # The type of every column of a table. A column without a value is null in files that lack it.
    types: Mapping[str, pa.DataType] = field(default_factory=dict)
    # For each current column name of a table: its Parquet field id, and its names in the files.
    stored_as: Mapping[str, Sequence[int | str]] = field(default_factory=dict)
    # For each key, the next folder if that is not a partition. It may be the rest of the value.
    next_folders: Mapping[str, str] = field(default_factory=dict, compare=False)
    overriding: Sequence[str] = ()

    @staticmethod
    def of_path(url: str) -> "Partition":
        folders = url.split("/")[:-1]
        found: dict[str, str | None] = {}
        next_folders = {}
        for k, (key, sign, value) in enumerate(folder.partition("=") for folder in folders):
            if not key or not sign:
                continue
            key, rest = unquote(key), folders[k + 1 :]
            date = key.lower() not in _YEAR_KEYS and _DATE.match("/".join([value, *rest[:4], ""]))
            if date:
                value, rest = date[0], rest[date[0].count("/") :]
            found[key] = None if value == _NULL else unquote(value, errors="surrogateescape")
            if rest and "=" not in rest[0]:
                next_folders[key] = rest[0]
        return Partition(found, next_folders=next_folders)

    @property
    def names(self) -> list[str]:
        return list({**self.values, **self.types})

    def key_for(self, name: str, reading: Reading) -> str | None:
        """Return the partition's own name for a wanted column, or None if it has no such column."""
        known = self.names
        places = (k for each in reading.spellings(name) for k in names.positions(each, known))
        return next((known[k] for k in places), None)

    def rules_out(self, condition: Filter, reading: Reading, notes: Notes) -> bool:
        """Whether the condition fails for every row of the file, which then need not be opened."""
        if self.key_for(condition.column, reading) not in self.values:
            return False
        batch = self._with_columns(
            Batch("a partition folder", {}, 0), [condition.column], reading, 1
        )
        return not condition.passes(rows.converted(batch, reading), notes)[0]

    def complete(self, batch: Batch, reading: Reading, size: int) -> Batch:
        """Add the wanted columns that a batch of `size` rows lacks, from the partition's values."""
        wanted = reading.columns or filter(reading.is_selected, self.names)
        lacking = [name for name in wanted if name not in batch.columns]
        return self._with_columns(batch, lacking, reading, size) if lacking else batch

    def _with_columns(self, batch: Batch, wanted: list[str], reading: Reading, size: int) -> Batch:
        columns, untyped = dict(batch.columns), set(batch.untyped)
        for name in wanted:
            key = self.key_for(name, reading) or ""
            value = self.values.get(key)
            if value is None:
                columns[name] = pa.nulls(size)
                continue
            if isinstance(value, pa.Scalar):
                columns[name] = pa.repeat(value, size)
                continue
            entry = values.string_array([value])
            if key in self.types:
                entry = _typed(entry, self.types[key], key)
            else:
                untyped.add(name)
            indices = values.as_arrow(np.zeros(size, np.int8))
            columns[name] = pa.DictionaryArray.from_arrays(indices, entry, safe=False)
        return replace(batch, columns=columns, untyped=frozenset(untyped))


def warn_of_cut_values(partitions: Iterable[Partition], reading: Reading, notes: Notes) -> None:
    """Warn if unescaped slashes seem to have cut different partition values to the same one."""
    next_folders: dict[tuple[str, str | None], str] = {}
    for partition in {id(each): each for each in partitions if each.next_folders}.values():
        for key in (partition.key_for(name, reading) for name in reading.columns):
            if key is not None and (next_folder := partition.next_folders.get(key)):
                value = partition.values[key]
                if (other := next_folders.setdefault((key, value), next_folder)) != next_folder:
                    notes.warn(
                        "cut_partition_value",
                        f"The folders {key}={value}/{other} and {key}={value}/{next_folder} "
                        f"both count as {value!r}. "
                        "If the slash is part of the value, write it as %2F.",
                        subject=key,
                    )


def _typed(entry: pa.Array, kind: pa.DataType, key: str) -> pa.Array:
    try:
        return instants(entry) if pa.types.is_timestamp(kind) else entry.cast(kind)
    except (pa.ArrowException, DataError):
        raise DataError(
            f"The partition value {entry[0].as_py()!r} of {key!r} is no {kind}."
        ) from None
