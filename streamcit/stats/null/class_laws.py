"""Compute the null distribution of a sum over classes, by enumerating or drawing their tables.

`laws_of` runs on the driver, and sends batches of classes to the workers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.jit import kernel, numeric_kernel
from streamcit.stats.distributions.law import ZERO, Law, Precision, sum_of
from streamcit.stats.independence import estimator
from streamcit.stats.independence.design import Design, Workers
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.independence.methods import DEVIANCE, Statistic
from streamcit.stats.independence.terms import Shapes, Terms, score
from streamcit.stats.null.classes import Classes
from streamcit.stats.null.tables import (
    DrawScratch,
    EnumerationScratch,
    TableBatch,
    batch_for,
    draw_batch,
    draw_cost,
    draw_scratch_for,
    enumerate_batch,
    enumeration_scratch,
)
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import Table, X, load, scratch_table_for

_STEPS = 4  # the most iterations of `_reweighted`
_LEAST_FACTOR = 0.1  # One iteration multiplies a weight by at least this.
_CLASSES_PER_JOB = 128
_FEW_CLASSES = 16


@dataclass(frozen=True)
class Effort:
    """The limits on the work of finding the null laws of classes of strata."""

    most_tables: int  # A class with more possible tables is not enumerated.
    draws: int  # the most draws in all, shared among the classes by their variance
    work: float  # in units of `draw_cost`; costly tables get fewer draws
    precision: Precision
    least_per_class: int = 50  # the fewest draws that any class gets
    least_in_all: int | None = None  # If `work` allows fewer draws than this, nothing is drawn.


class ClassLaws(NamedTuple):
    law: Law  # the distribution of the sum over the covered classes
    covered: np.ndarray  # for each class, whether it was enumerated or drawn
    draws: int  # the number of draws behind the law, or 0 if it is exact


@dataclass(frozen=True)
class _Job:
    """A batch of classes for one worker. Its result depends only on these fields."""

    tables: Strata
    members: np.ndarray  # by statistic and class; 0 if the statistic did not ask for the class
    terms: list[Terms]
    seeds: np.ndarray
    draws: np.ndarray
    statistics: list[Statistic]
    alphabets: Alphabets
    effort: Effort


_LEFT_OUT, _ENUMERATED, _DRAWN = range(3)


def laws_of(
    wanted: Sequence[tuple[Statistic, Classes]], effort: Effort, design: Design, workers: Workers
) -> list[ClassLaws]:
    """Return each statistic's distribution over its classes.

    A class's tables are generated once, and used for all the statistics.
    """
    if not any(len(classes) for _, classes in wanted):
        return [ClassLaws(ZERO, np.zeros(0, bool), 0) for _ in wanted]
    statistics = [statistic for statistic, _ in wanted]
    joined = Strata.concatenate([classes.tables for _, classes in wanted])
    examples, prints, numbers = joined.distinct()
    tables = joined.take(examples)
    places = np.split(numbers, np.cumsum([len(classes) for _, classes in wanted])[:-1])
    members = np.zeros((len(wanted), len(tables)), np.int64)
    for row, own, (_, classes) in zip(members, places, wanted, strict=True):
        row[own] = classes.members
    shapes, terms = score(tables, statistics, design.alphabets)
    budget, draws = _share_draws(effort, shapes, members * [each.variance for each in terms])
    if len(tables) > _FEW_CLASSES:
        most_tables = min(
            max(effort.most_tables * _FEW_CLASSES // len(tables), 400), effort.most_tables
        )
        precision = effort.precision._replace(exact_atoms=0)
        effort = replace(effort, most_tables=most_tables, precision=precision)
    # Laws with small steps are convolved first, before a law with large steps makes the bins
    # coarse.
    order = np.argsort(terms[-1].largest_step, kind="stable")
    jobs = [
        _Job(
            tables.take(run),
            members[:, run],
            [each.take(run) for each in terms],
            prints[run] ^ design.seed_word,
            draws[run],
            statistics,
            design.alphabets,
            effort,
        )
        for run in np.split(order, range(_CLASSES_PER_JOB, len(order), _CLASSES_PER_JOB))
    ]
    results = workers.map(_run, jobs)
    treatments = np.concatenate([treatments for _, treatments in results])[np.argsort(order)]
    return [
        ClassLaws(
            sum_of([laws[k] for laws, _ in results], effort.precision),
            treatments[own] != _LEFT_OUT,
            budget if (treatments[own] == _DRAWN).any() else 0,
        )
        for k, own in enumerate(places)
    ]


def _share_draws(effort: Effort, shapes: Shapes, variances: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the total number of draws, and the number for each class.

    A class gets draws in proportion to its largest share of any statistic's variance.
    """
    share = (variances / np.maximum(variances.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)
    share = share / (share.sum() or 1)
    cost = draw_cost(shapes.rows, shapes.dof + 3)
    if effort.least_in_all is None:
        budget = np.clip(effort.work / max(share @ cost, 1), effort.draws / 40, effort.draws)
    else:
        work = effort.work - effort.least_per_class * cost.sum()
        budget = min(work / max(share @ cost, 1), effort.draws)
    if budget < (effort.least_in_all or 1):
        return 0, np.zeros(len(share), np.int64)
    return int(budget), np.maximum(np.round(budget * share), effort.least_per_class).astype(
        np.int64
    )


def _run(job: _Job) -> tuple[list[Law], np.ndarray]:
    """Return each statistic's law, and whether each class was left out, enumerated or drawn."""
    tables, effort = job.tables, job.effort
    treatments = np.full(len(tables), _LEFT_OUT)
    table = scratch_table_for(tables)
    walk = enumeration_scratch()
    formulas = estimator.formulas_of(job.statistics)
    scratch = draw_scratch_for(tables, table) if job.draws.any() else None
    batch = batch_for(tables, table, max(effort.most_tables, job.draws.max()))

    def atoms(count: int) -> np.ndarray:
        """Score the generated tables. Return a row for each statistic, then a row of weights."""
        values = np.empty((len(formulas), count))
        filled = batch._replace(cells=batch.cells[: batch.starts[count]])
        # Before it is compiled, a kernel runs faster on a long array of records if that is
        # read-only.
        filled.cells.flags.writeable = False
        _evaluate(table, formulas, job.alphabets, filled, values)
        return np.vstack([values, batch.weights[:count]])

    laws: list[list[Law]] = [[] for _ in job.statistics]
    for t, wanted in enumerate(job.draws.tolist()):
        runs = []
        if found := _enumerate(tables.arrays, t, table, walk, effort.most_tables, batch):
            runs, treatments[t] = [atoms(found)], _ENUMERATED
        elif scratch and wanted:
            scratch.rng[0], treatments[t] = job.seeds[t], _DRAWN
            while wanted:
                runs.append(atoms(_draw(table, scratch, wanted, batch)))
                wanted -= runs[-1].shape[1]
        else:
            continue
        *values, weight = np.concatenate(runs, axis=1)
        for k in np.flatnonzero(job.members[:, t]):
            terms, is_centred = job.terms[k], job.statistics[k].formula.form != DEVIANCE
            value = values[k] if is_centred else values[k] - terms.mean[t]
            law = Law.of_atoms(
                value, weight if found else _reweighted(value, weight, terms.variance[t])
            )
            laws[k].append(law.times(int(job.members[k, t]), effort.precision))
    return [sum_of(own, effort.precision) for own in laws], treatments


def _reweighted(value: np.ndarray, weight: np.ndarray, variance: float) -> np.ndarray:
    """Adjust the weights of draws so that they have the known null mean of 0, and `variance`.

    An error in the mean would add up over a class's members, and the far tail of the sum depends on
    the variance. Shifting the values instead would break their ties with the observed value.
    """
    weight = weight / weight.sum()
    mean = value @ weight
    deviation = math.sqrt((value - mean) ** 2 @ weight)
    if deviation <= 1e-9 * abs(mean):
        return weight
    powers = np.array([value / deviation, (value / deviation) ** 2])
    known = np.array([0.0, variance / deviation**2])
    directions = np.array([np.tanh((value - mean) / deviation), powers[1]])
    for steps_left in reversed(range(_STEPS)):
        directions -= (directions @ weight)[:, None]
        effects = (powers * weight) @ directions.T
        # With only two values, the mean already fixes the variance.
        used = 2 if steps_left and np.linalg.det(effects) > 1e-6 else 1
        multipliers = np.linalg.solve(effects[:used, :used], (known - powers @ weight)[:used])
        factors = 1 + multipliers @ directions[:used]
        weight = weight * np.maximum(factors, _LEAST_FACTOR)
        weight /= weight.sum()
        if factors.min() >= _LEAST_FACTOR or used == 1:
            break
    return weight


@numeric_kernel
def _enumerate(
    strata: CellArrays, t: int, table: Table, walk: EnumerationScratch, most: int, batch: TableBatch
) -> int:
    load(strata, t, table)
    return enumerate_batch(table, walk, most, batch) if most else 0


@kernel
def _draw(table: Table, scratch: DrawScratch, wanted: int, batch: TableBatch) -> int:
    return draw_batch(table, scratch, wanted, batch)


@numeric_kernel
def _evaluate(
    table: Table, formulas: np.ndarray, alphabets: Alphabets, batch: TableBatch, values: np.ndarray
) -> None:
    """Write each formula's term for each table in the batch to `values`. G is not centred."""
    first = 0
    for end in range(1, len(formulas) + 1):
        weighting = formulas[first]["weighting"]
        if end < len(formulas) and formulas[end]["weighting"] == weighting:
            continue  # Formulas with the same weights share Q and L.
        for side in range(2):
            estimator.prepare(weighting, table, side, alphabets)
        for k in range(values.shape[1]):
            cells = batch.cells[batch.starts[k] : batch.starts[k + 1]]
            if formulas[first]["form"] == DEVIANCE:
                values[first, k] = estimator.deviance(table, cells)
                continue
            pairs, linear = estimator.pair_sum(table, cells), estimator.linear_sum(table, cells)
            for f in range(first, end):
                on_pairs, on_rows = estimator.factors(
                    formulas[f], table.margins[X]["rows"], alphabets
                )
                values[f, k] = on_pairs * pairs + on_rows * linear
        first = end
