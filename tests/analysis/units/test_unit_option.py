"""--unit from end to end."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import streamcit
from benchmarks.panels import NULLS, Users
from benchmarks.units import pvalues, unit_pvalue, with_units
from streamcit import DataError, Monitor, UsageError, ci_test
from streamcit.counts.encoding.unit_hash import unit_hashes
from streamcit.counts.encoding.values import canonical
from streamcit.execution import merging
from streamcit.execution.local import shards
from streamcit.stats.independence.design import Design
from streamcit.stats.units import design as unit_design
from tests.support.logs import QUESTION, assert_same, put, run_command


def table_of(users, seed=0):
    return pa.table(users(np.random.default_rng(seed)).columns())


def by_user(data, z="z", **options):
    return ci_test(data, "x", "y", z, unit="user", **options)


def test_the_trap_and_the_cure():
    rng = np.random.default_rng(1)
    user = np.repeat(np.arange(200), 50)
    alarms = np.zeros(2)
    for _ in range(20):
        x, keen = rng.integers(2, size=200), rng.random(200)
        log = {"user": user, "x": x[user], "y": rng.random(len(user)) < keen[user]}
        found = ci_test(log, "x", "y"), by_user(log, None)
        alarms += [each.verdict == "dependent" for each in found]
    assert alarms[0] >= 8 and alarms[1] <= 3
    assert (found[0].unit, found[0].units, found[0].design_effect) == (None, None, None)
    # Rows of one user correlate by 1/3 in Y and by 1 in X.
    assert (found[1].unit, found[1].units) == ("user", 200)
    assert found[1].design_effect == pytest.approx(1 + 49 / 3, rel=0.15)


@pytest.mark.parametrize(
    "name",
    [
        "arms of 99:1, Y at 2%",
        "the same, heavy users click more, thin strata",
        "X repeats the user's last Y, thin strata",
        "X drawn for each row, Y fixed in a user",
        "repeated events",
    ],
)
def test_the_level_holds(name):
    source = NULLS[name]
    source = replace(source, users=source.users // 4, strata=source.strata // 4)
    assert (pvalues(source, with_units, 200) <= 0.05).sum() <= 17


def test_a_small_arm_without_events_is_no_finding():
    """Forty users who should have had two clicks between them had none."""
    user = np.arange(4_040)
    found = by_user(
        {"user": user, "x": user >= 4_000, "y": (user < 4_000) & (user % 20 == 0)}, None
    )
    assert found.pvalue > 0.1


@pytest.mark.parametrize(
    ("users", "part"),
    [
        (Users(lift=0.5), "pooled"),
        (Users(varying_lift=0.8), "small_strata"),
        (Users(varying_lift=1.6, strata=5_000), "small_strata"),
        (Users(varying_lift=0.8, strata=10, users=6_000), "large_strata"),
    ],
)
def test_each_part_finds_its_effect(users, part):
    found = by_user(table_of(users))
    assert found.verdict == "dependent" and found.parts[part]["pvalue"] < 1e-3
    assert 0 < found.effect_interval[0] < found.effect_size < found.effect_interval[1] < 0.5


def test_many_levels_with_a_weak_relation_everywhere():
    rng = np.random.default_rng(0)
    panel = Users(levels=(20, 20), strata=1)(rng)
    tilt = rng.random((20, 20)) < 0.5
    kept = tilt[panel.x, panel.y] | (rng.random(len(panel.x)) < 0.55)
    assert by_user(panel.columns()).pvalue > 0.01
    assert by_user(panel.take(kept).columns()).pvalue < 1e-4


def test_more_levels_than_the_table_holds_are_grouped():
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(3_000), 3)
    x = rng.integers(1_000, size=3_000)[user]
    found = by_user({"user": user, "x": x, "y": x % 40}, None)
    assert found.verdict == "dependent" and found.distance_bound == 1 - 1 / 40
    assert any("grouped" in warning for warning in found.warnings)


def test_copies_of_every_row_add_no_evidence():
    table = table_of(Users(lift=0.3, users=1_000, strata=10))
    once, counted = (
        by_user(table),
        by_user(table.append_column("n", [[50] * len(table)]), count="n"),
    )
    assert counted.rows == 50 * once.rows and counted.units == once.units == 1_000
    assert counted.pvalue == pytest.approx(once.pvalue, rel=0.25)
    assert counted.design_effect == pytest.approx(50 * once.design_effect, rel=0.01)
    assert counted.effect_size == pytest.approx(once.effect_size)
    assert_same(counted, by_user(pa.concat_tables([table] * 50)))


@pytest.mark.parametrize("method", ["auto", "cmh", "trend"])
@pytest.mark.parametrize("is_pooled", [False, True])
def test_any_arrangement(method, is_pooled, tmp_path, client, monkeypatch):
    if is_pooled:
        monkeypatch.setattr(unit_design, "_MOST_UNPOOLED_ROWS", 0)
    table = table_of(Users(users=600, strata=40, levels=(3, 4)))
    expected = by_user(table, method=method)
    assert expected.method == method and expected.units == 600
    shuffled = table.take(np.random.default_rng(0).permutation(len(table)))
    parts = shuffled[:100], shuffled[100:2_500], shuffled[2_500:2_510], shuffled[2_510:]
    for k, part in enumerate(parts):
        put(tmp_path / f"logs/{k}.parquet", part, row_group_size=500)
    assert_same(by_user(tmp_path / "logs", method=method, client=client), expected)

    states = [
        Monitor(tmp_path / name, "x", "y", "z", unit="user", method=method) for name in ("a", "b")
    ]
    for state, own in zip(states, (parts[:3], parts[3:]), strict=True):
        for part in own:
            state.update(part)
    assert_same(streamcit.merge(tmp_path / "c", [tmp_path / "a", tmp_path / "b"]), expected)
    assert_same(states[0].update(parts[3]), expected)

    for module in (shards, merging):
        monkeypatch.setattr(module, "CACHED_CELLS", 200)
    monkeypatch.setattr(shards, "_CELLS_PER_SLICE", 0)
    assert_same(by_user(tmp_path / "logs", method=method, workers=3), expected)


def test_a_trend_is_found_in_the_order_of_the_levels():
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(2_000), 4)
    dose = rng.integers(12, size=2_000)[user]
    y = rng.random(2_000)[user] < 0.4 + 0.02 * dose
    ordered, mixed = (
        by_user({"user": user, "x": x, "y": y}, None, method="trend")
        for x in (dose, abs(2 * dose - 11))
    )
    assert ordered.pvalue < 1e-5 and mixed.pvalue > 0.01 and not ordered.parts


def test_the_benchmark_takes_the_same_pvalue():
    panel = Users(lift=0.2, users=500)(np.random.default_rng(0))
    seed_word = Design.of("auto", "auto", 0.05, 0, np.ones(2), np.ones(2)).seed_word
    quick = unit_pvalue(panel, unit_hashes(canonical(pa.array(range(500)))), seed_word)
    assert by_user(panel.columns()).pvalue == pytest.approx(quick) and quick < 1


def test_units_are_counted_to_the_stated_error():
    user = np.arange(200_000) // 2
    found = by_user({"user": user, "x": user % 2, "y": user % 3}, None)
    assert found.units == pytest.approx(100_000, rel=0.025)


def test_min_effect_and_the_alarm_respect_units(tmp_path):
    """Thirty users, each of one X and one Y, agree a little by chance, in 30,000 rows."""
    user = np.repeat(np.arange(30), 1_000)
    log = {"user": user, "x": user % 2, "y": np.isin(user, [*range(0, 18, 2), 1, 3, 5, 7, 9, 11])}
    assert ci_test(log, "x", "y", min_effect=0.1).verdict == "dependent"
    found = by_user(log, None)
    assert found.effect_interval[0] == 0 and found.effect_interval[1] > 0.4
    assert found.distance_bound > 0.2
    assert Monitor(tmp_path / "rows", "x", "y").update(log).alarm
    assert not Monitor(tmp_path / "users", "x", "y", unit="user").update(log).alarm


def test_screen_respects_units():
    table = table_of(Users(users=400, repeats=True))
    table = table.append_column("w", [table["user"].to_numpy() % 3])
    for found in streamcit.screen(table, ["x", "w"], "y", "z", unit="user"):
        assert_same(
            found,
            ci_test(table, found.x, "y", "z", unit="user"),
            but=["adjusted_pvalue", "verdict"],
        )


@pytest.mark.parametrize(
    ("users", "z", "cause"),
    [
        (Users(users=5, rate=0.4, strata=1), "z", "too few units"),
        (Users(x_by_row=True), "user", "Z"),
    ],
)
def test_what_units_cannot_show_is_inconclusive(users, z, cause):
    found = by_user(table_of(users), z)
    assert found.verdict == "inconclusive" and found.pvalue > 0.05 and cause in found.reason
    assert "'user'" in found.reason and found.warnings[0] == found.reason


def test_no_rows_and_one_level():
    table = table_of(Users(users=50))
    assert "no rows" in by_user(table, where="z < 0").reason
    assert "only one value" in by_user(table, where="x = 0").reason


def test_a_giant_unit_and_null_units_are_told():
    table = table_of(Users(users=300, strata=10))
    user = table["user"].to_numpy()
    giant = table.set_column(1, "user", [np.where(user < 200, -1, user)])
    assert any("One unit of 'user' holds" in each for each in by_user(giant).warnings)
    nulls = table.set_column(1, "user", pa.array(user, mask=user < 20))
    dropped, kept = by_user(nulls), by_user(nulls, nulls="level")
    assert (dropped.rows_dropped, dropped.units) == ((user < 20).sum(), 280)
    assert kept.units == 281 and any("null" in each for each in kept.warnings)
    with pytest.raises(DataError, match="'user' has nulls"):
        by_user(nulls, nulls="error")


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("flattened", "plain", "split", "chi2", "g")),
        *({"calibration": name} for name in ("permutation", "bound")),
        {"method": "cmh", "calibration": "asymptotic"},
        {"zeta": 2},
    ],
    ids=str,
)
def test_what_takes_rows_as_independent_refuses(options):
    with pytest.raises(UsageError, match="independent"):
        by_user(table_of(Users(users=20)), **options)


@pytest.mark.parametrize("unit", ["x", "Y", "", [], ["user", "x"]])
def test_the_unit_is_neither_x_nor_y(unit):
    with pytest.raises(UsageError, match="unit"):
        ci_test(table_of(Users(users=20)), "x", "y", unit=unit)


def test_the_command_warns_and_then_takes_the_flag(tmp_path):
    rows = zip(*Users(users=100)(np.random.default_rng(0))[:4], strict=True)
    path = put(
        tmp_path / "log.csv", "z,user,x,y\n" + "".join("{},u{},{},{}\n".format(*r) for r in rows)
    )
    assert b"--unit 'user'" in run_command("test", path, *QUESTION).stderr
    found = json.loads(run_command("test", path, *QUESTION, "--unit", "user", "--json").stdout)
    assert (found["unit"], found["units"]) == ("user", 100)


def test_many_units_get_the_normal_tail():
    user = np.arange(4_000)
    log = {"user": user, "x": user % 2, "y": user // 2 % 100 < np.where(user % 2, 60, 40)}
    plain = ci_test(log, "x", "y", method="cmh", calibration="asymptotic").log10_pvalue
    assert plain < -30 and by_user(log, None).log10_pvalue == pytest.approx(plain, rel=0.02)


def test_a_unit_of_several_columns_is_their_combination(tmp_path):
    table = table_of(Users(users=400, lift=0.5, strata=10))
    user = table["user"].to_numpy()
    table = table.append_column("city", [user // 20]).append_column("day", [user % 20])
    crossed = ci_test(table, "x", "y", "z", unit=["city", "day"])
    assert (crossed.unit, crossed.units) == ("city,day", 400)
    assert crossed.log10_pvalue == pytest.approx(by_user(table).log10_pvalue, rel=0.1)
    path = put(tmp_path / "log.parquet", table)
    for flags in (["--unit", "day,city"], ["--unit", "city", "--unit", "day"]):
        found = json.loads(run_command("test", path, *QUESTION, *flags, "--json").stdout)
        assert_same(found, crossed, but=["unit"])
    Monitor(tmp_path / "state", "x", "y", "z", unit=["city", "day"]).update(table[:999])
    found = Monitor(tmp_path / "state", unit=["day", "city"]).update(table[999:])
    assert_same(found, crossed, but=["unit"])


def test_strata_that_move_together_count_as_one():
    table = table_of(Users(users=200, strata=1, lift=1.0))
    copies = [table.set_column(0, "z", [[k] * len(table)]) for k in range(20)]
    once, repeated = by_user(table), by_user(pa.concat_tables(copies))
    for name, part in once.parts.items():
        # The pooled part removes a pair's own term in each stratum only, and so errs upward.
        assert 0.999 * part["pvalue"] < repeated.parts[name]["pvalue"] < 1.2 * part["pvalue"] < 0.2
