"""Bonferroni's rule. tests/api/test_screen.py checks the rules for a whole family."""

import math

import numpy as np
import pytest

from streamcit.stats.multiple_testing import bonferroni, log_bonferroni


@pytest.mark.parametrize(("pvalue", "tests", "expected"), [(0.01, 3, 0.03), (0.4, 2.6, 1.0)])
def test_a_scalar_gives_a_python_float_of_at_most_one(pvalue, tests, expected):
    plain, log = bonferroni(np.float64(pvalue), tests), log_bonferroni(math.log(pvalue), tests)
    assert type(plain) is type(log) is float
    assert (plain, math.exp(log)) == pytest.approx((expected, expected))


def test_each_pvalue_of_an_array_can_have_its_own_number_of_tests():
    pvalues, tests = np.array([0.01, 0.2, 0.2]), np.array([2, 4, 6])
    assert bonferroni(pvalues, tests) == pytest.approx([0.02, 0.8, 1])
    assert np.exp(log_bonferroni(np.log(pvalues), tests)) == pytest.approx([0.02, 0.8, 1])
