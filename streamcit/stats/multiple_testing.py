"""P-values adjusted for multiple tests. Every rule here holds under any dependence among them.

scipy has Benjamini and Yekutieli's rule as `false_discovery_control`, but importing `scipy.stats`
would slow every start, and it lacks Holm's rule.
"""

from typing import Any, TypeVar

import numpy as np

PValues = TypeVar("PValues", float, np.ndarray)


def adjusted(pvalues: np.ndarray, adjustment: str) -> np.ndarray:
    """Adjust all p-values of a family, by the rule that `adjustment` names.

    "by" (Benjamini and Yekutieli) bounds the false discovery rate. "holm" bounds the probability of
    any false discovery.
    """
    order, count = np.argsort(pvalues, kind="stable"), len(pvalues)
    ranks = np.arange(1, count + 1)
    if adjustment == "holm":
        rising = np.maximum.accumulate(pvalues[order] * ranks[::-1])
    else:
        scaled = pvalues[order] * count * np.sum(1 / ranks) / ranks
        rising = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(rising, 1.0)[np.argsort(order)]


def bonferroni(pvalue: PValues, tests: float | np.ndarray) -> PValues:
    """Adjust a p-value, or an array of them, for being one of `tests`. The result is at most 1.

    For the weighted rule, in which a test gets the share s of alpha, pass 1/s as `tests`.
    """
    return _at_most(pvalue * tests, 1.0)


def log_bonferroni(log_pvalue: PValues, tests: float | np.ndarray) -> PValues:
    """Apply `bonferroni` to the natural log of a p-value, which may be too small for a float."""
    return _at_most(log_pvalue + np.log(tests), 0.0)


def _at_most(values: Any, limit: float) -> Any:
    """Cap the values. A scalar comes back as a Python float, whose comparisons give plain bools."""
    capped = np.minimum(values, limit)
    return capped if capped.ndim else float(capped)
