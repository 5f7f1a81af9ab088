"""Periods, windows, units, and the alarm over them."""

import json
import os
import shutil
from datetime import date

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcit import DataError, Monitor, StateError, UsageError, ci_test, merge
from streamcit.common.durations import seconds_in
from streamcit.execution.budget import Budget
from streamcit.state.storage import increments
from tests.state.lake import QUESTION, Lake, assert_counts, rows_of, shuffled
from tests.support.logs import put, run_command


def with_users(table):
    users = np.random.default_rng(len(table)).integers(150, size=len(table))
    return table.append_column("user", pa.array([f"user-{user}" for user in users]))


def test_each_period_has_the_pvalue_of_its_own_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(increments, "_SHARD_CELLS", 40)
    labels = pa.array(["a", "007", "7", None])
    tables = [rows_of(day, levels=(2 + day, 2), effect=0.1 * day) for day in range(3)]
    tables = [table.set_column(0, "x", labels.take(table["x"])) for table in tables]
    for nulls in ("drop", "level"):
        monitor = Monitor(tmp_path / nulls, **QUESTION, period="ts=1d", nulls=nulls)
        found = monitor.update(shuffled(tables))
        assert_counts(found, tables, nulls=nulls)
        alone = [ci_test(table, **QUESTION, nulls=nulls) for table in tables]
        assert [(period["rows"], period["pvalue"]) for period in found.periods] == [
            (result.rows, pytest.approx(result.pvalue)) for result in alone
        ]


def test_a_partition_is_a_period_and_weeks_start_on_monday(tmp_path):
    for day in ("2025-01-05", "2025-01-06", "2025-01-12"):
        put(tmp_path / f"logs/date={day}/0.parquet", rows_of(int(day[-2:]), 50))
    found = Monitor(tmp_path / "state", **QUESTION, period="date=1w").update(tmp_path / "logs")
    assert [(period["start"][:10], period["rows"]) for period in found.periods] == [
        ("2024-12-30", 50),
        ("2025-01-06", 100),
    ]


def test_a_window_drops_old_counts_levels_and_files(tmp_path):
    lake, sizes = Lake(tmp_path, period="ts=1d", window="3d"), []
    for day in range(16):
        lake.append(day, levels=(3 if day else 5, 2))
        lake.expire(day - 5)
        found = lake.update()
        sizes.append(sum(path.stat().st_size for path in tmp_path.glob("state/*/*.arrow")))
        if day in (2, 3, 15):
            assert_counts(found, lake.truth[-3:])
    lake.append(1)
    assert lake.update().rows == 900 and max(sizes[11:]) < 1.2 * max(sizes[:11])


def test_a_wrong_clock_does_not_empty_the_window(tmp_path):
    monitor = Monitor(tmp_path, **QUESTION, period="ts=1d", window="3d")
    found = monitor.update(pa.concat_tables([rows_of(0), rows_of(40_000, 2)]))
    assert found.rows == 300 and "lie in the future" in found.warnings[-1]


def test_rows_without_a_time(tmp_path):
    batch = {"x": [0, 1, 1], "y": [0, 1, 0], "ts": ["2025-01-01 10:00", None, "2025-01-02"]}

    def update(nulls):
        return Monitor(tmp_path / nulls, "x", "y", period="ts=1d", nulls=nulls).update(batch)

    assert (update("drop").rows_dropped, update("level").periods[0]["start"]) == (1, None)
    with pytest.raises(DataError, match="belong to no period"):
        update("error")


def test_aggregated_rows_are_the_same_rows(tmp_path):
    table = rows_of(0).append_column("n", pa.array(np.ones(300, np.int64)))
    grouped = table.group_by(["x", "y", "z", "day"]).aggregate([("n", "sum")])
    monitor = Monitor(tmp_path / "state", **QUESTION, period="day=1d", count="n")
    monitor.update(put(tmp_path / "logs/a.parquet", table).parent)
    put(tmp_path / "logs/b.parquet", grouped.rename_columns({"n_sum": "n"}))
    assert_counts(monitor.update(tmp_path / "logs"), [table], count="n")


def test_a_recent_change_is_seen_through_a_long_window(tmp_path):
    monitor = Monitor(tmp_path, **QUESTION, period="ts=1d", window="30d")
    assert not monitor.update(pa.concat_tables(rows_of(day, 1_500) for day in range(12))).alarm
    found = monitor.update(rows_of(12, 300, effect=0.45))
    look = found.looks[-1]
    assert found.alarm and found.pvalue > look["alpha"]
    assert look["since"] == look["until"] == "2025-01-13T00:00:00Z" and look["spans"] == 5


@pytest.mark.parametrize(("backfilled", "stands"), [(0, True), (1, False), (2, True)])
def test_an_alarm_falls_with_the_rows_that_raised_it(tmp_path, backfilled, stands):
    lake = Lake(tmp_path, period="ts=1d")
    for day, effect in enumerate((0, 0.8, 0)):
        lake.append(day, effect=effect)
        assert lake.update().alarm == (day > 0)
    lake.backfill(backfilled, 300)
    found = lake.check()
    assert found.alarm == stands == ("withdrawn" not in json.dumps([found.looks, found.events]))


@pytest.mark.parametrize("period", [None, "ts=1d"])
def test_a_reset_watches_only_what_comes_after_it(tmp_path, period):
    lake = Lake(tmp_path, period=period)
    lake.append(0, effect=0.8)
    first = lake.update()
    assert first.alarm and not lake.monitor.reset("mended").alarm
    for day in (0, 0, 0, 0, 0, 1):
        lake.append(day, 100)
        found = lake.check()
        assert found.verdict == "dependent" and not found.alarm
    assert (found.looks[1]["alpha"], found.looks[-1]["rows"]) == (first.looks[0]["alpha"], 600)
    lake.append(1, 600, effect=0.8)
    assert lake.update().alarm and found.events[0]["note"] == "mended"


def test_the_alarm_respects_min_lift(tmp_path):
    batch = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [90_000, 10_000, 88_000, 12_000]}
    for lift, is_raised in (("5%", True), ("18%", False)):
        monitor = Monitor(tmp_path / lift, "x", "y", count="n", min_lift=lift, baseline=0)
        assert monitor.update(batch).alarm == is_raised
        with pytest.raises(StateError, match="its option baseline"):
            Monitor(tmp_path / lift, baseline=1)


def test_rates_and_segments_follow_the_updates(tmp_path):
    options = {"baseline": 3, "by": "day"}
    tables = [rows_of(0, 3_000, levels=(4, 2)), rows_of(1, 3_000), rows_of(1, 5, 1)]
    monitor = Monitor(tmp_path, **QUESTION, **options)
    with pytest.raises(UsageError, match="baseline"):
        monitor.update(tables[1])
    monitor.update(tables[0])
    for table in tables[1:]:
        found = Monitor(tmp_path, **QUESTION).update(table)
    assert_counts(found, tables, **options)
    assert_counts(Monitor(tmp_path, baseline=1).result(), tables, baseline=1, by="day")
    windowed = Monitor(tmp_path / ".days", **QUESTION, baseline=3, period="ts=1d", window="1d")
    assert windowed.update(tables[0]).rates and not windowed.update(tables[1]).rates


def test_units_return_in_updates_periods_and_merges(tmp_path):
    tables = [with_users(rows_of(k // 2, 500 + k, k)) for k in range(6)]
    options = {"period": "ts=1d", "window": "2d", "unit": "user", "calibration": "auto"}
    for k, table in enumerate(tables):
        Monitor(tmp_path / f"{k % 2}", **QUESTION | options).update(table)
    found = merge(tmp_path / "all", [tmp_path / "0", tmp_path / "1"])
    assert found.units == 150
    assert_counts(found, tables[2:], unit="user", calibration="auto")
    tables.append(with_users(rows_of(2, 4)))
    found = Monitor(tmp_path / "all").update(tables[-1])
    assert_counts(found, tables[2:], unit="user", calibration="auto")
    assert not any(b"user-1" in path.read_bytes() for path in tmp_path.glob("*/*/*"))


def test_a_lake_with_units_on_a_cluster(tmp_path, client):
    options = {"unit": "user", "calibration": "auto"}
    lake = Lake(tmp_path, period="ts=1d", client=client, **options)
    names = [lake.write(k // 2, with_users(rows_of(k // 2, 400 + k, k))) for k in range(4)]
    lake.log_to("app.csv", with_users(rows_of(2)))
    lake.update()
    lake.compact(names[:2])
    lake.remove(names[2])
    lake.log_to("app.csv", with_users(rows_of(2, 30, 1)))
    lake.rotate("app.csv", compresses=True)
    assert_counts(lake.update(), lake.truth, **options)


def test_status_tells_of_a_block_and_reset_lowers_the_alarm(tmp_path):
    lake = Lake(tmp_path)
    name = lake.append(0, effect=0.8)
    lake.update()
    shutil.move(lake.root / name, tmp_path / "aside")
    with pytest.raises(DataError):
        lake.update()
    assert run_command("reset", tmp_path / "state", "--note", "seen").returncode == 0
    done = run_command("status", tmp_path / "state", "--json", "--check")
    status = json.loads(done.stdout)
    assert (done.returncode, status["alarm"], status["events"][0]["note"]) == (2, False, "seen")
    assert "has since been removed" in status["blocked"] and "blocked" in status["warnings"][0]
    shutil.move(tmp_path / "aside", lake.root / name)
    assert lake.update().blocked is None


def test_an_update_without_news_is_still_an_update(tmp_path, monkeypatch):
    lake = Lake(tmp_path)
    monkeypatch.setattr("streamcit.state.update.now_text", lambda: "2001-01-01T00:00:00Z")
    lake.update()
    os.utime(tmp_path / "state/_streamcit/heartbeat", (0, 0))
    assert lake.monitor.result().updated_at == "2001-01-01T00:00:00Z"
    assert lake.update().updated_at == lake.monitor.result().updated_at > "2020"


@pytest.mark.parametrize(
    "options",
    [
        {"window": "7d"},
        {"period": "ts"},
        {"period": "ts=1"},
        {"period": "ts=1M"},
        {"period": "ts=0d"},
        {"period": "ts=1d", "window": "36h"},
        {"settle": "soon"},
        {"settle": -1},
    ],
)
def test_bad_periods_are_refused(tmp_path, options):
    with pytest.raises(UsageError, match=f"{list(options)[-1]}"):
        Monitor(tmp_path, **QUESTION, **options)


@given(st.text("0123456789.e-+ smhdwMinf\n²", max_size=8))
def test_any_duration_is_read_or_refused(text):
    try:
        assert 0 <= seconds_in("settle", text) <= 1e10
    except UsageError as error:
        assert "settle" in str(error)


def test_too_many_periods_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("streamcit.state.intake.scanning._MOST_NEW_PERIODS", 100)
    with pytest.raises(DataError, match="longer `period`"):
        Monitor(tmp_path, **QUESTION, period="ts=1s").update(rows_of(0))


def test_epoch_times_in_a_log_that_is_rotated(tmp_path):
    lake = Lake(tmp_path, period="at=1d", time_format={"at": "ms"}, where="z < 15")
    for seed in range(2):
        table = rows_of(seed)
        lake.log_to("app.csv", table.append_column("at", table["ts"].cast(pa.int64())))
        if seed:
            lake.rotate("app.csv", compresses=True)
        found = lake.update()
    kept = [table.filter(pc.less(table["z"], 15)) for table in lake.truth]
    assert_counts(found, kept)
    assert found.events == []


@pytest.mark.parametrize("on_missing", ["error", "keep"])
def test_a_table_is_recounted_by_period(tmp_path, on_missing):
    root, tables = tmp_path / "table", [rows_of(k // 2, seed=k).drop(["ts"]) for k in range(6)]
    monitor = Monitor(tmp_path / "state", **QUESTION, period="day=1d", on_missing=on_missing)
    for table in tables:
        deltalake.write_deltalake(root, table, mode="append")
    monitor.update(root)
    deltalake.DeltaTable(root).optimize.compact()
    assert monitor.update(root).events == []
    deltalake.DeltaTable(root).delete("day = '2025-01-01'")
    monitor.update(root)
    deltalake.DeltaTable(root).delete("day = '2025-01-03' and z = 4")
    found = monitor.update(root)
    live = pa.concat_tables(tables[2:])
    live = live.filter((pc.field("day") != date(2025, 1, 3)) | (pc.field("z") != 4))
    assert_counts(found, [live, *tables[: 2 * (on_missing == "keep")]])
    assert found.events[-1]["periods"] == ["2025-01-03T00:00:00Z"]


def test_a_stratum_with_more_units_than_one_task_holds(tmp_path, monkeypatch):
    tables = [with_users(rows_of(0, 400 + k, k, strata=1)) for k in range(5)]
    options = {"unit": "user", "calibration": "auto"}
    monitor = Monitor(tmp_path, **QUESTION | options, period="ts=1d")
    with monkeypatch.context() as patch:
        patch.setattr(Budget, "shard_cells", 100)
        for table in tables:  # The fifth compacts.
            found = monitor.update(table)
    assert_counts(found, tables, **options)
