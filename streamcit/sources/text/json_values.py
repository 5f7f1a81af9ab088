"""Parse JSON objects, one on each line, into columns.

Arrow parses a block if each wanted key keeps one type and one spelling. Otherwise Python's slower
`json` module parses the block.
"""

import json
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.errors import DataError
from streamcit.messages import Text, message
from streamcit.sources.columns import names, spelling
from streamcit.sources.reading import Reading

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), bool: pa.bool_(), float: pa.float64()}
_TYPING_BYTES = 1 << 16  # The types are inferred from about this many bytes of a block.


class Key(NamedTuple):
    """Where to find a wanted column in an object."""

    path: names.Path  # the nested keys under which the column was first seen
    spellings: tuple[str, ...]  # its dotted name and aliases, in which any dot may mean nesting


class BadRecord(Exception):
    """A line is not a JSON object. `number` is the line's index within its block."""

    def __init__(self, number: int, problem: Text) -> None:
        self.number, self.problem = number, problem


def records(data: bytes) -> Iterator[dict[str, Any]]:
    at = number = 0
    while (end := data.find(b"\n", at)) >= 0:
        try:
            record = json.loads(data[at:end].decode())
        except UnicodeDecodeError:
            raise BadRecord(number, message("this is not UTF-8. Give {--encoding}")) from None
        except (ValueError, RecursionError) as error:
            problem = f"this is not a whole JSON object ({getattr(error, 'msg', error)})"
            raise BadRecord(number, problem) from None
        if not isinstance(record, dict):
            raise BadRecord(number, "this is an array or a value, and a row must be an object")
        yield record
        at, number = end + 1, number + 1


def as_object(value: Any) -> dict[str, Any] | None:
    """Return the value as a dict if it is an object or the JSON text of one, or else None."""
    if isinstance(value, str) and value.lstrip().startswith("{"):
        with suppress(ValueError, RecursionError):
            return json.loads(value)
    return value if isinstance(value, dict) else None


def columns(
    data: bytes, keys: Mapping[str, Key], origin: str, reading: Reading
) -> tuple[dict[str, pa.Array], int]:
    """Return each key's values, and the number of objects."""
    nulls = reading.text.chosen_nulls
    if parsed := _by_arrow(data, keys):
        return {name: spelling.nulled(a, nulls) for name, a in parsed[0].items()}, parsed[1]
    rows = [[_value(record, key) for key in keys.values()] for record in records(data)]
    items = {
        name: [None if row[k] in nulls else row[k] for row in rows] for k, name in enumerate(keys)
    }
    return {name: _array(own, name, origin, reading) for name, own in items.items()}, len(rows)


def _by_arrow(data: bytes, keys: Mapping[str, Key]) -> tuple[dict[str, pa.Array], int] | None:
    """Parse with Arrow. Return None if Arrow fails, or if its result might be wrong."""
    import pyarrow.json

    kinds = dict.fromkeys((key.path for key in keys.values()), pa.null())
    for record in records(data[: data.find(b"\n", _TYPING_BYTES) + 1 or None]):
        for path in kinds:
            value: Any = record
            for step in path:
                value = value.get(step) if isinstance(value, dict) else None
            if value is not None and kinds[path] != pa.float64():
                if type(value) not in _ARROW_TYPES:
                    return None
                kinds[path] = _ARROW_TYPES[type(value)]
    if not kinds or any(path[:k] in kinds for path in kinds for k in range(len(path))):
        return None
    try:
        options = pyarrow.json.ParseOptions(pa.schema(_fields(kinds)), False, "ignore")
        sizes = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        table = pyarrow.json.read_json(pa.BufferReader(data), sizes, options)
        table.validate(full=True)
        (batch,) = table.combine_chunks().to_batches()
    except (pa.ArrowException, ValueError):
        return None
    found = {}
    for name, key in keys.items():
        array = batch.column(key.path[0])
        for step in key.path[1:]:
            array = array.flatten()[array.type.get_field_index(step)]
        if array.type == pa.float64() and (np.abs(values.as_numbers(array)) >= 2**53).any():
            return None  # Large integers may have been rounded.
        if array.null_count and _may_be_elsewhere(data, key):
            return None
        found[name] = array
    return found, table.num_rows


def _may_be_elsewhere(data: bytes, key: Key) -> bool:
    """Whether the block may hold the key in another letter case, nesting or alias.

    Arrow would read such a value as null. A step is one key of a nested path.
    """
    steps = {step for spelled in key.spellings for step in _possible_steps(spelled)}
    if not all(step.isascii() and step.isprintable() for step in steps):
        return True
    lowered = data.lower()
    own = {step.lower(): step for step in key.path}
    for step in map(str.lower, steps):
        expected = data.count(f'"{own[step]}"'.encode()) if step in own else 0
        if lowered.count(f'"{step}"'.encode()) != expected:
            return True
    # An old name may be made of the same steps, as when a key moves out of an object.
    return any(_possible_steps(other.lower()) & own.keys() for other in key.spellings[1:])


def _possible_steps(name: str) -> set[str]:
    parts = name.split(".")
    return {".".join(parts[a:b]) for b in range(len(parts) + 1) for a in range(b)}


def _fields(kinds: dict[names.Path, pa.DataType]) -> list[pa.Field]:
    fields = []
    for key in dict.fromkeys(path[0] for path in kinds):
        inner = {path[1:]: kind for path, kind in kinds.items() if path[0] == key}
        fields.append(pa.field(key, inner[()] if () in inner else pa.struct(_fields(inner))))
    return fields


def _value(record: dict[str, Any], key: Key) -> Any:
    for name in key.spellings:
        if (value := _value_at(record, name)) is not None:
            return value
    return None


def _value_at(record: dict[str, Any], name: str) -> Any:
    if (value := _member(record, name)) is None and "." in name:
        for stem, rest in names.stems(name):
            inner = as_object(_member(record, stem))
            if inner and (value := _value_at(inner, rest)) is not None:
                break
    return value


def _member(record: dict[str, Any], key: str) -> Any:
    if key in record:
        return record[key]
    key = names.folded(key)
    return next((value for other, value in record.items() if names.folded(other) == key), None)


def _array(items: list[Any], name: str, origin: str, reading: Reading) -> pa.Array:
    items = [None if item != item else item for item in items]
    kinds = {type(item) for item in items if item is not None}
    if kinds & {dict, list}:
        return pa.nulls(len(items), pa.list_(pa.null()) if list in kinds else pa.struct([]))
    if len(kinds) <= 1 or kinds == {int, float}:
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(items)
    if kinds <= {int, float}:  # integers past int64, or past 2**53 in a column with floats
        try:
            return pa.array([None if item is None else Decimal(repr(item)) for item in items])
        except (pa.ArrowException, TypeError):
            raise DataError(
                f"Column {name!r} of {origin} holds a number too large to read."
            ) from None
    is_converted = (
        name in reading.as_text or name in reading.transformed or reading.time_format(name)
    )
    if len(kinds) > 1 and not is_converted and reading.columns:
        raise DataError(
            f"Column {name!r} of {origin} mixes values of several types, "
            "such as numbers and text. "
            + message(
                "If they are the same labels, read it as text with {--as-text:{name!r}}. If "
                "the text stands for a missing value, list it in {--null-values}.",
                name=name,
            )
        )
    return values.spelled_objects(items)
