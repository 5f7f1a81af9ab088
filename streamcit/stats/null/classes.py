"""Group strata into classes. Strata with the same margins have the same null distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import (
    TAG_SHIFT,
    Table,
    X,
    Y,
    load,
    scratch_table_for,
    sort_levels,
)


@dataclass(frozen=True)
class Classes:
    """Classes of strata. Each field has one entry per class.

    A class is represented by a canonical table with its margins: the levels are sorted by count,
    and the cells are filled by the north-west corner rule.
    """

    tables: Strata
    members: np.ndarray  # the number of strata in the class
    bands: np.ndarray  # the band of its step size, as defined in profile.py

    def __len__(self) -> int:
        return len(self.tables)

    def take(self, chosen: np.ndarray) -> "Classes":
        return Classes(self.tables.take(chosen), self.members[chosen], self.bands[chosen])

    def above(self, band: int) -> "Classes":
        kept = np.flatnonzero(self.bands > band)
        return self if len(kept) == len(self) else self.take(kept)

    def plus(self, other: "Classes", sign: int, floor: int) -> "Classes":
        """Add or subtract the members of `other`, and keep the classes in bands above `floor`."""
        tables = Strata.concatenate([self.tables, other.tables])
        members = np.concatenate([self.members, sign * other.members])
        return _ClassIndex.of(tables).classes(
            members, np.concatenate([self.bands, other.bands]), floor
        )


def classes_of(
    tables: Strata, members: np.ndarray, bands: Sequence[np.ndarray], floors: Sequence[int]
) -> list[Classes]:
    """Return, for each statistic, the classes of the tables in bands above its floor.

    The margins are sorted only once, for all the statistics.
    """
    pairs = list(zip(bands, floors, strict=True))
    listed = np.flatnonzero(np.any([band > floor for band, floor in pairs], axis=0))
    starts = np.zeros(len(listed) + 1, np.int64)
    corner = np.empty((3, 2 * tables.sizes[listed].sum()), np.int64)
    _fill_corners(tables.arrays, listed, scratch_table_for(tables), CellArrays(starts, *corner))
    index = _ClassIndex.of(Strata(starts, *corner[:, : starts[-1]]))
    return [index.classes(members[listed], band[listed], floor) for band, floor in pairs]


class _ClassIndex(NamedTuple):
    """Canonical tables, the index of one table in each class, and each table's class number."""

    tables: Strata
    examples: np.ndarray
    numbers: np.ndarray

    @staticmethod
    def of(tables: Strata) -> "_ClassIndex":
        examples, _, numbers = tables.distinct()
        return _ClassIndex(tables, examples, numbers)

    def classes(self, members: np.ndarray, bands: np.ndarray, floor: int) -> Classes:
        sums = np.bincount(self.numbers, members, len(self.examples)).astype(np.int64)
        is_kept = (sums != 0) & (bands[self.examples] > floor)
        kept = self.examples[is_kept]
        return Classes(self.tables.take(kept), sums[is_kept], bands[kept])


@numeric_kernel
def _fill_corners(strata: CellArrays, chosen: np.ndarray, table: Table, out: CellArrays) -> None:
    """Write the canonical table of each chosen stratum to `out`."""
    filled = 0
    for t in range(len(chosen)):
        load(strata, chosen[t], table)
        sort_levels(table)
        i = j = 0
        while i < table.shape[X]:
            row, column = table.levels[X, i], table.levels[Y, j]
            count = min(row["count"], column["count"])
            out.x[filled] = i | row["tag"] << TAG_SHIFT
            out.y[filled] = j | column["tag"] << TAG_SHIFT
            out.n[filled] = count
            filled += 1
            row["count"] -= count
            column["count"] -= count
            i, j = i + (row["count"] == 0), j + (column["count"] == 0)
        out.starts[t + 1] = filled
