"""Strata with the same margins have the same null law, so they form one class."""

from dataclasses import dataclass

import numpy as np

from streamcit.jit import kernel
from streamcit.stats import margins as m
from streamcit.stats.strata import Strata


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
        _fill_corners(*tables.arrays, *m.workspace(tables), starts, corner)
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
def _fill_corners(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    margins: np.ndarray,
    cells: np.ndarray,
    column_of: np.ndarray,
    out_starts: np.ndarray,
    out: np.ndarray,
) -> None:
    a, b, filled = margins[0], margins[1], 0
    for t in range(len(starts) - 1):
        m.load(x, y, n, starts[t], starts[t + 1] - starts[t], margins, cells, column_of)
        m.sort_levels(margins)
        i = j = 0
        while i < a[m.FACTS, m.LEVELS]:
            count = min(a[m.COUNT, i], b[m.COUNT, j])
            out[0, filled] = i | int(a[m.FLATTENING, i]) << m.FLATTENING_SHIFT
            out[1, filled] = j | int(b[m.FLATTENING, j]) << m.FLATTENING_SHIFT
            out[2, filled] = count
            filled += 1
            a[m.COUNT, i] -= count
            b[m.COUNT, j] -= count
            i, j = i + (a[m.COUNT, i] == 0), j + (b[m.COUNT, j] == 0)
        out_starts[t + 1] = filled
