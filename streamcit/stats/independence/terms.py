"""Compute, for many tables at once, each statistic's term and that term's null moments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.distributions.hypergeometric import hypergeometric_moments
from streamcit.stats.independence import estimator
from streamcit.stats.independence.estimator import Alphabets, Memo
from streamcit.stats.independence.methods import DEVIANCE, Statistic
from streamcit.stats.null.g_moments import g_moments
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import (
    Table,
    X,
    Y,
    can_vary,
    degrees_of_freedom,
    load,
    scratch_table_for,
)


class Shapes(NamedTuple):
    """What the tables' margins say, whatever the statistic. Each array has one entry per table."""

    rows: np.ndarray
    dof: np.ndarray
    least_expected: np.ndarray  # the smallest expected count of any cell
    regular: np.ndarray  # 1 if even the rarest cell's count is close to normal, otherwise 0


class Terms(NamedTuple):
    """One statistic's terms and their null moments. Each array has one entry per table."""

    value: np.ndarray  # the term minus its null mean
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    largest_step: np.ndarray  # how far this table can move the sum in a single step
    spacing: np.ndarray  # the gap between neighbouring values, about one standard deviation out

    def take(self, chosen: np.ndarray | int) -> "Terms":
        return Terms(*(field[chosen] for field in self))


def score(
    tables: Strata, statistics: Sequence[Statistic], alphabets: Alphabets
) -> tuple[Shapes, list[Terms]]:
    """Return the tables' shapes, and their terms for each statistic.

    G cannot be scored in the same call as another statistic.
    """
    shapes = Shapes(*np.zeros((len(Shapes._fields), len(tables))))
    shapes.rows[:] = tables.rows
    stacked = Terms(*np.zeros((len(Terms._fields), len(statistics), len(tables))))
    formulas, memo = estimator.formulas_of(statistics), estimator.memo_for(len(tables))
    _score(tables.arrays, formulas, alphabets, scratch_table_for(tables), memo, shapes, stacked)
    terms = [stacked.take(k) for k in range(len(statistics))]
    for statistic, own in zip(statistics, terms, strict=True):
        if statistic.formula.form == DEVIANCE:
            mean, own.variance[:], own.third[:] = g_moments(tables, shapes.regular)
            own.mean[:] = np.where(own.variance > 0, mean, own.value)
            own.value[:] -= own.mean
        elif statistic.is_chi_squared:  # Haldane's exact mean of Pearson's statistic
            own.mean[:] = shapes.dof * shapes.rows / np.maximum(shapes.rows - 1, 1)
    return shapes, terms


@numeric_kernel
def _score(
    strata: CellArrays,
    formulas: np.ndarray,
    alphabets: Alphabets,
    table: Table,
    memo: Memo,
    shapes: Shapes,
    terms: Terms,
) -> None:
    """Fill in `shapes` except for `rows`, and `terms` by formula and table except for `mean`."""
    for t in range(len(shapes.rows)):
        if not can_vary(strata, t):
            continue
        cells = table.cells[: load(strata, t, table)]
        total = table.margins[X]["rows"]
        least, variance, third = hypergeometric_moments(
            table.margins[X]["rarest"], table.margins[Y]["rarest"], total
        )
        shapes.dof[t], shapes.least_expected[t] = degrees_of_freedom(table), least
        shapes.regular[t] = variance >= 4 and third * third <= 0.02 * variance**3
        if formulas[0]["form"] == DEVIANCE:
            jump = 4 + 2 * math.log(1 / least) if least < 1 else 4 / least
            terms.value[0, t] = estimator.deviance(table, cells)
            terms.largest_step[0, t] = max(2.0, jump)
            terms.spacing[0, t] = max(math.sqrt(2 * jump), jump)
            continue
        pairs = linear = last_on_pairs = 0.0
        for k in range(len(formulas)):
            formula, before = formulas[k], formulas[max(k - 1, 0)]
            on_pairs, on_rows = estimator.factors(formula, total, alphabets)
            ratio = on_pairs / last_on_pairs if last_on_pairs else 0.0
            has_new_weights = not k or formula["weighting"] != before["weighting"]
            last_on_pairs = on_pairs
            if ratio and formula["form"] == before["form"]:
                if not has_new_weights:
                    _scale_previous(terms, k, t, ratio)
                    continue
                if degrees_of_freedom(table) == 1 and k == len(formulas) - 1:
                    # This overwrites the weights, so no other formula may follow.
                    ratio /= estimator.corner_weight(before["weighting"], table, alphabets)
                    ratio *= estimator.corner_weight(formula["weighting"], table, alphabets)
                    _scale_previous(terms, k, t, ratio)
                    continue
            if has_new_weights:
                estimator.prepare_both(formula["weighting"], table, alphabets, memo)
                pairs, linear = estimator.pair_sum(table, cells), estimator.linear_sum(table, cells)
            terms.value[k, t] = on_pairs * pairs + on_rows * linear
            moments = estimator.null_moments(table, on_pairs, on_rows)
            terms.variance[k, t], terms.third[k, t] = moments
            tail, jump = estimator.step_sizes(table, on_pairs, on_rows)
            terms.largest_step[k, t] = max(tail, jump)
            terms.spacing[k, t] = max(math.sqrt(tail * jump), jump)


@subroutine
def _scale_previous(terms: Terms, k: int, t: int, ratio: float) -> None:
    """Fill in table t's term for formula k, which is `ratio` times its term for formula k − 1."""
    terms.value[k, t] = terms.value[k - 1, t] * ratio
    terms.variance[k, t] = terms.variance[k - 1, t] * ratio**2
    terms.third[k, t] = terms.third[k - 1, t] * ratio**3
    terms.largest_step[k, t] = terms.largest_step[k - 1, t] * ratio
    terms.spacing[k, t] = terms.spacing[k - 1, t] * ratio
