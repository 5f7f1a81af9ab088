"""Bins of numbers, with given edges."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.errors import UsageError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import spelling
from streamcit.sources.columns.transforms.base import Binning


@dataclass(frozen=True)
class Edges(Binning):
    """Bins that include their lower edge, with an unbounded bin at each end."""

    usage = "edges (0,15,60)"

    edges: tuple[float, ...]

    @classmethod
    def parse(cls, spec: str) -> Self | None:
        parts = [part.strip() for part in spec.removesuffix(",").split(",")]
        if not all(re.fullmatch(spelling.NUMBER, part, re.ASCII) for part in parts):
            return None
        edges = tuple(float(part) + 0.0 for part in parts)  # Adding 0.0 turns -0.0 into 0.0.
        if any(a >= b for a, b in pairwise(edges)) or not all(map(math.isfinite, edges)):
            raise UsageError(f"The edges {spec!r} must be finite and rise from left to right.")
        return cls(edges)

    def __str__(self) -> str:
        return ",".join(map(_spell, self.edges)) + ("," if len(self.edges) == 1 else "")

    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        numbers, valid = measurements(columns[0], batch)
        codes = values.as_arrow(np.searchsorted(self.edges, numbers, side="right"), valid)
        return pa.DictionaryArray.from_arrays(codes, self._label_array, safe=False)

    @cached_property
    def labels(self) -> list[str]:
        """A bin that can hold only one value is labelled with that value."""
        return [
            _spell(low) if math.nextafter(low, high) == high else f"[{_spell(low)}, {_spell(high)})"
            for low, high in pairwise([-math.inf, *self.edges, math.inf])
        ]

    @cached_property
    def _label_array(self) -> pa.Array:
        return values.string_array(self.labels)

    @cached_property
    def _wider_bins(self) -> dict[bytes, int]:
        """Neighbours are paired. A bin of one value leaves no confounding, so it is passed over."""
        ranges = [label.encode() for label in self.labels if label.startswith("[")]
        return {label: min(k // 2, len(ranges) // 2 - 1) for k, label in enumerate(ranges)}

    def wider_bin(self, label: bytes) -> int | None:
        return self._wider_bins.get(label)


def measurements(column: str, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Return a column as float64, and a mask of the values that are neither null nor NaN."""
    array = spelling.numbers(batch.columns[column], batch.decimal, batch.prefers_comma)
    numbers = values.as_numbers(array)
    if array.type == pa.uint64():
        numbers = numbers.view(np.uint64)
    elif numbers.dtype.kind == "f" and numbers.dtype.itemsize < 8:
        # Widen through the shortest decimal, so that float32 0.1 equals the edge 0.1.
        distinct, codes = values.factorised(numbers.astype(np.float64))
        numbers = distinct.astype(numbers.dtype).astype(str).astype(np.float64)[codes]
    numbers = numbers.astype(np.float64, copy=False) + 0.0
    valid = values.validity(array)
    return numbers, ~np.isnan(numbers) if valid is None else valid & ~np.isnan(numbers)


def _spell(edge: float) -> str:
    return repr(edge).removesuffix(".0")
