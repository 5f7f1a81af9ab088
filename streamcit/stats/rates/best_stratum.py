"""Find the stratum with the most evidence of its own, when rows are independent.

An exact test of every stratum would be slow. So a kernel gives each table a rough "surprise", which
is about minus its log p-value, and only the most surprising few are tested exactly. Leaving out the
others can only raise the least p-value.
"""

import math
from collections.abc import Iterable

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.estimator import deviance
from streamcit.stats.independence.evidence import Evidence
from streamcit.stats.independence.methods import BEST_STRATUM
from streamcit.stats.independence.summary import Summary
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.rates.single import stratum_pvalue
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

CANDIDATES = 5  # the number of strata that are tested exactly
_LEAST_SQUARED_SCORE = 2.0  # A cell with less is not worth the logarithms.


def with_best_stratum(
    decision: Decision, summary: Summary, pvalues: Iterable[float], alpha: float
) -> Decision:
    """Add the part BEST_STRATUM, given the p-values of the candidates."""
    if (strata := summary.tallies.strata_used) < 2:
        return decision
    found = log_bonferroni(math.log(max(min(pvalues, default=1.0), 1e-300)), strata)
    # A stratum of N rows and two arms has fewer than 2**N arrangements.
    most_rows = 2.0 ** len(np.trim_zeros(summary.sizes[0], "b")) - 1
    least = log_bonferroni(-most_rows * math.log(2), strata)
    return decision.with_part(BEST_STRATUM, Evidence(found, least), alpha)


def candidate_pvalues(strata: Strata, least_surprise: float = 0.0) -> list[float]:
    """The p-values of the candidates among strata that are all in memory."""
    tables = strata.tables()[0]
    found = surprises(tables)
    best = np.argsort(-found, kind="stable")[:CANDIDATES]
    return [stratum_pvalue(tables.table(t)) for t in best[found[best] > least_surprise]]


def surprises(tables: Strata) -> np.ndarray:
    """Return each table's surprise, or -log(p), by its most extreme cell or by all its cells."""
    found = np.zeros(len(tables))
    _surprises(tables.arrays, scratch_table_for(tables), found)
    return found


@numeric_kernel
def _surprises(strata: CellArrays, table: Table, out: np.ndarray) -> None:
    for t in range(len(out)):
        if not can_vary(strata, t):
            continue
        cells = table.cells[: load(strata, t, table)]
        total, dof = table.margins[X]["rows"], degrees_of_freedom(table)
        largest, pearson = 0.0, -total
        for k in range(1 if dof == 1 else len(cells)):  # The cells of a 2×2 table are one test.
            a, n1 = float(cells[k]["count"]), table.levels[X, cells[k]["row"]]["count"]
            hits = table.levels[Y, cells[k]["column"]]["count"]
            largest = max(largest, table_surprise(a, n1, hits - a, total - n1))
            pearson += a * a * total / (n1 * hits)
        out[t] = largest if dof == 1 else max(largest - math.log(dof), 0.0)
        if dof > 1 and _chi_squared_surprise(pearson, dof) > out[t]:
            statistic = min(pearson, deviance(table, cells))
            out[t] = max(out[t], _chi_squared_surprise(statistic, dof))


@subroutine
def table_surprise(a: float, n1: float, c: float, n0: float) -> float:
    """Half of a 2×2 table's G statistic, or 0 if it is small. sums.py defines the counts."""
    total, hits = n1 + n0, a + c
    misses = total - hits
    if (a * n0 - c * n1) ** 2 * total <= _LEAST_SQUARED_SCORE * n1 * n0 * hits * misses:
        return 0.0
    own = _log_ratio(a, n1 * hits / total) + _log_ratio(n1 - a, n1 * misses / total)
    return own + _log_ratio(c, n0 * hits / total) + _log_ratio(n0 - c, n0 * misses / total)


@subroutine
def _log_ratio(count: float, expected: float) -> float:
    return count * math.log(count / expected) if count > 0 else 0.0


@subroutine
def _chi_squared_surprise(statistic: float, dof: int) -> float:
    """The exponent in Chernoff's bound on the chi-squared tail."""
    return (statistic - dof - dof * math.log(statistic / dof)) / 2 if statistic > dof else 0.0
