"""The convolution kernel of law.py in numpy, used until that kernel is compiled.

It adds terms in the same order as the kernel, so that both round alike.
"""

from typing import Any

import numpy as np

_MOST_PAIRS = 2_000_000


def convolve(a: Any, b: Any, grid: Any, out: Any, negligible: float) -> Any:
    if len(a.value) * len(b.value) > _MOST_PAIRS:
        return NotImplemented
    i, j = np.nonzero(np.outer(a.mass, b.mass) > negligible)
    mass, value = a.mass[i] * b.mass[j], a.value[i] + b.value[j]
    pattern = (1 + np.abs(value) * grid.per_unit).view(np.int64)
    step = (pattern - (1023 << 52)) >> (52 - grid.bits)
    places = np.where(value >= 0, step, -1 - step)
    _, firsts, bin_of = np.unique(places, return_index=True, return_inverse=True)
    offset = value - value[firsts][bin_of]
    spread = offset * offset + a.variance[i] + b.variance[j]
    total, first, second = (np.bincount(bin_of, mass * each) for each in (1, offset, spread))
    found, shift = len(total), first / total
    out.value[:found], out.mass[:found] = value[firsts] + shift, total / total.cumsum()[-1:]
    out.variance[:found] = np.maximum(0.0, second / total - shift * shift)
    return found
