"""Canonical values, which decide when two values are the same, even in different files.

Every value has one canonical text, and a text that spells an int64 as `str` would is that integer.
So a value is the same whatever its width, time unit, dictionary or file format. The texts are part
of the stored format, and docs/formats.md lists them.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.common.logs import logger, suppress
from streamcit.counts.encoding import number_texts
from streamcit.counts.encoding.arrays import as_arrow as as_arrow
from streamcit.counts.encoding.arrays import as_flags as as_flags
from streamcit.counts.encoding.arrays import (
    as_numbers,
    stored_numbers,
    texts_as_arrow,
    texts_of,
    validity,
)
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import Texts, Value
from streamcit.errors import DataError

_log = logger(__name__)

# The kinds of column, as messages name them.
NUMBER, TEXT, BOOLEAN, TIME = "numbers", "text", "booleans", "dates or times"
CLOCK, DURATION = "times of day", "durations"
UNTYPED = "untyped"  # from CSV and folder names, which declare no types

_BOOLEANS = Texts.of([b"false", b"true"])

Plain = int | float | str | bool | None


@dataclass(frozen=True)
class Column:
    """A column of canonical values, in one of three forms:

    - Only `values`: an int64 for each row.
    - Only `texts`: a text for each row.
    - Both: `values` has each row's index into `texts`, in integers of any width.
    """

    values: np.ndarray | None
    texts: Texts | None
    valid: np.ndarray | None  # None when no value is null
    kind: str | None  # None when every value is null
    is_continuous: bool = False  # whether it holds fractions or precise times, which seldom repeat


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
        return Column(as_flags(array).view(np.uint8), _BOOLEANS, valid, BOOLEAN)
    if pa.types.is_integer(kind):
        values = as_numbers(array)
        if kind == pa.uint64() and (values < 0).any():
            distinct, indices = factorised(values.view(np.uint64))
            return Column(indices, number_texts.of_integers(distinct), valid, NUMBER)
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
    return not kind.num_fields and ("string" in str(kind) or "binary" in str(kind))


def string_array(texts: Iterable[str]) -> pa.Array:
    return texts_as_arrow(_utf8_texts(texts))


def spelled_objects(items: Iterable[object]) -> pa.Array:
    """Convert Python values of mixed types to an Arrow array of their canonical texts."""

    def spell(item: object) -> str | None:
        if item is None or isinstance(item, str):
            return item
        if isinstance(item, float | np.floating):
            return None if math.isnan(item) else number_texts.of_float(float(item))
        return str(item).lower() if isinstance(item, bool | np.bool_) else str(item)

    texts = [spell(item) for item in items]
    valid = np.array([text is not None for text in texts], np.bool_)
    return texts_as_arrow(_utf8_texts(text or "" for text in texts), valid)


def plain(value: Value, kind: str | None) -> Plain:
    """Convert a canonical value to the Python value that the user would write."""
    if value is None:
        return None
    if isinstance(value, int):
        return str(value) if kind == TEXT else value
    try:
        text = value.decode()
    except UnicodeDecodeError as error:
        _log.debug("A value is shown in hexadecimal, because it is not UTF-8: %s", error.reason)
        return f"0x{value.hex()}"
    if kind in (BOOLEAN, UNTYPED) and text in ("true", "false"):
        return text == "true"
    for number in (int, float) if kind in (NUMBER, UNTYPED) else ():
        with suppress(ValueError, OverflowError):
            if repr(number(text)) == text and math.isfinite(number(text)):
                return number(text)
    return text


def _nested_name(kind: pa.DataType) -> str:
    if pa.types.is_struct(kind):
        if not kind.num_fields:
            return "structs"
        return f"structs (name a field, such as .{kind.field(0).name})"
    if pa.types.is_map(kind):
        return "maps"
    return "unions" if pa.types.is_union(kind) else "lists"


def _utf8_texts(texts: Iterable[str]) -> Texts:
    return Texts.of([text.encode(errors="surrogatepass") for text in texts])


def _from_dictionary(array: pa.DictionaryArray) -> Column:
    if len(array.dictionary) > 2 * len(array):
        return canonical(array.dictionary_decode())
    entries = canonical(array.dictionary)
    indices, valid = stored_numbers(array.indices), validity(array)
    indices = indices if indices.dtype == np.int32 else indices.astype(np.int64, copy=False)
    if entries.valid is not None:
        valid = entries.valid[indices] if valid is None else entries.valid[indices] & valid
    values = indices if entries.values is None else entries.values.take(indices)
    return replace(entries, values=values, valid=valid)


def _from_floats(array: pa.Array, valid: np.ndarray | None) -> Column:
    values = as_numbers(array)
    if (missing := np.isnan(values)).any():
        valid = ~missing if valid is None else valid & ~missing
        values = np.where(missing, 0, values)
    kind = NUMBER if valid is None or valid.any() else None
    if _are_integers(values[:100]) and _are_integers(values):
        return Column(values.astype(np.int64), None, valid, kind)
    distinct, indices = factorised(values)
    wide = distinct.astype(np.float64)
    if values.dtype != np.float64:  # A narrow float stands for its shortest decimal.
        wide = np.where(np.floor(wide) == wide, wide, number_texts.shortest(distinct))
    return Column(indices, number_texts.of_floats(wide), valid, kind, is_continuous=True)


def _are_integers(values: np.ndarray) -> bool:
    return bool((np.floor(values) == values).all()) and float(np.abs(values).max()) < 2.0**63


def _from_decimals(array: pa.Array, valid: np.ndarray | None) -> Column:
    if array.type.bit_width < 128:
        array = array.cast(pa.decimal128(array.type.precision, array.type.scale))
    with suppress(pa.ArrowInvalid):
        return Column(as_numbers(array.cast(pa.int64())), None, valid, NUMBER)
    encoded = array.dictionary_encode()
    texts = number_texts.of_decimals(encoded.dictionary)
    return Column(as_numbers(encoded.indices), texts, valid, NUMBER, is_continuous=True)


def time_unit(kind: pa.DataType) -> str:
    """The unit in which a temporal type counts, as numpy names it."""
    if kind == pa.date32():
        return "D"
    return "ms" if kind == pa.date64() else kind.unit


def _from_times(array: pa.Array, valid: np.ndarray | None) -> Column:
    distinct, indices = factorised(as_numbers(array))
    unit = time_unit(array.type)
    if pa.types.is_duration(array.type):
        texts = number_texts.of_durations(distinct, unit)
        return Column(indices, texts, valid, DURATION, is_continuous=True)
    if pa.types.is_time(array.type):
        texts = number_texts.of_clocks(distinct, unit)
        return Column(indices, texts, valid, CLOCK, is_continuous=True)
    has_seconds = number_texts.have_seconds(distinct[:100], unit)
    texts = number_texts.of_instants(distinct, unit)
    return Column(indices, texts, valid, TIME, is_continuous=has_seconds)
