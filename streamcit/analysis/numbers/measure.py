"""From the rounded keys that a scan counted, to a numeric Y's values and bins."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamcit.counts.encoding import rounding
from streamcit.counts.encoding.levels import EncodedValues, Levels
from streamcit.stats.numbers.scale import Scale

_MOST_GROUPS = 128


@dataclass(frozen=True)
class Measure:
    scale: Scale
    places: np.ndarray  # for each level that was counted, the index of its value

    @staticmethod
    def of(levels: Levels) -> "Measure":
        keys = EncodedValues.of(levels.values).integers()
        shift = rounding.needed_shift(keys)
        numbers = rounding.values_of(rounding.rounded(keys, shift), shift)
        values, places = np.unique(numbers, return_inverse=True)
        rows = np.zeros(len(values), np.int64)
        np.add.at(rows, places, levels.rows)
        return Measure(Scale(values, rows), places)

    @cached_property
    def bins(self) -> np.ndarray:
        """The bin of each value."""
        return self.scale.bins()

    @cached_property
    def groups(self) -> np.ndarray:
        """The group of each value. A pass that needs the units uses these, to bound its memory."""
        return self.scale.groups(_MOST_GROUPS)

    @cached_property
    def bin_levels(self) -> Levels:
        """The bins as levels. They are labelled with their least and their greatest value."""
        values, firsts = self.scale.values, np.flatnonzero(np.diff(self.bins, prepend=-1))
        if not len(values):
            return Levels([], self.scale.rows)
        lows, highs = values[firsts], values[np.append(firsts[1:], len(values)) - 1]
        gap = float(np.diff(lows).min(initial=np.inf))
        labels = [
            _spelled(low, gap) + ("" if low == high else f" to {_spelled(high, gap)}")
            for low, high in zip(lows.tolist(), highs.tolist(), strict=True)
        ]
        return Levels([each.encode() for each in labels], np.add.reduceat(self.scale.rows, firsts))


def _spelled(value: float, gap: float) -> str:
    """With four digits, or enough to tell it from a value that lies `gap` away."""
    digits = 2 + math.ceil(math.log10(max(abs(value) / gap, 1)))
    return repr(float(f"{value:.{min(max(digits, 4), 15)}g}")).removesuffix(".0")
