"""The sums that a shard reports about its units, in a size that does not grow with their number.

"Units" in docs/method.md defines every sum.
"""

from typing import NamedTuple

import numpy as np

from streamcit.stats.units.contrast import count_contrasts

# Strata are SMALL or LARGE by their number of units. The quadratic sums have a third entry, for
# the effect size, which covers all strata.
SMALL, LARGE, EFFECT = range(3)
_SIZE_CLASSES, _QUADRATIC_SUMS = 2, 3
FEWEST_IN_LARGE = 256

# A table has a row for each feature of X and a column for each feature of Y. Before them come its
# margins: [i, ALL] concerns X alone, [ALL, j] concerns Y alone, and [ALL, ALL] the number of rows.
ALL, FEATURES = 0, slice(1, None)

# The columns of UnitSums.quadratic: the statistic, its variance by the replicates, and its variance
# and third moment by the working model.
VALUE, OWN_VARIANCE, MODEL_VARIANCE, MODEL_THIRD = range(4)
_QUADRATIC_FIELDS = 4

# The columns of UnitSums.shares. D is the squared distance, and G the product of the Gini indices.
ROWS = 0
INFLUENCE = 1  # a unit's influence on D
DISTANCE_PART, GINI_PART = 2, 3  # each stratum's D and G, divided among its units by their rows
FREE_ROWS = 4  # its rows, each times the share of its stratum that other units hold
_SHARE_FIELDS = 5

# The entries of UnitSums.tallies.
ROWS_USED, STRATA_USED = 0, 1  # of strata with two units or more, in which both X and Y vary
SMALL_ROWS, SMALL_UNITS = 2, 3  # of those strata that are also SMALL
ROWS_MEASURED = 4  # in strata of four units or more, which the effect size covers
GINI_PRODUCT = 5  # G
# Σ D², Σ D·G and Σ G² over strata with too few units to estimate their influence.
TINY_DISTANCE_SQUARES, TINY_PRODUCTS, TINY_GINI_SQUARES = 6, 7, 8
TESTABLE_STRATA = 9  # with enough units to be a finding on their own
_TALLIES = 10


class UnitSums(NamedTuple):
    """Sums over strata and units. A "table" is indexed by a feature of X and a feature of Y.

    T is the pooled statistic, and H is the part of T that comes from one pair of units.
    """

    pooled: np.ndarray  # (size class, table): T
    pair_squares: np.ndarray  # (size class, table): Σ H² over pairs of units
    row_variance: np.ndarray  # (size class, table): the variance of T if rows were independent
    buckets: np.ndarray  # (size class, bucket, table): for each unit, Σ H over the other units
    scores: np.ndarray  # (size class, bucket, table): for each unit, the e of contrast.py
    shares: np.ndarray  # (bucket, field)
    quadratic: np.ndarray  # (size class or EFFECT, field)
    replicates: np.ndarray  # (size class or EFFECT, replicate): the sum with random unit signs
    tallies: np.ndarray

    @staticmethod
    def zeros(table: tuple[int, int], buckets: int, replicates: int) -> "UnitSums":
        return UnitSums(
            pooled=np.zeros((_SIZE_CLASSES, *table)),
            pair_squares=np.zeros((_SIZE_CLASSES, *table)),
            row_variance=np.zeros((_SIZE_CLASSES, *table)),
            buckets=np.zeros((_SIZE_CLASSES, buckets, *table)),
            scores=np.zeros((_SIZE_CLASSES, buckets, *table)),
            shares=np.zeros((buckets, _SHARE_FIELDS)),
            quadratic=np.zeros((_QUADRATIC_SUMS, _QUADRATIC_FIELDS)),
            replicates=np.zeros((_QUADRATIC_SUMS, replicates)),
            tallies=np.zeros(_TALLIES),
        )

    def plus(self, other: "UnitSums", sign: int = 1) -> "UnitSums":
        """Add or subtract the sums of other strata."""
        return UnitSums._make(a + sign * b for a, b in zip(self, other, strict=True))

    @property
    def small_rows_per_unit(self) -> float:
        """The rows that an average unit has in a small stratum."""
        return max(self.tallies[SMALL_ROWS], 1) / max(self.tallies[SMALL_UNITS], 1)

    @property
    def units(self) -> float:
        """About how many units can be compared with another. It is huge if there are very many."""
        return float(count_contrasts(self.shares[:, ROWS], self.shares[:, ROWS]))
