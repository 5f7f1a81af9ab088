"""Count the rows that are dropped for nulls, by their level of X and of Y."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import Value
from streamcit.counts.encoding.values import Column

_MOST_LEVELS = 1_000

RowsByLevel = Counter[Value] | None  # None if there are too many levels


@dataclass
class DroppedRows:
    by_x: RowsByLevel = field(default_factory=Counter)
    by_y: RowsByLevel = field(default_factory=Counter)
    without_unit: int = 0

    @staticmethod
    def of(
        rows: np.ndarray, weights: np.ndarray | None, x: Column, y: Column, units: Sequence[Column]
    ) -> "DroppedRows":
        """`rows` has the indices of one batch's dropped rows."""
        weights = np.ones(len(rows), np.int64) if weights is None else weights[rows]
        has_unit = np.ones(len(rows), np.bool_)
        for unit in units:
            has_unit &= True if unit.valid is None else unit.valid[rows]
        by_x, by_y = (_by_level(column, rows, weights) for column in (x, y))
        return DroppedRows(by_x, by_y, int(weights[~has_unit].sum()))

    def add(self, other: "DroppedRows") -> None:
        self.by_x, self.by_y = _added(self.by_x, other.by_x), _added(self.by_y, other.by_y)
        self.without_unit += other.without_unit


def _added(first: RowsByLevel, second: RowsByLevel) -> RowsByLevel:
    if first is None or second is None:
        return None
    return both if len(both := first + second) <= _MOST_LEVELS else None


def _by_level(column: Column, rows: np.ndarray, weights: np.ndarray) -> RowsByLevel:
    if column.valid is not None:
        rows, weights = rows[column.valid[rows]], weights[column.valid[rows]]
    texts, codes = column.texts, rows if column.values is None else column.values[rows]
    if column.values is None and texts is not None:
        dictionary = Dictionary()
        codes, texts = dictionary.codes(texts.take(rows)), dictionary.texts
    distinct, places = factorised(codes.astype(np.int64, copy=False))
    totals = np.bincount(places, weights, len(distinct)).astype(np.int64)
    distinct, totals = distinct[totals > 0], totals[totals > 0]
    if len(distinct) > _MOST_LEVELS:
        return None
    found = Counter[Value]()
    levels = distinct.tolist() if texts is None else texts.take(distinct).values()
    for level, total in zip(levels, totals.tolist(), strict=True):
        found[level] += total
    return found
