"""Two-sided p-values for the excess of a count over its mean under independence."""

import numpy as np
from scipy import special

from streamcit.stats.distributions.hypergeometric import hypergeometric_moments_of_arrays
from streamcit.stats.distributions.saddle_point import skellam_saddle_point

_TERMS = 160
_EXACT_UP_TO = 400  # a variance at which that many terms span 8 deviations


@np.errstate(all="ignore")
def excess_pvalue(excess: np.ndarray, variance: np.ndarray, third: np.ndarray) -> np.ndarray:
    """For a sum of hypergeometric counts, which is a sum of coins.

    The stand-in is a difference of two Poisson counts with the same variance and third moment. Its
    fourth cumulant is the largest that coins can have. Its tail is by the saddle point, in
    Barndorff-Nielsen's form with Daniels' second correction for whole counts.
    """
    point = np.abs(excess) - 0.5  # the continuity correction
    third = np.clip(third * np.sign(excess), -variance, variance)
    up, down = np.maximum(variance + third, 1e-9 * variance) / 2, (variance - third) / 2
    saddle = skellam_saddle_point(point, up, down)
    score = np.where(saddle.tilt > 1e-4, saddle.normal_score(), point / np.sqrt(variance))
    return np.where((point > 0) & (variance > 0), np.fmin(2 * special.ndtr(-score), 1.0), 1.0)


@np.errstate(all="ignore")
def table_moments(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The excess, variance and third moment of each table. `tables` holds a, n1, c and n0."""
    a, n1, c, n0 = tables.astype(np.float64)
    _, variance, third = hypergeometric_moments_of_arrays(n1, a + c, n1 + n0)
    return (a * n0 - c * n1) / (n1 + n0), variance, third


def table_pvalue(tables: np.ndarray) -> np.ndarray:
    """Fisher's exact test, as twice the smaller tail."""
    excess, variance, third = table_moments(tables)
    pvalues = excess_pvalue(excess, variance, third)
    exact = (variance > 0) & (variance <= _EXACT_UP_TO)
    a, n1, c, n0 = tables[:, exact].astype(np.float64)
    # Swapping the outcome with its opposite turns the lower tail into the upper one.
    a, c = np.where(excess[exact] < 0, (n1 - a, n0 - c), (a, c))
    log_first = _log_choose(n1, a) + _log_choose(n0, c) - _log_choose(n1 + n0, a + c)
    k = np.arange(_TERMS)[:, None]
    steps = np.maximum(n1 - a - k, 0) * np.maximum(c - k, 0) / ((a + k + 1) * (n0 - c + k + 1))
    pvalues[exact] = np.minimum(2 * np.exp(log_first) * (1 + steps.cumprod(axis=0).sum(axis=0)), 1)
    return pvalues


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return -np.log1p(n) - special.betaln(n - k + 1, k + 1)
