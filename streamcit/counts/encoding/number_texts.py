"""Write numbers and times as their canonical texts, a whole array at a time.

`of_float` and `of_decimal` define the text of one number. The text of an instant is numpy's
ISO 8601, in the coarsest unit that is exact. Arrow's casts are used only for values where they
give the same texts. A time is given as `ticks`, a count of its `unit`.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts.encoding.arrays import as_arrow, as_flags, as_numbers, texts_of
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import Fragments, Texts, joined_by_row
from streamcit.stats.tables.strata import starts_of

_DECIMAL_PLACES = {"s": 0, "ms": 3, "us": 6, "ns": 9}
_NOT_A_TIME = -(2**63)
_MINUTES = Texts(
    np.arange(0, 5 * 1440 + 1, 5),
    np.frombuffer(b"".join(b"%02d:%02d" % divmod(k, 60) for k in range(1440)), np.uint8),
)
_SECONDS = Texts.of([b"", *(b":%02d" % k for k in range(60))])
_THOUSANDTHS = Texts.of([b"", *(b"%03d" % k for k in range(1000))])


def of_float(number: float) -> str:
    return str(int(number)) if number.is_integer() else repr(number)


def of_decimal(number: Decimal) -> str:
    if number == int(number):
        return str(int(number))
    nearest = repr(float(number))
    return nearest if Decimal(nearest) == number else f"{number:f}".rstrip("0")


def of_integers(values: np.ndarray) -> Texts:
    return texts_of(as_arrow(values).cast(pa.large_string()))


def shortest(narrow: np.ndarray) -> np.ndarray:
    """Widen float16 or float32 through its shortest decimal, so that 0.1 stays 0.1 in float64."""
    if narrow.dtype == np.float32:
        return as_numbers(as_arrow(narrow).cast(pa.string()).cast(pa.float64()))
    return narrow.astype(str).astype(np.float64)


def of_floats(values: np.ndarray) -> Texts:
    magnitude = np.abs(values)
    is_whole = np.isfinite(values) & (np.floor(values) == values)
    fits = is_whole & (magnitude < 2.0**63)
    is_fixed = ~is_whole & (magnitude >= 1e-4) & (magnitude < 1e9)  # written without an exponent
    # Unsigned 64-bit ids become such floats when pandas adds NaN to their column.
    is_large = is_whole & ~fits & (magnitude < 1e38)
    return _by_case(
        values,
        (fits, lambda whole: of_integers(whole.astype(np.int64))),
        (is_fixed, lambda fixed: texts_of(as_arrow(fixed).cast(pa.large_string()))),
        (~is_whole & ~is_fixed, lambda others: _unpadded(others.astype("S32"))),
        (is_large, lambda large: of_decimals(as_arrow(large).cast(pa.decimal128(38)))),
        (is_whole & ~fits & ~is_large, lambda huge: _one_by_one(of_float, huge.tolist())),
    )


def of_decimals(array: pa.Array) -> Texts:
    texts = array.cast(pa.large_string())
    # Arrow and Python switch to exponent notation at different magnitudes.
    needs_python = as_flags(pc.match_substring_regex(texts, r"E|^-?0\.0000"))
    if array.type.scale > 0:
        texts = pc.ascii_rtrim(pc.ascii_rtrim(texts, "0"), ".")
    return _by_case(
        np.arange(len(array)),
        (~needs_python, texts_of(texts).take),
        (
            needs_python,
            lambda chosen: _one_by_one(of_decimal, array.take(as_arrow(chosen)).to_pylist()),
        ),
    )


def of_durations(ticks: np.ndarray, unit: str) -> Texts:
    seconds = as_arrow(ticks).cast(pa.decimal128(19)).view(pa.decimal128(19, _DECIMAL_PLACES[unit]))
    suffix = Fragments(Texts.of([b"s"]), np.zeros(len(ticks), np.int64))
    return joined_by_row([Fragments(of_decimals(seconds)), suffix])


def of_clocks(ticks: np.ndarray, unit: str) -> Texts:
    """The texts of times of day, such as 14:05 and 14:05:06.120."""
    return joined_by_row(_clock_parts(ticks % (86_400 * 10 ** _DECIMAL_PLACES[unit]), unit))


def of_instants(ticks: np.ndarray, unit: str) -> Texts:
    if unit == "D" or (ticks == _NOT_A_TIME).any():
        return _iso_by_numpy(ticks, unit)
    days, time_of_day = np.divmod(ticks, 86_400 * 10 ** _DECIMAL_PLACES[unit])
    dates, indices = factorised(days)
    has_clock = (time_of_day > 0).astype(np.int64)
    minutes = time_of_day // (60 * 10 ** _DECIMAL_PLACES[unit])
    _, *seconds = _clock_parts(time_of_day, unit)
    return joined_by_row(
        [
            Fragments(_iso_by_numpy(dates, "D"), indices),
            Fragments(Texts.of([b"", b"T"]), has_clock),
            Fragments(Texts.joined([Texts.empty(1), _MINUTES]), has_clock * (minutes + 1)),
            *seconds,
        ]
    )


def have_seconds(ticks: np.ndarray, unit: str) -> bool:
    """Whether any of the times is not a whole minute."""
    return unit != "D" and bool((ticks % (60 * 10 ** _DECIMAL_PLACES[unit])).any())


def _clock_parts(ticks: np.ndarray, unit: str) -> list[Fragments]:
    """Split times of day into HH:MM, :SS, a point, and groups of three decimal places.

    A time's later parts are empty once only zeros are left.
    """
    scale = 10 ** _DECIMAL_PLACES[unit]
    minutes, rest = np.divmod(ticks, 60 * scale)
    parts = [Fragments(_MINUTES, minutes)]
    while rest.any():
        if len(parts) == 2:
            parts.append(Fragments(Texts.of([b"", b"."]), (rest > 0).astype(np.int64)))
        digits = _SECONDS if len(parts) == 1 else _THOUSANDTHS
        parts.append(Fragments(digits, (rest // scale + 1) * (rest > 0)))
        rest, scale = rest % scale, scale // 1000
    return parts


def _iso_by_numpy(ticks: np.ndarray, unit: str) -> Texts:
    return _unpadded(np.datetime_as_string(ticks.view(f"M8[{unit}]"), unit="auto").astype("S"))


def _unpadded(padded: np.ndarray) -> Texts:
    """Convert numpy's fixed-width strings, dropping the zero bytes that pad them."""
    data = padded.view(np.uint8).reshape(len(padded), padded.itemsize)
    return Texts(starts_of(np.count_nonzero(data, axis=1)), data[data != 0])


def _one_by_one(spell: Callable[[Any], str], numbers: list[Any]) -> Texts:
    return Texts.of([spell(number).encode() for number in numbers])


def _by_case(values: np.ndarray, *cases: tuple[np.ndarray, Callable[[np.ndarray], Texts]]) -> Texts:
    """Write each value with the function of its case, which is a (mask, function) pair.

    Every value must be in exactly one mask.
    """
    parts, indices, done = [Texts.empty(0)], np.empty(len(values), np.int64), 0
    for marked, spell in cases:
        if len(chosen := np.flatnonzero(marked)):
            parts.append(spell(values[chosen]))
            indices[chosen] = np.arange(done, done + len(chosen))
            done += len(chosen)
    return parts[1] if len(parts) == 2 else Texts.joined(parts).take(indices)
