"""Pooled sums for ungrouped cells, when the levels are too many for a covariance matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.distributions.hypergeometric import (
    hypergeometric_fourth,
    hypergeometric_moments,
)
from streamcit.stats.independence.design import Design
from streamcit.stats.pooled.sums import EXCESS, MEAN_ABOVE_LEAST, RANGE, THIRD
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import NO_LEVEL, Table, X, Y, can_vary, load, scratch_table_for

# A cell has these fields after those of sums.py. FOURTH is the fourth cumulant. The diagonal matrix
# of COVARIANCE_BOUND minus the cells' covariance matrix is positive semidefinite.
VARIANCE, FOURTH, COVARIANCE_BOUND = range(RANGE + 1, RANGE + 4)
_FIELDS = COVARIANCE_BOUND + 1


class _Lines(NamedTuple):
    of_x: np.ndarray  # each level's row in the pooled table, or NO_LEVEL
    of_y: np.ndarray  # each level's column, or NO_LEVEL
    columns: np.ndarray  # scratch: a stratum's columns that are in the pooled table


@dataclass(frozen=True)
class LevelSums:
    cells: np.ndarray  # (rows, columns, fields)

    @staticmethod
    def of(tables: Strata, members: np.ndarray, design: Design) -> "LevelSums | None":
        if design.level_lines is None:
            return None
        of_x, of_y = design.level_lines
        cells = np.zeros((of_x.max() + 1, of_y.max() + 1, _FIELDS))
        table = scratch_table_for(tables)
        lines = _Lines(of_x, of_y, np.empty(table.levels.shape[1], np.int64))
        _pool_levels(tables.arrays, members, lines, table, cells)
        return LevelSums(cells)

    def plus(self, other: "LevelSums", sign: int) -> "LevelSums":
        return LevelSums(self.cells + sign * other.cells)


@subroutine
def _margin_bound(count: float, total: float, levels: int) -> float:
    """Return one level's factor in COVARIANCE_BOUND.

    A margin's factor in the covariance matrix is diag(p) − pp'. It is bounded by diag(p), and by
    Gershgorin's theorem also by diag(2p(1 − p)). With two levels, the second bound stays tight as
    strata are added.
    """
    return 2 * count * (total - count) / total if levels == 2 else count


@numeric_kernel
def _pool_levels(
    strata: CellArrays, members: np.ndarray, lines: _Lines, table: Table, out: np.ndarray
) -> None:
    for t in range(len(members)):
        if not can_vary(strata, t):
            continue
        size, weight = load(strata, t, table), float(members[t])
        x_levels, y_levels, total = table.levels[X], table.levels[Y], table.margins[X]["rows"]
        for k in range(size):
            at, cell = strata.starts[t] + k, table.cells[k]
            i = x_levels[cell["row"]]["tag"] = lines.of_x[strata.x[at]]
            j = y_levels[cell["column"]]["tag"] = lines.of_y[strata.y[at]]
            if i != NO_LEVEL and j != NO_LEVEL:
                out[i, j, EXCESS] += weight * cell["count"]
        columns = 0
        for column in range(table.shape[Y]):
            lines.columns[columns] = column
            columns += y_levels[column]["tag"] != NO_LEVEL
        for row in range(table.shape[X]):
            i, r = x_levels[row]["tag"], x_levels[row]["count"]
            for k in range(columns if i != NO_LEVEL else 0):
                level = y_levels[lines.columns[k]]
                sums, c = out[i, level["tag"]], level["count"]
                mean, variance, third = hypergeometric_moments(r, c, total)
                least = max(r + c - total, 0.0)
                sums[EXCESS] -= weight * mean
                sums[THIRD] += weight * third
                sums[MEAN_ABOVE_LEAST] += weight * (mean - least)
                sums[RANGE] += weight * (min(r, c) - least)
                sums[VARIANCE] += weight * variance
                sums[FOURTH] += weight * hypergeometric_fourth(r, c, total, variance)
                bound = _margin_bound(r, total, table.shape[X]) * _margin_bound(
                    c, total, table.shape[Y]
                )
                sums[COVARIANCE_BOUND] += weight * bound / (total - 1)
