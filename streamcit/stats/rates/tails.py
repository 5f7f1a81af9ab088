"""P-values for the excess of a count over its mean under independence."""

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


def table_pvalue(tables: np.ndarray, side: int = 0) -> np.ndarray:
    """Return each 2×2 table's exact p-value, given its margins.

    With a `side` of 1 or −1 it is the chance of a count a that is as high, or as low. With 0 it is
    the chance of one as far from its mean. For a large variance, `excess_pvalue` approximates it.
    """
    excess, variance, third = table_moments(tables)
    exact = (variance > 0) & (variance <= _EXACT_UP_TO)
    signs = np.where(excess < 0, -1, 1)
    tails = np.zeros((2, len(excess)))  # on the side of the excess, and on the other
    for tail, sign in zip(tails[: 1 if side else 2], (signs, -signs), strict=False):
        tail[:] = excess_pvalue(sign * np.abs(excess), variance, third) / 2
        a, n1, c, n0 = tables[:, exact].astype(np.float64)
        # Swapping the outcome with its opposite turns the lower tail into the upper one.
        hits = np.where(sign[exact] < 0, n1 + n0 - a - c, a + c)
        first = np.ceil(n1 * hits / (n1 + n0) + np.abs(excess[exact]) - 1e-7)
        tail[exact] = _upper_tail(first, n1, hits - first, n0)
    pvalues = np.minimum(tails.sum(axis=0), 1.0)
    return np.where(excess * side > 0, pvalues, 1.0) if side else pvalues


@np.errstate(all="ignore")
def _upper_tail(a: np.ndarray, n1: np.ndarray, c: np.ndarray, n0: np.ndarray) -> np.ndarray:
    """The hypergeometric chance of a or more, where a is at or above its mean."""
    log_first = _log_choose(n1, a) + _log_choose(n0, c) - _log_choose(n1 + n0, a + c)
    k = np.arange(_TERMS)[:, None]
    steps = np.maximum(n1 - a - k, 0) * np.maximum(c - k, 0) / ((a + k + 1) * (n0 - c + k + 1))
    tail = np.exp(log_first) * (1 + steps.cumprod(axis=0).sum(axis=0))
    return np.where((a <= n1) & (c >= 0), tail, 0.0)


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return -np.log1p(n) - special.betaln(n - k + 1, k + 1)
