"""Test each stratum on its own, with its units as the samples."""

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.tables.table import X, Y
from streamcit.stats.units import pairs
from streamcit.stats.units.contrast import Contrast
from streamcit.stats.units.loading import StratumSize, UnitScratch
from streamcit.stats.units.sums import ALL

# The fields that describe a stratum's most extreme cell. The first six are those of a Contrast.
_EXCESS, _OWN, _MODELLED, _CONTRASTS, _KURTOSIS, _SKEWNESS, _CELLS = range(7)
EXTREME_FIELDS = 7
_LEAST_SQUARED_SCORE = 1.0  # A stratum with a lower one is never listed.


@subroutine
def describe_extreme_cell(
    stratum: StratumSize, side: int, scratch: UnitScratch, out: np.ndarray
) -> None:
    """Write the fields of the stratum's cell with the largest score, on the given side."""
    largest = _LEAST_SQUARED_SCORE
    out[_CELLS] = stratum.x_places * stratum.y_places
    for i in range(1, stratum.x_places + 1):
        for j in range(1, stratum.y_places + 1):
            cell = scratch.cell_sums[i, j]
            excess, own = cell[pairs.B_TOTAL], cell[pairs.SCORE_SQUARES]
            if own <= 0 or excess * side < 0 or excess * excess <= largest * own:
                continue
            modelled = _modelled_variance(cell, scratch.total, i, j)
            if excess * excess <= largest * modelled:
                continue
            largest = excess * excess / max(own, modelled)
            out[_EXCESS], out[_OWN], out[_MODELLED] = excess, own, modelled
            out[_CONTRASTS] = stratum.units - 1
            out[_KURTOSIS] = stratum.units * cell[pairs.SCORE_FOURTHS] / own**2
            out[_SKEWNESS] = cell[pairs.SCORE_CUBES] / own**1.5


@subroutine
def _modelled_variance(cell: np.ndarray, total: pairs.FeatureSums, i: int, j: int) -> float:
    """The variance of Σ B by Moulton's factor, as in working_model.py."""
    rows = total.cells[ALL, ALL]
    x_mean, y_mean = total.cells[i, ALL] / rows, total.cells[ALL, j] / rows
    x_variance = max(total.squares[X, i] / rows - x_mean**2, 0.0)
    y_variance = max(total.squares[Y, j] / rows - y_mean**2, 0.0)
    size = cell[pairs.MM]
    x_squares = cell[pairs.AA] - 2 * x_mean * cell[pairs.AM] + x_mean**2 * size
    y_squares = cell[pairs.BB] - 2 * y_mean * cell[pairs.BM] + y_mean**2 * size
    x_more = x_squares / max(rows * x_variance, 1e-300) - 1
    y_more = y_squares / max(rows * y_variance, 1e-300) - 1
    more = min(x_more * y_more / max(size / rows - 1, 1e-9), max(abs(x_more), abs(y_more)))
    return rows**3 * x_variance * y_variance * (1 + max(more, min(x_more, y_more, 0.0)))


def surprises(extremes: np.ndarray, side: int) -> np.ndarray:
    """Minus the log p-value of each stratum, allowing for its number of cells."""
    found, is_listed = np.zeros(len(extremes)), extremes[:, _OWN] > 0
    fields = extremes[is_listed].T
    log_pvalues = Contrast(*fields[:_CELLS]).log_pvalue(side)
    found[is_listed] = -log_bonferroni(log_pvalues, fields[_CELLS])
    return found
