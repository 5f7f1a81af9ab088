"""Mantel's test of a linear trend.

A stratum's term is Σ n_ij (a_i − ā)(b_j − b̄), for the levels' scores a and b. That is the sum L of
estimator.py, with the centred scores as α and β. So its null distribution is built like any other.
"""

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.margins import set_kernel_to_zero


@subroutine
def centre_scores(margin: np.void, levels: np.ndarray, scores: np.ndarray) -> None:
    """Store the centred scores as α, and their sums. A level's tag is its index in `scores`."""
    # Scores are measured from the first level's, so that equal scores give exactly 0.
    origin, mean = scores[levels[0]["tag"]], 0.0
    for i in range(len(levels)):
        mean += levels[i]["count"] / margin["rows"] * (scores[levels[i]["tag"]] - origin)
    low = high = squares = cubes = 0.0
    for i in range(len(levels)):
        alpha = levels[i]["diagonal"] = scores[levels[i]["tag"]] - origin - mean
        levels[i]["weight"] = 0.0
        low, high = min(low, alpha), max(high, alpha)
        squares += levels[i]["count"] * alpha**2
        cubes += levels[i]["count"] * alpha**3
    margin["diagonal_squares"], margin["diagonal_cubes"] = squares, cubes
    margin["diagonal_range"] = high - low
    set_kernel_to_zero(margin)
