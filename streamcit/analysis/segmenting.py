"""Group strata into segments by some of their Z columns, and keep the number of those bounded."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import Keys, Texts
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Reduction, Shards
from streamcit.stats.distinct_values import distinct_count, smallest_hashes
from streamcit.stats.rates.layout import Layout
from streamcit.stats.rates.sums import RateSums
from streamcit.stats.tables.strata import starts_of

_BUCKET_BITS = 18
_COUNTED_EXACTLY = 1 << 17  # segments. More are counted to about 0.3%.


@dataclass(frozen=True)
class SegmentSums:
    """The sums of each segment. A segment's name is a hash of its values, and they are sorted."""

    names: np.ndarray
    examples: Keys  # the key of one stratum of each segment, from which to read its values
    rates: RateSums
    cells: RateSums  # for the test
    rows: np.ndarray

    def plus(self, other: "SegmentSums", sign: int = 1) -> "SegmentSums":
        names, firsts = np.unique(np.concatenate([self.names, other.names]), return_index=True)
        own, others = (each._among(names) for each in (self, other))
        rates, cells = (a.plus(b, sign) for a, b in zip(own, others, strict=True))
        rows = np.zeros(len(names), np.int64)
        rows[names.searchsorted(self.names)] += self.rows
        rows[names.searchsorted(other.names)] += sign * other.rows
        examples = _joined(self.examples, other.examples).take(firsts)
        return SegmentSums(names, examples, rates, cells, rows)

    def _among(self, names: np.ndarray) -> tuple[RateSums, RateSums]:
        if len(names) == len(self.names):
            return self.rates, self.cells
        places = names.searchsorted(self.names)
        return self.rates.placed(places, len(names)), self.cells.placed(places, len(names))


@dataclass(frozen=True)
class Segmenter:
    """Sums a shard's strata by segment.

    Past `most` segments the sums are None, and `largest` must choose among the segments.
    """

    is_by: np.ndarray  # for each column of Z, whether --by names it
    rates: Layout
    cells: Layout  # what the test compares: every cell with the rest, or `rates` itself
    most: int
    chosen: np.ndarray | None = None  # If given, only these segments, by sorted name, are summed.

    def __call__(self, counts: Counts, _: Shard | None = None) -> SegmentSums | None:
        names, numbers = self.numbered(counts.keys, self.chosen)
        if len(names) > self.most:
            return None
        members = np.flatnonzero(numbers >= 0)
        examples = np.empty(len(names), np.int64)
        examples[numbers[members]] = members
        rates = cells = RateSums.of(counts.strata, self.rates, numbers, len(names))
        if self.cells is not self.rates:
            cells = RateSums.of(counts.strata, self.cells, numbers, len(names))
        rows = np.zeros(len(names) + 1, np.int64)  # The last is for the strata left out.
        np.add.at(rows, numbers, counts.strata.rows)
        return SegmentSums(names, counts.keys.take(examples), rates, cells, rows[:-1])

    def combine(
        self, first: SegmentSums | None, second: SegmentSums | None, sign: int = 1
    ) -> SegmentSums | None:
        both = first.plus(second, sign) if first and second else None
        return both if both and len(both.names) <= self.most else None

    def numbered(
        self, keys: Keys, among: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sorted names of the segments that occur, and each stratum's index into them.

        The index is −1 for a stratum whose segment is not `among` the given names.
        """
        distinct, numbers = Keys(keys.hashes_of(self.is_by), Texts.empty(len(keys))).distinct()
        order = np.argsort(distinct.hashes)
        if among is not None:
            order = order[np.isin(distinct.hashes[order], among)]
        places = np.full(len(distinct), -1, np.int64)
        places[order] = np.arange(len(order))
        return distinct.hashes[order], places[numbers]

    def largest(self, shards: Shards) -> tuple[SegmentSums, int]:
        """The sums of the `most` segments with most rows, and how many segments there are.

        There are three passes. The first counts rows in hash buckets of the segments' names. The
        second counts the rows of each segment in the fullest buckets, which hold every large
        segment. The third sums the largest of those.
        """
        census = shards.reduce(Reduction(partial(_census, self), _Census.plus, unit_bits=1))
        fullest = np.argsort(-census.rows, kind="stable")[: 8 * self.most]
        found = shards.reduce(
            Reduction(partial(_rows_within, self, fullest), _add_rows, unit_bits=1)
        )
        chosen = np.sort(found[0][np.argsort(-found[1], kind="stable")[: self.most]])
        sums = shards.reduce(Reduction(replace(self, chosen=chosen), self.combine, unit_bits=1))
        assert sums is not None
        return sums, distinct_count(census.least_names, _COUNTED_EXACTLY)


@dataclass(frozen=True)
class Grouping:
    """Puts strata in the groups whose sums a pass keeps apart: known segments, or one for all."""

    segmenter: Segmenter | None = None
    names: np.ndarray | None = None

    @property
    def count(self) -> int:
        return 1 if self.names is None else len(self.names)

    def of(self, counts: Counts) -> np.ndarray:
        """Each stratum's group, or −1 if its segment is left out."""
        if self.segmenter is None or self.names is None:
            return np.zeros(len(counts), np.int64)
        present, numbers = self.segmenter.numbered(counts.keys, self.names)
        return np.append(self.names.searchsorted(present), -1)[numbers]


ALL_ROWS = Grouping()


class _Census(NamedTuple):
    rows: np.ndarray  # by bucket
    least_names: np.ndarray  # a sketch, for the number of segments

    def plus(self, other: "_Census") -> "_Census":
        names = smallest_hashes(other.least_names, self.least_names, _COUNTED_EXACTLY)
        return _Census(self.rows + other.rows, names)


def _rows_by_name(segmenter: Segmenter, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    names, numbers = segmenter.numbered(counts.keys)
    rows = np.diff(starts_of(counts.strata.n)[counts.strata.starts])
    return names, np.bincount(numbers, rows, len(names))


def _buckets(names: np.ndarray) -> np.ndarray:
    return (names >> np.uint64(64 - _BUCKET_BITS)).astype(np.int64)


def _census(segmenter: Segmenter, counts: Counts, _: Shard) -> _Census:
    names, rows = _rows_by_name(segmenter, counts)
    return _Census(np.bincount(_buckets(names), rows, 1 << _BUCKET_BITS), names[:_COUNTED_EXACTLY])


def _rows_within(
    segmenter: Segmenter, buckets: np.ndarray, counts: Counts, _: Shard
) -> tuple[np.ndarray, np.ndarray]:
    names, rows = _rows_by_name(segmenter, counts)
    kept = np.isin(_buckets(names), buckets)
    return names[kept], rows[kept]


def _add_rows(*parts: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    names, rows = map(np.concatenate, zip(*parts, strict=True))
    names, numbers = np.unique(names, return_inverse=True)
    return names, np.bincount(numbers, rows, len(names))


def _joined(first: Keys, second: Keys) -> Keys:
    sizes = np.concatenate([np.diff(keys.texts.starts) for keys in (first, second)])
    texts = Texts(starts_of(sizes), np.concatenate([first.texts.data, second.texts.data]))
    return Keys(np.concatenate([first.hashes, second.hashes]), texts)
