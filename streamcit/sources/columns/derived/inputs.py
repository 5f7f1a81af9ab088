"""Give an expression's columns the same types, whatever format their values were stored in.

Text that spells numbers, times or booleans gets that type. Whole numbers are BIGINT, others DOUBLE,
and every date or time is a TIMESTAMPTZ in UTC.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.errors import DataError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import spelling
from streamcit.sources.columns.transforms.edges import measurements

_PADDED = r"^[+-]?0\d"  # A label such as a postcode keeps its zeros.
_TOO_LONG = r"^[+-]?\d{19,}$"  # An id this long may not fit a BIGINT, and a DOUBLE would round it.
_STARTS_NUMBER = r"^[+-]?([\d.,]|(?i:inf))"
_LARGEST_WHOLE = 2.0**53
_UTC = pa.timestamp("us", "UTC")


def as_text(name: str, batch: Batch) -> pa.Array:
    """The column as VARCHAR. Values that were not stored as text get their canonical spelling."""
    array = batch.columns[name]
    if values.is_text(_kind(array)) or array.null_count == len(array):
        return array
    column = values.canonical(array)
    if column.texts is None:
        return values.as_arrow(np.asarray(column.values), column.valid).cast(pa.large_string())
    codes = values.as_arrow(np.asarray(column.values).astype(np.int64), column.valid)
    return values.texts_as_arrow(column.texts).take(codes)


def typed(name: str, batch: Batch, may_be_number: bool) -> pa.Array:
    array = batch.columns[name]
    kind = _kind(array)
    if array.null_count == len(array):
        return pa.nulls(len(array))
    if values.is_text(kind):
        return _from_text(name, batch, may_be_number)
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return _in_utc(spelling.instants(array))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _numbers(name, batch) if may_be_number else as_text(name, batch)
    return array


def kind_name(array: pa.Array) -> str | None:
    """The kind of a typed column, by the names of values.py. None if it has no simple kind."""
    kind = _kind(array)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return values.NUMBER
    names = {_UTC: values.TIME, pa.bool_(): values.BOOLEAN}
    return values.TEXT if values.is_text(kind) else names.get(kind)


def is_whole(array: pa.Array) -> np.ndarray:
    """For a DOUBLE column, which rows could be BIGINT. That includes the nulls."""
    numbers = values.as_numbers(array.fill_null(0))
    return (np.floor(numbers) == numbers) & (np.abs(numbers) <= _LARGEST_WHOLE)


def first_word(array: pa.Array) -> int:
    """The first row of a text column that is not a number, or 0."""
    texts = array.cast(pa.large_string()).fill_null("0")
    return int(np.argmin(spelling.matches(texts, f"^{spelling.NUMBER}$")))


def _kind(array: pa.Array) -> pa.DataType:
    return array.type.value_type if pa.types.is_dictionary(array.type) else array.type


def _from_text(name: str, batch: Batch, may_be_number: bool) -> pa.Array:
    array = entries = batch.columns[name]
    if pa.types.is_dictionary(array.type):  # A filter may have removed some entries' rows.
        entries = array.dictionary.take(pc.unique(array.indices))
    with suppress(DataError, pa.ArrowInvalid):
        entries = entries.cast(pa.large_string()).drop_null()

        def all_match(pattern: str) -> bool:
            """Most columns of text fail on their first value."""
            return all(spelling.matches(own, pattern).all() for own in (entries[:1], entries))

        if all_match("^(?i:true|false)$"):
            return spelling.on_entries(
                array, lambda own: own.cast(pa.large_string()).cast(pa.bool_())
            )
        if all_match(f"^{spelling.INSTANT}$"):
            return _in_utc(spelling.instants(array))
        if may_be_number and all_match(_STARTS_NUMBER):
            is_label = spelling.matches(entries, f"{_PADDED}|{_TOO_LONG}").any()
            return array if is_label else _numbers(name, batch)
    return array


def _numbers(name: str, batch: Batch) -> pa.Array:
    array = spelling.numbers(batch.columns[name], batch.decimal, batch.prefers_comma)
    if pa.types.is_integer(array.type):
        return array if array.type == pa.uint64() else array.cast(pa.int64())
    array = values.as_arrow(*measurements(name, replace(batch, columns={name: array})))
    return array.cast(pa.int64()) if is_whole(array[:64]).all() and is_whole(array).all() else array


def _in_utc(array: pa.Array) -> pa.Array:
    return array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False).view(_UTC)
