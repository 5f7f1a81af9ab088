"""The canonical texts of numbers and times, a whole array at a time.

`of_float` and `of_decimal` define them for one number, and numpy's ISO 8601 with the coarsest
exact unit for an instant. Arrow's texts are used only where they are the same.
"""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts.encoding.arrays import as_arrow, as_flags, as_numbers, texts_of
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import Fragments, Texts, side_by_side
from streamcit.stats.tables.strata import starts_of

_DIGITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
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
    """The float64 of each narrow float's shortest decimal."""
    if narrow.dtype == np.float32:
        return as_numbers(as_arrow(narrow).cast(pa.string()).cast(pa.float64()))
    return narrow.astype(str).astype(np.float64)


def of_floats(values: np.ndarray) -> Texts:
    size = np.abs(values)
    is_whole = np.isfinite(values) & (np.floor(values) == values)
    fits, is_fixed = is_whole & (size < 2.0**63), ~is_whole & (size >= 1e-4) & (size < 1e9)
    is_large = is_whole & ~fits & (size < 1e38)  # as unsigned 64-bit ids are, once pandas adds NaN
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
    # Arrow and Python turn to exponents at different sizes.
    is_odd = as_flags(pc.match_substring_regex(texts, r"E|^-?0\.0000"))
    if array.type.scale > 0:
        texts = pc.ascii_rtrim(pc.ascii_rtrim(texts, "0"), ".")
    return _by_case(
        np.arange(len(array)),
        (~is_odd, texts_of(texts).take),
        (is_odd, lambda odd: _one_by_one(of_decimal, array.take(as_arrow(odd)).to_pylist())),
    )


def of_durations(ticks: np.ndarray, unit: str) -> Texts:
    seconds = as_arrow(ticks).cast(pa.decimal128(19)).view(pa.decimal128(19, _DIGITS[unit]))
    mark = Fragments(Texts.of([b"s"]), np.zeros(len(ticks), np.int64))
    return side_by_side([Fragments(of_decimals(seconds)), mark])


def of_clocks(ticks: np.ndarray, unit: str) -> Texts:
    return side_by_side(_clock(ticks % (86_400 * 10 ** _DIGITS[unit]), unit))


def of_instants(ticks: np.ndarray, unit: str) -> Texts:
    if unit == "D" or (ticks == _NOT_A_TIME).any():
        return _by_numpy(ticks, unit)
    days, within = np.divmod(ticks, 86_400 * 10 ** _DIGITS[unit])
    dates, places = factorised(days)
    has_clock = (within > 0).astype(np.int64)
    minutes = within // (60 * 10 ** _DIGITS[unit])
    return side_by_side(
        [
            Fragments(_by_numpy(dates, "D"), places),
            Fragments(Texts.of([b"", b"T"]), has_clock),
            Fragments(Texts.joined([Texts.empty(1), _MINUTES]), has_clock * (minutes + 1)),
            *_clock(within, unit)[1:],
        ]
    )


def have_seconds(ticks: np.ndarray, unit: str) -> bool:
    return unit != "D" and bool((ticks % (60 * 10 ** _DIGITS[unit])).any())


def _clock(ticks: np.ndarray, unit: str) -> list[Fragments]:
    """Hours and minutes; then seconds and their thousandths, until only zeros are left."""
    scale = 10 ** _DIGITS[unit]
    minutes, rest = np.divmod(ticks, 60 * scale)
    parts = [Fragments(_MINUTES, minutes)]
    while rest.any():
        if len(parts) == 2:
            parts.append(Fragments(Texts.of([b"", b"."]), (rest > 0).astype(np.int64)))
        digits = _SECONDS if len(parts) == 1 else _THOUSANDTHS
        parts.append(Fragments(digits, (rest // scale + 1) * (rest > 0)))
        rest, scale = rest % scale, scale // 1000
    return parts


def _by_numpy(ticks: np.ndarray, unit: str) -> Texts:
    return _unpadded(np.datetime_as_string(ticks.view(f"M8[{unit}]"), unit="auto").astype("S"))


def _unpadded(padded: np.ndarray) -> Texts:
    data = padded.view(np.uint8).reshape(len(padded), padded.itemsize)
    return Texts(starts_of(np.count_nonzero(data, axis=1)), data[data != 0])


def _one_by_one(spell: Callable[[Any], str], numbers: list[Any]) -> Texts:
    return Texts.of([spell(number).encode() for number in numbers])


def _by_case(values: np.ndarray, *cases: tuple[np.ndarray, Callable[[np.ndarray], Texts]]) -> Texts:
    """Each value is marked in one case, whose function spells it."""
    parts, places, done = [Texts.empty(0)], np.empty(len(values), np.int64), 0
    for marked, spell in cases:
        if len(chosen := np.flatnonzero(marked)):
            parts.append(spell(values[chosen]))
            places[chosen] = np.arange(done, done + len(chosen))
            done += len(chosen)
    return parts[1] if len(parts) == 2 else Texts.joined(parts).take(places)
