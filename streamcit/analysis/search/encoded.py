"""A small source as integer codes in memory, so that a search reads each column once."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.counts.encoding.keys import Value
from streamcit.counts.encoding.levels import LevelRegister
from streamcit.counts.encoding.values import Column
from streamcit.execution.inputs import engine_for, opened
from streamcit.execution.plan import ScanPlan
from streamcit.execution.quantiles import with_edges
from streamcit.sources.columns import rows
from streamcit.sources.notes import Notes
from streamcit.sources.read_ahead import read_ahead
from streamcit.sources.reading import Piece
from streamcit.stats.tables.strata import Strata

# Beyond these, a scan that streams is as fast, and stays within --memory-limit.
_MOST_ROWS = 2_000_000
_MOST_LEVELS = 10_000
_MOST_BYTES = 128 << 20


class TooLarge(Exception):
    """The question must be answered by a scan."""


class Codes(NamedTuple):
    """A column's levels, numbered in the order of their values."""

    codes: np.ndarray
    levels: int
    is_null: np.ndarray | None  # None when no row is


class Tables(NamedTuple):
    strata: Strata
    x_rows: np.ndarray
    y_rows: np.ndarray


class EncodedSource:
    def __init__(self, source: Any) -> None:
        self._source = source
        self._pieces: Sequence[Piece] | None = None  # Listed once, so that all columns line up.
        self._columns: dict[str, Codes] = {}
        self._weights: np.ndarray | None = None
        self._is_large = False

    def lacks(self, question: Question) -> bool:
        return not self._columns.keys() >= {question.x, question.y, *question.z}

    def encode(self, question: Question, settings: Settings) -> None:
        """Read those of the question's columns that are new."""
        if self._is_large:
            raise TooLarge
        plan = ScanPlan.of([question], settings)
        with contextlib.ExitStack() as stack:
            if self._pieces is None:
                self._pieces = stack.enter_context(
                    opened(self._source, plan.reading, Notes(), bool(plan.quantiles))
                )
            try:
                if sum(piece.weight for piece in self._pieces) > 8 * _MOST_BYTES:
                    raise TooLarge
                engine = stack.enter_context(engine_for(settings.resources, self._pieces, Notes()))
                self._read(with_edges(plan, self._pieces, engine), self._pieces)
            except TooLarge:
                self._is_large, self._columns, self._pieces = True, {}, None
                raise

    def _read(self, plan: ScanPlan, pieces: Sequence[Piece]) -> None:
        new = [name for name in plan.questions[0].columns if name not in self._columns]
        registers = {name: LevelRegister(name) for name in new}
        parts: dict[str, list[np.ndarray]] = {name: [np.empty(0, np.int64)] for name in new}
        reading, notes = replace(plan.reading, batch_rows=1 << 16), Notes()
        weights, size = [np.empty(0, np.int64)], 0
        held = sum(column.codes.nbytes for column in self._columns.values())
        for batch in rows.filtered_batches(read_ahead(pieces, reading), reading, notes):
            for name in new:
                places, values = _distinct(plan.variables[name].labels(batch, notes))
                parts[name].append(registers[name].codes_of(values)[places])
                if len(registers[name].levels) > _MOST_LEVELS:
                    raise TooLarge
            if plan.count is not None:
                weights.append(rows.weights(plan.count, batch))
            size += batch.size
            if size > _MOST_ROWS or held + 2 * size * len(new) > _MOST_BYTES:
                raise TooLarge
        self._weights = None if plan.count is None else np.concatenate(weights)
        for name in new:
            levels = registers[name].levels
            ordered = levels.ordered()
            codes = levels.codes_in(ordered).astype(np.uint16)[np.concatenate(parts[name])]
            has_nulls = len(ordered) > 0 and ordered.values[0] is None
            self._columns[name] = Codes(codes, len(ordered), codes == 0 if has_nulls else None)

    def has_nulls(self, question: Question) -> bool:
        return any(self._columns[name].is_null is not None for name in question.columns)

    def tables(self, question: Question, drops_nulls: bool) -> Tables:
        *_, x, y = columns = [self._columns[name] for name in (*question.z, question.x, question.y)]
        cells, span = _cell_numbers(columns)
        weights = self._weights
        if drops_nulls and (nulls := [c.is_null for c in columns if c.is_null is not None]):
            kept = ~np.logical_or.reduce(nulls)
            cells, weights = cells[kept], None if weights is None else weights[kept]
        if span <= 4 * len(cells):
            counts = np.bincount(cells, weights)
            present = np.flatnonzero(counts)
        else:
            numbers, places = np.unique(cells, return_inverse=True)
            counts = np.bincount(places, weights)
            present = np.flatnonzero(counts)
            return _tables(numbers[present].astype(np.int64), counts[present], x.levels, y.levels)
        return _tables(present, counts[present], x.levels, y.levels)


def _distinct(column: Column) -> tuple[np.ndarray, list[Value]]:
    """Each row's index into the distinct values, and those values."""
    numbers = column.values if column.values is not None else np.arange(len(column.texts or ()))
    valid = slice(None) if column.valid is None else column.valid
    used, inverse = np.unique(numbers[valid], return_inverse=True)
    values = (
        used.tolist() if column.texts is None else column.texts.take(used.astype(np.int64)).values()
    )
    places = np.full(len(numbers), len(values))
    places[valid] = inverse
    return places, [*values, None] if len(inverse) < len(places) else values


def _cell_numbers(columns: Sequence[Codes]) -> tuple[np.ndarray, int]:
    """Each row's codes as the digits of one number, and how many such numbers there could be."""
    span = math.prod(column.levels for column in columns)
    cells: Any = columns[0].codes.astype(np.uint16 if span < 2**16 else np.int64)
    span = columns[0].levels
    for place, column in enumerate(columns[1:], 1):
        # X and Y stay the last two digits, so strata are renumbered before those could overflow.
        if place < len(columns) - 1 and span * _MOST_LEVELS**2 >= 2**63:
            used, cells = np.unique(cells, return_inverse=True)
            span = len(used)
        cells *= column.levels
        cells += column.codes
        span *= column.levels
    return cells, span


def _tables(cells: np.ndarray, counts: np.ndarray, x_levels: int, y_levels: int) -> Tables:
    rest, y = np.divmod(cells, max(y_levels, 1))
    stratum, x = np.divmod(rest, max(x_levels, 1))
    (x, x_rows), (y, y_rows) = _without_absent(x, counts), _without_absent(y, counts)
    is_start = np.ones(len(cells) + 1, bool)
    is_start[1:-1] = stratum[1:] != stratum[:-1]
    strata = Strata(np.flatnonzero(is_start), x, y, counts.astype(np.int64, copy=False))
    return Tables(strata, x_rows, y_rows)


def _without_absent(codes: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber the levels without those that have no rows. Also give each level's rows."""
    level_rows = np.bincount(codes, counts).astype(np.int64)
    if level_rows.all():
        return codes, level_rows
    return (np.cumsum(level_rows > 0) - 1)[codes], level_rows[level_rows > 0]
