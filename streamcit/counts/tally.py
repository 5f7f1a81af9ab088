"""Turn batches of rows into runs of counts."""

from collections.abc import Callable, Sequence

import numpy as np

from streamcit.counts.counts import Packed, merge
from streamcit.counts.dictionary import Dictionary
from streamcit.counts.holders import Holder, Loose, Rows, holder_for
from streamcit.counts.keys import NULL_CODE, Keys, Texts, Value
from streamcit.counts.levels import LevelRegister
from streamcit.counts.packing import Layout, count_into
from streamcit.counts.partition import Run
from streamcit.counts.values import Column, factorised
from streamcit.stats.strata import Strata

_RUN_BYTES_PER_ROW = 16
_DICTIONARY_BYTES_PER_ROW = 32
MOST_SAMPLED_LABELS = 5_000


class Tally:
    """Counts rows whose columns are (*Z, X, Y). One thread owns it."""

    def __init__(
        self, registers: Sequence[LevelRegister], run_rows: int, emit: Callable[[Run], None]
    ) -> None:
        self._registers, self._run_rows, self._emit = registers, run_rows, emit
        self.labels: dict[int, set[Value]] = {}  # of the Z columns that have few
        self._holder: Holder | None = None
        self._ranges: list[tuple[int, int]] = []
        self._dictionaries: list[Dictionary | None] = []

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
        coded = [_needs_codes(column, kept) for column in columns]
        known = [table is not None for table in self._dictionaries]
        if coded != known:
            coded = [a or b for a, b in zip(coded, known or coded, strict=True)]
        if coded != known:
            self.flush()
            self._dictionaries = [Dictionary() if flag else None for flag in coded]
        numbers = [
            _numbers(column, table, kept)
            for column, table in zip(columns, self._dictionaries, strict=True)
        ]
        rows = Rows(numbers, weights, units)
        while rows.size:
            done = self._absorb(rows)
            if not done:
                self._lay_out(rows)
            rows = rows.part(slice(done, None))
        held_bytes = sum(table.nbytes for table in self._dictionaries if table)
        if held_bytes > _DICTIONARY_BYTES_PER_ROW * self._run_rows:
            self.flush()

    def flush(self) -> None:
        """Emit what is held, and start afresh."""
        self._emit_held()
        self._holder, self._ranges, self._dictionaries = None, [], []

    def _absorb(self, rows: Rows) -> int:
        """Take as many leading rows as the holder allows."""
        if (holder := self._holder) is None:
            return 0
        done = holder.absorb(rows.part(slice(holder.room - holder.held)))
        holder.held += done
        if holder.held == holder.room:
            self._emit_held()
        return done

    def _lay_out(self, rows: Rows) -> None:
        self._emit_held()
        ranges = [(int(column.min()), int(column.max())) for column in rows.columns]
        self._ranges = [
            (min(new[0], old[0]), max(new[1], old[1]))
            for new, old in zip(ranges, self._ranges or ranges, strict=True)
        ]
        self._holder = holder_for(Layout.of(self._ranges), rows, self._run_rows)

    def _emit_held(self) -> None:
        if (holder := self._holder) is None or not holder.held:
            return
        texts = [table.texts if table else None for table in self._dictionaries]
        coders = [
            _LevelCoder(register, own)
            for register, own in zip(self._registers, texts[-2:], strict=True)
        ]
        runs, size = [], 0
        for z, starts, x, y, n, units in holder.blocks():
            self._sample_labels(z, texts)
            keys = Keys.of(list(zip(z, texts, strict=False)), len(starts) - 1)
            packed = Packed.of(keys, Strata(starts, coders[0](x, n), coders[1](y, n), n), units)
            runs.append(Run.of(merge([packed]) if isinstance(holder, Loose) else packed))
            size += runs[-1].counts.nbytes
            if size > _RUN_BYTES_PER_ROW * self._run_rows:
                self._emit(Run.joined(runs))  # Long keys must not outgrow the budget.
                runs, size = [], 0
        holder.held = 0
        if runs:
            self._emit(Run.joined(runs))

    def _sample_labels(self, z: list[np.ndarray], texts: list[Texts | None]) -> None:
        for k, (codes, labels) in enumerate(zip(z, texts, strict=False)):
            seen = self.labels.setdefault(k, set())
            if labels and max(len(labels), len(seen)) <= MOST_SAMPLED_LABELS:
                used = np.flatnonzero(np.bincount(codes + 1)[1:])
                seen.update(labels[code] for code in used.tolist())


def _needs_codes(column: Column, kept: np.ndarray | None) -> bool:
    if column.texts is not None or column.valid is None:
        return column.texts is not None
    return not (column.valid if kept is None else column.valid[kept]).all()


def _numbers(column: Column, table: Dictionary | None, kept: np.ndarray | None) -> np.ndarray:
    """The kept rows' own integers, or their codes in the table."""
    values, texts = column.values, column.texts
    if kept is not None:
        if values is not None:
            values = values[kept]
        elif texts is not None:
            texts = texts.take(kept)
    if table is None:
        assert values is not None
        return values
    if texts is None:
        assert values is not None
        distinct, values = factorised(values)
        texts = Texts.of(distinct.astype("S20").tolist())
    codes = table.codes(texts)
    codes = codes if values is None else codes[values]
    if column.valid is not None:
        codes[~(column.valid if kept is None else column.valid[kept])] = NULL_CODE
    return codes


class _LevelCoder:
    """Turns the numbers of X or Y into level codes. Each value is looked up once in a run."""

    def __init__(self, register: LevelRegister, texts: Texts | None) -> None:
        self._register, self._texts = register, texts
        self._numbers, self._codes = np.empty((2, 0), np.int64)  # in the order of the numbers

    def __call__(self, numbers: np.ndarray, n: np.ndarray) -> np.ndarray:
        distinct, places = factorised(numbers)
        rows = np.zeros(len(distinct), np.int64)
        count_into(rows, places, n)
        present = np.flatnonzero(rows)
        if len(new := np.setdiff1d(distinct[present], self._numbers, assume_unique=True)):
            known = np.concatenate([self._numbers, new])
            order = known.argsort()
            self._numbers = known[order]
            self._codes = np.concatenate([self._codes, self._register.codes_of(self._values(new))])[
                order
            ]
        codes = np.arange(len(distinct))
        codes[present] = self._codes[self._numbers.searchsorted(distinct[present])]
        self._register.add_rows(codes[present], rows[present])
        return places if (codes == np.arange(len(codes))).all() else codes[places]

    def _values(self, numbers: np.ndarray) -> list[Value]:
        if self._texts is None:
            return numbers.tolist()
        coded = numbers != NULL_CODE
        values = iter(self._texts.take(numbers[coded]).values())
        return [next(values) if flag else None for flag in coded.tolist()]
