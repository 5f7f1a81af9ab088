"""Null moments of the G statistic, which has no closed form for them."""

import math

import numpy as np

from streamcit.jit import kernel, subroutine
from streamcit.stats.estimator import deviance
from streamcit.stats.null.tables import (
    Batch,
    Dealer,
    Walk,
    batch_for,
    dealer_for,
    draw_batch,
    enumerate_batch,
    new_walk,
)
from streamcit.stats.sampling import (
    half_deviance,
    hypergeometric_moments,
    log_hypergeometric,
    plausible_range,
    scramble,
)
from streamcit.stats.strata import CellArrays, Strata
from streamcit.stats.table import Table, degrees_of_freedom, load, room_for, sort_levels

_MOST_TABLES = 256
# These moments serve only for strata that are many and light, so their noise averages out.
_DRAWS = 32


def g_moments(tables: Strata, regular: np.ndarray) -> np.ndarray:
    """Each table's mean, variance and third moment, in three rows."""
    table, moments = room_for(tables), np.zeros((3, len(tables)))
    dealer, batch = dealer_for(tables, table), batch_for(tables, table, _MOST_TABLES)
    _g_moments(tables.arrays, regular, table, dealer, new_walk(), batch, moments)
    return moments


@subroutine
def _cell_mean(r: int, c: int, total: int) -> float:
    """The expectation of n·log(n/expected) for one cell."""
    mean, variance, third = hypergeometric_moments(float(r), float(c), float(total))
    if mean > 400:  # Taylor's series about the mean, to the fourth power.
        return variance / (2 * mean) - third / (6 * mean**2) + variance**2 / (4 * mean**3)
    low, high = plausible_range(r, c, total, 7.0)
    chance, value = math.exp(log_hypergeometric(low, r, c, total)), 0.0
    for n in range(low, high + 1):
        value += chance * half_deviance(float(n), mean)
        chance *= float(r - n) * (c - n) / ((n + 1.0) * (total - r - c + n + 1))
    return value


@subroutine
def _exact_mean(table: Table) -> float:
    """With the margins sorted, equal counts are neighbours and share their work."""
    x_levels, y_levels = table.levels[0, : table.shape[0]], table.levels[1, : table.shape[1]]
    mean = row_mean = cell_mean = 0.0
    for i in range(len(x_levels)):
        r = x_levels[i]["count"]
        if i == 0 or r != x_levels[i - 1]["count"]:
            row_mean = 0.0
            for j in range(len(y_levels)):
                c = y_levels[j]["count"]
                if j == 0 or c != y_levels[j - 1]["count"]:
                    cell_mean = _cell_mean(int(r), int(c), int(table.margins[0]["rows"]))
                row_mean += cell_mean
        mean += row_mean
    return 2 * mean


@kernel
def _g_moments(
    strata: CellArrays,
    regular: np.ndarray,
    table: Table,
    dealer: Dealer,
    walk: Walk,
    batch: Batch,
    moments: np.ndarray,
) -> None:
    starts, x, y, n = strata
    for t in range(len(regular)):
        load(strata, t, table)
        dof = degrees_of_freedom(table)
        if dof == 0:
            continue
        sort_levels(table)
        mean = _exact_mean(table)
        variance, third = 2 * mean**2 / dof, 8 * mean**3 / dof**2  # Bartlett's scaled chi-squared
        if not regular[t]:
            dealer.rng[0] = 0
            for c in range(starts[t], starts[t + 1]):
                cell = np.uint64(n[c] + (x[c] << 20) + (y[c] << 40))
                dealer.rng[0] = scramble(dealer.rng[0] + cell)
            found = enumerate_batch(table, dealer, walk, len(batch.weights), batch)
            share, wanted = (1.0, found) if found else (1 / _DRAWS, _DRAWS)
            variance = third = 0.0
            while wanted:
                ready = found or draw_batch(table, dealer, wanted, batch)
                for k in range(ready):
                    gap = deviance(table, batch.cells[batch.starts[k] : batch.starts[k + 1]]) - mean
                    variance += share * batch.weights[k] * gap**2
                    third += share * batch.weights[k] * gap**3
                wanted -= ready
        if variance >= 1e-20 * mean**2:  # Otherwise every table has the same G.
            moments[0, t], moments[1, t], moments[2, t] = mean, variance, third
