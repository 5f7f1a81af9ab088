"""The null law of whole classes of strata, by enumeration or by draws."""

import math
from dataclasses import dataclass

import numpy as np

from streamcit.jit import kernel
from streamcit.stats import estimator
from streamcit.stats import margins as m
from streamcit.stats.null import tables as fixed
from streamcit.stats.null.classes import Classes
from streamcit.stats.null.law import Law, Precision, sum_of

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
    kind: int
    l1: int
    l2: int
    precision: Precision


def law_of(job: LawJob) -> tuple[Law, int]:
    """The law of the classes' summed terms, and the number of draws that it rests on."""
    tables = job.classes.tables
    scratch = fixed.scratch_for(tables)
    enumerated = np.empty((job.most_tables, 2))
    laws, draws = [], 0
    for t, members in enumerate(job.classes.members.tolist()):
        scratch[-1][0] = job.seeds[t]
        drawn = np.empty((job.draws[t], 2))
        found = _atoms(*tables.arrays, t, job.kind, job.l1, job.l2, *scratch, enumerated, drawn)
        mean = job.means[t] if job.kind == estimator.G else 0.0  # The others come centred.
        if found:
            law = Law.of_atoms(enumerated[:found, 0] - mean, enumerated[:found, 1])
        else:
            variance = None if job.kind == estimator.G else job.variances[t]  # G's is not exact.
            law = _reweighted(drawn[:, 0] - mean, drawn[:, 1], variance)
            draws += len(drawn)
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
def _atoms(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    t: int,
    kind: int,
    l1: int,
    l2: int,
    margins: np.ndarray,
    cells: np.ndarray,
    column_of: np.ndarray,
    integers: np.ndarray,
    floats: np.ndarray,
    labels: np.ndarray,
    rng: np.ndarray,
    enumerated: np.ndarray,
    drawn: np.ndarray,
) -> int:
    m.load(x, y, n, starts[t], starts[t + 1] - starts[t], margins, cells, column_of)
    on_pairs = on_rows = math.nan
    if kind != estimator.G:
        for side in range(2):
            estimator.prepare(kind, margins[side], l2 if side else l1)
        on_pairs, on_rows = estimator.scales(kind, margins[0, m.FACTS, m.ROWS], l1, l2)
    found = fixed.enumerate_terms(
        rng, margins, on_pairs, on_rows, cells, integers, floats, labels, enumerated
    )
    if not found:
        fixed.sample_terms(rng, margins, on_pairs, on_rows, cells, integers, floats, labels, drawn)
    return found
