"""--numeric on Y, against pandas, scipy and the rates."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

from benchmarks import numeric_y
from streamcit import DataError, Monitor, UsageError, ci_test, screen, write_report
from streamcit.analysis.numbers import unflagged
from streamcit.counts.encoding.rounding import MOST_VALUES
from tests.support.logs import assert_same, put

ASKED = {"x": "x", "y": "y", "z": "z", "numeric": "y", "baseline": 0}


def latencies(rows=4_000, lift=0.0, seed=0, arms=2):
    rng = np.random.default_rng(seed)
    z = rng.integers(6, size=rows)
    x = rng.binomial(arms - 1, 0.3 + z / 15)
    y = rng.lognormal(4 + z / 5, 0.5) * (1 + lift * x)
    return pd.DataFrame({"x": x, "y": y, "z": z})


def test_means_and_quantiles_agree_with_pandas_past_the_rounding():
    cases = numeric_y.accuracy_cases(4 * MOST_VALUES)
    for name, frame in cases.items():
        assert np.all(np.array(numeric_y.errors(frame)) <= (0.0005, 0.01, 0.1)), name


def test_one_stratum_gives_welchs_interval_and_mann_whitneys_test():
    frame = latencies(600, 0.1).assign(z=0)
    result, arms = ci_test(frame, **ASKED), [frame.y[frame.x == k] for k in (1, 0)]
    welch = stats.ttest_ind(*arms, equal_var=False).confidence_interval()
    assert result.means[0]["difference_interval"] == pytest.approx(list(welch))
    ranks = stats.mannwhitneyu(*arms).pvalue
    assert stats.norm.isf(result.parts["rank"]["pvalue"] / 2) == pytest.approx(
        stats.norm.isf(ranks / 2), rel=0.04
    )


def test_zeros_and_ones_give_the_rates():
    frame = latencies(arms=3).assign(y=lambda f: (f.y > 100).astype(int))
    rates = ci_test(frame, "x", "y", "z", baseline=0).rates
    for mean, rate in zip(ci_test(frame, **ASKED).means, rates, strict=True):
        for name in ("mean", "baseline_mean", "raw_mean", "difference", "ratio"):
            assert mean[name] == pytest.approx(rate[name.replace("mean", "rate")])


def test_files_order_workers_and_states_change_nothing(tmp_path, client):
    frame = latencies(3 * MOST_VALUES, 0.02)
    expected = ci_test(frame, **ASKED)
    # In sorted files, each needs another rounding than the whole.
    table = pa.Table.from_pandas(frame.sort_values("y"), preserve_index=False)
    parts = table.slice(0, 100), table.slice(100, 80_000), table.slice(80_100)
    paths = [put(tmp_path / f"logs/{k}.parquet", part) for k, part in enumerate(parts)]
    for running in ({"workers": 1}, {"memory_limit": "400MB"}, {"client": client}):
        assert_same(ci_test(tmp_path / "logs", **ASKED, **running), expected)
    for count in (1, 2, 3):
        found = Monitor(tmp_path / "state", **ASKED).update(paths[:count])
    assert_same(found, expected)
    (screened,) = screen(frame, **ASKED)
    assert_same(screened, expected, but=["adjusted_pvalue"])


def test_counts_stand_for_their_rows():
    frame = latencies(lift=0.05).round(-1).assign(x=latencies().x, z=latencies().z)
    assert_same(
        ci_test(frame.value_counts().reset_index(), **ASKED, count="count"), ci_test(frame, **ASKED)
    )


@pytest.mark.parametrize(
    "effect",
    [
        {"lift": 0.15},
        {"slow_share": 0.02},
        {"values": numeric_y.normal, "wider": 0.2},
        {"varying_lift": 0.3},
        {"zeros": 0.9, "lift": 0.8},
        {"users": 1_000, "lift": 0.4},
    ],
    ids=" ".join,
)
def test_each_kind_of_change_is_found(effect):
    source = numeric_y.Log(**effect)
    assert source.test(source(np.random.default_rng(0))).pvalue < 0.002


@pytest.mark.parametrize("null", ["99% zeros, 2,000 rows", "arms of 99:1, σ = 2", "30 users"])
def test_hard_nulls_hold_their_level(null):
    at_five_percent, *_, covered_or_warned = numeric_y.false_alarms(null, 80)
    assert at_five_percent <= 0.1 and covered_or_warned >= 0.9


def test_segments_direction_and_least_lift(tmp_path):
    frame = latencies(12_000)
    frame["y"] *= 1 + 0.3 * frame.x * (frame.z == 2)
    result = ci_test(frame, **ASKED, by="z")
    assert [each["by"] for each in result.segments if each["verdict"] == "dependent"] == [{"z": 2}]
    assert result.segments_differ_pvalue < 1e-6
    for segment in result.segments:
        alone = ci_test(frame[frame.z == segment["by"]["z"]], **ASKED)
        assert segment["means"][0]["difference"] == pytest.approx(alone.means[0]["difference"])
    write_report(result, tmp_path / "report.html")
    assert "Mean" in (tmp_path / "report.html").read_text()

    slower = latencies(12_000, 0.1)
    asked = {"direction": "higher"}, {"direction": "lower"}, {"min_lift": 0.05}, {"min_lift": 0.15}
    verdicts = [ci_test(slower, **ASKED, **options).verdict for options in asked]
    assert verdicts == ["dependent", "no_evidence"] * 2


def test_the_alarm_records_the_means(tmp_path):
    monitor = Monitor(tmp_path, **ASKED, direction="higher")
    assert not monitor.update(latencies(lift=-0.1)).alarm
    assert monitor.update(latencies(8_000, 0.5, seed=1)).alarm_record["means"][0]["ratio"] > 1


def test_one_far_value_makes_no_finding_and_gets_a_warning():
    frame = latencies()
    frame.loc[frame.x.argmax(), "y"] = 1e9
    result = ci_test(frame, **ASKED)
    assert result.verdict == "no_evidence" and result.means[0]["few_rows_decide"]
    assert "1 of 4,000" in result.warnings[0]


def test_a_baseline_near_or_below_zero_has_no_ratio():
    for offset in (0, -5):
        frame = latencies().assign(y=np.random.default_rng(0).normal(offset, 1, 4_000))
        frame["y"] += frame.x - (frame.y[frame.x == 0].mean() - offset)
        result = ci_test(frame, **ASKED, min_lift=0.05)
        assert result.means[0]["ratio"] is None and result.verdict == "inconclusive"
        assert result.means[0]["difference"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "change",
    [{"y": 3.5}, {"y": 0.0}, {"y": np.nan}, {"x": 0}, {"z": np.arange(4_000)}],
    ids=lambda change: next(iter(change)),
)
@pytest.mark.parametrize("options", [{}, {"unit": "user"}, {"direction": "higher", "by": "day"}])
def test_dull_data_are_inconclusive(change, options):
    frame = latencies().assign(**change, user=np.arange(4_000) // 4, day=1)
    result = ci_test(frame, **ASKED | options | {"baseline": None})
    assert result.verdict == "inconclusive" and str(result)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("value", "options", "error", "cause"),
    [
        ("inf", {}, DataError, "holds inf"),
        ("slow", {}, DataError, "slow"),
        ("1", {"outcome": 1}, UsageError, "no rates"),
        ("1", {"bins": {"y": 4}}, UsageError, "binned"),
        ("1", {"numeric": "w"}, UsageError, "'w'"),
    ],
)
def test_refusals_name_the_cause(value, options, error, cause, tmp_path):
    path = put(tmp_path / "log.csv", f"x,y,z\n0,2.5,0\n1,{value},0\n")
    with pytest.raises(error, match=cause):
        ci_test(path, **ASKED | options)


@pytest.mark.parametrize("digits", [0, 3])
def test_a_measurement_without_the_flag_gets_the_advice(digits):
    result = ci_test(latencies().round(digits), "x", "y", "z")
    assert result.verdict == "inconclusive" and "numeric='y'" in result.reason
    assert not result.rates


def test_labels_that_are_numbers_get_no_such_advice():
    frame, rng = latencies(), np.random.default_rng(0)
    for y in (rng.integers(200, size=4_000), rng.integers(2, 11, 4_000) / 2, rng.zipf(1.5, 4_000)):
        assert ci_test(frame.assign(y=y), "x", "y", "z").verdict == "no_evidence"


def test_a_long_scan_is_refused_before_it_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(unflagged, "_LONG_SCAN", 0)
    path = put(tmp_path / "log.parquet", pa.Table.from_pandas(latencies()))
    with pytest.raises(UsageError, match="numeric='y'"):
        ci_test(path, "x", "y")
