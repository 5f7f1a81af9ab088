"""Two-sided p-values for the excess of a count over its mean under independence."""

import numpy as np
from scipy import special

from streamcit.stats.distributions.hypergeometric import hypergeometric_moments_of_arrays
from streamcit.stats.distributions.saddle_point import skellam_saddle_point

_TERMS = 160  # the number of probabilities that an exact tail sums
_EXACT_UP_TO = 400  # Up to this variance, _TERMS probabilities span 8 standard deviations.


@np.errstate(all="ignore")
def excess_pvalue(excess: np.ndarray, variance: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Return the two-sided p-value of a sum of hypergeometric counts, minus its mean.

    The sum is approximated by a difference of two Poisson counts with the same variance and third
    moment, as saddle_point.py explains.
    """
    point = np.abs(excess) - 0.5  # the continuity correction
    third = np.clip(third * np.sign(excess), -variance, variance)
    up, down = np.maximum(variance + third, 1e-9 * variance) / 2, (variance - third) / 2
    saddle = skellam_saddle_point(point, up, down)
    score = np.where(saddle.tilt > 1e-4, saddle.normal_score(), point / np.sqrt(variance))
    return np.where((point > 0) & (variance > 0), np.fmin(2 * special.ndtr(-score), 1.0), 1.0)


@np.errstate(all="ignore")
def table_moments(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each 2×2 table's excess, and its null variance and third moment.

    `tables` has four rows: a, n1, c and n0, as defined in sums.py.
    """
    a, n1, c, n0 = tables.astype(np.float64)
    _, variance, third = hypergeometric_moments_of_arrays(n1, a + c, n1 + n0)
    return (a * n0 - c * n1) / (n1 + n0), variance, third


def table_pvalue(tables: np.ndarray) -> np.ndarray:
    """Return the p-value of Fisher's exact test, as twice the smaller tail.

    For tables with a large variance, `excess_pvalue` approximates it.
    """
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
