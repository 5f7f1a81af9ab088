"""Exact keys for strata, and their stable hash. Both are part of the stored format.

A key is its Z values laid end to end. A null is the byte 0; an int64 is the byte 1 and eight
little-endian bytes; a text is the byte 2, its length in LEB128, and its bytes. A key that is a
single integer is stored as no bytes at all, because its hash can be inverted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.intrinsics import copy_bytes, prefetch, store_word, word_at
from streamcit.counts.encoding.vectorised import on_distinct
from streamcit.jit import interpreted_as, kernel, subroutine
from streamcit.stats.tables.strata import starts_of, starts_of_chosen

Value = int | bytes | None

NULL, INTEGER, TEXT = range(3)
INTEGER_BYTES = 9
_MULTIPLIERS = (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53)  # MurmurHash3's finaliser
NULL_CODE = -1
_AHEAD = 8
_SAMPLE_BITS = 6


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

    @staticmethod
    def joined(parts: Sequence["Texts"]) -> "Texts":
        data = [part.data[part.starts[0] : part.starts[-1]] for part in parts]
        return Texts(starts_of(np.concatenate([p.sizes for p in parts])), np.concatenate(data))

    @property
    def sizes(self) -> np.ndarray:
        return self.starts[1:] - self.starts[:-1]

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
        return decoded(encoded(np.arange(len(self)), self).data.tobytes())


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
        keys = side_by_side([fragments(*column) for column in columns])
        _hash_keys(keys.starts, keys.data, len(columns) == 1, hashes)
        return Keys(hashes, Texts(keys.starts, keys.data[: keys.starts[-1]]))

    def take(self, chosen: np.ndarray) -> "Keys":
        return Keys(self.hashes[chosen], self.texts.take(chosen))

    def distinct(self) -> tuple["Keys", np.ndarray]:
        """The distinct keys, and each key's number among them. Hashes only guide: bytes decide."""
        hashes, numbers = read_only(self.hashes), np.empty(len(self), np.int64)
        if not len(self):
            return self, numbers
        # A table that is no larger than it must be stays in the cache.
        sample = np.sort(hashes[hashes.astype(np.uint8) < 256 >> _SAMPLE_BITS])
        expected = (int(np.count_nonzero(sample[1:] != sample[:-1])) + 16) << _SAMPLE_BITS
        shared_bits = 64 - max(int(hashes.min() ^ hashes.max()).bit_length(), 1)
        for most in (min(5 * expected // 4, len(self)), len(self)):
            bits = (2 * most).bit_length()
            slots, known = np.zeros(1 << bits, np.int32), np.empty(most, np.uint64)
            firsts, texts = np.empty(most, np.int64), self.texts.arrays
            count = _number(hashes, *texts, shared_bits, bits, slots, known, firsts, numbers)
            if count <= most:
                break
        return Keys(known[:count], self.texts.take(firsts[:count])), numbers

    def values(self, index: int, columns: int) -> list[Value]:
        """Decode one key."""
        key = self.texts[index]
        return [_unmix(int(self.hashes[index]))] if columns == 1 and not key else decoded(key)


class Fragments(NamedTuple):
    """One column's part of each key: the `chosen` of these texts, or else all in turn."""

    texts: Texts
    chosen: np.ndarray | None = None


def encoded(values: np.ndarray, texts: Texts | None) -> Texts:
    """Each value as it stands in a key. Values are integers, or codes into the texts."""
    if texts is None:
        data = np.empty((len(values), INTEGER_BYTES), np.uint8)
        data[:, 0], data[:, 1:].view(np.int64)[:, 0] = INTEGER, values
        return Texts(np.arange(0, data.size + 1, INTEGER_BYTES), data.ravel())
    sizes = texts.starts[1:][values] - texts.starts[:-1][values] if len(texts) else 0 * values
    data = np.empty(sizes.sum() + INTEGER_BYTES * len(values), np.uint8)
    starts = np.zeros(len(values) + 1, np.int64)
    _encode(read_only(values), *texts.arrays, starts, data)
    return Texts(starts, data[: starts[-1]])


def fragments(values: np.ndarray, texts: Texts | None) -> Fragments:
    if texts is not None and 2 * len(texts) < len(values):
        return Fragments(encoded(np.arange(NULL_CODE, len(texts)), texts), values - NULL_CODE)
    return Fragments(encoded(values, texts))


def side_by_side(columns: Sequence[Fragments]) -> Texts:
    if len(columns) == 1:
        texts, chosen = columns[0]
        return texts if chosen is None else texts.take(chosen)
    firsts = starts_of(np.array([len(column.texts) for column in columns]))
    picks = [
        first + (np.arange(len(texts)) if chosen is None else chosen)
        for first, (texts, chosen) in zip(firsts, columns, strict=False)
    ]
    keys = Texts.joined([column.texts for column in columns]).take(np.stack(picks, 1).ravel())
    return Texts(keys.starts[:: len(columns)].copy(), keys.data)


def decoded(key: bytes) -> list[Value]:
    values: list[Value] = []
    at = 0
    while at < len(key):
        tag, at = key[at], at + 1
        if tag == TEXT:
            size = shift = 0
            while not shift or key[at - 1] & 128:
                size, shift, at = size | (key[at] & 127) << shift, shift + 7, at + 1
            values.append(key[at : at + size])
        else:
            size = 8 * tag
            values.append(int.from_bytes(key[at : at + 8], "little", signed=True) if tag else None)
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


@interpreted_as(lambda *given: on_distinct(_parse_integers, 2, *given))  # type: ignore[has-type]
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
        if single and data[start] == INTEGER:
            out[i] = mix(word_at(data, start + 1, end))
        else:
            out[i] = hash_bytes(data, start, end)
            if filled != start:
                for at in range(end - start):
                    data[filled + at] = data[start + at]
            filled += end - start
        starts[i + 1], start = filled, end


@kernel
def _encode(
    codes: np.ndarray, starts: np.ndarray, data: np.ndarray, out_starts: np.ndarray, out: np.ndarray
) -> None:
    at = 0
    for i in range(len(codes)):
        if codes[i] == NULL_CODE:
            out[at] = NULL
            at += 1
        else:
            start, end = starts[codes[i]], starts[codes[i] + 1]
            value, is_integer = plain_integer(data, start, end)
            if is_integer:
                out[at] = INTEGER
                store_word(out, at + 1, np.uint64(value))
                at += INTEGER_BYTES
            else:
                out[at], rest = TEXT, end - start
                while rest > 127:
                    at += 1
                    out[at], rest = rest & 127 | 128, rest >> 7
                out[at + 1] = rest
                copy_bytes(data, start, end - start, out, at + 2)
                at += 2 + end - start
        out_starts[i + 1] = at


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
    shared_bits: int,
    bits: int,
    slots: np.ndarray,
    known: np.ndarray,
    firsts: np.ndarray,
    numbers: np.ndarray,
) -> int:
    """Give the count of distinct keys, or one more than `known` holds if it is too small.

    Slots follow the hashes' order, so that keys that come by bucket walk through the table.
    """
    mask, one, count = np.uint64(len(slots) - 1), np.uint64(1), 0
    left, right = np.uint64(shared_bits), np.uint64(64 - bits)
    for i in range(len(hashes)):
        prefetch(slots, np.int64(hashes[min(i + _AHEAD, len(hashes) - 1)] << left >> right))
        slot = hashes[i] << left >> right
        while slots[slot]:
            number = np.uint64(slots[slot] - 1)
            if known[number] == hashes[i] and (
                not len(data) or _are_equal(starts, data, i, firsts[number])
            ):
                break
            slot = (slot + one) & mask
        if not slots[slot]:
            if count == len(known):
                return count + 1
            known[count], firsts[count] = hashes[i], i
            count += 1
            slots[slot] = count
        numbers[i] = slots[slot] - 1
    return count


@subroutine
def _are_equal(starts: np.ndarray, data: np.ndarray, first: int, second: int) -> bool:
    a, b, size = starts[first], starts[second], starts[first + 1] - starts[first]
    if starts[second + 1] - b != size:
        return False
    differ = np.uint64(0)
    for k in range(0, size, 8):
        differ |= word_at(data, a + k, a + size) ^ word_at(data, b + k, b + size)
    return not differ
