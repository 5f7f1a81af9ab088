"""--direction, and the choice of a baseline."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.findings import DIRECTIONS
from benchmarks.panels import Cities
from streamcit import Monitor, StateError, UsageError, ci_test, ci_test_table
from tests.analysis.rates.support import clicks, experiment
from tests.support.logs import assert_same

BETTER, WORSE, EQUAL = [[900, 100], [960, 40]], [[900, 100], [840, 160]], [[900, 100]] * 2


def directed(table, direction="higher", **options):
    return ci_test_table(table, baseline=0, direction=direction, **options)


def test_one_table_gets_fishers_one_sided_test():
    table = [[30, 5], [25, 14]]
    assert directed(table).pvalue == pytest.approx(stats.fisher_exact(table, "greater")[1])
    assert directed(table, "lower").pvalue > 0.5
    assert str(directed(table)).startswith("Dependent: x=1 has a higher rate of y=1 than x=0.")


def test_strata_that_lean_both_ways():
    assert directed([BETTER] * 5).verdict == "no_evidence"
    assert not directed([BETTER] * 5).top_strata
    found = directed([BETTER] * 5 + [WORSE])
    assert found.verdict == "dependent" and found.rates[0]["ratio"] < 1
    assert [each["z"] for each in found.top_strata] == [{"z": 5}]
    assert "at least in some strata" in str(found) and "lean both ways" in str(found)
    assert directed([BETTER] * 5 + [WORSE], method="cmh").verdict == "no_evidence"
    segments = directed([BETTER, EQUAL, WORSE], by="z").segments
    assert [each["by"] for each in segments if each["verdict"] == "dependent"] == [{"z": 2}]


@pytest.mark.parametrize("unit", [None, "user"])
def test_each_level_is_compared_with_the_baseline_alone(unit, tmp_path):
    """C equals A, so it is higher than the rest, since B is lower."""
    table = experiment(18_000, lifts=(-0.7,) * 3)
    options = {"baseline": "A", "unit": unit, "by": "country"}
    assert clicks(table, direction="higher", **options).verdict == "no_evidence"
    lower = clicks(table, direction="lower", **options)
    assert {each["verdict"] for each in lower.segments} == {lower.verdict} == {"dependent"}
    monitor = Monitor(tmp_path, "variant", "clicked", "hour", direction="lower", **options)
    for part in (table[:17_990], table[17_990:]):
        found = monitor.update(part)
    assert_same(found, lower)


def test_a_direction_halves_the_pvalue_of_pairs():
    panel = Cities(12, lift=0.15)(np.random.default_rng(0))
    both = panel.test(unit="user", baseline=0).pvalue
    assert panel.test(unit="user", baseline=0, direction="higher").pvalue == pytest.approx(both / 2)


def test_min_lift_counts_only_in_the_direction():
    table = [[9_000, 1_000], [9_600, 400], [8_850, 1_150]]
    found = [directed(table, each, min_lift=0.3).verdict for each in ("higher", "lower")]
    assert found == ["no_evidence", "dependent"]


@pytest.mark.parametrize("name", ["4 arms", "rare events, lower", "8 pairs"])
def test_the_level_holds(name):
    assert DIRECTIONS[name].share(100) <= 0.1


def batch(old_rows, new_rows, old_errors, new_errors):
    n = [old_rows - old_errors, old_errors, new_rows - new_errors, new_errors]
    return {"x": ["v1", "v1", "v2", "v2"], "y": ["ok", "error"] * 2, "n": n}


def test_an_alarm_keeps_its_direction_when_the_commonest_levels_change(tmp_path):
    monitor = Monitor(tmp_path, "x", "y", count="n", direction="higher")
    first = monitor.update(batch(9_000, 1_000, 900, 30))
    assert "The baseline is taken to be 'v1'" in " ".join(first.warnings)
    assert not monitor.update(batch(1_000, 50_000, 100, 1_500)).alarm
    raised = monitor.update(batch(1_000, 500_000, 100, 490_000))
    assert raised.alarm and "v2 had a higher rate of y=error than v1" in str(raised)
    for other in ({"baseline": "v2"}, {"direction": "lower"}):
        with pytest.raises(StateError):
            Monitor(tmp_path, **other).result()


@pytest.mark.parametrize(
    ("arms", "rows", "options", "baseline", "warns"),
    [
        (["canary", "stable"], [510, 500], {"direction": "higher"}, "stable", True),
        (["canary", "stable"], [100, 900], {"direction": "higher"}, "stable", False),
        (["A", "B"], [500, 510], {"direction": "lower"}, "B", True),
        (["A", "B"], [500, 510], {"min_lift": 0.1}, "B", False),
        (["A", "B", "C"], [500, 510, 505], {"min_lift": 0.1}, "B", True),
        (["A", "B", "C"], [500, 510, 505], {"min_lift": 0.1, "baseline": "A"}, "A", False),
        (["Control", "v2"], [500, 510], {}, "v2", True),
    ],
)
def test_a_doubtful_baseline_draws_a_warning(arms, rows, options, baseline, warns):
    log = {"x": arms * 2, "y": np.repeat([0, 1], len(arms)), "n": rows * 2}
    found = ci_test(log, "x", "y", count="n", **options)
    assert found.rates[0]["baseline"] == baseline
    assert [each["code"] for each in found.notices] == ["baseline_guessed"] * warns


@pytest.mark.parametrize(
    "options", [{"direction": "up"}, {"method": "chi2"}, {"zeta": 1}, {"calibration": "bound"}]
)
def test_what_has_no_direction_is_refused(options):
    with pytest.raises(UsageError, match="direction"):
        directed(WORSE, **options)
