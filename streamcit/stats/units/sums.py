"""What a shard tells the reducer about its units, in a size that does not grow with them.

docs/method.md, under "Units", defines every sum.
"""

from typing import NamedTuple

import numpy as np

from streamcit.stats.distinct_values import distinct_count, smallest_hashes
from streamcit.stats.units.cells import KEPT_HASHES

# Strata by their number of units. The quadratic sums have a third entry, for the effect size.
SMALL, LARGE, EFFECT = range(3)
FEWEST_IN_LARGE = 256

# The columns of UnitSums.quadratic.
VALUE, OWN_VARIANCE, MODEL_VARIANCE, MODEL_THIRD = range(4)
# The columns of UnitSums.shares: a unit's rows, its pull on the squared distance, and its part of
# its strata's squared distances and ceilings.
ROWS, PULL, DISTANCE_PART, CEILING_PART = range(4)
# The entries of UnitSums.tallies.
ROWS_USED, STRATA_USED, SMALL_ROWS, SMALL_UNITS, ROWS_MEASURED, CEILING = range(6)
TINY_DISTANCE_SQUARES, TINY_PRODUCTS, TINY_CEILING_SQUARES = range(6, 9)


class UnitSums(NamedTuple):
    """Tables have a row for each X feature and a column for each Y feature, from 1.

    Row 0 and column 0 hold the like of Y alone and of X alone, and the corner that of the rows.
    """

    pooled: np.ndarray  # (SMALL and LARGE, table): the statistic T
    pair_squares: np.ndarray  # the same shape: Σ H², over pairs of units
    row_variance: np.ndarray  # the same shape: the variance, were all rows independent
    buckets: np.ndarray  # (SMALL and LARGE, bucket, table): Σ H over a unit's partners
    shares: np.ndarray  # (bucket, 4)
    quadratic: np.ndarray  # (SMALL, LARGE and EFFECT, 4)
    replicates: np.ndarray  # (SMALL, LARGE and EFFECT, replicate): under random signs
    tallies: np.ndarray
    smallest_hashes: np.ndarray

    @staticmethod
    def zeros(table: tuple[int, int], buckets: int, replicates: int) -> "UnitSums":
        return UnitSums(
            np.zeros((2, *table)),
            np.zeros((2, *table)),
            np.zeros((2, *table)),
            np.zeros((2, buckets, *table)),
            np.zeros((buckets, 4)),
            np.zeros((3, 4)),
            np.zeros((3, replicates)),
            np.zeros(TINY_CEILING_SQUARES + 1),
            np.empty(0, np.uint64),
        )

    def plus(self, other: "UnitSums", sign: int = 1) -> "UnitSums":
        """A state subtracts strata only to add them again with more rows, so no unit leaves."""
        added = (a + sign * b for a, b in zip(self[:-1], other[:-1], strict=True))
        hashes = smallest_hashes(other.smallest_hashes, self.smallest_hashes, KEPT_HASHES)
        return UnitSums._make([*added, hashes])

    @property
    def units(self) -> int:
        """The number of units: exact below KEPT_HASHES, and an estimate from there on."""
        return distinct_count(self.smallest_hashes, KEPT_HASHES)
