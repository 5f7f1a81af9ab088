"""Null distributions and their building blocks, against exact values, scipy and simulation."""

import functools
import itertools
import math

import numba
import numpy as np
import pytest
from scipy import stats

from benchmarks import calibration as simulated
from benchmarks.tables import Sample
from streamcit import ci_test_table
from streamcit.stats.distributions import hypergeometric, sampling
from streamcit.stats.distributions.coin_tails import log_upper_tail
from streamcit.stats.distributions.curves import GammaSum, Pearson
from streamcit.stats.distributions.law import Law, Precision
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.independence.methods import PLAIN
from streamcit.stats.null import profile, spectrum
from streamcit.stats.tables.strata import Strata
from tests.support import known, oracles


@pytest.mark.parametrize("calibration", ["auto", "permutation"])
@pytest.mark.parametrize(("counts", "exact", "approximate"), known.LUMPY)
def test_against_exact_lumpy_pvalues(counts, exact, approximate, calibration):
    result = ci_test_table(counts, method="flattened", calibration=calibration)
    assert (result.pvalue, result.calibration) == (pytest.approx(exact, rel=1e-7), "permutation")
    by_moments = ci_test_table(counts, method="flattened", calibration="moments")
    assert by_moments.pvalue == pytest.approx(approximate, rel=1e-3)
    assert any("lumpy" in warning for warning in by_moments.warnings)


@pytest.mark.parametrize("method", ["plain", "flattened", "chi2", "g"])
@pytest.mark.parametrize("seed", range(4))
def test_against_enumerated_permutations(method, seed):
    tables = (
        np.random.default_rng(seed)
        .multinomial([5, 7, 7, 3], [0.3, 0.1, 0.1, 0.1, 0.2, 0.2])
        .reshape(4, 2, 3)
    )
    expected = oracles.exact_pvalue(tables.tolist(), method)
    for calibration in ("auto", "permutation"):
        assert ci_test_table(
            tables, method=method, calibration=calibration
        ).pvalue == pytest.approx(expected)


@pytest.mark.parametrize("table", [[[12, 3], [3, 12]], [[30, 20], [20, 30]], [[50, 0], [0, 50]]])
def test_one_balanced_table_against_fisher_exact(table):
    assert ci_test_table(table).pvalue == pytest.approx(
        stats.fisher_exact(table).pvalue, rel=1e-6, abs=0
    )


def test_drawn_laws_against_scipys_random_tables():
    table = np.array(
        [[9, 2, 1, 0, 1], [3, 8, 2, 2, 0], [2, 3, 4, 1, 1], [4, 1, 1, 3, 0], [1, 2, 0, 0, 1]]
    )
    draws = stats.random_table(table.sum(1), table.sum(0), seed=0).rvs(300_000)
    expected = stats.contingency.expected_freq(table)
    chi2 = ((np.concatenate([[table], draws]) - expected) ** 2 / expected).sum(axis=(1, 2))
    for calibration, tolerance in (("auto", 0.08), ("permutation", 0.04)):
        found = ci_test_table(table, method="chi2", calibration=calibration)
        assert found.pvalue == pytest.approx(np.mean(chi2[1:] >= chi2[0] - 1e-9), rel=tolerance)


@pytest.mark.parametrize("method", ["plain", "flattened", "chi2"])
def test_drawn_laws_keep_the_exact_mean_and_variance(method):
    counts = np.random.default_rng(0).poisson(0.2, (6, 15, 15))
    tested = Sample.of(counts).decisions(method)[1].parts[method]
    law = tested.null.law
    assert law.value @ law.mass == pytest.approx(0, abs=1e-9 * tested.null_sd)
    assert (law.value**2 + law.variance) @ law.mass == pytest.approx(tested.null_sd**2, rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "flattened", "cmh"])
def test_a_drawn_pvalue_is_never_zero_and_resolves_alpha(method):
    result = ci_test_table(
        np.eye(5, dtype=int) * 30 + 1, method=method, calibration="permutation", alpha=1e-3
    )
    assert 1e-8 < result.pvalue < 2e-4


def test_too_many_lumpy_classes_give_a_cautious_pvalue(monkeypatch):
    counts = [[[10_000 + k, 3], [3, 0]] for k in range(40)]
    counts[0] = [[10_000, 1], [1, 2]]
    exact = ci_test_table(counts, method="plain")
    monkeypatch.setitem(profile._MOST_CLASSES, "auto", 5)
    bounded = ci_test_table(counts, method="plain")
    assert exact.pvalue <= bounded.pvalue < 0.001
    assert any("cautious" in warning for warning in bounded.warnings)


@pytest.mark.parametrize(
    "name",
    [
        "1 stratum of 8 rows",
        "20 of 100,000 rows, X and Y at 0.01%",
        "12 strata of 100 rows",
        "flip at e = 0",
        "5 × 4 Zipf levels, 1 stratum of 3,000",
    ],
)
def test_false_alarms_in_simulation(name):
    draws = 4_000
    for method, rates in simulated.false_alarms(name, draws).items():
        for alpha, rate in zip(simulated.ALPHAS, rates, strict=True):
            assert not simulated.is_excessive(rate, alpha, draws), (method, alpha, rate)


@pytest.mark.parametrize("null", [(400, 4, 2, 2), (20, 100_000, 10, 10), (40, 60, 6, 30)])
def test_the_default_method_at_1e_5_against_an_exact_null(null):
    assert 1e-7 < simulated.exact_size(null) <= 1e-5


@numba.njit
def _hypergeometric_draws(good, draws, total, count):
    rng = np.ones(1, np.uint64)
    return np.array([sampling.draw_hypergeometric(rng, good, draws, total) for _ in range(count)])


@pytest.mark.parametrize(
    "shape", [(5, 9, 20), (40, 70, 100), (3000, 500, 10**5), (20, 10**12, 4 * 10**12)]
)
def test_sampling_against_scipys_hypergeometric(shape):
    good, draws, total = shape
    law = stats.hypergeom(total, good, draws) if total < 10**9 else stats.binom(good, draws / total)
    seen = np.bincount(_hypergeometric_draws(*shape, 100_000))
    assert np.abs(np.cumsum(seen) / seen.sum() - law.cdf(np.arange(len(seen)))).max() < 0.006


@numba.njit
def _hypergeometric_chances(good, draws, total):
    support = range(max(0, good + draws - total), min(good, draws) + 1)
    return [(k, hypergeometric.hypergeometric_chance(k, good, draws, total)) for k in support]


@pytest.mark.parametrize(
    "shape", [(5, 9, 11), (40, 70, 100), (12, 10**13, 10**14), (60, 900, 10**12)]
)
def test_chances_against_binomial_coefficients(shape):
    good, draws, total = shape
    for k, chance in _hypergeometric_chances(*shape):
        exact = math.comb(draws, k) * math.comb(total - draws, good - k) / math.comb(total, good)
        assert chance == pytest.approx(exact, rel=1e-9, abs=1e-300)


@pytest.mark.parametrize("copies", [7, 300, 100_000])
def test_sums_of_laws_against_the_binomial(copies):
    law = Law.of_atoms(np.array([-0.1, 0.9]), np.array([0.9, 0.1])).times(copies, Precision(0, 5))
    for alpha in (0.05, 1e-3, 1e-5):
        count = stats.binom.isf(alpha, copies, 0.1)
        ratio = law.survival(count - 0.1 * copies - 1e-9) / stats.binom.sf(count - 1, copies, 0.1)
        assert 0.9 < ratio < 1.25


@pytest.mark.parametrize("shape", [1e-6, 0.003, 0.2, 2])
def test_the_law_of_a_gamma_however_skewed(shape):
    law, gamma = GammaSum(np.array([9 * shape]), np.array([3.0])).law(), stats.gamma(shape, scale=3)
    assert (law.value**2 + law.variance) @ law.mass == pytest.approx(gamma.var(), rel=0.02)
    for point in (4, 20, 40):
        assert law.survival(point - gamma.mean()) == pytest.approx(gamma.sf(point), rel=0.1)


def test_a_very_skewed_remainder_beside_lumpy_strata():
    counts = [
        [[14_631, 14], [14, 0], [12, 0]],
        [[317, 21], [804, 0], [19, 1]],
        [[1_050, 1_804], [61, 4], [865, 84]],
        [[176, 29], [11, 76], [6, 1]],
    ]
    assert ci_test_table(counts).verdict == "dependent"


def test_curves_against_chi_squared():
    for dof, point in itertools.product([1, 4, 50], [2, 30, 1_200]):
        expected = stats.chi2.logsf(dof + point, dof)
        assert Pearson(2 * dof, 8 * dof).log_survival(point) == pytest.approx(expected, rel=1e-9)
    assert Pearson(4, 16).log_survival(1e6) == pytest.approx(
        -500_001
    )  # exp(−x/2), far past underflow
    # Exponentials of means 1 and 3.
    pair = GammaSum(np.array([1.0, 9.0]), np.array([1.0, 3.0]))
    for total in (6, 15, 40):
        expected = 1.5 * math.exp(-total / 3) - 0.5 * math.exp(-total)
        assert math.exp(pair.log_survival(total - 4)) == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize(
    ("counts", "tolerance"),
    [
        ([5, 9], 1e-6),
        ([10**9, 3, 1], 1e-6),
        ([7, 7, 7, 2, 2], 1e-6),
        (range(1, 60), 0.01),
        (range(1, 400), 0.02),
    ],
)
def test_eigenvalues_against_numpy(counts, tolerance):
    n = np.array(counts)
    table = Strata(np.array([0, len(n)]), np.arange(len(n)), np.arange(len(n)), n)
    starts, values, shares = spectrum.spectra_of(table, PLAIN, Alphabets((len(n), len(n))))
    exact = np.linalg.eigvalsh(np.diag(n) - np.outer(n, n) / n.sum())[1:]
    values, shares = values[0, : starts[0, 1]], shares[0, : starts[0, 1]]
    for power in range(3):
        expected = (exact ** (2 + power)).sum() / (exact**2).sum()
        assert shares @ values**power == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("seed", range(40))
def test_the_pooled_tail_against_convolved_coins(seed):
    rng = np.random.default_rng(seed)
    coins = rng.beta(*rng.choice([0.05, 0.5, 5], 2), rng.integers(1, 200)).clip(1e-6, 1 - 1e-6)
    exact = functools.reduce(np.convolve, ([1 - coin, coin] for coin in coins))[::-1].cumsum()[::-1]
    variance = coins * (1 - coins)
    sums = len(coins), coins.sum(), variance.sum(), variance @ (1 - 2 * coins)
    found = np.exp(
        log_upper_tail(
            np.arange(len(exact), dtype=float), *(np.full(len(exact), float(s)) for s in sums)
        )
    )
    assert (found >= 0.97 * exact)[exact > 1e-12].all()
