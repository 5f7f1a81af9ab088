"""The paper's bounds on the sample size, and fitted constants that turn them into rows.

There are n strata, X and Y have l1 and l2 levels, and epsilon is the total variation distance from
independence that the test must detect.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from scipy import special

# Fitted by benchmarks/planning.py, at alpha 0.05 and power 0.8.
_DENSE_CONSTANT = 1.6
_SPARSE_CONSTANT = 0.4
_FITTED_NONCENTRALITY = float(special.ndtri(0.95) + special.ndtri(0.8)) * math.sqrt(2)
_FEWEST_ROWS = 16


class Term(NamedTuple):
    formula: str
    value: float


def bound_terms(n: int, l1: float, l2: float, epsilon: float) -> list[Term]:
    """List the terms of Theorem 1.3, whose maximum is the bound.

    The last term is the one that dominates when strata have many rows.
    """
    l1, l2 = max(l1, l2), min(l1, l2)
    sparse = (
        Term("n^(7/8) (l1 l2)^(1/4) / eps", n ** (7 / 8) * (l1 * l2) ** (1 / 4) / epsilon),
        Term(
            "n^(6/7) (l1 l2)^(2/7) / eps^(8/7)",
            n ** (6 / 7) * (l1 * l2) ** (2 / 7) / epsilon ** (8 / 7),
        ),
    )
    return [
        min(sparse, key=lambda term: term.value),
        Term("n^(3/4) (l1 l2)^(1/2) / eps", n ** (3 / 4) * (l1 * l2) ** (1 / 2) / epsilon),
        Term(
            "n^(2/3) l1^(2/3) l2^(1/3) / eps^(4/3)", (n * n * l1 * l1 * l2 / epsilon**4) ** (1 / 3)
        ),
        Term("(n l1 l2)^(1/2) / eps^2", math.sqrt(n * l1 * l2) / epsilon**2),
    ]


def paper_bound(n: int, l1: int, l2: int, epsilon: float) -> tuple[str, Term]:
    """Return the theorem that applies, and its largest term without the unknown constant."""
    if l1 == l2 == 2:
        terms = bound_terms(n, 1, 1, epsilon)
        term = max(terms[0], terms[-1], key=lambda term: term.value)
        formula = term.formula.replace("(n l1 l2)", "n").replace(" (l1 l2)^(1/4)", "")
        return "1.1", Term(formula.replace(" (l1 l2)^(2/7)", ""), term.value)
    return "1.3", max(bound_terms(n, l1, l2, epsilon), key=lambda term: term.value)


def rows_needed(n: int, l1: int, l2: int, epsilon: float, alpha: float, power: float) -> float:
    *sparse, dense = (term.value for term in bound_terms(n, l1 - 1, l2 - 1, epsilon))
    # The noncentral chi-squared distribution extends the fit to other values of alpha and power,
    # and to few degrees of freedom.
    dof = min(n * (l1 - 1) * (l2 - 1), 10_000)
    noncentrality = float(special.chndtrinc(special.chdtri(dof, alpha), dof, 1 - power))
    effort = noncentrality / math.sqrt(dof) / _FITTED_NONCENTRALITY
    # In sparse strata the evidence grows faster than the rows do, hence the square root.
    rows = _DENSE_CONSTANT * effort * dense + _SPARSE_CONSTANT * math.sqrt(effort) * max(sparse)
    return max(rows, _FEWEST_ROWS)


def largest_distance(l1: int, l2: int) -> float:
    """Return the largest possible total variation distance from independence."""
    return 1 - 1 / min(l1, l2)


def largest_cmi(epsilon: float, l1: int, l2: int) -> float:
    """Bound the conditional mutual information, in nats, at this distance (Fano's inequality)."""
    return epsilon * math.log(min(l1, l2) - 1) + float(
        special.entr(epsilon) + special.entr(1 - epsilon)
    )


def least_epsilon(is_enough: Callable[[float], bool], largest: float) -> float | None:
    """Find the smallest distance up to `largest` that `is_enough`, or None if there is none.

    If `is_enough` holds for one distance, it must hold for all larger ones.
    """
    if not is_enough(largest):
        return None
    low, high = 1e-30, largest
    for _ in range(60):
        middle = math.sqrt(low * high)
        if is_enough(middle):
            high = middle
        else:
            low = middle
    return high
