"""Canonical texts are part of the stored format, so arrays must get the texts of single values."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.number_texts import of_decimal
from streamcit.counts.encoding.values import canonical

RNG = np.random.default_rng(0)
WORDS = RNG.integers(-(2**63), 2**63 - 1, size=6_000)
# Integers of every magnitude, with every number of trailing zeros.
ROUND = (WORDS >> RNG.integers(64, size=6_000)) // (10 ** (_ZEROS := RNG.integers(13, size=6_000)))
ROUND = np.concatenate([ROUND * 10**_ZEROS, ROUND % 10**5 * 60, ROUND % 10**5 * 86_400, [0, -1]])


def spelled(array):
    column = canonical(array)
    return [column.texts[index].decode() for index in column.values]


def by_python(number):
    return str(int(number)) if number.is_integer() else repr(number)


def test_floats():
    ties = (WORDS >> 11) / 2.0 ** RNG.integers(20, 60, size=len(WORDS))
    edges = [0.0, -0.0, 1e-4, 9.999e-5, 1e9 - 0.5, 1e9 + 0.5, 1e15 + 0.5, 2.0**63, 5e-324, np.inf]
    values = np.concatenate([WORDS.view(np.float64), ties, ROUND / 1e6, edges, [-(2.0**63)]])
    values = values[~np.isnan(values)]
    assert spelled(pa.array(values)) == list(map(by_python, values.tolist()))


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_narrow_floats(kind):
    ties = RNG.integers(2**11, size=9_000) / 2.0 ** RNG.integers(24, size=9_000)
    values = np.concatenate([WORDS.view(kind), ties.astype(kind), 2 ** -np.arange(140, dtype=kind)])
    values = values[~np.isnan(values)]
    meant = [float(v) if float(v).is_integer() else float(str(v)) for v in values]
    assert spelled(pa.array(values)) == list(map(by_python, meant))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_times(unit):
    def by_numpy(ticks):
        return np.datetime_as_string(ticks.view(f"M8[{unit}]"), unit="auto").tolist()

    for ticks in (ROUND, np.array([5, -(2**63)])):
        assert spelled(pa.array(ticks, pa.timestamp(unit))) == by_numpy(ticks)
    digits = 3 * ["s", "ms", "us", "ns"].index(unit)
    seconds = [f"{of_decimal(Decimal(tick).scaleb(-digits))}s" for tick in ROUND.tolist()]
    assert spelled(pa.array(ROUND, pa.duration(unit))) == seconds
    ticks = ROUND % (86_400 * 10**digits)
    kind, width = (pa.time32(unit), np.int32) if digits < 6 else (pa.time64(unit), np.int64)
    clocks = [text[11:] or "00:00" for text in by_numpy(ticks)]
    assert spelled(pa.array(ticks.astype(width), kind)) == clocks


@pytest.mark.parametrize("scale", [-9, 2, 7, 19])
def test_decimals(scale):
    numbers = [Decimal(tick).scaleb(-scale) for tick in ROUND.tolist()]
    assert spelled(pa.array(numbers, pa.decimal128(30, scale))) == list(map(of_decimal, numbers))


@pytest.mark.parametrize(
    "values",
    [
        np.tile(WORDS[:50], 200),
        np.tile(ROUND, 2),
        np.full(100, 2**64 - 1, np.uint64),
        np.tile(np.array([-100, 100], np.int8), 3_000),
        np.tile(np.array([0.5, -2], np.float32), 3_000),
        WORDS[:0],
    ],
)
def test_factorised(values):
    distinct, places = factorised(values)
    assert distinct.dtype == values.dtype and len(set(distinct.tolist())) == len(distinct)
    assert (distinct[places] == values).all() and (places >= 0).all()
