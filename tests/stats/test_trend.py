"""Mantel's trend test, and the scores that it gives to each type of level."""

import datetime
import itertools
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.contingency_tables import Table

from streamcit import UsageError, ci_test, ci_test_table
from tests.support import known, oracles


def mantel(x, y, z):
    """Compute M² from the covariance within each stratum."""
    total = variance = 0.0
    for value in np.unique(z):
        a, b = (np.asarray(v, float)[z == value] for v in (x, y))
        if len(a) > 1:
            total += (a - a.mean()) @ (b - b.mean())
            variance += a.var() * b.var() * len(a) ** 2 / (len(a) - 1)
    return total**2 / variance


def trend(x, y, z, **options):
    return ci_test({"x": x, "y": y, "z": z}, "x", "y", "z", method="trend", **options)


@pytest.fixture(scope="module")
def ratings():
    rng = np.random.default_rng(0)
    z = rng.integers(150, size=600)
    x = rng.integers(4, size=600)
    return x, np.clip(rng.integers(5, size=600) + (rng.random(600) < 0.3 * x), 0, 4), z


@pytest.mark.parametrize(
    ("incomes", "satisfactions"), [([3, 10, 20, 35], [1, 3, 4, 5]), ([1, 2, 3, 4], [1, 2, 3, 4])]
)
def test_against_the_linear_by_linear_test_of_statsmodels(incomes, satisfactions):
    counts = np.array(known.PUBLISHED["job_satisfaction"]["counts"]).swapaxes(1, 2)
    scores = np.array(incomes), np.array(satisfactions)
    strata = [Table(each, shift_zeros=False).test_ordinal_association(*scores) for each in counts]
    total = sum(each.statistic - each.null_mean for each in strata)
    expected = total**2 / sum(each.null_sd**2 for each in strata)
    z, x, y = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    found = trend(np.take(incomes, x), np.take(satisfactions, y), z, calibration="asymptotic")
    assert (found.statistic, found.dof) == (pytest.approx(expected), 1)
    assert found.pvalue == pytest.approx(stats.chi2.sf(expected, 1))


def test_against_desctools():
    """The figures are those that R's DescTools::MHChisqTest prints for its table `Job`."""
    counts = np.array([[1, 3, 10, 6], [2, 3, 10, 7], [1, 6, 14, 12], [0, 1, 9, 11]])
    x, y = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    found = trend(np.take([7.5, 20, 32.5, 60], x), y, 0 * x, calibration="asymptotic")
    assert (round(found.statistic, 4), round(found.pvalue, 5)) == (3.8075, 0.05102)


@pytest.mark.parametrize("seed", range(5))
def test_against_enumerated_permutations(seed):
    chances = [0.3, 0.1, 0.05, 0.1, 0.1, 0.05, 0.05, 0.05, 0.2]
    tables = np.random.default_rng(seed).multinomial([2, 5, 7, 6, 3], chances).reshape(5, 3, 3)

    def term(table):
        table, scores = np.array(table), np.arange(3)
        means = Fraction(int(table.sum(1) @ scores * (table.sum(0) @ scores)), int(table.sum()))
        return int(scores @ table @ scores) - means

    law = {0: Fraction(1)}
    for table in tables.tolist():
        before, law = law, Counter()
        for (a, p), (other, q) in itertools.product(before.items(), list(oracles.shuffles(table))):
            law[a + term(other)] += p * q
    observed = abs(sum(map(term, tables)))
    exact = float(sum(p for value, p in law.items() if abs(value) >= observed))
    for calibration in ("auto", "permutation"):
        found = ci_test_table(tables, method="trend", calibration=calibration)
        assert found.pvalue == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("labels", "scores"),
    [
        ([-2.5, 0.0, 10.0, 100.25], [-2.5, 0, 10, 100.25]),
        (["9", "10", "11.5", "1e2"], [9, 10, 11.5, 100]),
        ([2**62 + k for k in (0, 1, 2, 7)], [0, 1, 2, 7]),
        ([datetime.date(2024, 2, 27) + datetime.timedelta(k) for k in (0, 1, 3, 9)], [0, 1, 3, 9]),
        ([datetime.datetime(2024, 1, 1, h, 30 * (h > 1)) for h in range(4)], [0, 1, 2.5, 3.5]),
        ([datetime.time(h, 0, 0) for h in (0, 9, 10, 23)], [0, 9, 10, 23]),
        ([datetime.timedelta(seconds=s) for s in (0.5, 9, 10, 100)], [0.5, 9, 10, 100]),
        (["control", "control", "variant", "variant"], [0, 0, 1, 1]),
    ],
)
def test_levels_stand_at_their_values(ratings, labels, scores):
    x, y, z = ratings
    found = trend([labels[k] for k in x], y, z)
    assert found.statistic == pytest.approx(mantel(np.take(scores, x), y, z))


def test_bins_stand_one_step_apart(ratings):
    x, y, z = ratings
    found = trend(np.take([-40, 3, 50, 2_000], x), y, z, bins={"x": [-5, 9, 100]})
    assert found.statistic == pytest.approx(mantel(x, y, z))
    assert found.verdict == "dependent"


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["low", "medium", "high", "top"], {}, "column 'x' has the value 'high'"),
        (["1", "2", "3", "n/a?"], {}, "'n/a\\?'"),
        ([1.0, 2.0, 3.0, np.inf], {}, "finite numbers"),
        ([1, 2, 3, None], {"nulls": "level"}, "has nulls"),
    ],
)
def test_levels_without_an_order_are_refused(ratings, labels, options, message):
    x, y, z = ratings
    with pytest.raises(UsageError, match=message):
        trend([labels[k] for k in x], y, z, **options)


@pytest.mark.parametrize("sign", [1, -1])
def test_top_strata_lean_the_way_of_the_trend(sign):
    leaning = np.array([[30, 20, 10], [20, 20, 20], [10, 20, 30]])
    counts = np.array([leaning, 2 * leaning, leaning[::-1], leaning])[:, ::sign]
    found = ci_test_table(counts, method="trend")
    assert [stratum["z"]["z"] for stratum in found.top_strata][:1] == [1]
    assert len(found.top_strata) == 3


def test_three_rows_a_side_cannot_reach_alpha():
    assert ci_test_table([[3, 0], [0, 3]], method="trend", alpha=0.06).verdict == "inconclusive"
