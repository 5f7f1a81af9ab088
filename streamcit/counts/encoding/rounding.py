"""Round a numeric Y so that it has a bounded number of levels, whatever the order of the rows.

A value's key is its float64's bits. Rounding with the shift s replaces the last s bits by a one and
zeros, which is the middle of the range of values that share the other bits. So a key shows its own
shift, and can be rounded again with a larger one. The sign is kept apart, and 0 stays exact.

The final shift is the least that leaves at most MOST_VALUES keys. That depends only on the set of
values, and no part of the data needs a larger one. Values with a large offset, such as times since
1970, keep as many digits as their spread needs.
"""

import threading

import numpy as np

from streamcit.counts.encoding import number_texts
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.values import NUMBER, Column

MOST_VALUES = 1 << 15
_MAGNITUDE = np.int64(2**63 - 1)
_FIRST_SAMPLE = 4 * MOST_VALUES


def exact_keys(numbers: np.ndarray) -> np.ndarray:
    return numbers.view(np.int64)


def rounded(keys: np.ndarray, shift: int) -> np.ndarray:
    found = keys & np.int64(-1 << shift)
    found |= np.int64(1 << shift - 1)
    found *= keys != 0
    return found


def values_of(keys: np.ndarray, shift: int) -> np.ndarray:
    """The number that each rounded key stands for."""
    return (keys & np.int64(-2) if shift == 1 else keys).view(np.float64)


def needed_shift(keys: np.ndarray, least: int = 1) -> int:
    """The final shift for these rounded keys, which may have different shifts."""
    keys = np.sort(keys[keys != 0])
    if len(keys):
        least = max(least, int((keys & -keys & _MAGNITUDE).max()).bit_length())
    if len(keys) <= MOST_VALUES:
        return least
    # Two neighbours stay apart if they differ above the shift.
    differences = (keys[1:] ^ keys[:-1]).view(np.uint64)
    rank = len(differences) - MOST_VALUES
    return max(least, int(np.partition(differences, rank)[rank]).bit_length())


class Rounder:
    """Rounds the batches of one scan as coarsely as its rows so far need. Thread-safe."""

    def __init__(self, least_shift: int) -> None:
        self._shift, self._seen, self._lock = least_shift, np.empty(0, np.int64), threading.Lock()

    def __call__(self, column: Column, kept: np.ndarray | None) -> Column:
        """Round the exact keys in the rows `kept`. The other rows get arbitrary values."""
        assert column.values is not None
        keys = column.values if kept is None else column.values[kept]
        if not len(self._seen):  # This spares hashing a whole batch of distinct values.
            self._add(rounded(keys[:_FIRST_SAMPLE], self._shift))
        distinct, places = factorised(rounded(keys, self._shift))
        distinct = rounded(distinct, self._add(distinct))
        if kept is not None:
            places, chosen = np.zeros(len(column.values), np.int64), places
            places[kept] = chosen
        return Column(places, number_texts.of_integers(distinct), None, NUMBER)

    def _add(self, keys: np.ndarray) -> int:
        with self._lock:
            both = np.concatenate([self._seen, rounded(keys, self._shift)])
            self._shift = needed_shift(both, self._shift)
            both = np.sort(rounded(both, self._shift))
            self._seen = both[np.append(True, both[1:] != both[:-1])]
            return self._shift
