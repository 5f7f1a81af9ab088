"""The null law of whole classes of strata, by enumeration or by draws."""

import math
from dataclasses import dataclass

import numpy as np

from streamcit.jit import kernel
from streamcit.stats import estimator
from streamcit.stats.estimator import Alphabets
from streamcit.stats.methods import DEVIANCE, Statistic
from streamcit.stats.null.classes import Classes
from streamcit.stats.null.law import Law, Precision, sum_of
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
from streamcit.stats.strata import CellArrays
from streamcit.stats.table import Table, load, room_for

_STEPS = 4
_LEAST_FACTOR = 0.1  # by which one step may multiply a weight


@dataclass(frozen=True)
class LawJob:
    """A run of classes for one worker. Its result depends on nothing but these fields."""

    classes: Classes
    seeds: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    draws: np.ndarray
    most_tables: int
    statistic: Statistic
    alphabets: Alphabets
    precision: Precision


def law_of(job: LawJob) -> tuple[Law, int]:
    """The law of the classes' summed terms, and the number of draws that it rests on."""
    tables, is_deviance = job.classes.tables, job.statistic.formula.form == DEVIANCE
    table, walk, formulas = room_for(tables), new_walk(), estimator.formulas_of([job.statistic])
    dealer = dealer_for(tables, table)
    batch = batch_for(tables, table, max(job.most_tables, job.draws.max()))

    def atoms(count: int) -> np.ndarray:
        values = np.empty(count)
        _evaluate(table, formulas, job.alphabets, batch, values)
        return np.array([values, batch.weights[:count]])

    laws, draws = [], 0
    for t, members in enumerate(job.classes.members.tolist()):
        dealer.rng[0] = job.seeds[t]
        mean = job.means[t] if is_deviance else 0.0  # The others come centred.
        if found := _enumerate(tables.arrays, t, table, dealer, walk, job.most_tables, batch):
            value, weight = atoms(found)
            law = Law.of_atoms(value - mean, weight)
        else:
            runs, wanted = [], int(job.draws[t])
            while wanted:
                runs.append(atoms(_draw(table, dealer, wanted, batch)))
                wanted -= runs[-1].shape[1]
            value, weight = np.concatenate(runs, axis=1)
            law = _reweighted(value - mean, weight, None if is_deviance else job.variances[t])
            draws += len(value)
        laws.append(law.times(members, job.precision))
    return sum_of(laws, job.precision), draws


def _reweighted(value: np.ndarray, weight: np.ndarray, variance: float | None) -> Law:
    """Reweigh draws to their known mean of zero, or its error would add up over the members, and
    to their known variance, on which the far tail of a sum depends.

    Moving the values instead would break their ties with the observed one.
    """
    weight = weight / weight.sum()
    mean = value @ weight
    deviation = math.sqrt((value - mean) ** 2 @ weight)
    if deviation <= 1e-9 * abs(mean):
        return Law.of_atoms(value, weight)
    powers = np.array([value / deviation, (value / deviation) ** 2])
    known = np.array([0.0, (variance or 0.0) / deviation**2])
    levers = np.array([np.tanh((value - mean) / deviation), powers[1]])
    for steps_left in reversed(range(_STEPS)):
        levers -= (levers @ weight)[:, None]
        effects = (powers * weight) @ levers.T
        # With only two values, the mean already fixes the variance.
        used = 2 if steps_left and variance and np.linalg.det(effects) > 1e-6 else 1
        pulls = np.linalg.solve(effects[:used, :used], (known - powers @ weight)[:used])
        factors = 1 + pulls @ levers[:used]
        weight = weight * np.maximum(factors, _LEAST_FACTOR)
        weight /= weight.sum()
        if factors.min() >= _LEAST_FACTOR or used == 1:
            break
    return Law.of_atoms(value, weight)


@kernel
def _enumerate(
    strata: CellArrays, t: int, table: Table, dealer: Dealer, walk: Walk, most: int, batch: Batch
) -> int:
    load(strata, t, table)
    return enumerate_batch(table, dealer, walk, most, batch)


@kernel
def _draw(table: Table, dealer: Dealer, wanted: int, batch: Batch) -> int:
    return draw_batch(table, dealer, wanted, batch)


@kernel
def _evaluate(
    table: Table, formulas: np.ndarray, alphabets: Alphabets, batch: Batch, values: np.ndarray
) -> None:
    """The term of each table in the batch, by the first formula. G is not centred."""
    formula = formulas[0]
    for side in range(2):
        estimator.prepare(formula["weighting"], table, side, alphabets)
    on_pairs, on_rows = estimator.factors(formula, table.margins[0]["rows"], alphabets)
    for k in range(len(values)):
        cells = batch.cells[batch.starts[k] : batch.starts[k + 1]]
        if formula["form"] == DEVIANCE:
            values[k] = estimator.deviance(table, cells)
        else:
            values[k] = on_pairs * estimator.pair_sum(table, cells)
            values[k] += on_rows * estimator.linear_sum(table, cells)
