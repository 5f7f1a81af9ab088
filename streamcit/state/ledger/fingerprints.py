"""Fingerprints: small summaries of a set of rows, by which files are compared.

Fingerprints add, so they do not depend on the rows' order, file format or split into files. The row
hash is part of the stored format, and docs/state-format.md defines it.
"""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import Texts, hash_bytes, mix, plain_integer, read_only
from streamcit.counts.encoding.values import Column
from streamcit.jit import kernel

BUCKETS = 32
_SAMPLE = struct.Struct(f"<{2 * BUCKETS}I")
_MAX_UINT32 = 2**32 - 1
NULL_WORD = 0x6A09E667F3BCC909
_BLOCK = 1 << 15  # rows hashed at a time, so that their hashes stay in the processor's cache


class Fingerprint(NamedTuple):
    """The count, hash sum, time range and MinHash sample of some rows.

    `sample` splits the row hashes into 32 buckets. For each bucket it has the least hash, and the
    number of rows with that hash.
    """

    rows: int
    total: int  # the sum of the rows' hashes, modulo 2**64
    first: int  # the earliest and latest time in milliseconds, or 0 without --period
    last: int
    sample: bytes

    def __add__(self, other: "Fingerprint") -> "Fingerprint":  # type: ignore[override]
        return summed([self, other])

    @property
    def content(self) -> tuple[int, int]:
        """The row count and hash sum, which are equal for equal sets of rows."""
        return self.rows, self.total

    @property
    def least(self) -> np.ndarray:
        """The least hash in each bucket."""
        return np.frombuffer(self.sample, "<u4", BUCKETS)

    @property
    def repeats(self) -> np.ndarray:
        """The number of rows that have each bucket's least hash."""
        return np.frombuffer(self.sample, "<u4", BUCKETS, 4 * BUCKETS).astype(np.int64)

    @property
    def is_timed(self) -> bool:
        """Whether the rows have times of their own, and not just the date of a partition."""
        return self.first < self.last

    @property
    def sampled(self) -> set[tuple[int, int]]:
        """The sampled rows, each as its bucket and its hash."""
        numbers = _SAMPLE.unpack(self.sample)
        return {(k, numbers[k]) for k in range(BUCKETS) if numbers[BUCKETS + k]}

    def is_distinctive(self, log2_trials: float) -> bool:
        """Whether unrelated rows are unlikely to match by chance, in 2**log2_trials comparisons.

        Rows that never repeat carry an id or a time, and are always distinctive. A file with few
        distinct rows equals any other file that has as many of each. The estimate of that chance is
        rough, so twice the bits are required.
        """
        return self.repeats.max() <= 1 or self.information_bits() >= 2 * log2_trials

    def information_bits(self) -> float:
        """Roughly -log2 of the chance that as many other rows have exactly the same counts.

        By Stirling's formula, n rows fall into cells as (n_1, n_2, ...) with a chance of at most
        about sqrt(2 pi n) / prod(sqrt(2 pi n_i)). The sampled cells stand for all cells.
        """
        filled = self.repeats[self.repeats > 0]
        of_a_cell = float(np.log2(2 * math.pi * filled).mean()) / 2
        return max(self._cells() * of_a_cell - math.log2(2 * math.pi * self.rows) / 2, 0.0)

    def _cells(self) -> float:
        """Estimate the number of distinct rows. A bucket's least hash is roughly exponential."""
        exposure = float((self.least / _MAX_UINT32).sum()) + 1e-9
        return min(BUCKETS * int(np.count_nonzero(self.repeats)) / exposure, self.rows)

    def may_contain(self, other: "Fingerprint") -> bool:
        """Whether these rows may include all of the other's. Only False is certain."""
        return other.rows <= self.rows and bool((self.least <= other.least).all())


NO_ROWS = Fingerprint(0, 0, 0, 0, b"\xff" * 4 * BUCKETS + bytes(4 * BUCKETS))


def summed(fingerprints: Sequence[Fingerprint]) -> Fingerprint:
    if len(fingerprints) == 1:
        return fingerprints[0]
    rows, totals, firsts, lasts, samples = zip(*fingerprints, strict=True)
    least, repeats = np.frombuffer(b"".join(samples), "<u4").reshape(-1, 2, BUCKETS).swapaxes(0, 1)
    lowest = least.min(axis=0)
    sample = _sample(lowest, (repeats * (least == lowest)).sum(axis=0, dtype=np.int64))
    return Fingerprint(sum(rows), sum(totals) % 2**64, min(firsts), max(lasts), sample)


def of_groups(
    columns: Sequence[Column],
    size: int,
    weights: np.ndarray | None,
    times: np.ndarray | None,
    groups: np.ndarray | None,
) -> dict[int, Fingerprint]:
    """The fingerprint of each group that has rows. Without `groups`, all rows are group 0."""
    count = 1 if groups is None else int(groups.max()) + 1
    totals, rows = np.zeros(count, np.uint64), np.zeros(count, np.int64)
    least = np.full(count * BUCKETS, _MAX_UINT32, np.int64)
    repeats = np.zeros(count * BUCKETS, np.int64)
    sides = [_words(column) for column in columns]
    if times is not None:
        sides.append((times, None))
    buffer, absent = np.empty(min(size, _BLOCK), np.uint64), read_only(np.empty(0, np.int64))
    for start in range(0, size, _BLOCK):
        block, state = slice(start, start + _BLOCK), buffer[: size - start]
        state[:] = 1
        for words, codes in sides:
            if codes is None:
                _fold(state, read_only(words[block]))
            else:
                _fold_coded(state, words, read_only(codes[block].astype(np.int64, copy=False)))
        if weights is None and groups is None:
            _absorb_plain(state, totals, least, repeats)
            rows += len(state)
        else:
            own = [absent if each is None else read_only(each[block]) for each in (weights, groups)]
            _absorb(state, own[0], own[1], rows, totals, least, repeats)
    first, last = _time_ranges(times, groups, count)
    samples = zip(least.reshape(count, -1), repeats.reshape(count, -1), strict=True)
    return {
        k: Fingerprint(int(rows[k]), int(totals[k]), first[k], last[k], _sample(*sample))
        for k, sample in enumerate(samples)
        if rows[k]
    }


def _sample(least: np.ndarray, repeats: np.ndarray) -> bytes:
    return np.concatenate([least, np.minimum(repeats, _MAX_UINT32)]).astype("<u4").tobytes()


def _time_ranges(
    times: np.ndarray | None, groups: np.ndarray | None, count: int
) -> tuple[list[int], list[int]]:
    if times is None:
        return [0] * count, [0] * count
    if groups is None:
        return [int(times.min())], [int(times.max())]
    first, last = np.full(count, times.max()), np.full(count, times.min())
    np.minimum.at(first, groups, times)
    np.maximum.at(last, groups, times)
    return first.tolist(), last.tolist()


def _words(column: Column) -> tuple[np.ndarray, np.ndarray | None]:
    """Return an int64 for each row and None, or one for each distinct text and the rows' codes."""
    words, codes = column.values, None
    if column.texts is not None:
        words, codes = text_words(column.texts), column.values
    assert words is not None
    if column.valid is None:
        return words, codes
    return np.where(column.valid, words if codes is None else words[codes], NULL_WORD), None


def text_words(texts: Texts) -> np.ndarray:
    words = np.empty(len(texts), np.int64)
    _hash_texts(*texts.arrays, words, words.view(np.uint64))
    return words


def mixed(words: np.ndarray) -> np.ndarray:
    """Scramble the bits of each int64, as the kernels' hash function `mix` does."""
    state = words.view(np.uint64)
    for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        state = (state ^ (state >> np.uint64(33))) * np.uint64(multiplier)
    return (state ^ (state >> np.uint64(33))).view(np.int64)


@kernel
def _hash_texts(
    starts: np.ndarray, data: np.ndarray, signed: np.ndarray, unsigned: np.ndarray
) -> None:
    """Hash each text, except that a text that spells an integer becomes that integer.

    `signed` and `unsigned` are two views of the same output array.
    """
    for i in range(len(signed)):
        signed[i], is_integer = plain_integer(data, starts[i], starts[i + 1])
        if not is_integer:
            unsigned[i] = hash_bytes(data, starts[i], starts[i + 1])


@kernel
def _fold(state: np.ndarray, words: np.ndarray) -> None:
    for i in range(len(state)):
        state[i] = state[i] * np.uint64(0x9E3779B97F4A7C15) + np.uint64(words[i])


@kernel
def _fold_coded(state: np.ndarray, words: np.ndarray, codes: np.ndarray) -> None:
    for i in range(len(state)):
        word = np.uint64(words[np.uint64(codes[i])])
        state[i] = state[i] * np.uint64(0x9E3779B97F4A7C15) + word


@kernel
def _absorb_plain(
    state: np.ndarray, totals: np.ndarray, least: np.ndarray, repeats: np.ndarray
) -> None:
    """A faster `_absorb` for the usual case: one group, and no weights."""
    total = totals[0]
    for i in range(len(state)):
        state[i] = mix(state[i])
        total += state[i]
    totals[0] = total
    for i in range(len(state)):
        bucket, top = state[i] & np.uint64(BUCKETS - 1), np.int64(state[i] >> np.uint64(32))
        known = least[bucket]
        if top < known:  # A rare branch, so it is well predicted. Equality may be common.
            least[bucket], repeats[bucket], known = top, 0, top
        repeats[bucket] += np.int64(top == known)


@kernel
def _absorb(
    state: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    rows: np.ndarray,
    totals: np.ndarray,
    least: np.ndarray,
    repeats: np.ndarray,
) -> None:
    """Add each row's hash to its group. Empty `weights` are all 1, and empty `groups` all 0."""
    for i in range(len(state)):
        weight = weights[i] if len(weights) else 1
        group = groups[i] if len(groups) else 0
        if weight:
            hashed = mix(state[i])
            rows[group] += weight
            totals[group] += hashed * np.uint64(weight)
            bucket = group * BUCKETS + np.int64(hashed & np.uint64(BUCKETS - 1))
            top = np.int64(hashed >> np.uint64(32))
            if top <= least[bucket]:
                repeats[bucket] = weight + (repeats[bucket] if top == least[bucket] else 0)
                least[bucket] = top
