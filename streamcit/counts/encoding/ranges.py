"""Pick ranges out of flat arrays."""

import numpy as np

from streamcit.jit import numeric_kernel

_STRIDE = 8


def positions_in(starts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Every position of the ranges starts[k]:starts[k + 1], for each chosen k in turn."""
    firsts = starts.take(chosen)
    sizes = starts[1:].take(chosen) - firsts
    positions = np.empty(sizes.sum() + _STRIDE, np.int64)
    _count_up(firsts, sizes, positions)
    return positions[:-_STRIDE]


@numeric_kernel
def _count_up(firsts: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    # Most ranges are short. Writing past their end spares a branch that nothing predicts.
    filled = 0
    for k in range(len(firsts)):
        first, done = firsts[k], 0
        while done < sizes[k]:
            for step in range(_STRIDE):
                out[np.uint64(filled + done + step)] = first + done + step
            done += _STRIDE
        filled += sizes[k]
