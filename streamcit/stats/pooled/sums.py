"""Observed minus expected counts, summed over strata, with their exact null covariance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.jit import kernel, numeric_kernel, subroutine
from streamcit.stats.distributions.hypergeometric import hypergeometric_third
from streamcit.stats.distributions.sampling import scramble
from streamcit.stats.independence.design import Design
from streamcit.stats.null.tables import DrawScratch, batch_for, draw, draw_scratch_for
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import Table, X, Y, can_vary, load, scratch_table_for

# The fields of a cell: observed minus expected, and its third moment; then the expected and the
# largest possible count, both measured from the smallest count that the margins allow.
EXCESS, THIRD, MEAN_ABOVE_LEAST, RANGE = range(4)
_FIELDS = 4


class _Groups(NamedTuple):
    """The row of each level of X, and the column of each level of Y, in the pooled table."""

    x: np.ndarray
    y: np.ndarray


class _GroupedTable(NamedTuple):
    """Scratch arrays for one stratum. The counts and sums are reset to zero between strata."""

    counts: np.ndarray
    margins: np.ndarray  # by side and group
    present: np.ndarray  # the groups with any rows, by side
    column_pairs: np.ndarray  # Y's factor of the covariance, by pair of columns
    pair_numbers: np.ndarray  # the pairs that are present


@dataclass(frozen=True)
class PooledSums:
    cells: np.ndarray  # (fields, rows, columns)
    packed_covariance: np.ndarray  # (pairs of rows, pairs of columns), lower triangles

    @staticmethod
    def of(tables: Strata, members: np.ndarray, design: Design) -> "PooledSums":
        rows, columns = design.pooled_shape
        cells = np.zeros((_FIELDS, rows, columns))
        covariance = np.zeros((rows * (rows + 1) // 2, columns * (columns + 1) // 2))
        width = max(rows, columns)
        grouped = _GroupedTable(
            np.zeros((rows, columns)),
            np.zeros((2, width)),
            # Unsigned indices avoid numba's check for negative ones.
            np.empty((2, width), np.uint16),
            np.zeros(covariance.shape[1]),
            np.empty(covariance.shape[1], np.uint32),
        )
        groups = _Groups(design.x_groups, design.y_groups)
        _pool(tables.arrays, members, groups, grouped, cells, covariance)
        return PooledSums(cells, covariance)

    def plus(self, other: "PooledSums", sign: int) -> "PooledSums":
        covariance = self.packed_covariance + sign * other.packed_covariance
        return PooledSums(self.cells + sign * other.cells, covariance)

    @property
    def covariance(self) -> np.ndarray:
        """The full covariance matrix of the cells, in the order of `cells[EXCESS].ravel()`."""
        rows, columns = (_pair_numbers(size) for size in self.cells.shape[1:])
        size = self.cells[EXCESS].size
        full = self.packed_covariance[rows[:, None, :, None], columns[None, :, None, :]]
        return full.reshape(size, size)


def _pair_numbers(size: int) -> np.ndarray:
    """Return the position of each entry of a symmetric matrix in its packed lower triangle."""
    index = np.arange(size)
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return high * (high + 1) // 2 + low


def draw_pooled(
    design: Design, first_draw: int, draws: int, strata: Strata, hashes: np.ndarray
) -> np.ndarray:
    """Draw pooled counts under independence, minus the observed ones, in the shape (draws, cells).

    Each stratum is seeded by its own hash, and the sums are integers. So the result does not depend
    on how the strata are sharded.
    """
    out = np.zeros((draws, *design.pooled_shape), np.int64)
    seeds = hashes ^ design.seed_word ^ np.uint64(first_draw * 0xD1342543DE82EF95 % 2**64)
    table, groups = scratch_table_for(strata), _Groups(design.x_groups, design.y_groups)
    table = table._replace(cells=batch_for(strata, table, 1).cells)
    _draw(strata.arrays, seeds, groups, table, draw_scratch_for(strata, table), out)
    return out.reshape(draws, -1)


@subroutine
def _list_present(margin: np.ndarray, size: int, present: np.ndarray) -> int:
    found = 0
    for i in range(size):
        present[found] = i
        found += margin[i] > 0
    return found


@numeric_kernel
def _pool(
    strata: CellArrays,
    members: np.ndarray,
    groups: _Groups,
    grouped: _GroupedTable,
    cells: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Add each table's multivariate hypergeometric moments to `cells` and `covariance`.

    With fixed margins, the covariance of the cells ij and kl is

        r_i (N·[i = k] − r_k) · c_j (N·[j = l] − c_l) / (N²(N − 1))
    """
    starts, x, y, n = strata
    table, margins, present, column_pairs, pair_numbers = grouped
    for t in range(len(starts) - 1):
        if not can_vary(strata, t):
            continue
        total = 0.0
        for at in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
            i, j = np.uint16(groups.x[x[at]]), np.uint16(groups.y[y[at]])
            margins[X, i] += n[at]
            margins[Y, j] += n[at]
            table[i, j] += n[at]
            total += n[at]
        rows = _list_present(margins[X], table.shape[0], present[X])
        columns = _list_present(margins[Y], table.shape[1], present[Y])
        if rows > 1 and columns > 1:
            weight, per_row = float(members[t]), 1 / total
            per_spread = weight * per_row * per_row / (total - 1)
            pairs = 0
            for b in range(columns):
                j, c = present[Y, b], margins[Y, present[Y, b]]
                for other in present[Y, : b + 1]:
                    pair = pair_numbers[pairs] = j * (j + 1) // 2 + other
                    column_pairs[pair] = c * ((total if other == j else 0.0) - margins[Y, other])
                    pairs += 1
            for a in range(rows):
                i, r = present[X, a], margins[X, present[X, a]]
                row_factor = per_spread * r * (total - r)
                for j in present[Y, :columns]:
                    c = margins[Y, j]
                    least, expected = max(r + c - total, 0.0), r * c * per_row
                    weighted_variance = row_factor * c * (total - c)  # the covariance with itself
                    cells[EXCESS, i, j] += weight * (table[i, j] - expected)
                    cells[THIRD, i, j] += hypergeometric_third(r, c, total, weighted_variance)
                    cells[MEAN_ABOVE_LEAST, i, j] += weight * (expected - least)
                    cells[RANGE, i, j] += weight * (min(r, c) - least)
                for other in present[X, : a + 1]:
                    factor = per_spread * r * ((total if other == i else 0.0) - margins[X, other])
                    line = covariance[i * (i + 1) // 2 + other]
                    # The dense loop is faster here, because it is vectorised.
                    if 4 * pairs > len(line):
                        for pair in range(len(line)):
                            line[pair] += factor * column_pairs[pair]
                    else:
                        for pair in pair_numbers[:pairs]:
                            line[pair] += factor * column_pairs[pair]
            for pair in pair_numbers[:pairs]:
                column_pairs[pair] = 0.0
        for at in range(np.uint64(starts[t]), np.uint64(starts[t + 1])):
            i, j = np.uint16(groups.x[x[at]]), np.uint16(groups.y[y[at]])
            margins[X, i] = margins[Y, j] = table[i, j] = 0.0


@kernel
def _draw(
    strata: CellArrays,
    seeds: np.ndarray,
    groups: _Groups,
    table: Table,
    scratch: DrawScratch,
    out: np.ndarray,
) -> None:
    starts, x, y, n = strata
    x_levels, y_levels = table.levels[X], table.levels[Y]
    for s in range(len(starts) - 1):
        if not can_vary(strata, s):
            continue
        cells = table.cells[: load(strata, s, table)]
        for c in range(len(cells)):
            x_levels[cells[c]["row"]]["tag"] = groups.x[x[starts[s] + c]]
            y_levels[cells[c]["column"]]["tag"] = groups.y[y[starts[s] + c]]
        scratch.rng[0] = scramble(seeds[s])
        for k in range(len(out)):
            for c in range(draw(table, scratch, 0.0, table.cells)):
                cell = table.cells[c]
                i, j = x_levels[cell["row"]]["tag"], y_levels[cell["column"]]["tag"]
                out[k, i, j] += cell["count"]
            for at in range(starts[s], starts[s + 1]):
                out[k, groups.x[x[at]], groups.y[y[at]]] -= n[at]
