"""The one-way hash that replaces a unit's id, such as a user's. It is part of the stored format.

The hash is SipHash-1-3 of the
canonical value. An int64 is hashed as its eight little-endian bytes under one SipHash key, and a
text as its bytes under another. Null is hashed as no bytes under the first key. Both keys are
public, so the hash hides an id only from someone who cannot guess the id.
"""

import numpy as np

from streamcit.counts.encoding.intrinsics import word_at
from streamcit.counts.encoding.keys import Texts, plain_integer, read_only
from streamcit.counts.encoding.values import Column
from streamcit.jit import kernel, subroutine

_INTEGER_KEY = np.frombuffer(b"streamcit/unit/i", np.uint64)
_TEXT_KEY = np.frombuffer(b"streamcit/unit/t", np.uint64)
_NULL_HASH = np.uint64(0xFB8BEBE4D8069F85)

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


def unit_hashes(first: Column, *others: Column) -> np.ndarray:
    """The hash of each row's unit, which is named by its values in these columns.

    For each further column, the hash so far is hashed as an int64, and XORed with that column's.
    """
    hashes = _of_column(first)
    for column in others:
        hashes = _of_column(Column(hashes.view(np.int64), None, None, None)) ^ _of_column(column)
    return hashes


def _of_column(column: Column) -> np.ndarray:
    if column.texts is None:
        assert column.values is not None
        hashes = np.empty(len(column.values), np.uint64)
        _hash_integers(read_only(column.values), _INTEGER_KEY, hashes)
    else:
        hashes = _of_texts(column.texts)
        hashes = hashes if column.values is None else hashes.take(column.values)
    if column.valid is not None:
        hashes[~column.valid] = _NULL_HASH
    return hashes


def _of_texts(texts: Texts) -> np.ndarray:
    hashes = np.empty(len(texts), np.uint64)
    _hash_texts(*texts.arrays, _INTEGER_KEY, _TEXT_KEY, hashes)
    return hashes


@subroutine
def _rotated(word: np.uint64, bits: np.uint64) -> np.uint64:
    return word << bits | word >> np.uint64(64) - bits


@subroutine
def _absorb(state: State, word: np.uint64) -> State:
    """Mix in one word of the message: XOR it into v3, do one SipRound, and XOR it into v0."""
    v0, v1, v2, v3 = state
    v3 ^= word
    v0, v2 = v0 + v1, v2 + v3
    v1, v3 = _rotated(v1, np.uint64(13)) ^ v0, _rotated(v3, np.uint64(16)) ^ v2
    v0, v2 = _rotated(v0, np.uint64(32)) + v3, v2 + v1
    v1, v3 = _rotated(v1, np.uint64(17)) ^ v2, _rotated(v3, np.uint64(21)) ^ v0
    return v0 ^ word, v1, _rotated(v2, np.uint64(32)), v3


@subroutine
def _initial_state(key: np.ndarray) -> State:
    k0, k1 = key[0], key[1]
    return (
        k0 ^ np.uint64(0x736F6D6570736575),
        k1 ^ np.uint64(0x646F72616E646F6D),
        k0 ^ np.uint64(0x6C7967656E657261),
        k1 ^ np.uint64(0x7465646279746573),
    )


@subroutine
def _finish(state: State, rest: np.uint64, size: np.uint64) -> np.uint64:
    """Return the hash of a message of `size` bytes, whose last incomplete word is `rest`."""
    v0, v1, v2, v3 = _absorb(state, rest | size << np.uint64(56))
    state = v0, v1, v2 ^ np.uint64(255), v3
    for _ in range(3):
        state = _absorb(state, np.uint64(0))
    v0, v1, v2, v3 = state
    return v0 ^ v1 ^ v2 ^ v3


@kernel
def _hash_integers(values: np.ndarray, key: np.ndarray, out: np.ndarray) -> None:
    start = _initial_state(key)
    for i in range(len(out)):
        out[i] = _finish(_absorb(start, np.uint64(values[i])), np.uint64(0), np.uint64(8))


@kernel
def _hash_texts(
    starts: np.ndarray,
    data: np.ndarray,
    integer_key: np.ndarray,
    text_key: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        start, end = starts[i], starts[i + 1]
        value, is_integer = plain_integer(data, start, end)
        if is_integer:
            state = _absorb(_initial_state(integer_key), np.uint64(value))
            out[i] = _finish(state, np.uint64(0), np.uint64(8))
        else:
            state, last = _initial_state(text_key), end - ((end - start) & 7)
            for at in range(start, last, 8):
                state = _absorb(state, word_at(data, at, end))
            out[i] = _finish(state, word_at(data, last, end), np.uint64(end - start))
