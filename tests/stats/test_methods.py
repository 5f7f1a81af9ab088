"""Every method, through the public interface: published values, verdicts and effect sizes."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from benchmarks import coverage, power
from benchmarks.tables import Sample
from streamcit import UsageError, ci_test, ci_test_table
from streamcit.simulation.scenarios import world
from streamcit.stats.independence.methods import METHODS
from tests.support import known

published = pytest.mark.parametrize("case", known.PUBLISHED.values(), ids=known.PUBLISHED)


@published
def test_the_papers_statistics_against_published_tables(case):
    for method in ("plain", "flattened"):
        assert ci_test_table(case["counts"], method=method).statistic == pytest.approx(
            case[method], rel=1e-9
        )
    assert ci_test_table(case["counts"]).parts["flattened"]["statistic"] == pytest.approx(
        case["flattened"]
    )
    expected = case["permutation"]
    error = 4 * math.sqrt(expected * (1 - expected) / 130_000) + 1e-5  # theirs and ours
    found = ci_test_table(case["counts"], method="flattened", calibration="permutation")
    assert found.pvalue == pytest.approx(expected, abs=error)


@published
def test_textbook_values_against_r(case):
    found = {
        m: ci_test_table(case["counts"], method=m, calibration="asymptotic")
        for m in ("chi2", "g", "cmh")
    }
    for method in ("chi2", "g"):
        assert (found[method].statistic, found[method].dof) == (
            pytest.approx(case[method], rel=1e-9),
            case["dof"],
        )
    assert found["cmh"].pvalue == pytest.approx(case["cmh_pvalue"], rel=1e-8, abs=0)
    assert case["cmh"] is None or found["cmh"].statistic == pytest.approx(case["cmh"], rel=1e-9)


def test_the_asymptotic_calibration_warns_of_thin_strata_only():
    thin, full = (known.PUBLISHED[name]["counts"] for name in ("job_satisfaction", "lizards"))
    for method in ("chi2", "g", "cmh"):
        assert (
            "too thin" in ci_test_table(thin, method=method, calibration="asymptotic").warnings[0]
        )
        assert not ci_test_table(full, method=method, calibration="asymptotic").warnings


def test_the_default_method_on_rare_events():
    assert ci_test_table(known.LUMPY[0][0]).verdict == "no_evidence"
    found = ci_test_table(known.LUMPY[-1][0])
    assert found.verdict == "dependent" and found.parts["pooled"]["pvalue"] < 1e-7


@settings(max_examples=250)
@given(
    arrays.arrays(
        np.int64,
        arrays.array_shapes(min_dims=3, max_dims=3, max_side=3),
        elements=st.sampled_from([0, 0, 1, 1, 2, 5, 40, 10**6]),
        fill=st.nothing(),
    ),
    st.sampled_from(list(METHODS)),
    st.sampled_from(["auto", "moments", "bound"]),
    st.sampled_from([0.5, 0.05, 1e-4]),
)
def test_every_result_is_coherent(counts, method, calibration, alpha):
    r = ci_test_table(counts, method=method, calibration=calibration, alpha=alpha)
    json.dumps(r.to_dict(), allow_nan=False)
    assert (r.statistic > r.threshold) == (r.pvalue <= alpha) == (r.verdict == "dependent")
    assert 0 <= r.effect_interval[0] <= r.effect_size <= r.effect_interval[1] <= 1
    assert 0 <= r.distance_bound <= 1 and r.rows_used <= r.rows == counts.sum()
    assert r.pvalue == pytest.approx(10**r.log10_pvalue)


def test_bound_and_zeta_set_the_threshold():
    counts = known.PUBLISHED["ucb_admissions"]["counts"]
    bound = ci_test_table(counts, method="plain", calibration="bound")
    assert bound.threshold == pytest.approx(bound.null_sd * math.sqrt(19))
    for zeta, verdict in ((0.3, "dependent"), (0.4, "no_evidence")):
        found = ci_test_table(counts, zeta=zeta)
        assert (found.method, found.verdict) == ("flattened", verdict)
        assert found.threshold == pytest.approx(zeta * math.sqrt(6))


def test_an_underflowing_pvalue_keeps_its_logarithm():
    found = ci_test_table([[6 * 10**8, 4 * 10**8], [4 * 10**8, 6 * 10**8]])
    assert found.pvalue == 0 and found.log10_pvalue == pytest.approx(
        -0.04 * 2e9 / 2 / math.log(10), rel=1e-3
    )


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({"x": [0, 1] * 5, "y": [0, 1] * 5, "z": range(10)}, "of its own"),
        ({"x": [0] * 10, "y": [0, 1] * 5, "z": [0] * 10}, "only one value"),
        ({"x": [], "y": [], "z": []}, "no rows"),
        ({"x": [None], "y": [1], "z": [1]}, "null"),
        ({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "z": [0, 0, 1, 1]}, "In no stratum"),
        ({"x": [0, 0, 1, 1], "y": [0, 0, 1, 1], "z": [0] * 4}, "Too few rows"),
    ],
)
def test_inconclusive_gives_the_reason(data, reason):
    found = ci_test(data, "x", "y", "z")
    assert found.verdict == "inconclusive" and reason in found.reason
    assert found.pvalue == pytest.approx(1 / 3 if reason == "Too few rows" else 1)


def test_effect_size_is_phi_and_min_effect_uses_its_interval():
    table = np.array([[4_000, 1_000], [2_000, 3_000]])
    phi = (4 * 3 - 1 * 2) / math.sqrt(5 * 5 * 6 * 4)
    assert ci_test_table([table, table[::-1]]).effect_size == pytest.approx(phi, rel=1e-3)
    assert ci_test_table(np.eye(5) * 1000).effect_size == pytest.approx(1)
    assert ci_test_table(table, min_effect=0.35).verdict == "dependent"
    assert ci_test_table(table, min_effect=0.4).verdict == "no_evidence"


@pytest.mark.parametrize(
    "job", [("flip", 3_000), ("rare", 16_000), ("wide-all", 30_000), ("few-large", 9_000)]
)
def test_intervals_cover_the_truth(job):
    assert min(coverage.coverage(job, runs=150)) >= 0.92


def test_the_distance_bound_allows_for_rows_too_thin_to_test():
    full, single = [[2_500] * 2] * 2, [[1, 0], [0, 0]]
    assert ci_test_table([full]).distance_bound < 0.03
    assert 0.25 < ci_test_table([full] + [single] * 10_000).distance_bound < 0.28


@pytest.mark.parametrize("name", ["flip", "same", "zipf-flip", "zipf-tail", "small-strata"])
def test_the_default_method_has_power_where_single_statistics_do_not(name):
    rng, rows = np.random.default_rng(0), round(1.6 * power.STARTS[name])
    assert (
        sum(Sample.of(world(name, rng, rows).counts(rng, rows)).rejects() for _ in range(30)) >= 24
    )


def test_top_strata_name_the_cells_furthest_from_expectation():
    counts = np.full((30, 2, 3), 20)
    counts[7] = [[40, 20, 0], [10, 20, 30]]
    (top,) = ci_test_table(counts, top=1).top_strata
    assert (top["z"], top["rows"]) == ({"z": 7}, 120)
    assert top["cells"][0] in (
        {"x": 0, "y": 2, "observed": 0, "expected": 15},
        {"x": 1, "y": 2, "observed": 30, "expected": 15},
    )


def test_alphabets_of_ten_thousand():
    rng = np.random.default_rng(0)
    x, z = rng.integers(10_000, size=100_000), rng.integers(3, size=100_000)
    y = np.where(rng.random(len(x)) < 0.05, x, rng.integers(10_000, size=len(x)))
    found = ci_test({"x": x, "y": y, "z": z}, "x", "y", "z")
    assert found.verdict == "dependent" and min(found.x_levels, found.y_levels) > 9_990
    with pytest.raises(UsageError, match="4,096"):
        ci_test({"x": x, "y": y}, "x", "y", method="cmh", calibration="asymptotic")
