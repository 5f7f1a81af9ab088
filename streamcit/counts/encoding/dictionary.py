"""Dictionary encoding: give each distinct text of a column an integer code, batch by batch."""

import numpy as np

from streamcit.counts.encoding.intrinsics import copy_bytes, load_word, prefetch, word_at
from streamcit.counts.encoding.keys import Texts, mix
from streamcit.counts.encoding.vectorised import on_distinct
from streamcit.jit import interpreted_as, kernel, subroutine

_TEXTS_PER_CALL = 1 << 16
_PREFETCHED = 64  # texts whose slots are prefetched together
_MOST_INLINE = 15  # bytes of a text that is stored in its slot
_LONG_TAG = np.uint64(255 << 56)
_CODE_BITS = np.uint64(32)
_CODE_MASK = np.uint64(2**32 - 1)
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_WORDS_PER_CACHE_LINE = 8

# The words of a slot, which `Dictionary` describes.
_SLOT_WORDS = 3
_HEAD, _TAIL, _SIZE_AND_CODE = range(_SLOT_WORDS)
# A query has a head and a tail like a slot's, and then the slot at which its search starts.
_HOME = 2


class Dictionary:
    """A hash table from texts to codes, with linear probing. Each slot has three 64-bit words:

        word           for a text of up to 15 bytes          for a longer text
        head           its first 8 bytes                     its hash
        tail           its other bytes, then its length      _LONG_TAG plus its offset in `_data`
        size and code  its length in the high half, and its code plus one in the low half

    The last word is 0 in an empty slot. Short texts are compared within their slots, so most
    look-ups touch one cache line.
    """

    def __init__(self) -> None:
        self._count = 0
        self._slots = np.zeros((1, _SLOT_WORDS), np.uint64)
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
        """Return each text's code. New texts get the next codes, in order of first appearance."""
        starts, data = texts.arrays
        codes = np.empty(len(texts), np.int64)
        queries = np.empty((_PREFETCHED, _SLOT_WORDS), np.uint64)
        for first in range(0, len(texts), _TEXTS_PER_CALL):
            part_starts = starts[first : first + _TEXTS_PER_CALL + 1]
            self._reserve(len(part_starts) - 1, part_starts[-1] - part_starts[0])
            table = self._slots, self._starts, self._data
            self._count = _look_up(part_starts, data, queries, *table, self._count, codes[first:])
        return codes

    def _reserve(self, texts: int, size: int) -> None:
        """Make room for more texts, of `size` bytes in all. The table stays at most 5/8 full."""
        most = self._count + texts
        used = self._starts[self._count]
        self._starts = _with_capacity(self._starts, self._count + 1, most + 1)
        self._data = _with_capacity(self._data, used, used + size)
        if 8 * most > 5 * len(self._slots):
            old = self._slots
            self._slots = np.zeros((1 << (8 * most // 5).bit_length(), _SLOT_WORDS), np.uint64)
            _rehash(old, self._slots)


def _with_capacity(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    if needed <= len(array):
        return array
    # Pages that are never written take no memory, so growing fourfold is cheap and saves copies.
    larger = np.empty(max(needed, 4 * used), array.dtype)
    larger[:used] = array[:used]
    return larger


@subroutine
def _home_slot(head: np.uint64, tail: np.uint64, slot_count: int) -> np.uint64:
    """The slot at which the search for a text starts.

    The hash's leading bits choose it, so that rehashing fills the larger table from left to right.
    """
    word = head if tail >= _LONG_TAG else head ^ tail * _MULTIPLIER ^ tail >> np.uint64(32)
    return (mix(word) >> np.uint64(32)) * np.uint64(slot_count) >> np.uint64(32)


@subroutine
def _hash_long(data: np.ndarray, start: int, end: int) -> np.uint64:
    """Hash a long text, twice as quickly as `hash_bytes`. This hash is never stored in a file."""
    state = np.uint64(end - start) ^ load_word(data, end - 8) * _MULTIPLIER
    for at in range(start, end - 8, 8):
        state = (state ^ state >> np.uint64(32) ^ load_word(data, at)) * _MULTIPLIER
    return state


@kernel
def _rehash(old: np.ndarray, slots: np.ndarray) -> None:
    mask = np.uint64(len(slots) - 1)
    for k in range(len(old)):
        if old[k, _SIZE_AND_CODE]:
            slot = _home_slot(old[k, _HEAD], old[k, _TAIL], len(slots))
            while slots[slot, _SIZE_AND_CODE]:
                slot = (slot + np.uint64(1)) & mask
            slots[slot, _HEAD], slots[slot, _TAIL] = old[k, _HEAD], old[k, _TAIL]
            slots[slot, _SIZE_AND_CODE] = old[k, _SIZE_AND_CODE]


@interpreted_as(lambda *given: on_distinct(_look_up, 1, *given))  # type: ignore[has-type]
@kernel
def _look_up(
    starts: np.ndarray,
    data: np.ndarray,
    queries: np.ndarray,
    slots: np.ndarray,
    known_starts: np.ndarray,
    known_data: np.ndarray,
    count: int,
    codes: np.ndarray,
) -> int:
    """Write each text's code to `codes`, adding new texts to the table. Return how many it has.

    Texts go in small groups, through three loops: prefetch their slots, prefetch the long texts
    that those slots refer to, and only then compare. So the waits for memory overlap.
    """
    mask, one = np.uint64(len(slots) - 1), np.uint64(1)
    for base in range(0, len(starts) - 1, _PREFETCHED):
        group, has_long = np.uint64(min(_PREFETCHED, len(starts) - 1 - base)), False
        for k in range(group):
            start, end = starts[np.uint64(base) + k], starts[np.uint64(base) + k + one]
            if end - start <= _MOST_INLINE:
                head = word_at(data, start, end)
                tail = word_at(data, start + 8, end) | np.uint64(end - start) << np.uint64(56)
            else:
                head, tail = _hash_long(data, start, end), _LONG_TAG
                has_long = True
            slot = _home_slot(head, tail, len(slots))
            prefetch(slots, _SLOT_WORDS * np.int64(slot))
            prefetch(slots, _SLOT_WORDS * np.int64(slot) + _WORDS_PER_CACHE_LINE)
            queries[k, _HEAD], queries[k, _TAIL], queries[k, _HOME] = head, tail, slot
        for k in range(group if has_long else np.uint64(0)):
            slot = queries[k, _HOME]
            while slots[slot, _SIZE_AND_CODE] and slots[slot, _HEAD] != queries[k, _HEAD]:
                slot = (slot + one) & mask
            if slots[slot, _TAIL] >= _LONG_TAG:
                offset = np.int64(slots[slot, _TAIL] - _LONG_TAG)
                size = np.int64(slots[slot, _SIZE_AND_CODE] >> _CODE_BITS)
                prefetch(known_data, offset)
                prefetch(known_data, offset + size // 2)
                prefetch(known_data, offset + size - 1)
        for k in range(group):
            head, tail, slot = queries[k, _HEAD], queries[k, _TAIL], queries[k, _HOME]
            i = np.uint64(base) + k
            start, size = starts[i], starts[i + one] - starts[i]
            while slots[slot, _SIZE_AND_CODE]:
                differ = slots[slot, _HEAD] ^ head
                differ |= slots[slot, _SIZE_AND_CODE] >> _CODE_BITS ^ np.uint64(size)
                if size <= _MOST_INLINE:
                    differ |= slots[slot, _TAIL] ^ tail
                elif not differ:
                    offset = np.int64(slots[slot, _TAIL] - _LONG_TAG)
                    last = size - 8
                    differ = load_word(data, start + last) ^ load_word(known_data, offset + last)
                    for at in range(0, last, 8):
                        differ |= load_word(data, start + at) ^ load_word(known_data, offset + at)
                if not differ:
                    break
                slot = (slot + one) & mask
            if not slots[slot, _SIZE_AND_CODE]:
                offset = known_starts[count]
                copy_bytes(data, start, size, known_data, offset)
                count += 1
                known_starts[count] = offset + size
                slots[slot, _HEAD] = head
                slots[slot, _TAIL] = tail if size <= _MOST_INLINE else _LONG_TAG + np.uint64(offset)
                slots[slot, _SIZE_AND_CODE] = np.uint64(size) << _CODE_BITS | np.uint64(count)
            codes[i] = (slots[slot, _SIZE_AND_CODE] & _CODE_MASK) - one
    return count
