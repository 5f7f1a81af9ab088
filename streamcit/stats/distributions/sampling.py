"""Seeded random draws for kernels: uniform, integer and hypergeometric.

The generator is SplitMix64, and its state `rng` is a uint64 array of one element. It is written out
here so that a seed gives the same draws under every version of numpy and numba.
"""

import math

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.distributions.hypergeometric import (
    FEW_ITEMS,
    hypergeometric_moments,
    log_hypergeometric,
)

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment: 2**64 over the golden ratio


@subroutine
def scramble(word: np.uint64) -> np.uint64:
    """Mix the bits of a word, with SplitMix64's output function."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@subroutine
def uniform(rng: np.ndarray) -> float:
    """Draw from the open interval (0, 1)."""
    rng[0] += GOLDEN_GAMMA
    return (np.int64(scramble(rng[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@subroutine
def below(rng: np.ndarray, bound: int) -> int:
    """Draw an integer from 0 to bound − 1."""
    return min(int(uniform(rng) * bound), bound - 1)


@subroutine
def draw_hypergeometric(rng: np.ndarray, good: int, draws: int, total: int) -> int:
    """Draw the number of good items among `draws` taken from `total`."""
    low, high = max(0, good + draws - total), min(good, draws)
    if low == high:
        return low
    if high <= FEW_ITEMS:
        left = max(good, draws)
        for taken in range(high):
            left -= uniform(rng) * (total - taken) < left
        return max(good, draws) - left
    # Rejection sampling by the ratio of uniforms, with Stadlober's envelope.
    mean, variance, _ = hypergeometric_moments(float(good), float(draws), float(total))
    width = 1.7155277699214135 * math.sqrt(variance + 0.5) + 0.8989161620588988
    mode = min(max(int((good + 1.0) * (draws + 1.0) / (total + 2.0)), low), high)
    peak = log_hypergeometric(mode, good, draws, total)
    while True:
        u = uniform(rng)
        point = mean + 0.5 + width * (uniform(rng) - 0.5) / u
        if low <= point < high + 1:
            gap = log_hypergeometric(int(point), good, draws, total) - peak
            if u * (4 - u) - 3 <= gap or (u * (u - gap) < 1 and 2 * math.log(u) <= gap):
                return int(point)
