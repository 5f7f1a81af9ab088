"""The distinct values of X or Y, and the rows at each."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcit.counts.keys import Value
from streamcit.errors import DataError

MOST_LEVELS = 1_000_000


@dataclass(frozen=True)
class Levels:
    """A level's code is its position."""

    values: tuple[Value, ...]
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def ordered(self) -> "Levels":
        """Null, then integers, then texts: an order that depends on the values alone."""
        order = sorted(range(len(self)), key=lambda code: _rank(self.values[code]))
        return Levels(tuple(self.values[code] for code in order), self.rows[order])

    def codes_in(self, other: "Levels") -> np.ndarray:
        """The other's code for each of these levels."""
        code_of = {value: code for code, value in enumerate(other.values)}
        return np.array([code_of[value] for value in self.values], np.int64)


class LevelRegister:
    """Gives codes to levels as they arrive, from any thread."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._codes: dict[Value, int] = {}
        self._rows = np.zeros(0, np.int64)
        self._lock = threading.Lock()

    def add(self, levels: Levels) -> None:
        self.add_rows(self.codes_of(levels.values), levels.rows)

    def codes_of(self, values: Sequence[Value]) -> np.ndarray:
        with self._lock:
            known = self._codes
            codes = np.array([known.setdefault(value, len(known)) for value in values], np.int64)
            if len(known) > MOST_LEVELS:
                raise DataError(
                    f"Column {self._column!r} has more than {MOST_LEVELS:,} distinct values, the "
                    "limit for X and Y. Group them with --bin, or use it in Z, which has no limit."
                )
            self._rows = np.append(self._rows, np.zeros(len(known) - len(self._rows), np.int64))
        return codes

    def add_rows(self, codes: np.ndarray, rows: np.ndarray) -> None:
        """The codes must be distinct."""
        with self._lock:
            self._rows[codes] += rows

    @property
    def levels(self) -> Levels:
        return Levels(tuple(self._codes), self._rows.copy())


def _rank(value: Value) -> tuple[int, int | bytes]:
    return (0, 0) if value is None else (1 + isinstance(value, bytes), value)
