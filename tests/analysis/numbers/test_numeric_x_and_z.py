"""--numeric on X and on Z, and the check of the confounding that bins leave."""

import numpy as np
import pytest

from benchmarks.numeric_z import Confounded, verdicts
from streamcit import Monitor, ci_test
from tests.support.logs import assert_same


def codes(result):
    return [each["code"] for each in result.notices]


@pytest.mark.parametrize(("slope", "trend"), [(0.05, "rising"), (-0.05, "falling")])
def test_a_dose_is_tested_by_its_order_and_shown_in_bins(slope, trend):
    rng = np.random.default_rng(0)
    dose = rng.lognormal(0, 1, 8_000)
    log = {"dose": dose, "y": rng.random(8_000) < 0.4 + slope * np.log(dose)}
    result = ci_test(log, "dose", "y", numeric="dose")
    assert (result.verdict, result.trend, result.x_levels) == ("dependent", trend, 8)
    assert result.rates[0]["baseline"].startswith("[-inf")
    lows = [float(each["x"][1:].partition(",")[0]) for each in result.rates]
    assert lows == sorted(lows)
    assert result.rates[-1]["raw_rate"] == pytest.approx(log["y"][dose >= lows[-1]].mean())


@pytest.mark.parametrize(
    "source",
    [
        Confounded(10_000, 1, 3),
        Confounded(10_000, 2, 10),
        Confounded(10_000, 3, 3),
        Confounded(20_000, 1, 3, strata=1_000),
    ],
    ids=str,
)
def test_a_numeric_confounder_makes_no_finding(source):
    dependent, _, runs = verdicts(source, 20)
    assert dependent <= 0.15 * runs


def test_a_real_effect_survives_the_check(client):
    source = Confounded(10_000, 2, 1, effect=0.4)
    log = source(np.random.default_rng(0))
    result = source.test(log)
    assert result.verdict == "dependent"
    columns = ["z0", "z1"]
    assert_same(ci_test(log, "x", "y", columns, numeric=columns, top=0, client=client), result)


def test_a_finding_that_the_bins_could_explain_is_inconclusive():
    source = Confounded(10_000, 3, 10)
    result = source.test(source(np.random.default_rng(0)))
    assert result.verdict == "inconclusive" and "within the bins" in result.reason


def test_coarse_bins_get_a_warning_only_where_they_do_harm():
    rng = np.random.default_rng(0)
    harmful, harmless = Confounded(50_000, 1, 3)(rng), Confounded(50_000, 1, 0, effect=0.3)(rng)
    results = [ci_test(log, "x", "y", "z0", bins={"z0": 6}) for log in (harmful, harmless)]
    assert [each.verdict for each in results] == ["dependent"] * 2
    assert ["binned_z" in codes(each) for each in results] == [True, False]


@pytest.mark.parametrize(("effect", "alarm"), [(0, False), (0.5, True)])
def test_a_state_that_outgrows_its_bins_raises_no_false_alarm(effect, alarm, tmp_path):
    monitor, rng = Monitor(tmp_path, "x", "y", "z0", numeric="z0"), np.random.default_rng(0)
    monitor.update(Confounded(400, 1, 3)(rng))
    result = monitor.update(Confounded(300_000, 1, 3, effect=effect)(rng))
    assert result.alarm == alarm
    assert result.verdict == ("dependent" if alarm else "inconclusive")
