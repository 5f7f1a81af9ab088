"""The counts of strata, split by unit."""

from typing import NamedTuple

import numpy as np

from streamcit.stats.tables.strata import Strata, starts_of

KEPT_HASHES = 16_384  # Fewer units are counted exactly, and more with a standard error of 0.8%.


class UnitCells(NamedTuple):
    """The cells of a `Strata`, split by unit. An entry is `n` rows of one unit in one cell.

    Stratum s has the entries starts[s]:starts[s + 1], ordered by (unit, cell). Summing `n` by
    `cell` gives the counts of the `Strata`.
    """

    starts: np.ndarray  # int64
    unit: np.ndarray  # uint64: the leading bits of the unit's hash
    cell: np.ndarray  # int64: a position in the arrays x, y and n of the strata
    n: np.ndarray  # int64
    smallest: np.ndarray  # uint64: the KEPT_HASHES smallest distinct 64-bit hashes, sorted

    @staticmethod
    def none() -> "UnitCells":
        """Return the cells of a shard with no strata."""
        whole, hashes = np.empty(0, np.int64), np.empty(0, np.uint64)
        return UnitCells(np.zeros(1, np.int64), hashes, whole, whole, hashes)


def with_cells(strata: Strata, units: UnitCells, is_kept: np.ndarray) -> tuple[Strata, UnitCells]:
    """Keep only some cells. The strata keep their indices, so some may become empty."""
    places, has_entry = starts_of(is_kept), is_kept[units.cell]
    kept = Strata(places[strata.starts], strata.x[is_kept], strata.y[is_kept], strata.n[is_kept])
    return kept, units._replace(
        starts=starts_of(has_entry)[units.starts],
        unit=units.unit[has_entry],
        cell=places[units.cell[has_entry]],
        n=units.n[has_entry],
    )
