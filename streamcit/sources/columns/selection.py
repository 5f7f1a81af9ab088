"""Find the stored columns that supply each wanted column.

A wanted column may have been renamed, be stored twice, be nested in another column, or be absent.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts.encoding import values
from streamcit.errors import DataError, UsageError
from streamcit.messages import Text, message
from streamcit.sources.columns import names, nested
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading

_ABSENCE_ADVICE = message(
    " If only some files lack it, give {--missing-columns:null}; if it was renamed, "
    "{--alias:OLD=NEW}."
)


class MissingColumn(DataError):
    """A wanted column is absent. A reader that knows why can give `problem` with other advice."""

    def __init__(self, problem: str, advice: Text = _ABSENCE_ADVICE, column: str = "") -> None:
        super().__init__(problem + advice)
        self.problem, self.column = problem, column

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, ""), vars(self)  # The advice is in `args` already.


class ColumnSource(NamedTuple):
    """A stored column, or a key inside it, that supplies a wanted column."""

    position: int  # among the stored columns
    key: str = ""  # the key inside that column, if the column is a map or JSON text


@dataclass(frozen=True)
class Selection:
    """Where each wanted column is among the stored columns of one file or frame."""

    origin: str
    reading: Reading
    available: Sequence[str]  # the names of the stored columns
    sources: Mapping[str, Sequence[ColumnSource]]  # empty for an absent column
    absences: Mapping[str, str]  # the warning for each absent column

    @property
    def positions(self) -> list[int]:
        return sorted({source.position for found in self.sources.values() for source in found})

    def plain(self, name: str) -> int | None:
        """Return the position of a column that is read exactly as stored, or else None."""
        found = self.sources.get(name, ())
        return found[0].position if len(found) == 1 and not found[0].key else None

    def columns(
        self, stored: Callable[[int, str], pa.Array], rows: int, notes: Notes
    ) -> dict[str, pa.Array]:
        """Build the wanted columns. `stored(position, wanted_name)` must return a stored column."""
        for name, sentence in self.absences.items():
            notes.warn("absent_column", sentence, subject=name)
        columns = {}
        for name, found in self.sources.items():
            arrays = [self._read(name, each, stored(each.position, name), notes) for each in found]
            columns[name] = self._merged(name, arrays) if arrays else pa.nulls(rows)
        return columns

    def _read(self, name: str, source: ColumnSource, array: pa.Array, notes: Notes) -> pa.Array:
        if not source.key:
            return array
        parent = self.available[source.position]
        inner = nested.lookup(array, source.key, name, self.origin, self.reading)
        if inner is None and self.reading.missing_columns != "null":
            raise MissingColumn(
                f"{names.unknown_column(name, self.available, self.origin)} {parent!r} is text, "
                "but not every value is a JSON object.",
                advice="",
            )
        inner = pa.nulls(len(array)) if inner is None else inner
        if inner.null_count == len(inner) > 0:
            notes.warn(
                "absent_column",
                f"{parent!r} has no key {source.key!r} in some or all of {self.origin}, so "
                f"{name!r} is null there.",
                subject=name,
            )
        return inner

    def _merged(self, name: str, arrays: list[pa.Array]) -> pa.Array:
        """Combine the stored columns that supply one wanted column.

        Columns with the same name must be equal. Columns with an old and a new name fill each
        other's nulls, and must agree where both have a value.
        """
        if len(arrays) == 1:
            return arrays[0]
        spelled = [self.available[source.position] for source in self.sources[name]]
        are_repeats = len(set(map(names.folded, spelled))) == 1
        try:
            plain = _of_one_type([a for a in arrays if are_repeats or a.null_count < len(a)])
            merged = reduce(pc.coalesce, plain) if plain else arrays[0]
            agree = all(
                array.equals(merged)
                if are_repeats
                else not values.as_flags(pc.not_equal(array, merged)).any()
                for array in plain
            )
        except pa.ArrowException:
            agree = False
        if not agree:
            choices = [numbered(self.available)[source.position] for source in self.sources[name]]
            raise DataError(
                f"Column {name!r} is ambiguous in {self.origin}, where "
                f"{' and '.join(map(repr, choices))} differ. Name one of those"
                + ("." if are_repeats else message(", without {--alias}."))
            )
        return merged.dictionary_encode() if values.is_text(merged.type) else merged


def _of_one_type(arrays: list[pa.Array]) -> list[pa.Array]:
    plain = [a.dictionary_decode() if pa.types.is_dictionary(a.type) else a for a in arrays]
    if len({array.type for array in plain}) > 1:
        is_whole = all(pa.types.is_integer(array.type) for array in plain)
        return [array.cast(pa.int64() if is_whole else pa.large_string()) for array in plain]
    return plain


def numbered(available: Sequence[str]) -> list[str]:
    """Return the names, with repeated ones made distinct as `name#1` and `name#2`."""
    total, seen = Counter(available), Counter[str]()
    distinct = []
    for name in available:
        seen[name] += 1
        distinct.append(name if total[name] == 1 else f"{name}#{seen[name]}")
    return distinct


def select(
    reading: Reading,
    available: Sequence[str],
    origin: str,
    elsewhere: Sequence[str] = (),
    may_hold_keys: Callable[[int], bool] = lambda _: True,
) -> Selection:
    """Find each wanted column among the `available` ones.

    `elsewhere` has the names that the file's partition or table supplies. A column that is found
    only there is left out of the selection.
    """
    sources: dict[str, list[ColumnSource]] = {}
    absences = {}
    if not reading.columns:
        chosen = (pair for pair in enumerate(numbered(available)) if reading.is_selected(pair[1]))
        sources = {name: [ColumnSource(k)] for k, name in chosen}
    for name in reading.columns:
        spellings = reading.spellings(name)
        found = [ColumnSource(k) for each in spellings for k in _positions(each, available)]
        if not found and any(names.positions(each, elsewhere) for each in spellings):
            continue
        parents = [
            (parent, key)
            for each in spellings
            for stem, key in names.stems(each)
            for parent in reading.spellings(stem)
        ]
        sources[name] = found or [
            ColumnSource(k, key)
            for parent, key in parents
            for k in _positions(parent, available)
            if may_hold_keys(k)
        ]
        if not sources[name]:
            # If the table gained the parent column after this file was written, its keys are null.
            is_expected = any(
                names.positions(parent, elsewhere) and not names.positions(parent, available)
                for parent, _ in parents
            )
            problem = names.unknown_column(name, [*available, *elsewhere], origin)
            if reading.missing_columns != "null" and not is_expected:
                raise MissingColumn(problem, column=name)
            absences[name] = f"Column {name!r} is null where it is absent. {problem}"
    refuse_same_column(
        reading, {name: found[0] for name, found in sources.items() if found}, origin
    )
    return Selection(origin, reading, available, sources, absences)


def refuse_same_column(reading: Reading, found: Mapping[str, object], origin: str) -> None:
    """Raise if two names in one question lead to the same stored column."""
    for question in reading.questions:
        seen: dict[object, str] = {}
        for name in question:
            if (other := seen.setdefault(found.get(name, names.folded(name)), name)) != name:
                raise UsageError(f"{other!r} and {name!r} are the same column in {origin}.")


def _positions(name: str, available: Sequence[str]) -> list[int]:
    places = names.positions(name, available)
    return places or (names.positions(name, numbered(available)) if "#" in name else [])


class StoredField(NamedTuple):
    """A top-level column of an Arrow schema, or a field of a struct."""

    path: names.Path
    kind: pa.DataType
    repeat: int  # which of the top-level columns with this name, counting from 0

    def of(self, record: pa.RecordBatch) -> pa.Array:
        column = record.column(record.schema.get_all_field_indices(self.path[0])[self.repeat])
        return pc.struct_field(column, list(self.path[1:])) if self.path[1:] else column


class FieldSelection(NamedTuple):
    """A selection from an Arrow schema, where `user.country` may name a struct's field."""

    selection: Selection
    fields: list[StoredField]

    @property
    def wanted(self) -> list[StoredField]:
        return [self.fields[k] for k in self.selection.positions]

    def columns(self, record: pa.RecordBatch, notes: Notes) -> dict[str, pa.Array]:
        return self.selection.columns(lambda k, _: self.fields[k].of(record), len(record), notes)


def select_fields(
    reading: Reading,
    schema: pa.Schema,
    origin: str,
    elsewhere: Sequence[str] = (),
    stored_as: Mapping[str, Sequence[int | str]] | None = None,
    overriding: Sequence[str] = (),
) -> FieldSelection:
    """Like `select`, for an Arrow schema. The last two arguments are the file's `Partition`'s."""
    named: list[tuple[str, StoredField]] = []
    repeats = Counter[str]()
    every = list(names.nested_fields(schema))
    current_name = _current_names([field for _, field in every], stored_as)
    for path, field in every:
        repeats[path[0]] += len(path) == 1
        name = current_name(path, field)
        if name is not None and names.positions(name, overriding):
            continue
        if name is not None and (reading.columns or not pa.types.is_struct(field.type)):
            named.append((name, StoredField(path, field.type, repeats[path[0]] - 1)))
    fields = [field for _, field in named]
    selection = select(
        reading,
        [name for name, _ in named],
        origin,
        elsewhere,
        lambda k: nested.may_hold_keys(fields[k].kind),
    )
    return FieldSelection(selection, fields)


def _current_names(
    fields: list[pa.Field], stored_as: Mapping[str, Sequence[int | str]] | None
) -> Callable[[names.Path, pa.Field], str | None]:
    """Return a function that gives a stored field's current name in its table, or None.

    Fields are matched by id if both the file and the table have ids, and otherwise by stored name.
    """
    if not stored_as:
        return lambda path, _: ".".join(path)
    has_ids = any(_field_id(field) is not None for field in fields)
    current: dict[int | str | None, str] = {}
    for name, ids_and_names in stored_as.items():
        ids = [each for each in ids_and_names if isinstance(each, int)]
        current |= dict.fromkeys(ids if has_ids and ids else set(ids_and_names) - set(ids), name)
    return lambda path, field: current.get(_field_id(field), current.get(".".join(path)))


def _field_id(field: pa.Field) -> int | None:
    number = int((field.metadata or {}).get(b"PARQUET:field_id", -1))
    return number if number >= 0 else None
