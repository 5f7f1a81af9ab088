"""Exact keys for strata, and their stable hash. Both are part of the stored format.

A key is its Z values laid end to end. A null is the byte 0; an int64 is the byte 1 and eight
little-endian bytes; a text is the byte 2, its length in LEB128, and its bytes. A key that is a
single integer is stored as no bytes at all, because its hash can be inverted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcit.counts.memory import copy_bytes, prefetch, word_at
from streamcit.jit import kernel, subroutine
from streamcit.stats.strata import starts_of, starts_of_chosen

Value = int | bytes | None

_NULL, _INTEGER, _TEXT = range(3)
_MULTIPLIERS = (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53)  # MurmurHash3's finaliser
NULL_CODE = -1
_AHEAD = 8


@dataclass(frozen=True)
class Texts:
    """Byte strings laid end to end: number i is data[starts[i]:starts[i + 1]]."""

    starts: np.ndarray
    data: np.ndarray

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, index: int) -> bytes:
        return self.data[self.starts[index] : self.starts[index + 1]].tobytes()

    @staticmethod
    def of(texts: Sequence[bytes]) -> "Texts":
        sizes = np.fromiter(map(len, texts), np.int64, len(texts))
        return Texts(starts_of(sizes), np.frombuffer(b"".join(texts), np.uint8))

    @staticmethod
    def empty(count: int) -> "Texts":
        return Texts(np.zeros(count + 1, np.int64), np.empty(0, np.uint8))

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return read_only(self.starts), read_only(self.data)

    def take(self, chosen: np.ndarray) -> "Texts":
        if not len(self.data):
            return Texts.empty(len(chosen))
        starts = starts_of_chosen(self.starts, chosen)
        data = np.empty(starts[-1], np.uint8)
        _copy_texts(*self.arrays, chosen, data)
        return Texts(starts, data)

    def integers(self) -> tuple[np.ndarray, np.ndarray]:
        """Each text's value, and whether it is an int64 spelled in the one plain way."""
        values, plain = np.empty(len(self), np.int64), np.empty(len(self), np.bool_)
        _parse_integers(*self.arrays, values, plain)
        return values, plain

    def values(self) -> list[Value]:
        """The canonical value of each text."""
        integers, plain = (array.tolist() for array in self.integers())
        return [integers[k] if plain[k] else self[k] for k in range(len(self))]


@dataclass(frozen=True)
class Keys:
    hashes: np.ndarray
    texts: Texts

    def __len__(self) -> int:
        return len(self.hashes)

    @staticmethod
    def of(columns: Sequence[tuple[np.ndarray, Texts | None]], count: int) -> "Keys":
        """Encode rows. A column holds integers, or codes into its texts."""
        hashes = np.empty(count, np.uint64)
        if len(columns) == 1 and columns[0][1] is None:
            _hash_integers(read_only(columns[0][0]), hashes)
            return Keys(hashes, Texts.empty(count))
        arguments = [
            (read_only(values), texts is None, *(texts or Texts.empty(0)).arrays)
            for values, texts in columns
        ]
        cursors = np.zeros(count, np.int64)
        for column in arguments:
            _append(*column, cursors, np.empty(0, np.uint8))
        starts = starts_of(cursors)
        data = np.empty(starts[-1], np.uint8)
        cursors[:] = starts[:-1]
        for column in arguments:
            _append(*column, cursors, data)
        _hash_keys(starts, data, len(columns) == 1, hashes)
        return Keys(hashes, Texts(starts, data[: starts[-1]]))

    def take(self, chosen: np.ndarray) -> "Keys":
        return Keys(self.hashes[chosen], self.texts.take(chosen))

    def distinct(self) -> tuple["Keys", np.ndarray]:
        """The distinct keys, and each key's number among them. Hashes only guide: bytes decide."""
        slots = np.zeros(1 << (3 * len(self) // 2).bit_length(), np.int32)
        firsts, numbers = np.empty((2, len(self)), np.int64)
        count = _number(read_only(self.hashes), *self.texts.arrays, slots, firsts, numbers)
        return self.take(firsts[:count]), numbers

    def values(self, index: int, columns: int) -> list[Value]:
        """Decode one key."""
        key, at = self.texts[index], 0
        if columns == 1 and not key:
            return [_unmix(int(self.hashes[index]))]
        values: list[Value] = []
        while at < len(key):
            tag, at = key[at], at + 1
            if tag == _TEXT:
                size = shift = 0
                while not shift or key[at - 1] & 128:
                    size, shift, at = size | (key[at] & 127) << shift, shift + 7, at + 1
                values.append(key[at : at + size])
            else:
                size = 8 * tag
                values.append(
                    int.from_bytes(key[at : at + 8], "little", signed=True) if tag else None
                )
            at += size
        return values


def read_only(array: np.ndarray) -> np.ndarray:
    """Arrow's buffers are read-only; treating all input so means one compilation, not two."""
    view = array.view()
    view.flags.writeable = False
    return view


def _unmix(word: int) -> int:
    for multiplier in reversed(_MULTIPLIERS):
        word = (word ^ word >> 33) * pow(multiplier, -1, 2**64) % 2**64
    word ^= word >> 33
    return word - (word >> 63 << 64)


@subroutine
def mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> np.uint64(33))


@subroutine
def hash_bytes(data: np.ndarray, start: int, end: int) -> np.uint64:
    state = np.uint64(end - start) * np.uint64(0x9E3779B97F4A7C15)
    for at in range(start, end, 8):
        state = mix(state ^ word_at(data, at, end))
    return state


@subroutine
def plain_integer(data: np.ndarray, start: int, end: int) -> tuple[int, bool]:
    negative = end > start and data[start] == 45
    first = start + negative
    if not 0 < end - first <= 19 or (data[first] == 48 and end - start > 1):
        return 0, False
    size = np.uint64(0)
    for at in range(first, end):
        if not 48 <= data[at] <= 57:
            return 0, False
        size = size * np.uint64(10) + np.uint64(data[at] - 48)
    fits = size <= np.uint64(2**63 - 1) + np.uint64(negative)
    return (-np.int64(size) if negative else np.int64(size)), fits  # type: ignore[return-value]


@kernel
def _parse_integers(
    starts: np.ndarray, data: np.ndarray, values: np.ndarray, plain: np.ndarray
) -> None:
    for i in range(len(values)):
        values[i], plain[i] = plain_integer(data, starts[i], starts[i + 1])


@kernel
def _hash_integers(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = mix(np.uint64(values[i]))


@kernel
def _hash_keys(starts: np.ndarray, data: np.ndarray, single: bool, out: np.ndarray) -> None:
    """Hash encoded keys, and squeeze out those that are a single integer."""
    start = filled = 0
    for i in range(len(out)):
        end = starts[i + 1]
        if single and data[start] == _INTEGER:
            out[i] = mix(word_at(data, start + 1, end))
        else:
            out[i] = hash_bytes(data, start, end)
            if filled != start:
                for at in range(end - start):
                    data[filled + at] = data[start + at]
            filled += end - start
        starts[i + 1], start = filled, end


@kernel
def _append(
    values: np.ndarray,
    raw: bool,
    starts: np.ndarray,
    data: np.ndarray,
    cursors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write one column's values at the cursors. With an empty `out`, only move the cursors."""
    write = len(out) > 0
    for i in range(len(cursors)):
        value, at, is_integer = values[i], cursors[i], raw
        start = end = 0
        if not raw and value != NULL_CODE:
            start, end = starts[value], starts[value + 1]
            value, is_integer = plain_integer(data, start, end)
        if is_integer:
            if write:
                out[at] = _INTEGER
                for k in range(8):
                    out[np.uint64(at + 1 + k)] = value >> 8 * k
            at += 9
        elif values[i] == NULL_CODE:
            if write:
                out[at] = _NULL
            at += 1
        else:
            size = end - start
            if write:
                out[at] = _TEXT
            while True:
                at += 1
                if write:
                    out[at] = size & 127 | (128 if size > 127 else 0)
                size >>= 7
                if not size:
                    break
            if write:
                for k in range(end - start):
                    out[np.uint64(at + 1 + k)] = data[np.uint64(start + k)]
            at += 1 + end - start
        cursors[i] = at


@kernel
def _copy_texts(starts: np.ndarray, data: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    filled = 0
    for i in chosen:
        copy_bytes(data, starts[i], starts[i + 1] - starts[i], out, filled)
        filled += starts[i + 1] - starts[i]


@kernel
def _number(
    hashes: np.ndarray,
    starts: np.ndarray,
    data: np.ndarray,
    slots: np.ndarray,
    firsts: np.ndarray,
    numbers: np.ndarray,
) -> int:
    mask, count = len(slots) - 1, 0
    for i in range(len(hashes)):
        prefetch(slots, np.int64(hashes[min(i + _AHEAD, len(hashes) - 1)]) & mask)
        start, size = starts[i], starts[i + 1] - starts[i]
        slot = np.int64(hashes[i]) & mask
        while slots[slot]:
            other = slots[slot] - 1
            if hashes[other] == hashes[i] and starts[other + 1] - starts[other] == size:
                differ, at = np.uint64(0), starts[other]
                for k in range(0, size, 8):
                    differ |= word_at(data, start + k, start + size) ^ word_at(
                        data, at + k, at + size
                    )
                if not differ:
                    break
            slot = (slot + 1) & mask
        if slots[slot]:
            numbers[i] = numbers[slots[slot] - 1]
        else:
            slots[slot], firsts[count], numbers[i] = i + 1, i, count
            count += 1
    return count
