"""Unpack one stratum's units into scratch arrays for the kernels of summing.py."""

from typing import NamedTuple

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.strata import Strata
from streamcit.stats.tables.table import X, Y
from streamcit.stats.units.cells import UnitCells
from streamcit.stats.units.design import Coding, UnitDesign
from streamcit.stats.units.pairs import CELL_SUMS, FeatureSums
from streamcit.stats.units.sums import ALL, FEWEST_IN_LARGE

_MOST_EXTRA_WEIGHT = 1 / 16


class CodedCells(NamedTuple):
    """A shard's cells and their split by unit, with the coding of the levels."""

    starts: np.ndarray
    x: np.ndarray
    y: np.ndarray
    units: UnitCells
    x_coding: Coding
    y_coding: Coding


class UnitScratch(NamedTuple):
    """Scratch arrays for one stratum.

    The features present in the stratum are renumbered from 1. These numbers are their "places".
    """

    features: np.ndarray  # [side, place]: the feature at each place; place 0 is the margin
    places: np.ndarray  # [side, feature]: each feature's place, or 0 if it is absent
    unit_starts: np.ndarray  # each unit's first entry
    unit_rows: np.ndarray  # each unit's rows, times its weight
    unit_weights: np.ndarray  # see `load_stratum`
    own: FeatureSums  # of the current unit
    others: FeatureSums  # of its partners
    total: FeatureSums
    cell_sums: np.ndarray  # [i, j, field], with the fields of pairs.py
    variances: np.ndarray  # [side, place]: Σ V over ordered pairs of units
    partner_variances: np.ndarray  # [side, place]: Σ V over the current unit's partners
    signed: np.ndarray  # [i, j, replicate]: Σ over units of ±(Σ B over the unit's partners)
    replicates: np.ndarray  # the stratum's term in each replicate


class StratumSize(NamedTuple):
    """A loaded stratum's number of units, weighted rows, and features present on each side."""

    units: int
    rows: float
    x_places: int
    y_places: int


def unit_scratch_for(strata: Strata, units: UnitCells, design: UnitDesign) -> UnitScratch:
    shape = design.table
    width, most = max(shape), int(np.diff(units.starts).max(initial=0)) + 1
    own, others, total = (FeatureSums(np.zeros(shape), np.zeros((2, width))) for _ in range(3))
    return UnitScratch(
        features=np.zeros((2, width), np.int64),
        places=np.zeros((2, width), np.int64),
        unit_starts=np.empty(most, np.int64),
        unit_rows=np.empty(most),
        unit_weights=np.empty(most),
        own=own,
        others=others,
        total=total,
        cell_sums=np.zeros((*shape, CELL_SUMS)),
        variances=np.zeros((2, width)),
        partner_variances=np.zeros((2, width)),
        signed=np.zeros((*shape, design.replicates), np.float32),
        replicates=np.zeros(design.replicates),
    )


@subroutine
def _list_features(shard: CodedCells, s: int, side: int, scratch: UnitScratch) -> int:
    """Assign places to one side's features. Return their number, or 0 if that side is constant."""
    codes, coding = (shard.x, shard.x_coding) if side == X else (shard.y, shard.y_coding)
    first, found, varies = codes[shard.starts[s]], 0, False
    for feature in range(scratch.places.shape[1]):
        scratch.places[side, feature] = 0
    for c in range(shard.starts[s], shard.starts[s + 1]):
        feature = coding.feature[codes[c]]
        varies |= feature != coding.feature[first] or coding.value[codes[c]] != coding.value[first]
        if not scratch.places[side, feature]:
            found += 1
            scratch.places[side, feature], scratch.features[side, found] = found, feature
    return found if varies else 0


@subroutine
def load_stratum(shard: CodedCells, s: int, scratch: UnitScratch) -> StratumSize:
    """Find the units and features of stratum s.

    A large stratum's terms are divided by its number of rows N, which includes the rows of the two
    units being compared. That would bias the terms if a unit's size were related to both X and Y.
    Weighting a unit of m rows by 1 + m/N removes the bias to first order.
    """
    cells, units, rows = shard.units, 0, 0.0
    for at in range(cells.starts[s], cells.starts[s + 1]):
        if units == 0 or cells.unit[at] != cells.unit[at - 1]:
            scratch.unit_starts[units], scratch.unit_rows[units] = at, 0.0
            units += 1
        scratch.unit_rows[units - 1] += cells.n[at]
        rows += cells.n[at]
    scratch.unit_starts[units] = cells.starts[s + 1]
    per_row = 1 / rows if units >= FEWEST_IN_LARGE else 0.0
    weighted_rows = 0.0
    for g in range(units):
        scratch.unit_weights[g] = 1 + min(scratch.unit_rows[g] * per_row, _MOST_EXTRA_WEIGHT)
        scratch.unit_rows[g] *= scratch.unit_weights[g]
        weighted_rows += scratch.unit_rows[g]
    x_places, y_places = _list_features(shard, s, X, scratch), _list_features(shard, s, Y, scratch)
    return StratumSize(units, weighted_rows, x_places, y_places)


@subroutine
def clear(table: FeatureSums, stratum: StratumSize) -> None:
    for i in range(stratum.x_places + 1):
        table.squares[X, i] = 0.0
        for j in range(stratum.y_places + 1):
            table.cells[i, j] = 0.0
    for j in range(stratum.y_places + 1):
        table.squares[Y, j] = 0.0


@subroutine
def combine(
    first: FeatureSums, second: FeatureSums, sign: float, stratum: StratumSize, out: FeatureSums
) -> None:
    """Set `out` to first + sign·second."""
    for i in range(stratum.x_places + 1):
        out.squares[X, i] = first.squares[X, i] + sign * second.squares[X, i]
        for j in range(stratum.y_places + 1):
            out.cells[i, j] = first.cells[i, j] + sign * second.cells[i, j]
    for j in range(stratum.y_places + 1):
        out.squares[Y, j] = first.squares[Y, j] + sign * second.squares[Y, j]


@subroutine
def load_unit(shard: CodedCells, g: int, stratum: StratumSize, scratch: UnitScratch) -> None:
    """Put the sums of unit g in `scratch.own`."""
    cells, squares = scratch.own
    clear(scratch.own, stratum)
    for at in range(scratch.unit_starts[g], scratch.unit_starts[g + 1]):
        x, y = shard.x[shard.units.cell[at]], shard.y[shard.units.cell[at]]
        i = scratch.places[X, shard.x_coding.feature[x]]
        j = scratch.places[Y, shard.y_coding.feature[y]]
        u, v = shard.x_coding.value[x], shard.y_coding.value[y]
        n = shard.units.n[at] * scratch.unit_weights[g]
        cells[i, j] += n * u * v
        cells[i, ALL] += n * u
        cells[ALL, j] += n * v
        squares[X, i] += n * u * u
        squares[Y, j] += n * v * v
    cells[ALL, ALL] = scratch.unit_rows[g]
