"""The cells of strata, told apart by unit."""

from typing import NamedTuple

import numpy as np

KEPT_HASHES = 16_384  # Up to so many units are counted exactly, and more to within 0.8%.


class UnitCells(NamedTuple):
    """Stratum s has the entries starts[s]:starts[s + 1], ordered by (unit, cell).

    They split the cells of a `Strata`: adding `n` by `cell` gives its counts.
    """

    starts: np.ndarray  # int64
    unit: np.ndarray  # uint64: the leading bits of the unit's hash
    cell: np.ndarray  # int64: a position in the arrays x, y and n of the strata
    n: np.ndarray  # int64
    smallest: np.ndarray  # uint64: the least KEPT_HASHES distinct whole hashes, sorted

    @staticmethod
    def none() -> "UnitCells":
        """Of a shard with no strata."""
        whole, hashes = np.empty(0, np.int64), np.empty(0, np.uint64)
        return UnitCells(np.zeros(1, np.int64), hashes, whole, whole, hashes)
