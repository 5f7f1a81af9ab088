"""Mantel's (1963) test of a linear trend.

A stratum's term is Σ n_ij (a_i − ā)(b_j − b̄), for the levels' scores a and b. That is the L of
estimator.py with the centred scores as α and β, so the null of any sum serves for it.
"""

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.margins import set_kernel_to_zero


@subroutine
def centre_scores(margin: np.void, levels: np.ndarray, scores: np.ndarray) -> None:
    """Make α the centred scores. A level's tag is its place among them."""
    origin, mean = scores[levels[0]["tag"]], 0.0  # From a level's own score, ties are exactly 0.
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
