"""Codes for the texts of one column, while it is being scanned."""

import numpy as np

from streamcit.counts.keys import Texts, hash_bytes, mix
from streamcit.counts.memory import copy_bytes, prefetch, word_at
from streamcit.jit import kernel, subroutine

_STEP = 1 << 16
_AHEAD = 128  # texts whose slots are fetched together
_INLINE = 15
_LONG = np.uint64(255 << 56)


class Dictionary:
    """A slot is two words and a code plus one. The words hold a text of up to 15 bytes and its
    length, so most look-ups touch one cache line; for a longer text, its hash and length."""

    def __init__(self) -> None:
        self._count = 0
        self._slots = np.zeros((1, 3), np.uint64)
        self._starts = np.zeros(1, np.int64)
        self._data = np.empty(0, np.uint8)

    @property
    def texts(self) -> Texts:
        starts = self._starts[: self._count + 1]
        return Texts(starts, self._data[: starts[-1]])

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes + self._starts.nbytes + self._data.nbytes

    def codes(self, texts: Texts) -> np.ndarray:
        starts, data = texts.arrays
        codes = np.empty(len(texts), np.int64)
        sought = np.empty((_AHEAD, 3), np.uint64)
        for first in range(0, len(texts), _STEP):
            own = starts[first : first + _STEP + 1]
            self._reserve(len(own) - 1, own[-1] - own[0])
            table = self._slots, self._starts, self._data
            self._count = _look_up(own, data, sought, *table, self._count, codes[first:])
        return codes

    def _reserve(self, texts: int, size: int) -> None:
        most, used = self._count + texts, self._starts[self._count]
        self._starts = _with_room(self._starts, self._count + 1, most + 1)
        self._data = _with_room(self._data, used, used + size)
        if 8 * most > 5 * len(self._slots):
            old, self._slots = (
                self._slots,
                np.zeros((1 << (8 * most // 5).bit_length(), 3), np.uint64),
            )
            _refill(old, self._slots)


def _with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    if needed <= len(array):
        return array
    larger = np.empty(max(needed, 2 * used), array.dtype)
    larger[:used] = array[:used]
    return larger


@subroutine
def _spread(first: np.uint64, second: np.uint64) -> np.uint64:
    return mix(first ^ second * np.uint64(0x9E3779B97F4A7C15) ^ second >> np.uint64(32))


@kernel
def _refill(old: np.ndarray, slots: np.ndarray) -> None:
    mask = np.uint64(len(slots) - 1)
    for k in range(len(old)):
        if old[k, 2]:
            slot = _spread(old[k, 0], old[k, 1]) & mask
            while slots[slot, 2]:
                slot = (slot + np.uint64(1)) & mask
            slots[slot, 0], slots[slot, 1], slots[slot, 2] = old[k, 0], old[k, 1], old[k, 2]


@kernel
def _look_up(
    starts: np.ndarray,
    data: np.ndarray,
    sought: np.ndarray,
    slots: np.ndarray,
    own_starts: np.ndarray,
    own_data: np.ndarray,
    count: int,
    codes: np.ndarray,
) -> int:
    mask, one = np.uint64(len(slots) - 1), np.uint64(1)
    for base in range(0, len(starts) - 1, _AHEAD):
        rows = np.uint64(min(_AHEAD, len(starts) - 1 - base))
        for k in range(rows):
            start, end = starts[np.uint64(base) + k], starts[np.uint64(base) + k + one]
            if end - start <= _INLINE:
                first = word_at(data, start, end)
                second = word_at(data, start + 8, end) | np.uint64(end - start) << np.uint64(56)
            else:
                first, second = hash_bytes(data, start, end), _LONG | np.uint64(end - start)
            slot = _spread(first, second) & mask
            prefetch(slots, 3 * np.int64(slot))
            prefetch(slots, 3 * np.int64(slot) + 5)
            sought[k, 0], sought[k, 1], sought[k, 2] = first, second, slot
        for k in range(rows):
            first, second, slot = sought[k, 0], sought[k, 1], sought[k, 2]
            i = np.uint64(base) + k
            while slots[slot, 2]:
                differ = (slots[slot, 0] ^ first) | (slots[slot, 1] ^ second)
                if not differ and second >= _LONG:
                    start, end = starts[i], starts[i + one]
                    own = own_starts[slots[slot, 2] - one] - start
                    for at in range(start, end, 8):
                        differ |= word_at(data, at, end) ^ word_at(own_data, own + at, own + end)
                if not differ:
                    break
                slot = (slot + one) & mask
            if not slots[slot, 2]:
                start, size = starts[i], starts[i + one] - starts[i]
                copy_bytes(data, start, size, own_data, own_starts[count])
                own_starts[count + 1] = own_starts[count] + size
                count += 1
                slots[slot, 0], slots[slot, 1], slots[slot, 2] = first, second, count
            codes[i] = slots[slot, 2] - one
    return count
