"""Segments, top strata and --min-lift, in one-off tests, screens and states."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from scipy import stats

from benchmarks.findings import EQUAL_LIFTS, POWER, tables
from benchmarks.panels import Users
from benchmarks.rates import AT_THE_BAR, NULL_TRIALS, false_findings, false_lifts
from streamcit import Monitor, UsageError, ci_test, ci_test_table, screen
from streamcit.analysis import segmenting
from streamcit.analysis.reducers import segments
from streamcit.stats.rates.tails import excess_pvalue, table_pvalue
from tests.analysis.rates.support import QUICK, clicks, experiment
from tests.support.logs import QUESTION, assert_same, put, run_command


def exact(table):
    """The chance of a first cell as far from its mean, by enumeration."""
    (a, b), (c, d) = table
    total, counts = a + b + c + d, np.arange(a + b + 1)
    distances = np.abs(counts * total - (a + b) * (a + c))
    chances = stats.hypergeom.pmf(counts, total, a + b, a + c)
    return chances[distances >= distances[a]].sum() if total else 1.0


def test_a_table_has_its_exact_pvalue():
    rng = np.random.default_rng(0)
    tables = rng.poisson(10 ** rng.uniform(0, 3, (200, 1, 1)) * rng.uniform(0.7, 1, (200, 2, 2)))
    (a, c), (n1, n0) = tables[:, :, 0].T, tables.sum(axis=2).T
    expected = list(map(exact, tables))
    assert table_pvalue(np.array([a, n1, c, n0])) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(("coins", "chance"), [(40, 0.5), (50, 0.002), (300, 0.02), (10**5, 0.3)])
def test_the_tail_of_a_sum_of_coins_is_not_understated(coins, chance):
    law = stats.binom(coins, chance)
    heads = np.unique(law.isf(np.geomspace(0.02, 1e-7, 12))) + 1
    moments = law.var(), law.var() * (1 - 2 * chance)
    ratio = excess_pvalue(heads - law.mean(), *map(np.array, moments)) / (2 * law.sf(heads - 1))
    assert ratio.min() > 0.8 and ratio[0] < 1.3


@pytest.mark.parametrize("unit", [None, "user"])
def test_a_segment_is_a_test_of_its_rows_alone(unit):
    table = experiment(18_000)
    result = clicks(table, by="COUNTRY ", z=["hour", "country"], unit=unit)
    verdicts = {each["by"]["country"]: each["verdict"] for each in result.segments}
    assert verdicts == {"land 0": "no_evidence", "land 1": "no_evidence", "land 2": "dependent"}
    for segment in result.segments:
        own = table.filter(pc.field("country") == segment["by"]["country"])
        alone = clicks(own, unit=unit)
        assert_same(
            {k: segment[k] for k in ("rows", "rates")}, {"rows": alone.rows, "rates": alone.rates}
        )
    least = min(result.segments, key=lambda each: each["pvalue"])
    # Holm's factor of 3, and a tenth of alpha goes to the strata.
    assert least["adjusted_pvalue"] == pytest.approx(3 / 0.9 * least["pvalue"], rel=1e-9, abs=0)


def test_segments_of_two_columns_of_any_kind():
    values = [None, "", "x" * 300, "7"]
    rows = [(a, b, c, x, x) for a in values for b in (-1, 5) for c in "pq" for x in (0, 1)]
    table = dict(zip("abcxy", map(list, zip(*rows, strict=True)), strict=True))
    result = ci_test(table, "x", "y", "b", by=["c", "a"], nulls="level", **QUICK)
    assert {(*each["by"].items(), each["rows"], each["verdict"]) for each in result.segments} == {
        (("c", c), ("a", a), 4, "inconclusive") for a in values for c in "pq"
    }


def test_a_segment_finds_signs_that_vary_and_levels_without_the_baseline():
    up, down, none = [[40, 20], [20, 40]], [[20, 40], [40, 20]], [[30, 30], [30, 30]]
    counts = np.zeros((3, 4, 3, 2), int)
    counts[0, :, :2], counts[1, :, 1:], counts[2, :, :2] = [up, down] * 2, up, none
    cells = np.nonzero(counts)
    table = dict(zip("szxy", cells, strict=True)) | {"n": counts[cells]}
    result = ci_test(table, "x", "y", "z", by="s", count="n", baseline=0, **QUICK)
    flipped, lacking, null = sorted(result.segments, key=lambda each: each["by"]["s"])
    assert [s["verdict"] for s in (flipped, lacking, null)] == ["dependent"] * 2 + ["no_evidence"]
    assert flipped["rates"][0]["signs_vary"] and not null["rates"][0]["signs_vary"]
    assert [rate["ratio"] for rate in lacking["rates"]] == [None, None]


def test_only_the_largest_of_many_segments_are_kept(monkeypatch):
    monkeypatch.setattr(segments, "_MOST_SEGMENTS", 5)
    monkeypatch.setattr(segmenting, "_COUNTED_EXACTLY", 2_000)
    counts = np.ones((6_000, 2, 2), int)
    counts[[7, 70, 700, 4_000, 5_999]] *= np.arange(14, 9, -1)[:, None, None]
    result = ci_test_table(counts, by="z", **QUICK)
    assert [each["by"]["z"] for each in result.segments] == [7, 70, 700, 4_000, 5_999]
    assert result.segments_omitted == pytest.approx(5_995, rel=0.07)
    assert "Only the 5 largest were tested, which leaves out 23,980 rows" in result.warnings[-1]


def test_a_lead_becomes_a_finding():
    counts = np.random.default_rng(1).poisson(50, (40, 2, 2))
    counts[11] = [[80, 20], [45, 55]]
    first, *others = ci_test_table(counts, **QUICK).top_strata
    assert first["z"] == {"z": 11} and first["pvalue"] == pytest.approx(
        exact(counts[11]), rel=1e-9, abs=0
    )
    assert first["adjusted_pvalue"] == 40 * first["pvalue"]
    assert min(each["adjusted_pvalue"] for each in others) > 0.05


def test_the_default_finds_one_stratum_of_two_hundred():
    counts = np.random.default_rng(1).binomial(300, 0.1, (200, 2))
    counts[77] = 30, 78
    found = ci_test_table(np.stack([300 - counts, counts], axis=-1))
    assert found.verdict == "dependent" and found.top_strata[0]["z"] == {"z": 77}
    others = [part for name, part in found.parts.items() if name != "best_stratum"]
    assert all(part["pvalue"] > part["alpha"] for part in others)
    assert "in a single stratum is in z=77." in str(found)
    assert ci_test_table(np.stack([300 - counts, counts], axis=-1), top=0).pvalue == found.pvalue


def test_units_find_a_stratum_with_a_low_rate():
    assert POWER["users; a stratum at 1% is raised 2.2 times"].share(12) > 0.6


@pytest.mark.parametrize("options", [{}, {"method": "cmh"}, {"min_effect": 0.5}, {"unit": "user"}])
def test_nothing_under_the_headline_contradicts_it(options):
    rng, found = np.random.default_rng(0), Counter()
    source = tables(24, (300, 300), (0.2, 0.2), (0.5, *[0.0] * 5))
    source = Users(600, 60, varying_lift=0.7) if "unit" in options else source
    for _ in range(25):
        result = source(rng).test(6, **QUICK | options)
        parts = [each["verdict"] == "dependent" for each in result.segments]
        if result.pvalue > 0.05:
            parts += [each["adjusted_pvalue"] <= 0.05 for each in result.top_strata]
        found[result.verdict, any(parts)] += 1
    assert found["no_evidence", False] and not found["no_evidence", True]


def test_the_same_rows_get_one_answer():
    one = ci_test_table([[[190, 10], [20, 4]]], by="z")
    assert one.verdict == one.segments[0]["verdict"] == "dependent"
    assert (
        one.pvalue
        == one.segments[0]["adjusted_pvalue"]
        == pytest.approx(exact([[190, 10], [20, 4]]))
    )
    two = ci_test_table([[[190, 10], [20, 4]], [[50, 50], [50, 50]]], by="z")
    assert two.segments[0]["pvalue"] == pytest.approx(one.pvalue)


def test_the_alarm_does_not_depend_on_by(tmp_path):
    table, looks = experiment(1_800), []
    for name, by in (("plain", None), ("by", "country")):
        monitor = Monitor(tmp_path / name, "variant", "clicked", ["hour", "country"], by=by)
        found = monitor.update(table)
        looks.append((found.looks[0]["pvalue"], found.alarm, found.pvalue))
    assert looks[0][:2] == looks[1][:2] and looks[0][2] != looks[1][2]


def test_a_segment_that_meets_min_lift_carries_the_headline():
    found = ci_test_table(
        [[[900, 100], [800, 200]], [[800, 200], [900, 100]]], by="z", min_lift=0.2
    )
    assert found.verdict == "dependent" and found.rates[0]["ratio"] == pytest.approx(1)


def test_equal_lifts_get_about_cochrans_q():
    counts = np.random.default_rng(0).binomial(20_000, np.outer([0.05, 0.1, 0.3, 0.4], [1, 1.3]))
    counts[0, 1] += 150
    logs = np.log(counts[:, 1] / counts[:, 0])
    weights = 1 / (1 / counts - 1 / 20_000).sum(axis=1)
    q = weights @ (logs - np.average(logs, weights=weights)) ** 2
    found = ci_test_table(np.stack([20_000 - counts, counts], axis=-1), by="z", **QUICK)
    assert found.segments_differ_pvalue == pytest.approx(stats.chi2.sf(q, 3), rel=0.1)
    assert ci_test_table([[[9, 1], [8, 2]]], by="z").segments_differ_pvalue is None
    assert clicks(experiment(), by="country", unit="user").segments_differ_pvalue < 0.01


@pytest.mark.parametrize("name", ["6 segments, rare events, arms of 9:1", "6 days of 12 cities"])
def test_equal_lifts_seldom_differ(name):
    assert EQUAL_LIFTS[name].share(100) <= 0.1


def test_a_wide_stratum_adds_up_many_small_excesses():
    table = 400 + 28 * (-1) ** np.add.outer(np.arange(8), np.arange(8))
    (stratum,) = ci_test_table(table, **QUICK).top_strata
    assert stratum["pvalue"] == pytest.approx(2 * stats.chi2_contingency(table)[1], rel=0.2, abs=0)


def test_null_data_give_few_findings():
    assert max(false_findings(NULL_TRIALS["6 arms, rates of 0.1% to 30%"], 60)) <= 0.1
    assert max(false_lifts(AT_THE_BAR["10 arms"], 100)) <= 0.08


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("bar", "verdict"), [("5%", "dependent"), (0.09, "no_evidence")])
def test_min_lift_in_both_directions(order, bar, verdict):
    table = [[900_000, 100_000], [890_300, 109_700]][::order]
    result = ci_test_table([table], min_lift=bar, by="z", **QUICK)
    assert result.pvalue < 1e-20 and result.verdict == result.segments[0]["verdict"] == verdict
    assert ("No evidence of a lift beyond 9%" in str(result)) == (verdict == "no_evidence")


def test_min_lift_allows_for_the_number_of_ratios():
    two = [[900_000, 100_000], [89_250, 10_750]]
    found = [
        ci_test_table(table, min_lift=0.05, **QUICK).verdict
        for table in (two, two + [[9_000, 1_000]] * 30)
    ]
    assert found == ["dependent", "no_evidence"]


def test_check_follows_min_lift(tmp_path):
    table = pa.table(
        {"x": [0, 0, 1, 1], "y": [0, 1] * 2, "z": [0] * 4, "n": [9e4, 1e4, 88e3, 12e3]}
    )
    command = ["test", put(tmp_path / "t.parquet", table), *QUESTION, "--count", "n", "--check"]
    large, small = (run_command(*command, "--json", "--min-lift", bar) for bar in ("5%", "25%"))
    assert large.returncode > 0 == small.returncode and json.loads(small.stdout)["min_lift"] == 0.25


def test_a_screen_uses_the_baseline_where_it_occurs():
    table = experiment()
    found = screen(table, ["variant", "hour"], "clicked", by="country", baseline="B", **QUICK)
    by_column = {result.x: result for result in found}
    assert by_column["hour"].rates[0]["baseline"] in range(4)
    alone = clicks(table, None, by="country", baseline="B")
    assert_same(by_column["variant"], alone, but=["adjusted_pvalue"])
    with pytest.raises(UsageError, match="no such value"):
        screen(table, ["variant", "hour"], "clicked", baseline="Q")


@pytest.mark.parametrize("unit", [None, "user"])
def test_on_a_cluster(client, tmp_path, unit):
    table = experiment()
    for k in range(3):
        put(tmp_path / f"{k}.parquet", table.slice(2_000 * k, 2_000))
    options = {"by": "country", "min_lift": 0.05, "unit": unit}
    assert_same(clicks(tmp_path, client=client, **options), clicks(table, **options))


@pytest.mark.parametrize("unit", [None, "user"])
def test_a_state_keeps_rates_and_segments_up_to_date(tmp_path, unit):
    batches = [experiment(), experiment(12, 1), experiment(24, 2, lifts=(0,) * 4)]
    options = {"by": "country", "baseline": "A", "unit": unit, **QUICK}
    monitor = Monitor(tmp_path, "variant", "clicked", "user" if unit is None else "hour", **options)
    for batch in batches:
        found = monitor.update(batch)
    expected = clicks(pa.concat_tables(batches), found.z, **options)
    assert len(found.segments) == 4
    assert_same(found, expected, but=["updated_at", "events"])


def test_the_alarm_needs_the_lift_at_its_own_level(tmp_path):
    batch = {"x": [0, 0, 1, 1], "y": [0, 1] * 2, "n": [90_000, 10_000, 89_180, 10_820]}
    monitor = Monitor(tmp_path, "x", "y", count="n", min_lift="5%", **QUICK)
    first = monitor.update(batch)
    assert first.verdict == "dependent" and first.pvalue < 1e-8 and not first.alarm
    assert monitor.update(batch).alarm


def test_a_version_1_state_gives_rates(tmp_path):
    state = shutil.copytree(Path(__file__).parents[2] / "state/version-1", tmp_path / "state")
    found = {
        (r["x"], r["baseline"], r["y"]): r["difference"] for r in Monitor(state).result().rates
    }
    assert found == {("a", None, 0.5): 1.0, ("b", None, 0.5): 0.0}
