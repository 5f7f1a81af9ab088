"""The sparse contingency tables of many strata in flat arrays, and their deduplication."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.jit import kernel, numeric_kernel
from streamcit.stats.distributions.sampling import scramble

_X, _Y, _N = range(3)  # the rows of the array that `_copy_cells` fills
_X_MIXER, _Y_MIXER = np.uint64(0x2545F4914F6CDD1D), np.uint64(0x1B873593CC9E2D51)


class CellArrays(NamedTuple):
    """The arrays of a Strata, in the form that kernels take."""

    starts: np.ndarray
    x: np.ndarray
    y: np.ndarray
    n: np.ndarray


@dataclass(frozen=True)
class Strata:
    """Sparse contingency tables, one for each stratum.

    Stratum s has the cells starts[s]:starts[s + 1], ordered by (x, y). A cell has the codes x and y
    of its two levels, and a count n above zero. Every array is int64.
    """

    starts: np.ndarray
    x: np.ndarray
    y: np.ndarray
    n: np.ndarray

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def arrays(self) -> CellArrays:
        return CellArrays(self.starts, self.x, self.y, self.n)

    @property
    def rows(self) -> np.ndarray:
        """The number of rows in each stratum."""
        rows = np.empty(len(self), np.int64)
        _add_rows(self.starts, self.n, rows)
        return rows

    @property
    def sizes(self) -> np.ndarray:
        """The number of cells in each stratum."""
        return self.starts[1:] - self.starts[:-1]

    def table(self, stratum: int) -> "Strata":
        """Return a view of one stratum."""
        first, end = self.starts[stratum : stratum + 2]
        return Strata(
            np.array([0, end - first]), *(each[first:end] for each in (self.x, self.y, self.n))
        )

    def take(self, chosen: np.ndarray) -> "Strata":
        starts = starts_of_chosen(self.starts, chosen)
        cells = np.empty((3, starts[-1]), np.int64)
        _copy_cells(self.arrays, chosen, cells)
        return Strata(starts, *cells)

    @staticmethod
    def concatenate(parts: Sequence["Strata"]) -> "Strata":
        return Strata(
            starts_of(np.concatenate([part.sizes for part in parts])),
            *(np.concatenate([getattr(part, name) for part in parts]) for name in "xyn"),
        )

    def tables(self) -> tuple["Strata", np.ndarray, np.ndarray]:
        """Deduplicate the tables, and cache the result.

        Return the distinct tables, the number of strata that have each table (its `members`), and
        the index of each stratum's table.
        """
        # Not `cached_property`: before Python 3.12 its lock would make the threads take turns.
        if "_tables" not in vars(self):
            examples, _, numbers = self.distinct()
            members = np.bincount(numbers, minlength=len(examples))
            vars(self)["_tables"] = self.take(examples), members, numbers
        return vars(self)["_tables"]

    def distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the distinct tables.

        Return the index of one stratum with each table, each table's fingerprint, and the number of
        each stratum's table. Tables are numbered in the order of their fingerprints, so sums over
        them do not depend on the order of the strata.
        """
        slots = np.zeros(1 << (2 * len(self)).bit_length(), np.int32)
        examples, numbers = np.empty((2, len(self)), np.int64)
        fingerprints = np.empty(len(self), np.uint64)
        found = _number_tables(self.arrays, slots, examples, fingerprints, numbers)
        order = np.argsort(fingerprints[:found])
        rank = np.empty(found, np.int64)
        rank[order] = np.arange(found)
        return examples[order], fingerprints[order], rank[numbers]


def starts_of(sizes: np.ndarray) -> np.ndarray:
    """Return the offsets of consecutive ranges with these sizes, followed by their total size."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    starts[1:] = sizes
    return np.cumsum(starts, out=starts)


def starts_of_chosen(starts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the offsets that the chosen ranges have after they are concatenated."""
    new_starts = np.zeros(len(chosen) + 1, np.int64)
    _add_sizes(starts, chosen, new_starts)
    return new_starts


@numeric_kernel
def _add_sizes(starts: np.ndarray, chosen: np.ndarray, new_starts: np.ndarray) -> None:
    for i in range(len(chosen)):
        new_starts[i + 1] = new_starts[i] + starts[chosen[i] + 1] - starts[chosen[i]]


@numeric_kernel
def _add_rows(starts: np.ndarray, n: np.ndarray, rows: np.ndarray) -> None:
    for s in range(len(rows)):
        total = 0
        for at in range(np.uint64(starts[s]), np.uint64(starts[s + 1])):
            total += n[at]
        rows[s] = total


@numeric_kernel
def _copy_cells(
    strata: CellArrays,
    chosen: np.ndarray,
    out: np.ndarray,
) -> None:
    starts, x, y, n = strata
    filled, four = np.uint64(0), np.uint64(4)
    for s in chosen:
        first, size = np.uint64(starts[s]), np.uint64(starts[s + 1] - starts[s])
        # Most strata are small. Always copying four cells avoids an unpredictable branch.
        if size <= 4 and first + four <= len(n) and filled + four <= out.shape[1]:
            for k in range(four):
                to, at = filled + k, first + k
                out[_X, to], out[_Y, to], out[_N, to] = x[at], y[at], n[at]
        else:
            for k in range(size):
                to, at = filled + k, first + k
                out[_X, to], out[_Y, to], out[_N, to] = x[at], y[at], n[at]
        filled += size


@kernel
def _number_tables(
    strata: CellArrays,
    slots: np.ndarray,
    examples: np.ndarray,
    fingerprints: np.ndarray,
    numbers: np.ndarray,
) -> int:
    """Number the distinct tables by first appearance, and return how many there are.

    `slots` is an empty hash table with linear probing. An entry is a table's number plus 1.
    """
    starts, x, y, n = strata
    mask, found = len(slots) - 1, 0
    for s in range(len(starts) - 1):
        first, size = starts[s], starts[s + 1] - starts[s]
        fingerprint, rows, columns, seen, total = np.uint64(size), 0, 0, 0, 0
        for c in range(first, first + size):
            cell = np.uint64(x[c]) * _X_MIXER + np.uint64(y[c]) * _Y_MIXER + np.uint64(n[c])
            fingerprint = (fingerprint ^ fingerprint >> np.uint64(29) ^ cell) * np.uint64(
                0xD6E8FEB86659FD93
            )
            rows += x[c] != x[max(c - 1, first)]
            columns += ~seen >> (y[c] & 63) & 1
            seen |= 1 << (y[c] & 63)
            total += n[c]
        # The fingerprint starts with the table's shape and total, so similar tables sort together.
        # The loops that score them then branch predictably, and equal margins recur while still
        # cached.
        shape = min(rows, 15) << 20 | min(columns, 15) << 16 | min(size, 63) << 10 | total & 1023
        fingerprint = np.uint64(shape << 40) | scramble(fingerprint) >> np.uint64(24)
        slot = np.int64(fingerprint) & mask
        while slots[slot]:
            number = slots[slot] - 1
            other = starts[examples[number]]
            if fingerprints[number] == fingerprint and starts[examples[number] + 1] - other == size:
                differ = 0
                for c in range(size):
                    a, b = first + c, other + c
                    differ |= (x[a] ^ x[b]) | (y[a] ^ y[b]) | (n[a] ^ n[b])
                if not differ:
                    break
            slot = (slot + 1) & mask
        if not slots[slot]:
            examples[found], fingerprints[found] = s, fingerprint
            found += 1
            slots[slot] = found
        numbers[s] = slots[slot] - 1
    return found
