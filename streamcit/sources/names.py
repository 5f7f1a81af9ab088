"""Match the column names that the user typed with the ones in the data."""

import difflib
import unicodedata
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from streamcit.errors import DataError, UsageError
from streamcit.sources.reading import Reading

Path = tuple[str, ...]
_MOST_LISTED = 20


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().strip("\ufeff").casefold()


def positions(name: str, available: Sequence[str]) -> list[int]:
    """Where the name is: exactly, or else but for letter case and outer spaces."""
    exact = [k for k, other in enumerate(available) if other == name]
    return exact or [k for k, other in enumerate(available) if folded(other) == folded(name)]


def resolve(
    reading: Reading, available: Sequence[str], origin: str, elsewhere: Sequence[str] = ()
) -> dict[str, int]:
    """The position of each wanted column. Those found only in `elsewhere` are left out."""
    if not reading.columns:
        return {name: k for k, name in enumerate(available) if reading.is_selected(name)}
    found: dict[str, int] = {}
    for name in reading.columns:
        places = positions(name, available)
        if len(places) > 1:
            spellings = " and ".join(repr(available[k]) for k in places)
            raise DataError(
                f"Column {name!r} is ambiguous in {origin}, which has {spellings}. "
                "Give the exact name, or rename one of them."
            )
        if places:
            found[name] = places[0]
        elif not positions(name, elsewhere):
            raise DataError(unknown_column(name, [*available, *elsewhere], origin))
    for question in reading.questions:
        seen: dict[int | str, str] = {}
        for name in question:
            if (other := seen.setdefault(found.get(name, folded(name)), name)) != name:
                raise UsageError(f"{other!r} and {name!r} are the same column in {origin}.")
    return found


def unknown_column(name: str, available: Sequence[str], origin: str) -> str:
    spelled = {folded(other): other for other in available}
    nearest = difflib.get_close_matches(folded(name), spelled, n=1)
    hint = f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(repr(other[:60]) for other in available[:_MOST_LISTED]) or "none"
    more = f" and {len(available) - _MOST_LISTED} more" if len(available) > _MOST_LISTED else ""
    return f"There is no column {name!r} in {origin}.{hint} Its columns are: {listed}{more}."


def field_paths(
    fields: pa.Schema | pa.StructType, above: Path = ()
) -> Iterator[tuple[Path, pa.DataType]]:
    """Every column and struct field, with its type."""
    for field in fields:
        yield (*above, field.name), field.type
        if pa.types.is_struct(field.type):
            yield from field_paths(field.type, (*above, field.name))


def resolve_fields(
    reading: Reading, schema: pa.Schema, origin: str, elsewhere: Sequence[str] = ()
) -> dict[str, Path]:
    """The path of each wanted column, where `user.country` may name a struct's field."""
    fields = list(field_paths(schema))
    if not reading.columns:
        fields = [(path, kind) for path, kind in fields if not pa.types.is_struct(kind)]
    found = resolve(reading, [".".join(path) for path, _ in fields], origin, elsewhere)
    return {name: fields[k][0] for name, k in found.items()}


def field_of(batch: pa.RecordBatch, path: Path) -> pa.Array:
    column = batch.column(path[0])
    return pc.struct_field(column, list(path[1:])) if path[1:] else column
