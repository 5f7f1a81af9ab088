"""Factorise an array: find its distinct values, and each element's index among them."""

import numpy as np

from streamcit.counts.encoding.keys import read_only
from streamcit.jit import kernel

_MOST_SORTED = 1 << 12  # Up to this length, np.unique is used in place of a hash table.
# The sizes of table to try first. Most columns have few values, and a small table stays in the
# processor's cache.
_TABLE_BITS = (14, 19)


def factorised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (distinct, indices), such that distinct[indices] equals the values.

    For integers in a narrow range, `distinct` is the whole range, even values that do not occur.
    """
    if values.dtype == np.int64 and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low <= min(len(values) // 16, 2**16):
            return np.arange(high - low + 1) + low, values - low if low else values
    bits = np.ascontiguousarray(values).view(f"i{values.itemsize}")
    if len(values) <= _MOST_SORTED:
        distinct, indices = np.unique(bits, return_inverse=True)
        return distinct.view(values.dtype), indices
    words = read_only(bits.astype(np.int64, copy=False))
    indices = np.empty(len(values), np.int64)
    enough = (2 * len(values)).bit_length()
    for size in (*(size for size in _TABLE_BITS if size < enough), enough):
        distinct = np.empty(1 << size - 1, np.int64)
        count = _number_words(words, size, np.zeros(1 << size, np.int32), distinct, indices)
        if count <= len(distinct):
            break
    return distinct[:count].astype(bits.dtype).view(values.dtype), indices


@kernel
def _number_words(
    words: np.ndarray, bits: int, slots: np.ndarray, distinct: np.ndarray, indices: np.ndarray
) -> int:
    """Fill `distinct` and `indices`, and return the number of distinct words.

    If `distinct` is too small, stop and return its length plus one.
    """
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
        indices[i] = slots[slot] - 1
    return count
