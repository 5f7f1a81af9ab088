"""Test each group of strata, such as a segment, from its sums alone. Rows are independent."""

import numpy as np
from scipy import special

from streamcit.stats.multiple_testing import bonferroni
from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import EXCESS, Clustering
from streamcit.stats.rates.sums import RateSums
from streamcit.stats.rates.tails import excess_pvalue, table_moments, table_pvalue

_SQUARES_SHARE = 0.25  # the share of alpha for the test of excesses of either sign


def group_pvalues(sums: RateSums, side: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's p-value, and roughly the smallest p-value that its margins allow.

    Every pair of the layout is tested for an excess with one sign in all strata (Mantel and
    Haenszel's test). A `side` of 1 or −1 names that sign. With 0, each pair is also tested for
    excesses of either sign, by their squares. Bonferroni's rule combines all these tests.
    """
    tests = np.moveaxis(sums.tests, 2, 0)
    excess, variance, third = tests[[fields.EXCESS, fields.VARIANCE, fields.THIRD]]
    largest = tests[fields.LARGEST_EXCESS]
    least = np.minimum(*(excess_pvalue(end, variance, third) for end in (largest, -largest)))
    pvalues = excess_pvalue(excess, variance, third)
    if side:
        pvalues = np.where(excess * side > 0, pvalues / 2, 1 - pvalues / 2)
        pvalues, least = np.where(variance > 0, pvalues, 1.0), least / 2
    # If the group's table with Z ignored is that of its only stratum that can vary, the exact test
    # applies.
    raw = sums.raw_tables()
    is_one_table = np.isclose(table_moments(raw)[:2], (excess, variance), 1e-9, 1e-9).all(axis=0)
    is_one_table &= (tests[fields.TABLES] == 1) & (excess * side >= 0)
    pvalues[is_one_table] = table_pvalue(raw[:, is_one_table], side)
    if not side:
        one_sign = bonferroni(pvalues, 1 / (1 - _SQUARES_SHARE))
        either_sign = bonferroni(_squares_pvalue(tests[fields.SQUARES], tests), 1 / _SQUARES_SHARE)
        has_squares = (tests[fields.TABLES] > 1) & _has_squares(tests)
        pvalues = np.where(has_squares, np.minimum(one_sign, either_sign), pvalues)
    tested = np.maximum(np.count_nonzero(tests[fields.TABLES], axis=1), 1)
    pvalues = bonferroni(pvalues.min(axis=1, initial=1.0), tested)
    return pvalues, np.minimum(least.min(axis=1, initial=1.0), pvalues)


@np.errstate(all="ignore")
def signs_vary(test_sums: np.ndarray, clustering: Clustering | None, alpha: float) -> np.ndarray:
    """Tell whether strata have effects of both signs, beyond what chance or one effect explains."""
    tests = np.moveaxis(test_sums, 2, 0)
    variance, expected = tests[fields.VARIANCE], tests[fields.NULL_SQUARES]
    effect = 1.0 if clustering is None else clustering.design_effect(EXCESS, variance)
    squares = (tests[fields.SQUARES] + expected) / effect - expected
    weaker_side = (squares - np.abs(tests[fields.SIGNED_SQUARES]) / effect) / 2
    common = (tests[fields.EXCESS] / variance) ** 2 * (variance - expected) / effect
    return (
        (_squares_pvalue(squares, tests) <= alpha)
        & (weaker_side > 2 * np.sqrt(tests[fields.SQUARES_VARIANCE] / 2))
        & (squares > 1.5 * common)
    )


def _has_squares(tests: np.ndarray) -> np.ndarray:
    """Tell whether the sum of squares can vary. In strata of two rows, it cannot."""
    return tests[fields.SQUARES_VARIANCE] > 1e-9 * tests[fields.NULL_SQUARES]


@np.errstate(all="ignore")
def _squares_pvalue(squares: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """Return the p-value of the sum of squares, from a gamma distribution with its three moments.

    Rare counts move the sum in steps of 1, so 1 is subtracted as a continuity correction.
    """
    variance = tests[fields.SQUARES_VARIANCE]
    scale = np.maximum(tests[fields.SQUARES_THIRD] / (2 * variance), 0.5)
    shape = variance / scale**2
    pvalues = special.gammaincc(shape, shape + (squares - 1) / scale)
    return np.where(_has_squares(tests) & (squares > 1), pvalues, 1.0)
