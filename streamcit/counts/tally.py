"""Turn batches of rows into runs of counts, by the quickest way that the values allow.

Where all columns fit in a few bits, rows are counted in an array. Where they fit in one word,
the words are sorted. Otherwise rows go through a hash table.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamcit.counts.counts import Counts
from streamcit.counts.keys import NULL_CODE, Keys, KeyTable, Texts, Value
from streamcit.counts.levels import LevelRegister
from streamcit.counts.packing import Layout
from streamcit.counts.partition import Run
from streamcit.counts.values import Column, factorised
from streamcit.stats.strata import Strata

_MOST_DIRECT_BITS = 22
_MOST_HASHED_ROWS = 1 << 20
_DICTIONARY_BYTES_PER_ROW = 16
MOST_SAMPLED_LABELS = 5_000


class Tally:
    """Counts rows whose columns are (*Z, X, Y). One thread owns it."""

    def __init__(
        self, registers: Sequence[LevelRegister], run_rows: int, emit: Callable[[Run], None]
    ) -> None:
        self._registers, self._run_rows, self._emit = registers, run_rows, emit
        self.labels: dict[int, set[Value]] = {}  # of the Z columns that have few
        self._layout: Layout | None = None
        self._table: np.ndarray | None = None
        self._words = np.empty(0, np.int64)
        self._unpacked: list[list[np.ndarray]] = []
        self._held = 0
        self._ranges: list[tuple[int, int]] = []
        self._dictionaries: list[KeyTable | None] = []

    def add(
        self, columns: Sequence[Column], kept: np.ndarray | None, weights: np.ndarray | None
    ) -> None:
        """Count the rows at the positions `kept`, or all. Nulls among them are a level."""
        coded = [_needs_codes(column, kept) for column in columns]
        known = [table is not None for table in self._dictionaries]
        if coded != known:
            coded = [a or b for a, b in zip(coded, known or coded, strict=True)]
        if coded != known:
            self.flush()
            self._dictionaries = [KeyTable() if flag else None for flag in coded]
        numbers = [
            _numbers(column, table, kept)
            for column, table in zip(columns, self._dictionaries, strict=True)
        ]
        while len(numbers[0]):
            done = self._absorb(numbers, weights)
            if not done:
                self._lay_out(numbers, weights is not None)
            numbers = [column[done:] for column in numbers]
            weights = None if weights is None else weights[done:]
        held_bytes = sum(table.nbytes for table in self._dictionaries if table)
        if held_bytes > _DICTIONARY_BYTES_PER_ROW * self._run_rows:
            self.flush()

    def flush(self) -> None:
        """Emit what is held, and start afresh."""
        self._emit_held()
        self._layout, self._table, self._ranges, self._dictionaries = None, None, [], []
        self._words = np.empty(0, np.int64)

    def _absorb(self, numbers: list[np.ndarray], weights: np.ndarray | None) -> int:
        """Take as many leading rows as the layout allows."""
        if self._layout is None:
            return 0
        if self._table is not None:
            done = self._layout.count(numbers, weights, self._table)
            self._held += done
            return done
        hashed = weights is not None or not self._layout.fits
        room = min(self._run_rows // 2, _MOST_HASHED_ROWS) if hashed else self._run_rows
        done = min(len(numbers[0]), room - self._held)
        numbers = [column[:done] for column in numbers]
        if hashed:
            self._unpacked.append(
                [*numbers, np.ones(done, np.int64) if weights is None else weights[:done]]
            )
        elif not self._layout.pack(numbers, self._words[self._held : self._held + done]):
            return 0
        self._held += done
        if self._held == room:
            self._emit_held()
        return done

    def _lay_out(self, numbers: list[np.ndarray], weighted: bool) -> None:
        self._emit_held()
        ranges = [(int(column.min()), int(column.max())) for column in numbers]
        self._ranges = [
            (min(new[0], old[0]), max(new[1], old[1]))
            for new, old in zip(ranges, self._ranges or ranges, strict=True)
        ]
        layout = Layout.of(self._ranges)
        table_size = min(1 << _MOST_DIRECT_BITS, self._run_rows, max(8 * len(numbers[0]), 4096))
        self._table = (
            np.zeros(1 << layout.bits, np.int64) if 1 << layout.bits <= table_size else None
        )
        if self._table is None and layout.fits and not weighted:
            layout, self._words = layout.roomier(), np.empty(self._run_rows, np.int64)
        self._layout = layout

    def _emit_held(self) -> None:
        if not self._held or self._layout is None:
            return
        hashed = bool(self._unpacked)
        if hashed:
            *z, x, y, n = map(np.concatenate, zip(*self._unpacked, strict=True))
            starts, self._unpacked = np.arange(len(n) + 1), []
        elif self._table is not None:
            words = np.flatnonzero(self._table)
            z, starts, (x, y, n) = self._layout.unpack(words, self._table[words])
            self._table[words] = 0
        else:
            self._words[: self._held].sort()
            z, starts, (x, y, n) = self._layout.unpack(self._words[: self._held], None)
        self._held = 0
        texts = [table.keys.texts if table else None for table in self._dictionaries]
        self._sample_labels(z, texts)
        keys = Keys.of(list(zip(z, texts, strict=False)), len(starts) - 1)
        for side, numbers in enumerate((x, y)):
            _recode(numbers, texts[side - 2], n, self._registers[side])
        counts = Counts(keys, Strata(starts, x, y, n))
        self._emit(Run.of(counts.merged() if hashed else counts))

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


def _numbers(column: Column, table: KeyTable | None, kept: np.ndarray | None) -> np.ndarray:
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
    codes = table.number(Keys(texts.hashes(), texts))
    codes = codes if values is None else codes[values]
    if column.valid is not None:
        codes[~(column.valid if kept is None else column.valid[kept])] = NULL_CODE
    return codes


def _recode(
    numbers: np.ndarray, texts: Texts | None, n: np.ndarray, register: LevelRegister
) -> None:
    """Replace a column's numbers by the register's level codes, in place."""
    distinct, places = factorised(numbers)
    rows = np.bincount(places, n, len(distinct)).astype(np.int64)
    present = np.flatnonzero(rows)
    register.check_size(len(present))
    values: list[Value] = distinct[present].tolist()
    if texts is not None:
        integers, is_integer = texts.integers()
        values = [
            None if code == NULL_CODE else int(integers[code]) if is_integer[code] else texts[code]
            for code in distinct[present].tolist()
        ]
    codes = np.zeros(len(distinct), np.int64)
    codes[present] = register.add(values, rows[present])
    np.take(codes, places, out=numbers, mode="clip")
