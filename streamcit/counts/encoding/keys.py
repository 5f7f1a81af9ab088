"""The key that identifies a stratum, and the key's hash. Both are part of the stored format.

A key is the concatenation of the stratum's values of Z, each encoded with a leading tag:

    null   the byte 0
    int64  the byte 1, then eight little-endian bytes
    text   the byte 2, the length in LEB128, then the text's bytes

A key that is a single integer is stored as no bytes at all, because its hash can be inverted.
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

NULL, INTEGER, TEXT = range(3)  # the tags
INTEGER_BYTES = 9  # with the tag
_MULTIPLIERS = (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53)  # MurmurHash3's finaliser
NULL_CODE = -1  # stands for null among the codes of a column's texts
_PREFETCH_DISTANCE = 8
_SAMPLE_BITS = 6  # One hash in 2**6 is sampled, to estimate the number of distinct keys.
_MINUS, _ZERO, _NINE = b"-09"


@dataclass(frozen=True)
class Texts:
    """Many byte strings in one buffer. String i is data[starts[i]:starts[i + 1]]."""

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
        """`count` empty strings."""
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
        """Parse each text with `plain_integer`. Return the values, and a mask of the valid ones."""
        values, plain = np.empty(len(self), np.int64), np.empty(len(self), np.bool_)
        _parse_integers(*self.arrays, values, plain)
        return values, plain

    def values(self) -> list[Value]:
        """The canonical value of each text."""
        return decoded(encoded(np.arange(len(self)), self).data.tobytes())


@dataclass(frozen=True)
class Keys:
    """The keys of some strata: the hash of each, and its encoded bytes."""

    hashes: np.ndarray
    texts: Texts

    def __len__(self) -> int:
        return len(self.hashes)

    @staticmethod
    def of(columns: Sequence[tuple[np.ndarray, Texts | None]], count: int) -> "Keys":
        """Make the keys of `count` rows. A column is (integers, None), or (codes, their texts)."""
        hashes = np.empty(count, np.uint64)
        if len(columns) == 1:
            ((values, texts),) = columns
            if texts is None:
                _hash_integers(read_only(values), hashes)
                return Keys(hashes, Texts.empty(count))
        keys = joined_by_row([fragments(*column) for column in columns])
        _hash_keys(keys.starts, keys.data, len(columns) == 1, hashes)
        return Keys(hashes, Texts(keys.starts, keys.data[: keys.starts[-1]]))

    def take(self, chosen: np.ndarray) -> "Keys":
        return Keys(self.hashes[chosen], self.texts.take(chosen))

    def hashes_of(self, is_chosen: np.ndarray) -> np.ndarray:
        """A hash of only some columns of each key. `is_chosen` has a flag for every column."""
        if is_chosen.all():
            return self.hashes
        hashes = np.empty(len(self), np.uint64)
        _hash_columns(*self.texts.arrays, is_chosen, hashes)
        return hashes

    def distinct(self) -> tuple["Keys", np.ndarray]:
        """Return the distinct keys, and each key's index among them.

        Keys with the same hash are compared byte by byte, so a collision never merges two strata.
        """
        hashes, numbers = read_only(self.hashes), np.empty(len(self), np.int64)
        if not len(self):
            return self, numbers
        # Size the hash table from a sample, since a small table stays in the processor's cache.
        # If the estimate proves too low, try again with room for every key.
        sample = np.sort(hashes[hashes.astype(np.uint8) < 256 >> _SAMPLE_BITS])
        expected = (int(np.count_nonzero(sample[1:] != sample[:-1])) + 16) << _SAMPLE_BITS
        shared_bits = 64 - max(int(hashes.min() ^ hashes.max()).bit_length(), 1)
        for most in (min(5 * expected // 4, len(self)), len(self)):
            bits = (2 * most).bit_length()
            slots, known = np.zeros(1 << bits, np.int32), np.empty(most, np.uint64)
            firsts, texts = np.empty(most, np.int64), self.texts.arrays
            count = _number_keys(hashes, *texts, shared_bits, bits, slots, known, firsts, numbers)
            if count <= most:
                break
        return Keys(known[:count], self.texts.take(firsts[:count])), numbers

    def values(self, index: int, columns: int) -> list[Value]:
        """Decode the key at `index` into its values. `columns` is the number of columns in Z."""
        key = self.texts[index]
        return [_unmix(int(self.hashes[index]))] if columns == 1 and not key else decoded(key)


class Fragments(NamedTuple):
    """A text for each row, to be joined with others: texts[chosen[row]], or else texts[row]."""

    texts: Texts
    chosen: np.ndarray | None = None


def encoded(values: np.ndarray, texts: Texts | None) -> Texts:
    """Encode each value as in a key. Values are codes into `texts`, or without those, integers."""
    if texts is None:
        data = np.empty((len(values), INTEGER_BYTES), np.uint8)
        tags, words = data[:, 0], data[:, 1:].view(np.int64)
        tags[:] = INTEGER
        words[:, 0] = values
        return Texts(np.arange(0, data.size + 1, INTEGER_BYTES), data.ravel())
    sizes = texts.starts[1:][values] - texts.starts[:-1][values] if len(texts) else 0 * values
    data = np.empty(sizes.sum() + INTEGER_BYTES * len(values), np.uint8)
    starts = np.zeros(len(values) + 1, np.int64)
    _encode(read_only(values), *texts.arrays, starts, data)
    return Texts(starts, data[: starts[-1]])


def fragments(values: np.ndarray, texts: Texts | None) -> Fragments:
    """Encode one column's part of each key. If texts repeat often, encode each of them once."""
    if texts is not None and 2 * len(texts) < len(values):
        return Fragments(encoded(np.arange(NULL_CODE, len(texts)), texts), values - NULL_CODE)
    return Fragments(encoded(values, texts))


def joined_by_row(columns: Sequence[Fragments]) -> Texts:
    """Concatenate the fragments of each row into one text."""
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
                size |= (key[at] & 127) << shift
                shift += 7
                at += 1
            values.append(key[at : at + size])
        elif tag == NULL:
            size = 0
            values.append(None)
        else:
            size = 8
            values.append(int.from_bytes(key[at : at + 8], "little", signed=True))
        at += size
    return values


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view of the array.

    numba compiles a kernel separately for writable and read-only arrays, and Arrow's buffers are
    read-only. Passing every input as read-only saves the second compilation.
    """
    view = array.view()
    view.flags.writeable = False
    return view


def _unmix(word: int) -> int:
    """Invert the hash function `mix`: give the int64 that hashes to this word."""
    for multiplier in reversed(_MULTIPLIERS):
        word = (word ^ word >> 33) * pow(multiplier, -1, 2**64) % 2**64
    word ^= word >> 33
    return word - (word >> 63 << 64)


@subroutine
def mix(word: np.uint64) -> np.uint64:
    """An invertible hash of one word: MurmurHash3's finaliser."""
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
    """Parse data[start:end]. Return its value, and whether it is a plain integer.

    A plain integer is an int64 as `str` writes it: no plus sign, spaces or leading zeros, nor "-0".
    """
    negative = end > start and data[start] == _MINUS
    first = start + negative
    if not 0 < end - first <= 19 or (data[first] == _ZERO and end - start > 1):
        return 0, False
    magnitude = np.uint64(0)
    for at in range(first, end):
        if not _ZERO <= data[at] <= _NINE:
            return 0, False
        magnitude = magnitude * np.uint64(10) + np.uint64(data[at] - _ZERO)
    fits = magnitude <= np.uint64(2**63 - 1) + np.uint64(negative)
    return (-np.int64(magnitude) if negative else np.int64(magnitude)), fits  # type: ignore[return-value]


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
def _hash_keys(starts: np.ndarray, data: np.ndarray, is_one_column: bool, out: np.ndarray) -> None:
    """Hash encoded keys, and remove in place the bytes of each key that is a single integer."""
    start = filled = 0
    for i in range(len(out)):
        end = starts[i + 1]
        if is_one_column and data[start] == INTEGER:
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
                out[at] = TEXT
                rest = end - start  # of the length, which is written seven bits at a time
                while rest > 127:
                    at += 1
                    out[at] = rest & 127 | 128
                    rest >>= 7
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
def _number_keys(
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
    """Write each key's index among the distinct keys to `numbers`, and return their count.

    `known` gets the hash of each distinct key, and `firsts` its first position. If those arrays
    are too small, stop and return their length plus one.

    A key's slot is the `bits` bits of its hash after the `shared_bits` that all hashes share. So
    keys that arrive sorted by bucket visit the table from left to right, which suits the cache.
    """
    mask, one, count = np.uint64(len(slots) - 1), np.uint64(1), 0
    left, right = np.uint64(shared_bits), np.uint64(64 - bits)
    for i in range(len(hashes)):
        prefetch(
            slots, np.int64(hashes[min(i + _PREFETCH_DISTANCE, len(hashes) - 1)] << left >> right)
        )
        slot = hashes[i] << left >> right
        while slots[slot]:
            number = np.uint64(slots[slot] - 1)
            if known[number] == hashes[i] and (
                not len(data) or _are_equal_texts(starts, data, i, firsts[number])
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
def _are_equal_texts(starts: np.ndarray, data: np.ndarray, first: int, second: int) -> bool:
    a, b, size = starts[first], starts[second], starts[first + 1] - starts[first]
    if starts[second + 1] - b != size:
        return False
    differ = np.uint64(0)
    for k in range(0, size, 8):
        differ |= word_at(data, a + k, a + size) ^ word_at(data, b + k, b + size)
    return not differ


@kernel
def _hash_columns(
    starts: np.ndarray, data: np.ndarray, is_chosen: np.ndarray, out: np.ndarray
) -> None:
    """Hash the chosen columns of each key."""
    for k in range(len(out)):
        at, hashed = starts[k], np.uint64(0)
        for column in range(len(is_chosen)):
            first, tag = at, np.int64(data[at])
            at += 1
            size, shift, has_more = 8 * (tag & 1), 0, tag == 2
            while has_more:
                byte = np.int64(data[at])
                size, shift, has_more, at = (
                    size | (byte & 127) << shift,
                    shift + 7,
                    byte > 127,
                    at + 1,
                )
            at += size
            if is_chosen[column]:
                hashed = mix(hashed ^ hash_bytes(data, first, at))
        out[k] = hashed
