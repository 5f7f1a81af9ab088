"""Canonical values: what makes two values, from any two files, the same.

Every value has one canonical text, and a text that is a plain int64 is that integer. So a value
is the same whatever its width, unit, dictionary or file format. The texts are part of the stored
format: docs/formats.md lists them.
"""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts.keys import Texts, Value
from streamcit.errors import DataError

NUMBER, TEXT, BOOLEAN, TIME = "numbers", "text", "booleans", "dates or times"
CLOCK, DURATION = "times of day", "durations"
UNTYPED = "untyped"  # from CSV and folder names, where only the spelling tells

Plain = int | float | str | bool | None


@dataclass(frozen=True)
class Column:
    """Integers; or indices into `texts`; or, without `values`, the texts themselves."""

    values: np.ndarray | None
    texts: Texts | None
    valid: np.ndarray | None  # None when no value is null
    kind: str | None  # None when every value is null
    is_measured: bool = False  # fractions or instants, which seldom repeat


def canonical(array: pa.Array) -> Column:
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return canonical(array.storage)
    if pa.types.is_run_end_encoded(kind):
        return canonical(pc.run_end_decode(array))
    if pa.types.is_nested(kind):
        raise DataError(f"holds {_nested_name(kind)}, and a test needs one value in each row")
    if array.null_count == len(array):
        return Column(np.zeros(len(array), np.int64), None, np.zeros(len(array), np.bool_), None)
    if pa.types.is_dictionary(kind):
        return _from_dictionary(array)
    valid = validity(array)
    if pa.types.is_boolean(kind):
        return Column(
            as_numbers(array.cast(pa.int8())), _spelled(["false", "true"]), valid, BOOLEAN
        )
    if pa.types.is_integer(kind):
        values = as_numbers(array)
        if kind == pa.uint64() and (values < 0).any():
            return _by_spelling(values.view(np.uint64), valid, NUMBER)
        return Column(values, None, valid, NUMBER)
    if pa.types.is_floating(kind):
        return _from_floats(array, valid)
    if pa.types.is_decimal(kind):
        return _from_decimals(array, valid)
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return _from_times(array, valid)
    if is_text(kind):
        return Column(None, texts_of(array), valid, TEXT)
    raise DataError(f"has the type {kind}, which cannot be tested")


def is_text(kind: pa.DataType) -> bool:
    return "string" in str(kind) or "binary" in str(kind) if not kind.num_fields else False


def validity(array: pa.Array) -> np.ndarray | None:
    if not array.null_count:
        return None
    if pa.types.is_null(array.type):
        return np.zeros(len(array), np.bool_)
    bits = np.frombuffer(array.buffers()[0], np.uint8)[array.offset // 8 :]
    skipped = array.offset % 8
    return np.unpackbits(bits, count=skipped + len(array), bitorder="little")[skipped:].view(
        np.bool_
    )


def as_numbers(array: pa.Array) -> np.ndarray:
    """The stored numbers as int64 or floats, with 0 for null. `to_numpy` would import pandas."""
    kind = array.type
    letter = (
        "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    )
    width = kind.bit_width // 8
    buffer = array.buffers()[1] or b""
    values = np.frombuffer(buffer, f"{letter}{width}", len(array), array.offset * width)
    if (valid := validity(array)) is not None:
        values = np.where(valid, values, 0)
    return values if letter == "f" else values.astype(np.int64, copy=False)


def as_flags(array: pa.Array) -> np.ndarray:
    """Booleans, with False for null."""
    return as_numbers(array.cast(pa.int8())) > 0


def as_arrow(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """The reverse of `as_numbers`; `pa.array` would import pandas."""
    bits = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    stored = np.packbits(values, bitorder="little") if values.dtype == np.bool_ else values
    buffers = [bits, pa.py_buffer(np.ascontiguousarray(stored))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def texts_of(array: pa.Array) -> Texts:
    if array.type not in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary()):
        array = array.cast(pa.large_binary())
    _, offsets, data = array.buffers()
    width = 4 if array.type in (pa.string(), pa.binary()) else 8
    starts = np.frombuffer(offsets, f"i{width}", len(array) + 1, array.offset * width)
    return Texts(starts.astype(np.int64), np.frombuffer(data or b"", np.uint8))


def texts_as_arrow(texts: Texts, valid: np.ndarray | None = None) -> pa.Array:
    bits = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    buffers = [bits, pa.py_buffer(texts.starts), pa.py_buffer(texts.data)]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers)


def string_array(texts: Iterable[str]) -> pa.Array:
    return texts_as_arrow(_spelled(texts))


def spelled_objects(items: Iterable[object]) -> pa.Array:
    """Python values of mixed types as their canonical texts."""

    def spell(item: object) -> str | None:
        if item is None or isinstance(item, str):
            return item
        if isinstance(item, float | np.floating):
            return None if math.isnan(item) else _number_text(float(item))
        return str(item).lower() if isinstance(item, bool | np.bool_) else str(item)

    texts = [spell(item) for item in items]
    valid = np.array([text is not None for text in texts], np.bool_)
    return texts_as_arrow(_spelled(text or "" for text in texts), valid)


def factorised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A short list that includes every value, and each value's place in it."""
    if values.dtype == np.int64 and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= min(len(values) // 16, 2**16):
            return np.arange(high - low + 1) + low, values - low if low else values
    encoded = as_arrow(values).dictionary_encode()
    return as_numbers(encoded.dictionary).astype(values.dtype), as_numbers(encoded.indices)


def plain(value: Value, kind: str | None) -> Plain:
    """A canonical value as the user would write it."""
    if value is None:
        return None
    if isinstance(value, int):
        return str(value) if kind == TEXT else value
    try:
        text = value.decode()
    except UnicodeDecodeError:
        return f"0x{value.hex()}"
    if kind in (BOOLEAN, UNTYPED) and text in ("true", "false"):
        return text == "true"
    for number in (int, float) if kind in (NUMBER, UNTYPED) else ():
        with contextlib.suppress(ValueError, OverflowError):
            if repr(number(text)) == text and math.isfinite(number(text)):
                return number(text)
    return text


def _nested_name(kind: pa.DataType) -> str:
    if pa.types.is_struct(kind):
        return (
            f"structs (name a field, such as .{kind.field(0).name})"
            if kind.num_fields
            else "structs"
        )
    return "maps" if pa.types.is_map(kind) else "unions" if pa.types.is_union(kind) else "lists"


def _spelled(texts: Iterable[str]) -> Texts:
    return Texts.of([text.encode(errors="surrogatepass") for text in texts])


def _from_dictionary(array: pa.DictionaryArray) -> Column:
    if len(array.dictionary) > 2 * len(array):
        return canonical(array.dictionary_decode())
    entries, indices, valid = (
        canonical(array.dictionary),
        as_numbers(array.indices),
        validity(array),
    )
    if entries.valid is not None:
        valid = entries.valid[indices] if valid is None else entries.valid[indices] & valid
    values = indices if entries.values is None else entries.values[indices]
    return replace(entries, values=values, valid=valid)


def _by_spelling(values: np.ndarray, valid: np.ndarray | None, kind: str) -> Column:
    distinct, indices = factorised(values)
    return Column(indices, _spelled(map(str, distinct.tolist())), valid, kind)


def _number_text(number: float) -> str:
    return str(int(number)) if number.is_integer() else repr(number)


def _from_floats(array: pa.Array, valid: np.ndarray | None) -> Column:
    values = as_numbers(array)
    if (missing := np.isnan(values)).any():
        valid = ~missing if valid is None else valid & ~missing
        values = np.where(missing, 0, values)
    kind = NUMBER if valid is None or valid.any() else None
    wide = values.astype(np.float64, copy=False)
    if (np.floor(wide) == wide).all() and np.abs(wide).max() < 2.0**63:
        return Column(wide.astype(np.int64), None, valid, kind)
    distinct, indices = factorised(wide)
    if values.dtype != np.float64:  # A narrow float stands for its shortest decimal.
        shortest = distinct.astype(values.dtype).astype(str).astype(np.float64)
        distinct = np.where(np.floor(distinct) == distinct, distinct, shortest)
    return Column(indices, _spelled(map(_number_text, distinct.tolist())), valid, kind, True)


def _decimal_text(number: Decimal) -> str:
    if number == int(number):
        return str(int(number))
    nearest = repr(float(number))
    return nearest if Decimal(nearest) == number else f"{number:f}".rstrip("0")


def _from_decimals(array: pa.Array, valid: np.ndarray | None) -> Column:
    if array.type.bit_width < 128:
        array = array.cast(pa.decimal128(array.type.precision, array.type.scale))
    with contextlib.suppress(pa.ArrowInvalid):
        return Column(as_numbers(array.cast(pa.int64())), None, valid, NUMBER)
    encoded = array.dictionary_encode()
    texts = _spelled(map(_decimal_text, encoded.dictionary.to_pylist()))
    return Column(as_numbers(encoded.indices), texts, valid, NUMBER, True)


def time_unit(kind: pa.DataType) -> str:
    return "D" if kind == pa.date32() else "ms" if kind == pa.date64() else kind.unit


def _from_times(array: pa.Array, valid: np.ndarray | None) -> Column:
    distinct, indices = factorised(as_numbers(array))
    unit = time_unit(array.type)
    if pa.types.is_duration(array.type):
        scale = {"s": 0, "ms": -3, "us": -6, "ns": -9}[unit]
        texts = (f"{_decimal_text(Decimal(v).scaleb(scale))}s" for v in distinct.tolist())
        return Column(indices, _spelled(texts), valid, DURATION, True)
    instants = np.datetime_as_string(distinct.view(f"M8[{unit}]"), unit="auto").tolist()
    if pa.types.is_time(array.type):
        return Column(indices, _spelled(t[11:] or "00:00" for t in instants), valid, CLOCK, True)
    has_seconds = any(text.count(":") > 1 for text in instants[:100])
    return Column(indices, _spelled(instants), valid, TIME, has_seconds)
