"""Match the column names that the user typed with the ones in the data."""

import difflib
import functools
import unicodedata
from collections.abc import Iterator, Sequence

import pyarrow as pa

Path = tuple[str, ...]
_MOST_LISTED = 20


@functools.lru_cache(4096)
def folded(name: str) -> str:
    """Normalise a name, so that letter case, outer spaces and Unicode form do not matter."""
    return unicodedata.normalize("NFC", name).strip().strip("\ufeff").casefold()


def positions(name: str, available: Sequence[str]) -> list[int]:
    """Return the positions of exact matches, or if there are none, of matches once `folded`."""
    exact = [k for k, other in enumerate(available) if other == name]
    return exact or [k for k, other in enumerate(available) if folded(other) == folded(name)]


def stems(name: str) -> Iterator[tuple[str, str]]:
    """Yield each way to split a dotted name into a column and a key, the longest column first."""
    parts = name.split(".")
    for k in range(len(parts) - 1, 0, -1):
        yield ".".join(parts[:k]), ".".join(parts[k:])


def unknown_column(name: str, available: Sequence[str], origin: str) -> str:
    """Return the sentences that report a missing column and suggest the nearest name."""
    spelled = {folded(other): other for other in available}
    nearest = difflib.get_close_matches(folded(name), spelled, n=1)
    hint = f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(repr(other[:60]) for other in available[:_MOST_LISTED]) or "none"
    more = f" and {len(available) - _MOST_LISTED} more" if len(available) > _MOST_LISTED else ""
    return f"There is no column {name!r} in {origin}.{hint} Its columns are: {listed}{more}."


def nested_fields(
    fields: pa.Schema | pa.StructType, above: Path = ()
) -> Iterator[tuple[Path, pa.Field]]:
    """Yield every column and every struct field, with its path."""
    for field in fields:
        yield (*above, field.name), field
        if pa.types.is_struct(field.type):
            yield from nested_fields(field.type, (*above, field.name))


def field_paths(fields: pa.Schema | pa.StructType) -> Iterator[tuple[Path, pa.DataType]]:
    return ((path, field.type) for path, field in nested_fields(fields))
