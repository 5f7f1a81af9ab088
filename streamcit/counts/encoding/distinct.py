"""Number the distinct values of an array."""

import numpy as np

from streamcit.counts.encoding.keys import read_only
from streamcit.jit import kernel

_SHORT = 1 << 12
_TABLE_BITS = (14, 19)  # Most columns have few values, and a small table stays in the cache.


def factorised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A short list that includes every value, and each value's place in it."""
    if values.dtype == np.int64 and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= min(len(values) // 16, 2**16):
            return np.arange(high - low + 1) + low, values - low if low else values
    bits = np.ascontiguousarray(values).view(f"i{values.itemsize}")
    if len(values) <= _SHORT:
        distinct, places = np.unique(bits, return_inverse=True)
        return distinct.view(values.dtype), places
    words, places = read_only(bits.astype(np.int64, copy=False)), np.empty(len(values), np.int64)
    enough = (2 * len(values)).bit_length()
    for size in (*(size for size in _TABLE_BITS if size < enough), enough):
        distinct = np.empty(1 << size - 1, np.int64)
        count = _number_words(words, size, np.zeros(1 << size, np.int32), distinct, places)
        if count <= len(distinct):
            break
    return distinct[:count].astype(bits.dtype).view(values.dtype), places


@kernel
def _number_words(
    words: np.ndarray, bits: int, slots: np.ndarray, distinct: np.ndarray, places: np.ndarray
) -> int:
    """Give the count of distinct words, or one more than `distinct` holds if it is too small."""
    mask, shift, count = np.uint64(len(slots) - 1), np.uint64(64 - bits), 0
    for i in range(len(words)):
        spread = np.uint64(words[i]) * np.uint64(0x9E3779B97F4A7C15)
        slot = (spread ^ spread >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93) >> shift
        while slots[slot] and distinct[np.uint64(slots[slot] - 1)] != words[i]:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            if count == len(distinct):
                return count + 1
            distinct[count] = words[i]
            count += 1
            slots[slot] = count
        places[i] = slots[slot] - 1
    return count
