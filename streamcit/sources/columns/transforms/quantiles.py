"""Bins with about equal numbers of rows, and the sketch that finds their edges."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from streamcit.errors import UsageError
from streamcit.messages import option
from streamcit.sources.batch import Batch
from streamcit.sources.columns.transforms.base import Binning
from streamcit.sources.columns.transforms.edges import Edges

_MOST_BINS = 10_000
_SKETCH_SIZE = 1 << 16
_ROWS_IN_A_CELL = 7  # of the grid of Z's numeric columns
_TAPER = 0.8  # In the tails, bins of equal rows would be wide, and leave most of the confounding.


@dataclass(frozen=True)
class Quantiles(Binning):
    """A request for `count` bins with about equal numbers of rows.

    A first pass over the data replaces it with `Edges`: see `execution/quantiles.py`.
    """

    usage = "a number of quantiles (100)"

    count: int

    @classmethod
    def parse(cls, spec: str) -> Self | None:
        if not re.fullmatch(r"[0-9]{1,9}", spec):
            return None
        if not 2 <= int(spec) <= _MOST_BINS:
            raise UsageError(
                option("bin") + f" takes 2 to {_MOST_BINS:,} quantiles, not {spec}. "
                f"For one edge, add a comma: '{spec},'."
            )
        return cls(int(spec))

    def __str__(self) -> str:
        return str(self.count)

    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        raise AssertionError("Quantiles must be replaced by their edges before a scan.")

    def edges(self, sketch: "Sketch") -> Edges:
        return sketch.edges(self.count)


@dataclass(frozen=True)
class NumericBins(Quantiles):
    """The bins of --numeric: a few for X, and for Z as many as the rows allow, up to `count`."""

    count: int = _MOST_BINS
    z_columns: int = 0  # how many numeric columns Z has, if this is one of them

    def edges(self, sketch: "Sketch") -> Edges:
        count, rows = self.count, float(sketch.rows.sum())
        if self.z_columns:
            allowed = min(rows ** (2 / 3) / 4, (rows / _ROWS_IN_A_CELL) ** (1 / self.z_columns))
            count = min(max(round(allowed), 2), count)
        # A common value gets a bin of its own, as does every value if there are few.
        is_alone = (sketch.rows >= max(rows / count, 2)) | (len(sketch.rows) <= count)
        is_alone &= np.isfinite(sketch.least) & ((sketch.shift == 0) | (sketch.least == 0))
        alone, others = sketch.least[is_alone], ~is_alone
        edges = {*alone.tolist(), *np.nextafter(alone, np.inf).tolist()}
        if others.any() or not edges:
            share = sketch.rows[others].sum() / max(rows, 1) if self.z_columns else 1.0
            rest = Sketch(sketch.least[others], sketch.rows[others], sketch.shift)
            taper = _TAPER if self.z_columns else 0.0
            edges |= _shortened(rest.edges(max(round(share * count), 2), taper).edges)
        return Edges(tuple(sorted(edge for edge in edges if math.isfinite(edge))))


def _shortened(edges: Sequence[float]) -> set[float]:
    """Round each edge by up to a twentieth of the bins beside it, so that labels are short."""
    gaps = np.diff([-math.inf, *edges, math.inf])
    widths = np.minimum(gaps[:-1], gaps[1:]).tolist()
    return {
        round(edge, 1 - math.floor(math.log10(width))) + 0.0 if width < math.inf else edge
        for edge, width in zip(edges, widths, strict=True)
    }


@dataclass(frozen=True)
class Sketch:
    """A histogram of bounded size that can be merged, from which quantiles are found.

    Two floats share a bucket if their bits are equal after a right shift by `shift`. The shift
    grows only until the buckets fit, so it depends only on the set of values. The edges are
    therefore the same however the rows were split, and exact up to 65,536 distinct values.
    """

    least: np.ndarray  # the least value in each bucket, in increasing order
    rows: np.ndarray  # the number of rows in each bucket
    shift: int = 0

    @staticmethod
    def of(numbers: np.ndarray, rows: np.ndarray, shift: int = 0) -> "Sketch":
        order = np.argsort(numbers)
        numbers, rows = numbers[order], rows[order]
        while True:
            buckets = numbers.view(np.int64) >> shift
            firsts = np.flatnonzero(np.diff(buckets, prepend=buckets[:1] ^ 1))
            numbers, rows = numbers[firsts], np.add.reduceat(rows, firsts) if len(rows) else rows
            if len(numbers) <= _SKETCH_SIZE:
                return Sketch(numbers, rows, shift)
            shift += 2

    def plus(self, other: "Sketch") -> "Sketch":
        least = np.concatenate([self.least, other.least])
        rows = np.concatenate([self.rows, other.rows])
        return Sketch.of(least, rows, max(self.shift, other.shift))

    def edges(self, count: int, taper: float = 0.0) -> Edges:
        """Return the edges of up to `count` bins, each as near to its quantile as ties allow.

        With a `taper`, the outermost bins have about that share fewer rows than the average.
        """
        usable = np.isfinite(self.least[1:])
        below, cuts = np.cumsum(self.rows)[:-1][usable], self.least[1:][usable]
        if not len(cuts):
            return Edges(tuple(self.least[np.isfinite(self.least)].tolist()) or (0.0,))
        even = np.arange(1, count)
        tapered = count * (1 - np.cos(np.pi * even / count)) / 2
        targets = self.rows.sum() * (even + taper * (tapered - even)) / count
        nearest = np.searchsorted((below[1:] + below[:-1]) / 2, targets)
        return Edges(tuple(np.unique(cuts[nearest]).tolist()))
