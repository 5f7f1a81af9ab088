"""Strata with the same margins have the same null law, so they form one class."""

from dataclasses import dataclass

import numpy as np

from streamcit.jit import kernel
from streamcit.stats.strata import CellArrays, Strata
from streamcit.stats.table import TAG_SHIFT, Table, load, room_for, sort_levels


@dataclass(frozen=True)
class Classes:
    """Each class is one table with its sorted margins, filled from the north-west corner."""

    tables: Strata
    members: np.ndarray
    bands: np.ndarray

    def __len__(self) -> int:
        return len(self.tables)

    @staticmethod
    def of(tables: Strata, members: np.ndarray, bands: np.ndarray) -> "Classes":
        starts = np.zeros_like(tables.starts)
        corner = np.empty((3, 2 * len(tables.n)), np.int64)
        _fill_corners(tables.arrays, room_for(tables), CellArrays(starts, *corner))
        return Classes(Strata(starts, *corner[:, : starts[-1]]), members, bands)._merged()

    def take(self, chosen: np.ndarray) -> "Classes":
        return Classes(self.tables.take(chosen), self.members[chosen], self.bands[chosen])

    def above(self, band: int) -> "Classes":
        return self.take(np.flatnonzero(self.bands > band))

    def plus(self, other: "Classes", sign: int) -> "Classes":
        return Classes(
            Strata.concatenate([self.tables, other.tables]),
            np.concatenate([self.members, sign * other.members]),
            np.concatenate([self.bands, other.bands]),
        )._merged()

    def _merged(self) -> "Classes":
        examples, _, numbers = self.tables.distinct()
        members = np.bincount(numbers, self.members, len(examples)).astype(np.int64)
        kept = examples[members != 0]
        return Classes(self.tables.take(kept), members[members != 0], self.bands[kept])


@kernel
def _fill_corners(strata: CellArrays, table: Table, out: CellArrays) -> None:
    filled = 0
    for t in range(len(strata.starts) - 1):
        load(strata, t, table)
        sort_levels(table)
        i = j = 0
        while i < table.shape[0]:
            row, column = table.levels[0, i], table.levels[1, j]
            count = min(row["count"], column["count"])
            out.x[filled] = i | row["tag"] << TAG_SHIFT
            out.y[filled] = j | column["tag"] << TAG_SHIFT
            out.n[filled] = count
            filled += 1
            row["count"] -= count
            column["count"] -= count
            i, j = i + (row["count"] == 0), j + (column["count"] == 0)
        out.starts[t + 1] = filled
