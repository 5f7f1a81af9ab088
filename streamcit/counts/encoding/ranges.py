"""Compute the indices that select some of the ranges into which a flat array is divided."""

import numpy as np

from streamcit.jit import numeric_kernel

_STRIDE = 8


def positions_in(starts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Concatenate range(starts[k], starts[k + 1]) for each k in `chosen`."""
    firsts = starts.take(chosen)
    sizes = starts[1:].take(chosen) - firsts
    positions = np.empty(sizes.sum() + _STRIDE, np.int64)
    _write_ranges(firsts, sizes, positions)
    return positions[:-_STRIDE]


@numeric_kernel
def _write_ranges(firsts: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    # Most ranges are short. Writing a whole stride, even past a range's end, avoids a branch that
    # the processor cannot predict. The next range overwrites the excess.
    filled = 0
    for k in range(len(firsts)):
        first, done = firsts[k], 0
        while done < sizes[k]:
            for step in range(_STRIDE):
                out[np.uint64(filled + done + step)] = first + done + step
            done += _STRIDE
        filled += sizes[k]
