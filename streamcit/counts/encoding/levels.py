"""Levels: the distinct values of X or Y, with an integer code and a count of rows for each."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.counts.encoding.arrays import as_flags, as_numbers, texts_as_arrow
from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.keys import (
    INTEGER,
    INTEGER_BYTES,
    NULL,
    NULL_CODE,
    TEXT,
    Texts,
    Value,
    decoded,
    encoded,
)
from streamcit.counts.encoding.rounding import Rounder
from streamcit.errors import DataError
from streamcit.messages import message

MOST_LEVELS = 1_000_000


class EncodedValues(Sequence[Value]):
    """A sequence of values, kept in the compact encoding of keys because there may be a million."""

    def __init__(self, texts: Texts) -> None:
        self.texts = texts

    @staticmethod
    def of(values: Sequence[Value]) -> "EncodedValues":
        if isinstance(values, EncodedValues):
            return values
        spellings = [b"%d" % value if isinstance(value, int) else value or b"" for value in values]
        codes = np.array([NULL_CODE if v is None else k for k, v in enumerate(values)], np.int64)
        return EncodedValues(encoded(codes, Texts.of(spellings)))

    def __len__(self) -> int:
        return len(self.texts)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return tuple(self[code] for code in chosen)
        return decoded(self.texts[chosen])[0]

    def __iter__(self) -> Iterator[Value]:
        return iter(
            decoded(self.texts.data[self.texts.starts[0] : self.texts.starts[-1]].tobytes())
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __contains__(self, value: object) -> bool:
        return len(self._codes_of(value)) > 0

    def index(self, value: Any, start: int = 0, stop: int = MOST_LEVELS) -> int:
        for code in self._codes_of(value):
            if start <= code < stop:
                return int(code)
        raise ValueError(f"{value!r} is not a level.")

    def _codes_of(self, value: object) -> list[int]:
        if not isinstance(value, int | bytes | None):
            return []
        sought = _binary(EncodedValues.of([value]).texts)
        codes = np.flatnonzero(as_flags(pc.is_in(_binary(self.texts), sought)))
        return [code for code in codes.tolist() if self[code] == value]

    def integers(self) -> np.ndarray:
        """The values, which must all be integers."""
        data = self.texts.data[self.texts.starts[0] : self.texts.starts[-1]]
        return data.reshape(-1, INTEGER_BYTES)[:, 1:].copy().view(np.int64).ravel()

    def order(self) -> np.ndarray:
        """The indices that sort the values: null, then integers, then texts in byte order."""
        starts, data = self.texts.starts, self.texts.data
        tags = data[starts[:-1]]
        nulls, integers, texts = (np.flatnonzero(tags == tag) for tag in (NULL, INTEGER, TEXT))
        numbers = EncodedValues(self.texts.take(integers)).integers()
        # A text's own bytes follow its tag and its length, which takes one byte or more.
        bodies = starts[texts] + 2
        while (has_more := data[bodies - 1] > 127).any():
            bodies += has_more
        ends = np.stack([bodies, starts[texts + 1]], axis=1).ravel()
        spellings = Texts(ends, data).take(np.arange(0, len(ends), 2))
        by_text = as_numbers(pc.sort_indices(_binary(spellings))) if len(texts) else texts
        return np.concatenate([nulls, integers[numbers.argsort()], texts[by_text]])


@dataclass(frozen=True)
class Levels:
    """The levels of one column, and the rows at each. A level's code is its index in `values`."""

    values: Sequence[Value]
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def ordered(self) -> "Levels":
        values = EncodedValues.of(self.values)
        order = values.order()
        return Levels(EncodedValues(values.texts.take(order)), self.rows[order])

    def codes_in(self, other: "Levels") -> np.ndarray:
        """The code that `other` has for each of these levels."""
        dictionary = Dictionary()
        dictionary.codes(EncodedValues.of(other.values).texts)
        codes = dictionary.codes(EncodedValues.of(self.values).texts)
        if len(dictionary) > len(other):
            raise KeyError("A level is missing from those that should include it.")
        return codes


class LevelRegister:
    """Assigns codes to a column's levels as they arrive, and counts their rows. Thread-safe."""

    def __init__(
        self, column: str, most_bytes: int | None = None, rounder: Rounder | None = None
    ) -> None:
        """A `rounder` is for a numeric Y. It bounds the levels, so no limit applies."""
        self._column, self._most_bytes, self.rounder = column, most_bytes, rounder
        self._dictionary = Dictionary()
        self._rows = np.zeros(0, np.int64)
        self._lock = threading.Lock()

    def add(self, levels: Levels) -> np.ndarray:
        """Add the rows of these levels, and return each level's code."""
        codes = self.codes_of(levels.values)
        self.add_rows(codes, levels.rows)
        return codes

    def codes_of(self, values: Sequence[Value]) -> np.ndarray:
        with self._lock:
            codes = self._dictionary.codes(EncodedValues.of(values).texts)
            self._check_limits(self._dictionary.texts)
            if (count := len(self._dictionary)) > len(self._rows):
                self._rows = np.pad(self._rows, (0, count * 3 // 2 - len(self._rows)))
        return codes

    def add_rows(self, codes: np.ndarray, rows: np.ndarray) -> None:
        """Add rows to the levels with these codes, which must be distinct."""
        with self._lock:
            self._rows[codes] += rows

    def _check_limits(self, labels: Texts) -> None:
        if self.rounder is not None:
            return
        if len(labels) > MOST_LEVELS:
            raise DataError(
                f"Column {self._column!r} has more than {MOST_LEVELS:,} distinct values, the "
                "limit for X and Y. "
                + message(
                    "If they are measurements, give {--numeric:{column!r}}. Or group them with "
                    "{--bin}, or use the column in Z, which has no limit.",
                    column=self._column,
                )
            )
        if self._most_bytes is not None and len(labels.data) > self._most_bytes:
            raise DataError(
                f"The distinct values of column {self._column!r} take more than "
                f"{self._most_bytes / 1e6:,.0f} MB, the most that this memory limit holds for X or "
                "Y. "
                + message("Raise {--memory-limit}, or use the column in Z, which has no limit.")
            )

    @property
    def levels(self) -> Levels:
        values = EncodedValues(self._dictionary.texts)
        return Levels(values, self._rows[: len(values)].copy())


def _binary(texts: Texts) -> pa.Array:
    return texts_as_arrow(texts).view(pa.large_binary())
