"""Sum the powers of Y's scores over the rows of each level of X (an "arm") in one stratum."""

from typing import NamedTuple

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.strata import CellArrays

POWERS = 5  # from 0, which counts the rows, to 4


class Arms(NamedTuple):
    """Scratch arrays for one stratum. A "feature" is one way to score the levels of Y."""

    levels: np.ndarray  # by arm: its code of X
    means: np.ndarray  # by feature: the stratum's mean
    # [arm, feature, p]: the sum of (score − mean)**p. The last entry is for the caller's own use.
    sums: np.ndarray

    @staticmethod
    def scratch(most_arms: int, features: int) -> "Arms":
        sums = np.zeros((most_arms + 1, features, POWERS))
        return Arms(np.zeros(most_arms + 1, np.int64), np.zeros(features), sums)


@subroutine
def load_arms(strata: CellArrays, stratum: int, scores: np.ndarray, arms: Arms) -> int:
    """`scores` is by feature and level of Y. Return the number of arms."""
    first, end, count = strata.starts[stratum], strata.starts[stratum + 1], 0
    for f in range(len(scores)):
        # Measured from the first score, so that a constant stratum gives exactly 0.
        score, origin, rows, total = scores[f], scores[f, strata.y[first]], 0.0, 0.0
        for c in range(first, end):
            rows += strata.n[c]
            total += strata.n[c] * (score[strata.y[c]] - origin)
        mean = arms.means[f] = origin + total / rows
        c, count = first, 0
        while c < end:
            level = arms.levels[count] = strata.x[c]
            zeroth = ones = twos = threes = fours = 0.0
            while c < end and strata.x[c] == level:
                n, d = float(strata.n[c]), score[strata.y[c]] - mean
                zeroth, ones, twos = zeroth + n, ones + n * d, twos + n * d * d
                threes, fours = threes + n * d * d * d, fours + n * d * d * d * d
                c += 1
            own = arms.sums[count, f]
            own[0], own[1], own[2], own[3], own[4] = zeroth, ones, twos, threes, fours
            count += 1
    return count
