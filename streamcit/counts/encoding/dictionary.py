"""Codes for the texts of one column, while it is being scanned."""

import numpy as np

from streamcit.counts.encoding.intrinsics import copy_bytes, load_word, prefetch, word_at
from streamcit.counts.encoding.keys import Texts, mix
from streamcit.counts.encoding.vectorised import on_distinct
from streamcit.jit import interpreted_as, kernel, subroutine

_STEP = 1 << 16
_AHEAD = 64  # texts whose slots are fetched together
_INLINE = 15
_LONG = np.uint64(255 << 56)
_CODE_BITS = np.uint64(32)
_CODE_MASK = np.uint64(2**32 - 1)
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Dictionary:
    """A slot is three words. The last has the text's length, and its code plus one.

    The others hold a text of up to 15 bytes and its length, so most look-ups touch one cache line.
    For a longer text they hold its hash and where it lies.
    """

    def __init__(self) -> None:
        self._count = 0
        self._slots = np.zeros((1, 3), np.uint64)
        self._starts = np.zeros(1, np.int64)
        self._data = np.empty(0, np.uint8)

    def __len__(self) -> int:
        return self._count

    @property
    def texts(self) -> Texts:
        starts = self._starts[: self._count + 1]
        return Texts(starts, self._data[: starts[-1]])

    @property
    def nbytes(self) -> int:
        return self._slots.nbytes + sum(array.nbytes for array in self.texts.arrays)

    def codes(self, texts: Texts) -> np.ndarray:
        """Each text's code. New texts get the next ones, in the order in which they come."""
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
    # Pages that are never written take no memory, so wide room costs less than many copies.
    larger = np.empty(max(needed, 4 * used), array.dtype)
    larger[:used] = array[:used]
    return larger


@subroutine
def _home(first: np.uint64, second: np.uint64, slots: int) -> np.uint64:
    """Leading bits choose the slot, so a table is copied to a larger one from left to right."""
    word = first if second >= _LONG else first ^ second * _ODD ^ second >> np.uint64(32)
    return (mix(word) >> np.uint64(32)) * np.uint64(slots) >> np.uint64(32)


@subroutine
def _hash_long(data: np.ndarray, start: int, end: int) -> np.uint64:
    """Twice as quick as the hash of keys, and never stored."""
    state = np.uint64(end - start) ^ load_word(data, end - 8) * _ODD
    for at in range(start, end - 8, 8):
        state = (state ^ state >> np.uint64(32) ^ load_word(data, at)) * _ODD
    return state


@kernel
def _refill(old: np.ndarray, slots: np.ndarray) -> None:
    mask = np.uint64(len(slots) - 1)
    for k in range(len(old)):
        if old[k, 2]:
            slot = _home(old[k, 0], old[k, 1], len(slots))
            while slots[slot, 2]:
                slot = (slot + np.uint64(1)) & mask
            slots[slot, 0], slots[slot, 1], slots[slot, 2] = old[k, 0], old[k, 1], old[k, 2]


@interpreted_as(lambda *given: on_distinct(_look_up, 1, *given))  # type: ignore[has-type]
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
    """A few texts at a time: fetch their slots, then the long texts there, and only then compare.
    So the waits for memory overlap."""
    mask, one = np.uint64(len(slots) - 1), np.uint64(1)
    for base in range(0, len(starts) - 1, _AHEAD):
        rows, has_long = np.uint64(min(_AHEAD, len(starts) - 1 - base)), False
        for k in range(rows):
            start, end = starts[np.uint64(base) + k], starts[np.uint64(base) + k + one]
            if end - start <= _INLINE:
                first = word_at(data, start, end)
                second = word_at(data, start + 8, end) | np.uint64(end - start) << np.uint64(56)
            else:
                first, second, has_long = _hash_long(data, start, end), _LONG, True
            slot = _home(first, second, len(slots))
            prefetch(slots, 3 * np.int64(slot))
            prefetch(slots, 3 * np.int64(slot) + 8)
            sought[k, 0], sought[k, 1], sought[k, 2] = first, second, slot
        for k in range(rows if has_long else np.uint64(0)):
            slot = sought[k, 2]
            while slots[slot, 2] and slots[slot, 0] != sought[k, 0]:
                slot = (slot + one) & mask
            if slots[slot, 1] >= _LONG:
                own, size = np.int64(slots[slot, 1] - _LONG), np.int64(slots[slot, 2] >> _CODE_BITS)
                prefetch(own_data, own)
                prefetch(own_data, own + size // 2)
                prefetch(own_data, own + size - 1)
        for k in range(rows):
            first, second, slot = sought[k, 0], sought[k, 1], sought[k, 2]
            i = np.uint64(base) + k
            start, size = starts[i], starts[i + one] - starts[i]
            while slots[slot, 2]:
                differ = (slots[slot, 0] ^ first) | (slots[slot, 2] >> _CODE_BITS ^ np.uint64(size))
                if size <= _INLINE:
                    differ |= slots[slot, 1] ^ second
                elif not differ:
                    own = np.int64(slots[slot, 1] - _LONG)
                    differ = load_word(data, start + size - 8) ^ load_word(own_data, own + size - 8)
                    for at in range(0, size - 8, 8):
                        differ |= load_word(data, start + at) ^ load_word(own_data, own + at)
                if not differ:
                    break
                slot = (slot + one) & mask
            if not slots[slot, 2]:
                own = own_starts[count]
                copy_bytes(data, start, size, own_data, own)
                count += 1
                own_starts[count] = own + size
                slots[slot, 0] = first
                slots[slot, 1] = second if size <= _INLINE else _LONG + np.uint64(own)
                slots[slot, 2] = np.uint64(size) << _CODE_BITS | np.uint64(count)
            codes[i] = (slots[slot, 2] & _CODE_MASK) - one
    return count
