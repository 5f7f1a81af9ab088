"""Turn batches of rows into runs of counts.

Each column becomes integers: its own values, or codes from a dictionary. A holder buffers the rows
in a bit layout that fits the ranges seen so far. When the holder is full, or a value falls outside
the layout, the holder's cells go to a `RunWriter`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.keys import NULL_CODE, Texts, Value
from streamcit.counts.encoding.levels import MOST_LEVELS, LevelRegister
from streamcit.counts.encoding.values import Column
from streamcit.counts.merge.partition import Run
from streamcit.counts.tally.holders import (
    MOST_DENSE_BITS,
    Holder,
    Rows,
    UnpackedRows,
    holder_for,
    is_packable,
)
from streamcit.counts.tally.integers import IntegerColumn
from streamcit.counts.tally.packing import BLOCK_ROWS, BitLayout
from streamcit.counts.tally.runs import RunWriter

_RUN_BYTES_PER_ROW = 12
_DICTIONARY_BYTES_PER_ROW = 32
_LEAST_SAMPLE = 1 << 12  # rows from which to judge whether a column has few distinct integers
_MOST_CODED_INTEGERS = 1 << 18
MOST_SAMPLED_LABELS = 5_000


class Tally:
    """Counts rows whose columns are (*Z, X, Y). A tally is not thread-safe."""

    def __init__(
        self, registers: Sequence[LevelRegister], run_rows: int, emit: Callable[[Run], None]
    ) -> None:
        self._run_rows, self._rounder = run_rows, registers[1].rounder
        self._writer = RunWriter(registers, _RUN_BYTES_PER_ROW * run_rows, emit)
        # The dicts here are keyed by a column's index. For each Z column with few labels, these two
        # record which labels have occurred in a counted row.
        self.labels: dict[int, set[Value]] = {}
        self._is_code_used: dict[int, np.ndarray] = {}
        self._holder: Holder | None = None
        self._ranges: list[tuple[int, int]] = []
        self._dictionaries: dict[int, Dictionary] = {}
        # A column of widely spread integers is True here while it is dictionary-encoded, and False
        # once it has proved to have too many distinct values for that.
        self._is_coded_integer: dict[int, bool] = {}

    def add(
        self,
        columns: Sequence[Column],
        kept: np.ndarray | None,
        weights: np.ndarray | None,
        units: np.ndarray | None = None,
    ) -> None:
        """Count the rows at the indices `kept`, or all rows. Null counts as a value of its own.

        `weights` and the unit hashes in `units` have an entry for each kept row only.
        """
        if self._rounder:
            columns = [*columns[:-1], self._rounder(columns[-1], kept)]
        integers = self._as_integers(columns, kept)
        done, size = 0, len(integers[0].values if kept is None else kept)
        while done < size:
            span = slice(done, done + BLOCK_ROWS)
            chosen = span if kept is None else kept[span]
            extras = Rows([], weights, units).part(span)
            rows = extras._replace(columns=[each.at(chosen) for each in integers])
            taken = self._add_to_holder(rows)
            if not taken and not self._make_holder(rows):
                integers = self._as_integers(columns, kept)
            done += taken
        self._flush_large_dictionaries()

    def flush(self) -> None:
        """Emit all rows counted so far, and empty the dictionaries."""
        self._drop_holder()
        for k, is_used in self._is_code_used.items():
            labels, seen = self._dictionaries[k].texts, self.labels.setdefault(k, set())
            if max(len(labels), len(seen)) <= MOST_SAMPLED_LABELS:
                codes = np.flatnonzero(is_used[:NULL_CODE])  # The last entry is for null.
                seen.update(labels[code] for code in codes.tolist())
        self._dictionaries, self._is_code_used = {}, {}
        self._writer.forget_codes()
        self._writer.flush()

    def _drop_holder(self) -> None:
        self._write_held()
        self._holder, self._ranges = None, []

    def _as_integers(
        self, columns: Sequence[Column], kept: np.ndarray | None
    ) -> list[IntegerColumn]:
        for k, column in enumerate(columns):
            if k in self._dictionaries:
                continue
            if self._is_coded_integer.get(k) or _needs_codes(column, kept):
                self._drop_holder()
                self._dictionaries[k] = Dictionary()
        return [
            IntegerColumn.of(column, self._dictionaries.get(k)) for k, column in enumerate(columns)
        ]

    def _flush_large_dictionaries(self) -> None:
        dictionaries = self._dictionaries
        for k, dictionary in dictionaries.items():
            if self._is_coded_integer.get(k) and len(dictionary) > _MOST_CODED_INTEGERS:
                self._is_coded_integer[k] = False
                return self.flush()
        held_bytes = sum(dictionary.nbytes for dictionary in dictionaries.values())
        if held_bytes > _DICTIONARY_BYTES_PER_ROW * self._run_rows:
            self.flush()

    def _add_to_holder(self, rows: Rows) -> int:
        """Add as many leading rows as the holder accepts, and return how many."""
        if (holder := self._holder) is None:
            return 0
        done = holder.add(rows.part(slice(holder.capacity - holder.held)))
        holder.held += done
        if holder.held == holder.capacity:
            self._write_held()
        return done

    def _make_holder(self, rows: Rows) -> bool:
        """Replace the holder by one whose layout fits these rows too, and return True.

        Return False instead if more columns should be dictionary-encoded first.
        """
        self._write_held()
        self._holder = None
        ranges = [(int(column.min()), int(column.max())) for column in rows.columns]
        # Allow for every code in a dictionary, since later rows of the batch will use the others.
        for k, dictionary in self._dictionaries.items():
            low, _ = ranges[k]
            ranges[k] = min(low, 0), len(dictionary) - 1
        self._ranges = [
            (min(low, old_low), max(high, old_high))
            for (low, high), (old_low, old_high) in zip(ranges, self._ranges or ranges, strict=True)
        ]
        layout = BitLayout.of(self._ranges)
        if to_code := self._columns_worth_coding(layout, rows):
            self._is_coded_integer |= dict.fromkeys(to_code, True)
            return False
        capacity = self._run_rows
        if any(high - low > MOST_LEVELS for low, high in self._ranges[-2:]):
            # X or Y may have too many levels. A small holder makes that error come early.
            capacity = min(capacity, 2 * MOST_LEVELS)
        self._holder = holder_for(layout, rows, capacity)
        return True

    def _columns_worth_coding(self, layout: BitLayout, rows: Rows) -> list[int]:
        """The columns of few but widely spread integers, if coding them allows a quicker holder."""
        if rows.size < _LEAST_SAMPLE or layout.bits <= MOST_DENSE_BITS:
            return []
        widths, to_code = list(layout.widths), []
        for k, column in enumerate(rows.columns):
            if k not in self._dictionaries and k not in self._is_coded_integer and widths[k] > 12:
                distinct, _ = factorised(column)
                count = len(distinct)
                if 4 * count < rows.size and count.bit_length() + 4 < widths[k]:
                    widths[k] = count.bit_length()
                    to_code.append(k)
        coded = BitLayout(layout.lows, tuple(widths))
        starts_to_fit = is_packable(coded, rows) and not is_packable(layout, rows)
        return to_code if starts_to_fit or coded.bits <= MOST_DENSE_BITS else []

    def _write_held(self) -> None:
        if (holder := self._holder) is None or not holder.held:
            return
        texts: list[Texts | None] = [None] * len(self._ranges)
        for k, dictionary in self._dictionaries.items():
            texts[k] = dictionary.texts
        *z_texts, _, _ = texts
        sampled = [k for k, each in enumerate(z_texts) if each and len(each) <= MOST_SAMPLED_LABELS]
        for block in holder.blocks():
            for k in sampled:
                if k not in self._is_code_used:
                    self._is_code_used[k] = np.zeros(MOST_SAMPLED_LABELS + 1, np.bool_)
                self._is_code_used[k][block.z[k]] = True
            self._writer.write(block, texts, may_repeat=isinstance(holder, UnpackedRows))
        holder.held = 0


def _needs_codes(column: Column, kept: np.ndarray | None) -> bool:
    """Whether a column needs a dictionary, because it has texts or a null in a kept row."""
    if column.texts is not None:
        return True
    if column.valid is None:
        return False
    return not (column.valid if kept is None else column.valid[kept]).all()
