"""Convert values that are stored as text, as in CSV, to labels, numbers and times.

A spelling is the text of a value, which may be one of several: `3` and `3.0` spell one number.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.errors import DataError
from streamcit.messages import Text, message
from streamcit.sources.columns import times

NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?"
_ZONE = r"(Z| ?UTC| ?[+-]\d\d(:?\d\d)?)"
INSTANT = rf"\d{{4}}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{{1,9}})?)?{_ZONE}?)?"
_SPACED_GROUP = "[ \u00a0\u202f\u2009'\u2019]"
# Numbers with both a decimal mark and a thousands separator, keyed by the decimal mark.
_BOTH_MARKS = {".": r"^[+-]?\d{1,3}(,\d{3})+\.\d+$", ",": r"^[+-]?\d{1,3}(\.\d{3})+,\d+$"}
# The texts that `labels` may change.
_RESPELLED = r"^((?i:true|false)|-?\d+[.,]00?|-?\d+,\d+|-0|\d{4}-\d\d-\d\d[T ].*)$"
# A lookup table of the bytes with which a match of _RESPELLED can start.
_STARTS_RESPELLED = np.isin(np.arange(256), list(b"-0123456789tTfF"))


def on_entries(array: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Convert an array. If it is dictionary-encoded, convert only the entries that are in use."""
    if not pa.types.is_dictionary(array.type):
        return convert(array)
    if array.null_count == len(array):
        return convert(pa.nulls(len(array), array.type.value_type))
    used = np.bincount(
        values.as_numbers(array.indices.drop_null()), minlength=len(array.dictionary)
    )
    entries = array.dictionary
    if not used.all():
        entries = entries.take(values.as_arrow(np.arange(len(used)), used > 0))
    return convert(entries).take(array.indices)


def labels(array: pa.Array, decimal: str | None) -> pa.Array:
    """Respell booleans, whole floats, decimal commas and ISO times as their canonical texts."""
    if not pa.types.is_dictionary(array.type) or not _needs_respelling(array.dictionary):
        return array
    texts = _replace(_replace(array.dictionary, "^(?i:true)$", "true"), "^(?i:false)$", "false")
    # 1,000 and 1.000 may mean a thousand, and 1.10 may be a version, so those keep their zeros.
    texts = _replace(_replace(texts, r"^(-?(?:0|[1-9]\d*))[.,]00?$", r"\1"), "^-0$", "0")
    fraction = r"\d+" if decimal == "," else r"\d{1,2}|\d{4,}"
    if decimal != ".":
        texts = _replace(texts, rf"^(-?\d+),({fraction})$", r"\1.\2")
    if (timed := matches(texts, f"^{INSTANT}$")).any():
        with suppress(DataError):  # An impossible date, such as 2024-02-30, stays a plain label.
            column = values.canonical(instants(texts.filter(values.as_arrow(timed))))
            assert column.texts is not None and column.values is not None
            spelled = values.texts_as_arrow(column.texts.take(column.values)).cast(texts.type)
            texts = pc.replace_with_mask(texts, values.as_arrow(timed), spelled)
    return pa.DictionaryArray.from_arrays(array.indices, texts, safe=False)


def _needs_respelling(entries: pa.Array) -> bool:
    """Whether any entry matches _RESPELLED. A quick test of the first byte rules out most."""
    starts, data = values.texts_of(entries).arrays
    if not len(data):
        return False
    likely = _STARTS_RESPELLED[data.take(starts[:-1], mode="clip")]
    return bool(matches(entries.filter(values.as_arrow(likely)), _RESPELLED).any())


def numbers(array: pa.Array, decimal: str | None = None, prefers_comma: bool = False) -> pa.Array:
    """Convert text or any numeric type to integers or floats."""

    def convert(entries: pa.Array) -> pa.Array:
        if pa.types.is_integer(entries.type) or pa.types.is_floating(entries.type):
            return entries
        if values.is_text(entries.type):
            entries = _plain_numbers(_as_strings(entries), decimal, prefers_comma)
        elif not pa.types.is_decimal(entries.type) and not pa.types.is_null(entries.type):
            raise DataError(f"holds {entries.type} values, which are not numbers")
        try:
            return entries.cast(pa.int64())
        except pa.ArrowInvalid:
            # Casting through text gives a decimal the same float as its spelling in CSV gets.
            return entries.cast(pa.large_string()).cast(pa.float64())

    return on_entries(array, convert)


def instants(array: pa.Array, time_format: str | None = None) -> pa.Array:
    """Convert text or epoch numbers to timestamps. No zone means UTC.

    Dates and timestamps are returned unchanged.
    """

    def convert(entries: pa.Array) -> pa.Array:
        kind = entries.type
        if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
            return entries
        is_number = (
            pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        )
        if not is_number and not values.is_text(kind) and entries.null_count < len(entries):
            raise DataError(f"holds {kind} values, which are not dates or times")
        if time_format not in times.EPOCH_UNITS:
            return times.from_spellings(_as_strings(entries), time_format)
        if not is_number and matches(entries := _as_strings(entries), f"^{INSTANT}$").any():
            return times.from_spellings(entries)
        return times.from_epoch(numbers(entries, "."), time_format)

    return on_entries(array, convert)


def nulled(array: pa.Array, spellings: Sequence[str]) -> pa.Array:
    """Replace these spellings with null in a column of text. Other columns are unchanged."""
    if not spellings:
        return array
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if not values.is_text(array.type):
        return array
    array = array.cast(pa.large_binary() if "binary" in str(array.type) else pa.large_string())
    is_null = values.as_flags(pc.is_in(array, values.string_array(spellings).cast(array.type)))
    return array.take(values.as_arrow(np.arange(len(array)), ~is_null))


def _as_strings(entries: pa.Array) -> pa.Array:
    try:
        texts = entries.cast(pa.large_string())
        texts.validate(full=True)
        return texts
    except pa.ArrowInvalid:
        raise DataError("holds bytes that are not text") from None


def _plain_numbers(texts: pa.Array, decimal: str | None, prefers_comma: bool) -> pa.Array:
    """Respell numbers with a decimal point and no thousands separators, so Arrow can cast them."""
    if matches(texts, _SPACED_GROUP).any():  # Spaces and apostrophes can only group thousands.
        is_grouped = pc.match_substring_regex(
            texts, rf"^[+-]?\d{{1,3}}({_SPACED_GROUP}\d{{3}})+([.,]\d*)?$"
        )
        texts = pc.if_else(is_grouped, _replace(texts, _SPACED_GROUP, ""), texts)
    for mark, pattern in _BOTH_MARKS.items():
        decimal = decimal or (mark if matches(texts, pattern).any() else None)
    if decimal is None:
        doubtful = r"\." if prefers_comma else ","
        if (unclear := matches(texts, rf"^[+-]?[1-9]\d{{0,2}}{doubtful}\d{{3}}$")).any():
            raise DataError(
                f"holds {texts[int(unclear.argmax())].as_py()!r}, where the mark may "
                "separate decimals or thousands. "
                + message("Say which with {--decimal:'.'} or {--decimal:','}")
            )
    elif matches(texts, "[" + (grouping := "." if decimal == "," else ",") + "]").any():
        mark, group = re.escape(decimal), re.escape(grouping)
        pattern = rf"^([^{group}]*|[+-]?\d{{1,3}}({group}\d{{3}})+({mark}\d*)?)$"
        _require(texts, pattern, f"is not a number with the decimal mark {decimal!r}")
        texts = _replace(texts, group, "")
    plain = _replace(texts, ",", ".")
    advice = message("If it stands for a missing value, list it in {--null-values}")
    if decimal is None:
        advice += message(". For thousands separators, name the {--decimal} mark")
    _require(plain, rf"^({NUMBER}|[+-]?(?i:inf|infinity))$", "is not a number. " + advice, texts)
    return _replace(plain, r"^\+", "")


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return values.as_flags(pc.match_substring_regex(texts, pattern))


def _replace(texts: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return pc.replace_substring_regex(texts, pattern, replacement)


def _require(texts: pa.Array, pattern: str, complaint: Text, shown: pa.Array | None = None) -> None:
    """Raise if a text does not match. The error quotes that row of `shown`, if it is given."""
    wrong = ~matches(texts, pattern)
    if (valid := values.validity(texts)) is not None:
        wrong &= valid
    if wrong.any():
        value = (texts if shown is None else shown)[int(wrong.argmax())].as_py()
        raise DataError(f"holds {value[:80]!r}, which " + complaint)
