"""The default method's power, far tail and use of random draws, and the effect size's interval."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks import coverage, power, tails
from benchmarks.tables import Sample
from streamcit import ci_test, ci_test_table
from streamcit.simulation.scenarios import world
from streamcit.stats.independence import decision
from streamcit.stats.independence.combining import simes
from streamcit.stats.independence.methods import G
from streamcit.stats.independence.terms import score
from streamcit.stats.null import class_laws


def zipf_counts(rows, shape, exponents, seed=0):
    x, y = (np.arange(1.0, size + 1) ** -s for size, s in zip(shape, exponents, strict=True))
    chances = np.outer(x / x.sum(), y / y.sum()).ravel()
    return np.random.default_rng(seed).multinomial(rows, chances).reshape(-1, *shape)


@pytest.fixture
def draws_made(monkeypatch):
    made, draw = [], class_laws._draw
    monkeypatch.setattr(class_laws, "_draw", lambda *args: made.append(draw(*args)) or made[-1])
    return made


@pytest.mark.parametrize("name", power.UNEVEN)
def test_power_where_base_rates_are_uneven(name):
    rng, rows = np.random.default_rng(0), 3 * power.UNEVEN[name]
    runs = [Sample.of(world(name, rng, rows).counts(rng, rows)).rejects() for _ in range(10)]
    assert sum(runs) >= 9


def test_the_dependent_stratum_is_listed_and_the_released_parts_remain():
    counts = np.random.default_rng(0).binomial(10_000, 0.3, (51, 2))
    counts[17] = 20, 200
    found = ci_test_table(np.stack([10_000 - counts, counts], axis=-1), top=1)
    assert found.pvalue < 1e-10 and found.top_strata[0]["z"] == {"z": 17}
    assert set(found.parts) == {"flattened", "by_stratum", "chi2", "pooled", "best_stratum"}
    assert sum(part["alpha"] for part in found.parts.values()) == pytest.approx(0.05)


@pytest.mark.parametrize("levels", [128, 130, 2_000])
def test_one_rare_level_in_thin_strata_is_found_among_any_number(levels):
    rng = np.random.default_rng(0)
    x = np.append(rng.integers(levels - 1, size=60_000), [levels - 1] * 40)
    y = rng.random(len(x)) < np.where(x == levels - 1, 0.6, 0.05)
    found = ci_test({"x": x, "y": y, "z": rng.integers(1_000, size=len(x))}, "x", "y", "z")
    assert found.parts["pooled"]["pvalue"] < 1e-8


def test_simes_rule_charges_only_for_parts_that_disagree():
    shares = {"a": 0.5, "b": 0.3, "c": 0.2}
    for pvalues, expected in (
        ([0.01, 0.01, 0.01], 0.01),
        ([0.9, 0.8, 0.01], 0.05),
        ([0.9, 0.02, 0.015], 0.04),
    ):
        logs = dict(zip(shares, np.log(pvalues), strict=True))
        assert math.exp(simes(logs, shares)) == pytest.approx(expected)


@pytest.mark.parametrize("method", tails.METHODS)
def test_the_far_tail_against_importance_sampling(method):
    sizes, _ = tails.true_sizes(("10 × 10 Zipf, 2,000 rows", method), 3_000_000, 1_000)
    assert sizes.min() > 0.02 and sizes.max() < 2


def test_a_near_miss_in_the_far_tail_says_that_it_is_cautious():
    table = np.diag([0, 0, 0, 3, 3]) + zipf_counts(300, (5, 5), (2, 2))[0]
    pvalue = ci_test_table(table, method="chi2").pvalue
    assert pvalue < 1e-4 and pvalue == ci_test_table(table, method="chi2", seed=1).pvalue
    assert "large side" in ci_test_table(table, method="chi2", alpha=pvalue / 3).warnings[0]


def test_draws_are_spent_only_near_alpha_and_within_the_budget(draws_made):
    small, large = zipf_counts(150, (5, 5), (1, 1)), zipf_counts(50_000, (300, 300), (1.1, 1.1))
    ci_test_table(small, alpha=1e-6)
    ci_test_table(small + 30 * np.eye(5, dtype=int))
    ci_test_table(large, alpha=0.5)
    assert not draws_made
    ci_test_table(small, alpha=0.5)
    assert 1_000 <= sum(draws_made) <= 40_000  # for all parts together


def test_a_search_builds_no_null_far_from_alpha(monkeypatch):
    monkeypatch.setattr(decision, "calibrate", None)
    sample = Sample.of(zipf_counts(150, (5, 5), (1, 1)) + 30 * np.eye(5, dtype=int))
    design = replace(sample.design(), stops_early=True)
    assert decision.decide(sample.summary(design), design, sample).log_pvalue < -20


@pytest.mark.parametrize(
    ("rows", "shape", "exponents"),
    [
        (2_000, (10, 10), (2, 2)),
        (40, (20, 20), (0, 0)),
        (600, (60, 2), (1, 5)),
        (60, (3, 3), (0, 0)),
    ],
)
def test_the_moments_of_g_against_scipys_random_tables(rows, shape, exponents):
    (table,) = zipf_counts(rows, shape, exponents)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    drawn = stats.random_table(table.sum(1), table.sum(0), seed=0).rvs(20_000)
    g = 2 * special.rel_entr(drawn, stats.contingency.expected_freq(table)).sum(axis=(1, 2))
    sample = Sample.of(table[None])
    found = score(sample.strata, [G], sample.design().alphabets)[1][0].take(0)
    assert found.mean == pytest.approx(g.mean(), abs=0.03 * g.std())
    assert found.variance == pytest.approx(g.var(), rel=0.05)
    assert 0.9 < found.third / stats.moment(g, 3) < 3


@pytest.mark.parametrize("method", ["auto", "chi2", "g", "cmh", "flattened"])
@pytest.mark.parametrize("y_levels", [2, 24])
@pytest.mark.parametrize("strata", [1, 3])
def test_levels_of_one_row_each_are_inconclusive(method, y_levels, strata):
    rows = np.arange(24 if y_levels > 2 else 300)
    data = {"x": rows, "y": rows % y_levels, "z": rows % strata}
    found = ci_test(data, "x", "y", "z", method=method)
    assert found.verdict == "inconclusive" and "'x' has a different value" in found.reason


def test_one_repeated_level_cannot_reach_alpha_either():
    rows = np.arange(600)
    assert ci_test({"x": np.maximum(rows, 1), "y": rows % 2}, "x", "y").verdict == "inconclusive"


@pytest.mark.parametrize("shape", [(1, 20_000, 0.001, 0.001), (500, 400, 0.001, 0.001)])
@pytest.mark.parametrize("phi", [0.1, 0.95])
def test_the_interval_covers_rare_flags(shape, phi):
    assert coverage.flag_coverage((shape, phi), runs=200) >= 0.93


def test_a_decisive_table_leaves_zero_out_of_the_interval():
    rng, decisive = np.random.default_rng(0), 0
    tables = rng.choice([0, 0, 1, 1, 2, 3, 5, 8, 14, 30, 100, 3_000, 10**6], (200, 2, 2))
    for table in [np.array([[2, 10], [15, 3]]), *tables]:
        if (found := ci_test_table(table, top=0)).pvalue < 0.001:
            decisive += 1
            assert 0 < found.effect_interval[0] <= found.effect_size, table
    assert decisive > 50
