"""Read a key of a map, a struct or JSON text as a column."""

import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts.encoding import values
from streamcit.sources.columns import names, spelling
from streamcit.sources.reading import Reading
from streamcit.sources.text import json_values


def may_hold_keys(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else getattr(kind, "storage_type", kind)
    return pa.types.is_map(kind) or pa.types.is_null(kind) or values.is_text(kind)


def lookup(array: pa.Array, key: str, name: str, origin: str, reading: Reading) -> pa.Array | None:
    """Return each row's value under a dotted key, or None if the values cannot have keys."""
    array = getattr(array, "storage", array)
    if array.null_count == len(array):
        return pa.nulls(len(array))
    if pa.types.is_map(array.type) or pa.types.is_struct(array.type):
        for own, deeper in [(key, ""), *names.stems(key)]:
            found = _member(array, own)
            if found.null_count < len(found):
                return lookup(found, deeper, name, origin, reading) if deeper else found
        return pa.nulls(len(array))
    if not may_hold_keys(array.type):
        return None
    try:
        return spelling.on_entries(array, lambda texts: _in_json(texts, key, name, origin, reading))
    except (json_values.BadRecord, pa.ArrowInvalid):
        return None


def _member(array: pa.Array, key: str) -> pa.Array:
    if pa.types.is_struct(array.type):
        places = names.positions(key, [field.name for field in array.type])
        return pc.struct_field(array, places[:1]) if places else pa.nulls(len(array))
    try:
        return pc.map_lookup(array, values.string_array([key]).cast(array.type.key_type)[0], "last")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.nulls(len(array))  # The key cannot be converted to the map's key type.


def _in_json(texts: pa.Array, key: str, name: str, origin: str, reading: Reading) -> pa.Array:
    """Look up a key in JSON texts, by joining the texts into JSON Lines and parsing those."""
    empty, line_end, nothing = values.string_array(["{}", "\n", ""]).cast(pa.large_binary())
    texts = pc.replace_substring_regex(texts.cast(pa.large_binary()), r"[\r\n]", " ")
    texts = pc.coalesce(pc.replace_substring_regex(texts, r"^\s*(null)?\s*$", "{}"), empty)
    starts, data = values.texts_of(pc.binary_join_element_wise(texts, nothing, line_end)).arrays
    wanted = {name: json_values.Key(tuple(key.split(".")), (key,))}
    columns, rows = json_values.columns(data[: starts[-1]].tobytes(), wanted, origin, reading)
    if rows != len(texts):
        raise json_values.BadRecord(0, "a value holds several objects")
    return columns[name]
