"""Turn batches of rows into runs of counts: number their values, hold them, and write them out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding import number_texts
from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import NULL_CODE, Texts, Value
from streamcit.counts.encoding.levels import MOST_LEVELS, LevelRegister
from streamcit.counts.encoding.values import Column
from streamcit.counts.merge.partition import Run
from streamcit.counts.tally.holders import (
    MOST_DIRECT_BITS,
    Holder,
    Loose,
    Rows,
    holder_for,
    is_packable,
)
from streamcit.counts.tally.packing import BLOCK, BitLayout
from streamcit.counts.tally.runs import RunWriter

_RUN_BYTES_PER_ROW = 12
_DICTIONARY_BYTES_PER_ROW = 32
_LEAST_SAMPLE = 1 << 12
_MOST_CODED_INTEGERS = 1 << 18
MOST_SAMPLED_LABELS = 5_000


class Tally:
    """Counts rows whose columns are (*Z, X, Y). One thread owns it."""

    def __init__(
        self, registers: Sequence[LevelRegister], run_rows: int, emit: Callable[[Run], None]
    ) -> None:
        self._run_rows = run_rows
        self._writer = RunWriter(registers, _RUN_BYTES_PER_ROW * run_rows, emit)
        self.labels: dict[int, set[Value]] = {}  # of the Z columns that have few
        self._used: dict[int, np.ndarray] = {}  # whether each code of those has been in a stratum
        self._holder: Holder | None = None
        self._ranges: list[tuple[int, int]] = []
        self._dictionaries: dict[int, Dictionary] = {}
        # Columns of integers that lie far apart: whether they proved few enough to give codes.
        self._is_few: dict[int, bool] = {}

    def add(
        self,
        columns: Sequence[Column],
        kept: np.ndarray | None,
        weights: np.ndarray | None,
        units: np.ndarray | None = None,
    ) -> None:
        """Count the rows at the positions `kept`, or all. Nulls among them are a level.

        `weights` and the hashes `units` are those of the kept rows.
        """
        numbers = self._numbered(columns, kept)
        done, size = 0, len(numbers[0].values if kept is None else kept)
        while done < size:
            span = slice(done, done + BLOCK)
            chosen = span if kept is None else kept[span]
            extras = Rows([], weights, units).part(span)
            rows = extras._replace(columns=[each.at(chosen) for each in numbers])
            taken = self._absorb(rows)
            if not taken and not self._lay_out(rows):
                numbers = self._numbered(columns, kept)
            done += taken
        self._bound_dictionaries()

    def flush(self) -> None:
        """Emit what is held, and start afresh."""
        self._start_over()
        for k, marks in self._used.items():
            labels, seen = self._dictionaries[k].texts, self.labels.setdefault(k, set())
            if max(len(labels), len(seen)) <= MOST_SAMPLED_LABELS:
                seen.update(labels[code] for code in np.flatnonzero(marks[:NULL_CODE]).tolist())
        self._dictionaries, self._used = {}, {}
        self._writer.flush()

    def _start_over(self) -> None:
        self._write_held()
        self._holder, self._ranges = None, []

    def _numbered(self, columns: Sequence[Column], kept: np.ndarray | None) -> list["_Numbers"]:
        for k, column in enumerate(columns):
            if k not in self._dictionaries and (self._is_few.get(k) or _needs_codes(column, kept)):
                self._start_over()
                self._dictionaries[k] = Dictionary()
        return [_Numbers.of(column, self._dictionaries.get(k)) for k, column in enumerate(columns)]

    def _bound_dictionaries(self) -> None:
        tables = self._dictionaries
        for k, table in tables.items():
            if self._is_few.get(k) and len(table) > _MOST_CODED_INTEGERS:
                self._is_few[k] = False
                return self.flush()
        held_bytes = sum(table.nbytes for table in tables.values())
        if held_bytes > _DICTIONARY_BYTES_PER_ROW * self._run_rows:
            self.flush()

    def _absorb(self, rows: Rows) -> int:
        """Take as many leading rows as the holder allows."""
        if (holder := self._holder) is None:
            return 0
        done = holder.absorb(rows.part(slice(holder.room - holder.held)))
        holder.held += done
        if holder.held == holder.room:
            self._write_held()
        return done

    def _lay_out(self, rows: Rows) -> bool:
        """Make a holder for these rows; or give False, if more columns should get codes first."""
        self._write_held()
        self._holder = None
        ranges = [(int(column.min()), int(column.max())) for column in rows.columns]
        for k, table in self._dictionaries.items():  # Later rows of the batch have the other codes.
            ranges[k] = min(ranges[k][0], 0), len(table) - 1
        self._ranges = [
            (min(new[0], old[0]), max(new[1], old[1]))
            for new, old in zip(ranges, self._ranges or ranges, strict=True)
        ]
        layout = BitLayout.of(self._ranges)
        if few := self._worth_coding(layout, rows):
            self._is_few |= dict.fromkeys(few, True)
            return False
        room = self._run_rows
        if any(high - low > MOST_LEVELS for low, high in self._ranges[-2:]):
            room = min(room, 2 * MOST_LEVELS)  # If X or Y has too many levels, find out soon.
        self._holder = holder_for(layout, rows, room)
        return True

    def _worth_coding(self, layout: BitLayout, rows: Rows) -> list[int]:
        """Integers that lie far apart but are few, if codes for them allow a quicker holder."""
        if rows.size < _LEAST_SAMPLE or layout.bits <= MOST_DIRECT_BITS:
            return []
        widths, few = list(layout.widths), []
        for k, column in enumerate(rows.columns):
            if k not in self._dictionaries and k not in self._is_few and widths[k] > 12:
                count = len(factorised(column)[0])
                if 4 * count < rows.size and count.bit_length() + 4 < widths[k]:
                    widths[k] = count.bit_length()
                    few.append(k)
        coded = BitLayout(layout.lows, tuple(widths))
        starts_to_fit = is_packable(coded, rows) and not is_packable(layout, rows)
        return few if starts_to_fit or coded.bits <= MOST_DIRECT_BITS else []

    def _write_held(self) -> None:
        if (holder := self._holder) is None or not holder.held:
            return
        texts: list[Texts | None] = [None] * len(self._ranges)
        for k, table in self._dictionaries.items():
            texts[k] = table.texts
        few = [k for k, own in enumerate(texts[:-2]) if own and len(own) <= MOST_SAMPLED_LABELS]
        for block in holder.blocks():
            for k in few:
                marks = self._used.setdefault(k, np.zeros(MOST_SAMPLED_LABELS + 1, np.bool_))
                marks[block.z[k]] = True
            self._writer.write(block, texts, may_repeat=isinstance(holder, Loose))
        holder.held = 0


def _needs_codes(column: Column, kept: np.ndarray | None) -> bool:
    if column.texts is not None or column.valid is None:
        return column.texts is not None
    return not (column.valid if kept is None else column.valid[kept]).all()


class _Numbers(NamedTuple):
    """A column's own integers, or its codes in a dictionary. They are made a block at a time."""

    values: np.ndarray
    codes: np.ndarray | None = None  # for each value
    valid: np.ndarray | None = None

    @staticmethod
    def of(column: Column, table: Dictionary | None) -> "_Numbers":
        values, texts = column.values, column.texts
        if texts is None:
            assert values is not None
            if table is None:
                return _Numbers(values)
            distinct, values = factorised(values)
            texts = number_texts.of_integers(distinct)
        assert table is not None
        codes = table.codes(texts)
        if values is None:
            return _Numbers(codes, None, column.valid)
        is_same = (codes == np.arange(len(codes))).all()
        return _Numbers(values, None if is_same else codes, column.valid)

    def at(self, rows: slice | np.ndarray) -> np.ndarray:
        numbers = _picked(self.values, rows).astype(np.int64, copy=False)
        if self.codes is not None:
            numbers = self.codes.take(numbers)
        if self.valid is not None and not (valid := _picked(self.valid, rows)).all():
            numbers = np.where(valid, numbers, NULL_CODE)
        return numbers


def _picked(array: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    return array[rows] if isinstance(rows, slice) else array.take(rows)
