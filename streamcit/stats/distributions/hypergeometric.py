"""The hypergeometric distribution, for counts of any size: probabilities, moments and support.

It counts the `good` items among `draws` taken without replacement from `total`. Under independence,
a cell of a contingency table has this distribution, with its two margins as `good` and `draws`.
"""

import math

import numpy as np

from streamcit.jit import as_python, subroutine

FEW_ITEMS = 12  # Up to this many items, a loop over them is faster than logarithms.
_TABLE_SIZE = 8192
_LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in range(_TABLE_SIZE)])
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@subroutine
def _stirling_error(n: float) -> float:
    """Return log(n!) minus Stirling's approximation of it."""
    if n < 100:
        return _LOG_FACTORIAL[int(n)] - (n + 0.5) * math.log(n) + n - _HALF_LOG_2PI
    return (1 / 12 - (1 / 360 - 1 / (1260 * n * n)) / (n * n)) / n


@subroutine
def half_deviance(count: float, mean: float) -> float:
    """Return count·log(count/mean) − count + mean, without cancellation when the two are close."""
    if count == 0:
        return mean
    ratio = (count - mean) / (count + mean)
    if abs(ratio) > 0.01:
        return count * math.log(count / mean) - count + mean
    square = ratio * ratio
    return (count - mean) * ratio + 2 * count * ratio * square * (
        1 / 3 + square * (1 / 5 + square / 7)
    )


@subroutine
def _log_binomial(k: float, n: float, p: float, q: float) -> float:
    """Return the log binomial probability of k in n trials, where q = 1 − p.

    This is Loader's saddle-point form. Differences of log-gammas lose all digits at n =
    1e14.
    """
    value = -half_deviance(k, n * p) - half_deviance(n - k, n * q)
    if 0 < k < n:
        value += _stirling_error(n) - _stirling_error(k) - _stirling_error(n - k)
        value -= _HALF_LOG_2PI + 0.5 * math.log(k * (n - k) / n)
    return value


@subroutine
def log_hypergeometric(k: int, good: int, draws: int, total: int) -> float:
    """Return the log probability of k good items among `draws` taken from `total`."""
    bad = total - good
    if total < _TABLE_SIZE:
        log = _LOG_FACTORIAL
        margins = log[good] + log[bad] + log[draws] + log[total - draws] - log[total]
        return margins - log[k] - log[good - k] - log[draws - k] - log[bad - draws + k]
    p, q = draws / total, (total - draws) / total
    return (
        _log_binomial(float(k), float(good), p, q)
        + _log_binomial(float(draws - k), float(bad), p, q)
        - _log_binomial(float(draws), float(total), p, q)
    )


@subroutine
def hypergeometric_chance(k: int, good: int, draws: int, total: int) -> float:
    few, many = min(good, draws), max(good, draws)
    if few > FEW_ITEMS:
        return math.exp(log_hypergeometric(k, good, draws, total))
    ways = orders = 1.0
    for taken in range(few):
        ways *= float(many - taken) * (few - taken) if taken < k else total - many - taken + k
        orders *= float(total - taken) * (taken + 1 if taken < k else 1)
    return ways / orders


@subroutine
def hypergeometric_moments(good: float, draws: float, total: float) -> tuple[float, float, float]:
    """Return the mean, variance and third central moment."""
    mean = good * draws / total
    variance = mean * ((total - good) / total) * ((total - draws) / _at_least_one(total - 1))
    return mean, variance, hypergeometric_third(good, draws, total, variance)


@subroutine
def hypergeometric_third(good: float, draws: float, total: float, variance: float) -> float:
    """Return the third central moment, given the variance."""
    return variance * (total - 2 * good) * (total - 2 * draws) / (total * _at_least_one(total - 2))


@subroutine
def _at_least_one(value: float) -> float:
    """Return max(value, 1) for a whole number, in a form that also works on arrays."""
    return value + (value < 1) * (1 - value)


# The same function for Python callers, on numpy arrays of floats.
hypergeometric_moments_of_arrays = as_python(hypergeometric_moments)


@subroutine
def hypergeometric_fourth(good: float, draws: float, total: float, variance: float) -> float:
    """Return the fourth cumulant, given the variance."""
    if total <= 3:  # The count has only two possible values, so it is a Bernoulli variable.
        return variance * (1 - 6 * variance)
    shape = total * (total + 1) - 6 * good * (total - good) - 6 * draws * (total - draws)
    return variance * (shape + 6 * variance * (5 * total - 6)) / ((total - 2) * (total - 3))


@subroutine
def plausible_range(good: int, draws: int, total: int, deviations: float) -> tuple[int, int]:
    """Return the smallest and largest counts that are not negligibly unlikely.

    The tails left out are lighter than a normal tail beyond `deviations` standard deviations.
    """
    low, high = max(0, good + draws - total), min(good, draws)
    if high - low > 8:
        mean, variance, _ = hypergeometric_moments(float(good), float(draws), float(total))
        width = deviations * math.sqrt(variance) + deviations * deviations / 4
        low, high = max(low, int(mean - width)), min(high, int(mean + width) + 1)
    return low, high
