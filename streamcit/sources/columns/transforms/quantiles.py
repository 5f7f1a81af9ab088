"""Bins with about equal numbers of rows, and the sketch that finds their edges."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from streamcit.errors import UsageError
from streamcit.messages import option
from streamcit.sources.batch import Batch
from streamcit.sources.columns.transforms.base import Transform
from streamcit.sources.columns.transforms.edges import Edges

_MOST_BINS = 10_000
_SKETCH_SIZE = 1 << 16


@dataclass(frozen=True)
class Quantiles(Transform):
    """A request for `count` bins with about equal numbers of rows.

    A first pass over the data replaces it with `Edges`: see `execution/quantiles.py`.
    """

    usage = "a number of quantiles (10)"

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

    def edges(self, count: int) -> Edges:
        """Return the edges of up to `count` bins, each as near to its quantile as ties allow."""
        usable = np.isfinite(self.least[1:])
        below, cuts = np.cumsum(self.rows)[:-1][usable], self.least[1:][usable]
        if not len(cuts):
            return Edges(tuple(self.least[np.isfinite(self.least)].tolist()) or (0.0,))
        targets = self.rows.sum() * np.arange(1, count) / count
        nearest = np.searchsorted((below[1:] + below[:-1]) / 2, targets)
        return Edges(tuple(np.unique(cuts[nearest]).tolist()))
