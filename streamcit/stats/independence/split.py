"""The paper's sample splitting (Algorithms 2 and 3), done on counts instead of rows.

In each stratum, some random rows are set aside to choose the weights of the levels, and the
statistic is computed on a sample of the other rows.
"""

from typing import NamedTuple

import numpy as np

from streamcit.jit import kernel, subroutine
from streamcit.stats.distributions.sampling import draw_hypergeometric, scramble
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.tables.table import TAG_SHIFT, X, Y


class _Urn(NamedTuple):
    """Scratch arrays for sampling a stratum's rows without replacement."""

    rng: np.ndarray
    left: np.ndarray  # the rows of each cell that are not drawn yet
    drawn: np.ndarray  # the rows of each cell in the latest draw
    set_aside: np.ndarray  # the number of rows set aside, by side and level


def split(strata: Strata, seeds: np.ndarray, alphabets: Alphabets) -> Strata:
    """Draw each stratum's test sample. A level's tag is its count among the rows set aside."""
    out = CellArrays(*(np.zeros_like(array) for array in strata.arrays))
    left, drawn = np.empty((2, int(strata.sizes.max(initial=0))), np.int64)
    urn = _Urn(np.empty(1, np.uint64), left, drawn, np.zeros((2, max(alphabets.sizes)), np.int64))
    _split(strata.arrays, seeds, alphabets, urn, out)
    size = out.starts[-1]
    return Strata(out.starts, out.x[:size], out.y[:size], out.n[:size])


@subroutine
def _draw(urn: _Urn, size: int, draws: int, total: int) -> None:
    """Move `draws` random rows to `urn.drawn`, out of `total` in the first `size` cells."""
    for c in range(size):
        urn.drawn[c] = draw_hypergeometric(urn.rng, urn.left[c], draws, total)
        total -= urn.left[c]
        draws -= urn.drawn[c]
        urn.left[c] -= urn.drawn[c]


@kernel
def _split(
    strata: CellArrays, seeds: np.ndarray, alphabets: Alphabets, urn: _Urn, out: CellArrays
) -> None:
    starts, x, y, n = strata
    filled = 0
    for s in range(len(starts) - 1):
        first, size, total = starts[s], starts[s + 1] - starts[s], 0
        for c in range(size):
            urn.left[c] = n[first + c]
            total += n[first + c]
        if total >= 4:
            urn.rng[0] = scramble(seeds[s])
            quarter = (total - 4) // 4
            for side in range(2):
                draws = min(quarter, alphabets.sizes[side])
                _draw(urn, size, draws, total)
                total -= draws
                for c in range(size):
                    urn.set_aside[side, x[first + c] if side == X else y[first + c]] += urn.drawn[c]
            _draw(urn, size, 2 * quarter + 4, total)
            for c in range(size):
                i, j = x[first + c], y[first + c]
                if urn.drawn[c]:
                    out.x[filled] = i | urn.set_aside[X, i] << TAG_SHIFT
                    out.y[filled] = j | urn.set_aside[Y, j] << TAG_SHIFT
                    out.n[filled] = urn.drawn[c]
                    filled += 1
            for c in range(first, first + size):
                urn.set_aside[X, x[c]] = urn.set_aside[Y, y[c]] = 0
        out.starts[s + 1] = filled
