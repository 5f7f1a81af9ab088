import itertools
import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcit import UsageError, ci_test_table
from streamcit import polynomial as poly

P = [Fraction(1, 2), Fraction(1, 3), Fraction(1, 6)]
Q = [Fraction(1, 5), Fraction(4, 5)]


def polynomials(variables):
    monomials = st.lists(st.integers(0, variables - 1), max_size=3).map(tuple)
    return st.dictionaries(monomials, st.integers(-4, 4), max_size=5).map(poly.Polynomial)


def samples(p, size):
    for draws in itertools.product(range(len(p)), repeat=size):
        yield [draws.count(i) for i in range(len(p))], math.prod(p[i] for i in draws)


def moments(outcomes):
    outcomes = list(outcomes)
    mean = sum(value * chance for value, chance in outcomes)
    return mean, sum((value - mean) ** 2 * chance for value, chance in outcomes)


@settings(max_examples=40)
@given(polynomials(3), st.integers(3, 5))
def test_against_enumerated_samples(q, size):
    mean, variance = moments(
        (poly.estimate(q, counts), chance) for counts, chance in samples(P, size)
    )
    assert (mean, variance) == (q(P), poly.variance(q, P, size))
    assert variance <= poly.variance_bound(q, P, size)


@settings(max_examples=20)
@given(polynomials(5))
def test_two_samples_against_enumeration(q):
    pairs = itertools.product(samples(P, 3), samples(Q, 4))
    found = moments((poly.estimate_two_sample(q, a, b), pa * pb) for (a, pa), (b, pb) in pairs)
    assert found == (q(P + Q), poly.variance_two_sample(q, P, Q, 3, 4))


@settings(max_examples=15)
@given(polynomials(2))
def test_poissonised_against_the_summed_series(q):
    rate = 2.5
    chances = [
        [math.exp(-rate * p) * (rate * p) ** k / math.factorial(k) for k in range(35)] for p in Q
    ]
    found = moments(
        (poly.estimate_poissonised(q, (a, b), rate), chances[0][a] * chances[1][b])
        for a in range(35)
        for b in range(35)
    )
    assert found == pytest.approx((q(Q), poly.variance_poissonised(q, Q, rate)), abs=1e-9)


def test_it_reproduces_the_testers_u():
    table, p = [[12, 5, 1], [3, 9, 2]], poly.variables(6)
    distance = sum(
        (p[3 * i + j] - sum(p[3 * i : 3 * i + 3]) * sum(p[j::3])) ** 2
        for i in range(2)
        for j in range(3)
    )
    assert 32 * poly.estimate(distance, table[0] + table[1]) == pytest.approx(
        ci_test_table(table, method="plain").statistic
    )


def test_the_examples():
    assert poly.estimate(poly.collision_probability(3), [3, 1, 0]) == Fraction(3 * 2, 4 * 3)
    assert poly.squared_l2_distance(2)([*Q, 1, 0]) == Fraction(32, 25)


def test_bad_input():
    collisions = poly.collision_probability(2)
    for call, words in (
        (lambda: poly.estimate(collisions, [1, 0]), "at least 2, and there are 1"),
        (lambda: poly.estimate(collisions, [3, -1]), "not negative"),
        (lambda: poly.estimate(collisions, [3]), "2 variables"),
        (lambda: poly.variance(collisions, [0.5, 0.6], 9), "add up to 1"),
        (lambda: poly.estimate_poissonised(collisions, [1, 1], 0), "above 0"),
    ):
        with pytest.raises(UsageError, match=words):
            call()
