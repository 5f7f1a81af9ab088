"""P-values adjusted for testing many questions. Both ways hold under any dependence among them.

scipy has the first as `false_discovery_control`, but importing `scipy.stats` would slow
every start, and it lacks Holm's.
"""

import numpy as np


def adjusted(pvalues: np.ndarray, adjustment: str) -> np.ndarray:
    """`by` bounds the false discovery rate, and `holm` the chance of any false discovery."""
    order, count = np.argsort(pvalues, kind="stable"), len(pvalues)
    ranks = np.arange(1, count + 1)
    if adjustment == "holm":
        rising = np.maximum.accumulate(pvalues[order] * ranks[::-1])
    else:
        scaled = pvalues[order] * count * np.sum(1 / ranks) / ranks
        rising = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(rising, 1.0)[np.argsort(order)]
