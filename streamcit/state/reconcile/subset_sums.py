"""Find two sets of files whose fingerprints have the same sum.

This is the subset-sum problem, which is hard in general. So the search first tries what compaction
jobs do, which is to join files that are consecutive by name or by age. It then tries every subset
of a few likely files.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_MOST_SOLUTIONS = 256
_MOST_EQUAL = 4


class Equality(NamedTuple):
    left: list[int]  # the indices of files
    right: list[int]
    log2_trials: float  # log2 of the number of choices that had the right number of rows


class Sums:
    """Searches files' row counts and hash sums. A file is an index, and a target a list of them."""

    def __init__(self, rows: Sequence[int], totals: Sequence[int]) -> None:
        self._rows, self._totals = np.array(rows, np.int64), np.array(totals, np.uint64)

    def reachable(self, targets: Sequence[list[int]]) -> list[list[int]]:
        """The targets with enough rows for a match of three files or more."""
        fewest = np.sort(self._rows)[:2].sum()
        return [target for target in targets if self._rows[target].sum() >= fewest]

    def consecutive(self, order: Sequence[int], targets: Sequence[list[int]]) -> Iterator[Equality]:
        """Yield the sets of files, consecutive in this order, that add up to a target."""
        places = np.array(order, np.int64)
        rows = np.concatenate([[0], self._rows[places].cumsum()])
        totals = np.concatenate([np.zeros(1, np.uint64), self._totals[places].cumsum()])
        for target in targets if len(places) else ():
            wanted = rows + self._rows[target].sum()
            ends = rows.searchsorted(wanted).clip(max=len(places))
            starts = np.flatnonzero(rows[ends] == wanted)
            hits = starts[totals[ends[starts]] - totals[starts] == self._totals[target].sum()]
            for start in hits[:_MOST_EQUAL].tolist():
                run = places[start : ends[start]].tolist()
                if not set(run) & set(target):
                    yield Equality(target, run, math.log2(len(starts)))

    def subsets(self, places: Sequence[int], target: list[int]) -> Iterator[Equality]:
        """Yield the subsets of `places` that add up to the target, in 2**(len / 2) steps."""
        for signs, log2_trials in self._solved(places, (0, 1), target):
            yield Equality(target, [k for k, sign in signs if sign], log2_trials)

    def equal_subsets(self, places: Sequence[int]) -> Iterator[Equality]:
        """Yield pairs of disjoint subsets of `places` with equal sums, in 3**(len / 2) steps."""
        for signs, log2_trials in self._solved(places, (0, 1, -1), []):
            left, right = ([k for k, sign in signs if sign == side] for side in (1, -1))
            if left and right and left[0] < right[0]:
                yield Equality(left, right, log2_trials)

    def _solved(
        self, places: Sequence[int], signs: tuple[int, ...], target: list[int]
    ) -> Iterator[tuple[list[tuple[int, int]], float]]:
        """Yield signs for the files whose signed sum equals the target, fewest files first.

        The method is meet in the middle.
        """
        halves = places[: len(places) // 2], places[len(places) // 2 :]

        def meeting(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            first, second = (_all_sums(values[list(half)], signs) for half in halves)
            order, wanted = second.argsort(), values[target].sum() - first
            ranked, rising = second[order], wanted.argsort()  # Sorted keys are found faster.
            low, high = np.empty((2, len(first)), np.int64)
            low[rising] = ranked.searchsorted(wanted[rising])
            high[rising] = ranked.searchsorted(wanted[rising], "right")
            return order, low, high

        order, low, high = meeting(self._totals)
        solutions = []
        for first in np.flatnonzero(high > low)[:_MOST_SOLUTIONS].tolist():
            for second in order[low[first] : high[first]][:_MOST_EQUAL].tolist():
                chosen = [
                    (place, signs[number // len(signs) ** k % len(signs)])
                    for half, number in zip(halves, (first, second), strict=True)
                    for k, place in enumerate(half)
                ]
                if any(sign for _, sign in chosen):
                    solutions.append(chosen)
        if solutions:
            _, low, high = meeting(self._rows)
            log2_trials = math.log2(max(int((high - low).sum()), 1))
            for chosen in sorted(solutions, key=lambda each: sum(abs(sign) for _, sign in each)):
                yield chosen, log2_trials


def _all_sums(values: np.ndarray, signs: tuple[int, ...]) -> np.ndarray:
    """All signed sums. Digit k of a sum's index, in base len(signs), is the sign of value k."""
    sums = np.zeros(1, values.dtype)
    for value in values:
        sums = np.concatenate([sums, sums + value, sums - value][: len(signs)])
    return sums
