"""The paper's sample splitting (Algorithms 2 and 3), done on counts."""

import numpy as np

from streamcit.jit import kernel, subroutine
from streamcit.stats.margins import FLATTENING_SHIFT
from streamcit.stats.sampling import hypergeometric, scramble
from streamcit.stats.strata import Strata


def split(strata: Strata, seeds: np.ndarray, l1: int, l2: int) -> Strata:
    """Each stratum's test sample, with the flattening counts in the high bits of x and y."""
    out = Strata(*(np.zeros_like(array) for array in strata.arrays))
    drawn = np.empty((2, int(strata.sizes.max(initial=0))), np.int64)
    flattening = np.zeros((2, max(l1, l2)), np.int64)
    _split(*strata.arrays, seeds, l1, l2, drawn, flattening, np.empty(1, np.uint64), *out.arrays)
    size = out.starts[-1]
    return Strata(out.starts, out.x[:size], out.y[:size], out.n[:size])


@subroutine
def _draw(rng: np.ndarray, drawn: np.ndarray, size: int, draws: int, total: int) -> None:
    """Move `draws` of the rows left in drawn[0] to drawn[1]."""
    for c in range(size):
        drawn[1, c] = hypergeometric(rng, drawn[0, c], draws, total)
        total -= drawn[0, c]
        draws -= drawn[1, c]
        drawn[0, c] -= drawn[1, c]


@kernel
def _split(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    seeds: np.ndarray,
    l1: int,
    l2: int,
    drawn: np.ndarray,
    flattening: np.ndarray,
    rng: np.ndarray,
    out_starts: np.ndarray,
    out_x: np.ndarray,
    out_y: np.ndarray,
    out_n: np.ndarray,
) -> None:
    filled = 0
    for s in range(len(starts) - 1):
        first, size, total = starts[s], starts[s + 1] - starts[s], 0
        for c in range(size):
            drawn[0, c] = n[first + c]
            total += n[first + c]
        if total >= 4:
            rng[0] = scramble(seeds[s])
            t = (total - 4) // 4
            for side in range(2):
                draws = min(t, l2 if side else l1)
                _draw(rng, drawn, size, draws, total)
                total -= draws
                for c in range(size):
                    flattening[side, y[first + c] if side else x[first + c]] += drawn[1, c]
            _draw(rng, drawn, size, 2 * t + 4, total)
            for c in range(size):
                i, j = x[first + c], y[first + c]
                if drawn[1, c]:
                    out_x[filled] = i | flattening[0, i] << FLATTENING_SHIFT
                    out_y[filled] = j | flattening[1, j] << FLATTENING_SHIFT
                    out_n[filled] = drawn[1, c]
                    filled += 1
            for c in range(first, first + size):
                flattening[0, x[c]] = flattening[1, y[c]] = 0
        out_starts[s + 1] = filled
