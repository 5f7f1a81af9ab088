"""`--bin`: group a column by edges, quantiles or spans of time."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.errors import UsageError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import spelling, times

_MOST_BINS = 10_000
# Not dask's parse_timedelta: it reads a bare 10 as seconds, and allows fractions of a second.
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_FIRST_MONDAY = 4 * 86_400
_SKETCH_SIZE = 1 << 16


@dataclass(frozen=True)
class Edges:
    """Bins that include their lower edge, with an open bin at each end."""

    edges: tuple[float, ...]

    def __str__(self) -> str:
        return ",".join(map(_spell, self.edges)) + ("," if len(self.edges) == 1 else "")

    def apply(self, column: str, batch: Batch) -> pa.Array:
        numbers, valid = measurements(column, batch)
        ends = ["-inf", *map(_spell, self.edges), "inf"]
        labels = values.string_array(f"[{low}, {high})" for low, high in pairwise(ends))
        places = values.as_arrow(np.searchsorted(self.edges, numbers, side="right"), valid)
        return pa.DictionaryArray.from_arrays(places, labels, safe=False)


@dataclass(frozen=True)
class TimeBins:
    """Bins of equal length in UTC. Weeks start on Monday."""

    seconds: int

    def __str__(self) -> str:
        unit = next(unit for unit in "wdhms" if self.seconds % _SECONDS[unit] == 0)
        return f"{self.seconds // _SECONDS[unit]}{unit}"

    def apply(self, column: str, batch: Batch) -> pa.Array:
        instants = spelling.instants(batch.columns[column])
        unit, ticks = values.time_unit(instants.type), values.as_numbers(instants)
        seconds = ticks * 86_400 if unit == "D" else ticks // times.EPOCH_UNITS[unit]
        origin = _FIRST_MONDAY if self.seconds % _SECONDS["w"] == 0 else 0
        starts = seconds - (seconds - origin) % self.seconds
        return values.as_arrow(starts, values.validity(instants)).view(pa.timestamp("s"))


@dataclass(frozen=True)
class Quantiles:
    """Bins of about equal rows. A pass over the data turns them into edges."""

    count: int

    def __str__(self) -> str:
        return str(self.count)


Bin = Edges | TimeBins | Quantiles


def parse_bin(spec: str | int | Sequence[float]) -> Bin:
    if isinstance(spec, list | tuple | np.ndarray):
        spec = ",".join(map(str, spec)) + ","
    text = str(spec).strip()
    if re.fullmatch(r"[0-9]{1,9}", text):
        if not 2 <= int(text) <= _MOST_BINS:
            raise UsageError(
                f"--bin takes 2 to {_MOST_BINS:,} quantiles, not {text}. "
                f"For one edge, add a comma: '{text},'."
            )
        return Quantiles(int(text))
    if found := re.fullmatch(r"([1-9][0-9]{0,8}) ?(s|min|m|[hH]|[dD]|[wW])", text):
        return TimeBins(int(found[1]) * _SECONDS[found[2].lower()])
    parts = [part.strip() for part in text.removesuffix(",").split(",")]
    if not all(re.fullmatch(spelling.NUMBER, part, re.ASCII) for part in parts):
        raise UsageError(
            f"Cannot read the bins {text!r}. Give a number of quantiles (10), "
            "edges (0,15,60), or a span of time (15m, 1h, 1d, 1w)."
        )
    edges = tuple(float(part) + 0.0 for part in parts)
    if any(a >= b for a, b in pairwise(edges)) or not all(map(math.isfinite, edges)):
        raise UsageError(f"The edges {text!r} must be finite and rise from left to right.")
    return Edges(edges)


def measurements(column: str, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats, and which are not null."""
    array = spelling.numbers(batch.columns[column], batch.decimal, batch.prefers_comma)
    numbers = values.as_numbers(array)
    if array.type == pa.uint64():
        numbers = numbers.view(np.uint64)
    elif numbers.dtype.itemsize < 8:  # A narrow float stands for its shortest decimal.
        distinct, places = values.factorised(numbers.astype(np.float64))
        numbers = distinct.astype(numbers.dtype).astype(str).astype(np.float64)[places]
    numbers = numbers.astype(np.float64) + 0.0
    valid = values.validity(array)
    return numbers, ~np.isnan(numbers) if valid is None else valid & ~np.isnan(numbers)


@dataclass(frozen=True)
class Sketch:
    """The rows in each small range of values, named by its least value.

    Ranges are as fine as a fixed size allows, and depend on the set of values alone. So the edges
    are the same however the rows were split, and exact up to 65,536 distinct values.
    """

    least: np.ndarray
    rows: np.ndarray
    shift: int = 0

    @staticmethod
    def of(numbers: np.ndarray, rows: np.ndarray, shift: int = 0) -> "Sketch":
        order = np.argsort(numbers)
        numbers, rows = numbers[order], rows[order]
        while True:
            ranges = numbers.view(np.int64) >> shift
            firsts = np.flatnonzero(np.diff(ranges, prepend=ranges[:1] ^ 1))
            numbers, rows = numbers[firsts], np.add.reduceat(rows, firsts) if len(rows) else rows
            if len(numbers) <= _SKETCH_SIZE:
                return Sketch(numbers, rows, shift)
            shift += 2

    def plus(self, other: "Sketch") -> "Sketch":
        least, rows = (
            np.concatenate([self.least, other.least]),
            np.concatenate([self.rows, other.rows]),
        )
        return Sketch.of(least, rows, max(self.shift, other.shift))

    def edges(self, count: int) -> Edges:
        """Cut between values, as near to each quantile as ties allow."""
        usable = np.isfinite(self.least[1:])
        below, cuts = np.cumsum(self.rows)[:-1][usable], self.least[1:][usable]
        if not len(cuts):
            return Edges(tuple(self.least[np.isfinite(self.least)].tolist()) or (0.0,))
        targets = self.rows.sum() * np.arange(1, count) / count
        nearest = np.searchsorted((below[1:] + below[:-1]) / 2, targets)
        return Edges(tuple(np.unique(cuts[nearest]).tolist()))


def _spell(edge: float) -> str:
    return repr(edge).removesuffix(".0")
