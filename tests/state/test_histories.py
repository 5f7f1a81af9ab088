"""Histories in which a monitor could lose, double or overlook rows without a word."""

import json
import logging
import os
import shutil
import time
from unittest import mock

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from benchmarks.histories import run_history
from streamcit import DataError, Monitor, StateError, ci_test, merge
from streamcit.cli import run
from tests.support.logs import assert_same, put

QUESTION = {"x": "build", "y": "failed", "workers": 1}
HOUR, DAY = 3_600, 86_400
NOW = int(time.time())
TODAY = NOW // DAY * DAY
SPRING = 1_743_465_600  # 2025-04-01


def requests(start, rows=1_000, length=DAY, harm=1.0, seed=0, base=0.05, share=0.3):
    rng = np.random.default_rng([start, rows, seed])
    is_canary = rng.random(rows) < share
    return pa.table(
        {
            "ts": (1_000 * start + rng.integers(1_000 * length, size=rows)).astype("M8[ms]"),
            "build": np.where(is_canary, "canary", "stable"),
            "failed": rng.random(rows) < base * np.where(is_canary, harm, 1.0),
            "owner": rng.integers(100, size=rows),
            "page": rng.integers(400, size=rows),
        }
    )


def health_checks(host, hour):
    """One a minute. Both builds fail 0.5% of the time, so most files are constant."""
    return pa.table(
        {
            "ts": (SPRING + HOUR * hour + 60 * np.arange(60)).astype("M8[s]"),
            "host": [f"host-{host}"] * 60,
            "build": ["canary" if host < 3 else "stable"] * 60,
            "failed": np.random.default_rng([host, hour]).random(60) < 0.005,
        }
    )


def said(result):
    return " ".join(result.warnings)


def books(result):
    return result.rows + result.rows_dropped + sum(result.rows_left_out.values())


class Logs:
    def __init__(self, folder, **options):
        self.state, self.root = folder / "state", folder / "logs"
        self.monitor = Monitor(self.state, **QUESTION | options)

    def put(self, name, table):
        put(self.root / f"{name}.parquet", table)

    def remove(self, pattern):
        for path in list(self.root.glob(f"{pattern}.parquet")):
            path.unlink()

    def update(self, **options):
        return self.monitor.update(self.root, **options)

    def add(self, name, table):
        self.put(name, table)
        return self.update()

    def check(self, command="status"):
        """The exit status under --check."""
        sources = [str(self.root)] * (command != "status")
        return run([command, str(self.state), *sources, "--check", "--json"])


# Equal files


def test_healthy_hosts_differ_only_in_their_names(tmp_path):
    logs = Logs(tmp_path, period="ts=1d")
    for hour in range(48):
        for host in range(30):
            logs.put(f"{host}/{hour}", health_checks(host, hour))
        if hour in (0, 1, 30, 47):
            found = logs.update()
    assert (found.rows, found.alarm, found.warnings) == (86_400, False, [])


def test_health_logs_differ_only_in_a_time_that_is_not_asked_about(tmp_path):
    logs = Logs(tmp_path)
    for hour in range(48):
        hosts = pa.concat_tables(health_checks(host, hour) for host in range(20))
        found = logs.add(hour, hosts.drop(["host"]).set_column(2, "failed", [[False] * 1_200]))
    assert found.rows == 57_600
    shutil.copy(logs.root / "7.parquet", logs.root / "copy.parquet")
    assert logs.update().rows_left_out["duplicate"] == 1_200


def test_files_with_equal_columns_may_pair_them_differently(tmp_path):
    logs, table = Logs(tmp_path), health_checks(0, 0).drop(["failed"])
    for minute in (3, 40):
        found = logs.add(minute, table.append_column("failed", [np.arange(60) == minute]))
    assert found.rows == 120


COUNTS = pa.table({"build": list("aabb"), "failed": [0, 1] * 2, "n": [1_400, 100, 1_410, 90]})


@pytest.mark.parametrize(("folder", "rows"), [("day=", 6_000), ("day-", 3_000)])
def test_equal_counts_on_two_days(tmp_path, folder, rows):
    logs = Logs(tmp_path, count="n")
    for day in (1, 2):
        logs.add(f"{folder}{day}/counts", COUNTS)
    found = logs.monitor.result()
    assert (found.rows, books(found)) == (rows, 6_000)
    assert ("copies='count'" in said(found)) == (rows < 6_000)


def test_hosts_that_are_named_only_by_their_folders(tmp_path):
    logs, table = Logs(tmp_path, period="ts=1d"), health_checks(0, 0).drop(["host"])
    for host in "ab":
        logs.put(f"{host}/checks", table)
    found = logs.update()
    assert (found.rows, found.rows_left_out["duplicate"]) == (60, 60)
    assert "copies='count'" in said(found)
    found = Monitor(logs.state, copies="count").update(logs.root)
    assert (found.rows, books(found), found.events[0]["rows_after"]) == (120, 120, 120)
    logs.monitor = Monitor(logs.state)  # The choice is stored.
    assert logs.add("c/checks", table).rows == 180
    assert Monitor(logs.state, copies="skip").update(logs.root).rows == 60


def test_a_compaction_among_equal_files(tmp_path):
    logs = Logs(tmp_path, period="ts=1d")
    tables = {(host, hour): health_checks(host, hour) for host in range(8) for hour in range(4)}
    for (host, hour), table in tables.items():
        logs.put(f"{host}/{hour}", table)
    logs.update()
    compacted = pa.concat_tables(tables[host, 2] for host in range(8))
    assert logs.add("hour-2-a", compacted[:200]).rows_left_out["overlap"] == 200
    assert logs.add("hour-2-b", compacted[200:]).rows_left_out["duplicate"] == 480
    logs.remove("*/2")
    found = logs.update()
    assert (found.rows, books(found), found.events) == (1_920, 1_920, [])


def test_half_of_a_compaction_of_many_files_without_times(tmp_path):
    logs = Logs(tmp_path, period="day=1d")
    tables = [health_checks(host, 0) for host in range(24)]
    for host, table in enumerate(tables):
        logs.put(f"day=2025-04-01/{host}", table)
    logs.update()
    compacted = pa.concat_tables(tables[:5] + tables[6:]).sort_by("ts")
    assert logs.add("day=2025-04-01/a", compacted[:700]).rows == 1_440 + 700
    assert logs.add("day=2025-04-01/b", compacted[700:]).rows == 1_440


def test_a_day_is_deleted_and_then_written_again_without_a_host(tmp_path):
    logs = Logs(tmp_path, period="ts=1d")
    for hosts in (range(5), (), range(4)):
        logs.remove("*")
        for host in hosts:
            logs.put(f"{len(hosts)}-{host}", health_checks(host, 0))
        found = logs.update()
    assert found.rows == 240


def test_merge_tells_equal_hosts_from_copies(tmp_path):
    for host, name in ((4, "east"), (5, "west"), (4, "copy")):
        table = health_checks(host, 0).set_column(3, "failed", [[False] * 60])
        Logs(tmp_path / name, period="ts=1d").add("checks", table)
    east, west, copy = (tmp_path / name / "state" for name in ("east", "west", "copy"))
    assert merge(tmp_path / "both", [east, west]).rows == 120
    with pytest.raises(StateError, match="the same rows"):
        merge(tmp_path / "twice", [east, copy])
    assert merge(tmp_path / "twice", [east, copy], copies="count").rows == 120


# Rewrites and retention


def partitioned(logs, day, version, without=None):
    table = requests(SPRING + day * DAY, 2_000).drop(["ts"])
    table = table.filter(pc.field("owner") != without) if without else table
    logs.put(f"day=2025-04-{day + 1:02}/{version}", table)


@pytest.mark.parametrize("days", [range(10), [0], [9]], ids=["all", "oldest", "newest"])
@pytest.mark.parametrize("is_first_load", [False, True])
def test_days_are_written_again_before_the_old_files_go(tmp_path, days, is_first_load):
    logs = Logs(tmp_path, z="page", period="day=1d")
    for day in range(10):
        partitioned(logs, day, "old")
        os.utime(logs.root / f"day=2025-04-{day + 1:02}/old.parquet", (SPRING, SPRING))
    if not is_first_load:
        logs.update()
    for day in days:
        partitioned(logs, day, "new", without=7)
    assert logs.update().alarm or len(days) == 1
    for day in days:
        logs.remove(f"day=2025-04-{day + 1:02}/old")
    found = logs.update()
    assert_same(found, ci_test(logs.root, **QUESTION, z="page"))
    assert not found.alarm and found.events[0]["rows_before"] > found.events[0]["rows_after"]


def test_many_files_with_exact_times_are_written_again(tmp_path):
    logs, tables = (
        Logs(tmp_path, period="ts=1d"),
        [requests(SPRING, 300, seed=k) for k in range(12)],
    )
    for version, first in (("old", 0), ("new", 3)):
        for host, table in enumerate(tables):
            logs.put(f"{version}-{host}", table[first:])
        assert logs.update().rows == 3_600
    logs.add("next", requests(SPRING + DAY))
    logs.remove("old-*")
    assert logs.update().rows == 12 * 297 + 1_000


@pytest.mark.parametrize("options", [{"unit": "page"}, {"z": ["page", "owner"]}])
@pytest.mark.parametrize("spanning", ["a", "c"])
def test_a_recount_reads_only_one_period_of_a_file_that_spans_two(tmp_path, options, spanning):
    logs = Logs(tmp_path, period="ts=1d", **options)
    logs.put(spanning, requests(SPRING + DAY // 2))
    logs.add("b", requests(SPRING + DAY, 400))
    found = logs.add("b", requests(SPRING + DAY, 400)[10:])
    assert_same(found, ci_test(logs.root, **QUESTION, **options))


def test_files_that_were_touched_one_by_one_still_expire(tmp_path):
    logs = Logs(tmp_path, period="day=1d")
    for day, part in np.ndindex(3, 3):
        logs.put(f"day=2025-04-0{day + 1}/{part}", requests(day, 100, seed=part).drop(["ts"]))
    for part in (None, 0, 1, 2):
        if part is not None:
            os.utime(logs.root / f"day=2025-04-01/{part}.parquet", (NOW + part,) * 2)
        logs.update()
    logs.remove("day=2025-04-01/0")
    assert logs.update().rows == 900


def test_a_table_outside_the_sources_is_read_again_for_a_recount(tmp_path):
    monitor = Monitor(tmp_path / "state", **QUESTION, period="day=1d")
    for seed, name in enumerate("ab"):
        table = requests(SPRING, seed=seed).set_column(0, "day", [["2025-04-01"] * 1_000])
        deltalake.write_deltalake(tmp_path / name, table)
        monitor.update(tmp_path / name)
    deltalake.DeltaTable(tmp_path / "a").delete("owner = 7")
    assert_same(
        monitor.update(tmp_path / "a"), ci_test([tmp_path / "a", tmp_path / "b"], **QUESTION)
    )


def test_late_rows_then_retention_and_a_rewrite(tmp_path):
    logs, days = Logs(tmp_path, period="ts=1d"), []
    for day in range(6):
        start = SPRING + day * DAY
        days.append(pa.concat_tables([requests(start, 1_940), requests(start - DAY, 60)]))
        logs.add(f"old-{day}", days[-1])
    logs.remove("old-0")
    assert logs.update().rows == 12_000
    logs.remove("old-*")
    for day in range(1, 6):
        logs.put(f"new-{day}", days[day].filter(pc.field("owner") != 7))
    found, exist = logs.update(), ci_test(logs.root, **QUESTION).rows
    assert exist <= found.rows <= exist + 2_000 and not found.alarm


def test_retention_file_by_file_keeps_its_rows_beside_late_ones(tmp_path):
    logs = Logs(tmp_path, period="day=1d")
    for day in range(1, 4):
        for hour in range(24):
            logs.put(f"day=2025-04-0{day}/{hour}", requests(day, 50, seed=hour).drop(["ts"]))
        logs.update()
    logs.add("day=2025-04-01/late", requests(0, 40).drop(["ts"]))
    for hour in range(0, 24, 5):
        logs.remove(f"day=2025-04-01/{hour}")
        assert logs.update().rows == 3_640
    assert logs.update().events == []
    assert logs.update(on_missing="rebuild").rows == 3_640 - 250


@pytest.mark.parametrize("period", [None, "ts=1d"])
def test_there_is_a_way_to_make_no_guess(tmp_path, period):
    logs = Logs(tmp_path, period=period, copies="count", on_missing="drop")
    for day in range(3):
        logs.put(day, requests(SPRING + day * DAY))
    for event in (
        lambda: shutil.copy(logs.root / "1.parquet", logs.root / "copy.parquet"),
        lambda: logs.put("half", requests(SPRING + 2 * DAY)[:500]),
        lambda: logs.remove("0"),
        lambda: logs.remove("1"),
        lambda: logs.put("2", requests(SPRING, 70)),
    ):
        event()
        assert_same(logs.update(), ci_test(logs.root, **QUESTION))


# Wrong clocks


def test_seven_rows_ahead_do_not_replace_the_window(tmp_path):
    logs = Logs(tmp_path, period="ts=1d", window="7d")
    for day in range(-9, -1):
        logs.put(day, requests(TODAY + day * DAY))
    logs.update()
    strays = pa.concat_tables(requests(NOW + day * DAY, 1, 1) for day in range(1, 8))
    found = logs.add("strays", strays)
    assert (found.rows, found.rows_left_out["ahead"]) == (7_001, 6)
    assert logs.add("bad", requests(TODAY - DAY, harm=5)).alarm and logs.check() == 1


def test_a_few_rows_that_are_hours_ahead(tmp_path):
    logs, now = Logs(tmp_path, period="ts=1h", window="6h"), NOW // HOUR * HOUR
    for hour in range(-8, 0):
        start = now + hour * HOUR
        ahead = requests(start + HOUR, 25, 13 * HOUR)
        found = logs.add(hour, pa.concat_tables([requests(start, 4_975, HOUR), ahead]))
    assert 6 * 4_975 <= found.rows <= 6 * 5_000 + 50 and books(found) == 40_000


def test_a_large_file_of_next_year_waits_for_its_time(tmp_path):
    logs = Logs(tmp_path, period="ts=1d", window="7d")
    for day in range(-8, -1):
        logs.put(day, requests(TODAY + day * DAY, 10_000))
    logs.update()
    found = logs.add("misdated", requests(TODAY + 365 * DAY, 9_000))
    assert (found.rows, found.rows_left_out["ahead"]) == (70_000, 9_000)
    found = logs.add("-1", requests(TODAY - DAY, 10_000))
    assert (found.rows, found.blind) == (70_000, None) and "in the future" in said(found)
    logs.monitor.update(requests(TODAY + 365 * DAY, 500))
    with mock.patch("time.time", lambda: TODAY + 365 * DAY):
        found = logs.update()
    assert (found.rows, found.rows_left_out["before_window"]) == (9_500, 80_000)


def test_one_late_date_in_a_replay(tmp_path):
    logs = Logs(tmp_path, period="ts=1d", window="7d")
    for day in range(10):
        logs.put(day, requests(SPRING + day * DAY))
    found = logs.add("stray", requests(SPRING + 23 * DAY, 1))
    assert (found.rows, found.periods[0]["start"]) == (7_001, "2025-04-04T00:00:00Z")


def test_a_window_that_a_misdated_file_moved_is_blind_and_can_be_moved_back(tmp_path):
    logs = Logs(tmp_path, period="ts=1d", window="3d")
    for day in range(3):
        logs.add(day, requests(SPRING + day * DAY, harm=5))
    logs.monitor.reset()
    logs.add("misdated", requests(SPRING + 90 * DAY))
    for day, status in ((3, 0), (4, 2)):
        assert "before the window" in said(logs.add(day, requests(SPRING + day * DAY)))
        assert logs.check() == logs.check("update") == status
    found = Monitor(logs.state, exclude="misdated.*").update(logs.root, on_missing="drop")
    assert_same(found, ci_test([logs.root / f"{day}.parquet" for day in (2, 3, 4)], **QUESTION))
    assert (found.alarm, found.rows_watched) == (False, 2_000)
    assert Monitor(logs.state).update(requests(SPRING + 5 * DAY)).blind is None


def test_local_times_after_an_idle_night(tmp_path):
    logs = Logs(tmp_path, period="ts=1h", window="24h")
    logs.add("evening", requests(NOW - 12 * HOUR, 20_000, 3 * HOUR))
    for k in range(3):
        found = logs.add(k, requests(NOW + 2 * HOUR + 60 * k, 100, 60))
    assert (found.rows, found.rows_watched, found.warnings) == (20_300, 20_300, [])


def test_the_clock_jumps_forward_and_back(tmp_path):
    logs = Logs(tmp_path)
    with mock.patch("time.time", lambda: NOW + 400 * DAY):
        logs.add("a", requests(SPRING))
    os.utime(logs.state / "_streamcit/heartbeat", (NOW + 400 * DAY,) * 2)
    updated = np.datetime64(logs.update().updated_at[:-1]).astype(int)
    assert abs(updated - time.time()) < 600


# Resets and withdrawals


def test_a_reset_after_a_row_of_2099(tmp_path):
    logs = Logs(tmp_path, period="ts=1d")
    logs.add("first", pa.concat_tables([requests(SPRING), requests(4_070_908_800, 1)]))
    assert logs.monitor.reset().rows_watched == 0
    found = logs.add("bad", requests(SPRING + DAY, harm=5))
    assert found.alarm and found.rows_watched == 1_000 and found.newest_row[:10] == "2025-04-02"


@pytest.mark.parametrize("period", [None, "ts=1d"])
def test_a_table_that_erases_a_user_at_every_update(tmp_path, period):
    logs = Logs(tmp_path, period=period)

    def update(day, harm):
        table = requests(SPRING + day * DAY, harm=harm)
        table = table.set_column(0, "ts", table["ts"].cast(pa.timestamp("us")))
        deltalake.write_deltalake(logs.root, table, mode="append")
        deltalake.DeltaTable(logs.root).delete(f"owner = {day}")
        return logs.update()

    update(0, 1)
    logs.monitor.reset()
    found, status = update(1, 5), logs.check()
    if period:
        assert found.alarm and status == 1
    else:
        assert "`period`" in said(found) and status == 0
        assert "not watched" in update(2, 5).blind and logs.check() == 2


def test_an_alarm_stays_when_its_bad_days_have_left_the_window(tmp_path):
    logs = Logs(tmp_path, period="ts=1d", window="4d")
    for day in range(4):
        logs.put(day, requests(SPRING + day * DAY, harm=5 if day < 2 else 1))
    record = logs.update().alarm_record
    assert (record["since"][:10], record["until"][:10]) == ("2025-04-01", "2025-04-04")
    for day in (4, 5):
        logs.add(day, requests(SPRING + day * DAY))
    found = logs.add(3, requests(SPRING + 3 * DAY)[1:])
    assert found.alarm_record == record and found.events[-1]["event"] == "recounted"


@pytest.mark.parametrize("is_after_reset", [False, True])
def test_an_alarm_on_part_of_a_period_outlasts_an_erasure(tmp_path, is_after_reset):
    logs = Logs(tmp_path, period="ts=1d")
    logs.add("healthy", requests(SPRING, 300_000))
    if is_after_reset:
        logs.monitor.reset()
    found = logs.add("bad", requests(SPRING, 600, harm=6))
    assert found.alarm_record["rows"] == 600 and found.pvalue > found.looks[-1]["alpha"]
    assert found.looks[-1].get("newest", False) != is_after_reset
    assert logs.add("healthy", requests(SPRING, 300_000)[3_000:]).alarm
    for erased in (1, 2):
        assert logs.add("bad", requests(SPRING, 600, harm=6)[erased:]).alarm


def test_a_reset_of_a_state_that_has_only_misdated_rows(tmp_path):
    logs = Logs(tmp_path, period="ts=1d")
    logs.add("first", requests(4_070_908_800, 1))
    logs.monitor.reset()
    assert logs.add("bad", requests(SPRING, harm=5)).alarm


@pytest.mark.parametrize("cause", ["bad line", "snapshots", "kept"])
def test_rows_that_keep_coming_in_files_that_are_not_counted(tmp_path, cause):
    options = {"on_missing": "keep"} if cause == "kept" else {"period": "ts=1d"}
    logs, results = Logs(tmp_path, on_bad_file="skip", **options), []
    for k in range(1, 4):
        if cause == "bad line":
            lines = ["2025-04-01,a,true\n", *["never,a,true\n"] * (k - 1)]
            put(logs.root / "app.csv", "".join(["ts,build,failed\n", *lines]))
        elif cause == "snapshots":
            logs.put(k, requests(SPRING, 3_000)[: 1_000 * k])
        else:
            logs.put("latest", requests(SPRING, seed=k))
        results.append(logs.update())
    assert [bool(found.blind) for found in results] == [False, False, True]


def test_new_rows_that_are_all_null_make_the_alarm_blind(tmp_path):
    logs = Logs(tmp_path)

    def add(day, null_share):
        table = requests(SPRING + day * DAY)
        failed = pa.array(table["failed"].to_numpy(), mask=np.arange(1_000) < 1_000 * null_share)
        return logs.add(day, table.set_column(2, "failed", failed)).blind

    assert [add(day, 0.7) for day in range(3)] == [None] * 3
    assert add(3, 1) is None and "null" in add(4, 1)


# Bad files


def damage(logs, kind):
    if kind == "time":
        return put(logs.root / "bad.csv", "ts,build,failed\n0000-00-00,canary,true\n")
    if kind == "type":
        return put(
            logs.root / "bad.parquet", requests(SPRING).set_column(1, "build", [[1] * 1_000])
        )
    path = put(logs.root / "bad.parquet", requests(SPRING, seed=9), write_page_checksum=True)
    data = path.read_bytes()
    return put(path, data[:100] + bytes(200) + data[300:])


@pytest.mark.parametrize("kind", ["time", "page", "type"])
def test_a_bad_file_is_set_aside_until_it_is_mended_or_excluded(tmp_path, kind):
    logs = Logs(tmp_path, period="ts=1d")
    logs.add(0, requests(SPRING))
    path = damage(logs, kind)
    logs.put(1, requests(SPRING + DAY))
    with pytest.raises(DataError, match=path.name):
        logs.update()
    results = [logs.update(on_bad_file="skip") for _ in range(2)]
    results += [logs.monitor.update(logs.root / "0.parquet"), logs.monitor.result()]
    for found in results:
        assert (found.rows, found.blocked, found.blind) == (2_000, None, None)
        assert str(path) in said(found) and found.pending_files[0]["reason"] == "bad"
    shutil.copytree(logs.state, tmp_path / "other")
    Monitor(tmp_path / "other", exclude="bad.*").update(logs.root)
    assert Monitor(tmp_path / "other").update(logs.root).warnings == results[0].warnings[1:]
    path.unlink()
    found = logs.add("bad", requests(SPRING, 5))
    assert (found.rows, found.files_pending) == (2_005, 0)


def test_a_bad_partition_value_under_a_filter(tmp_path):
    logs = Logs(tmp_path, where="dt >= 2025-01-01", on_bad_file="skip")
    logs.put("dt=0000-00-00/a", requests(SPRING, 10))
    found = logs.add("dt=2025-04-01/a", requests(SPRING))
    assert (found.rows, found.files_pending) == (1_000, 1)


def test_excluding_a_counted_file_says_what_becomes_of_its_rows(tmp_path):
    logs = Logs(tmp_path, period="ts=1d")
    for day in range(2):
        logs.add(day, requests(SPRING + day * DAY))
    found = Monitor(logs.state, exclude="0.*").update(logs.root)
    assert found.rows == 2_000 and "--on-missing drop" in found.events[0]["note"]
    assert Monitor(logs.state).update(logs.root, on_missing="drop").rows == 1_000
    other = Logs(tmp_path / "other", period="ts=1d")
    other.add(0, requests(SPRING, 5))
    with pytest.raises(StateError, match="leaves out"):
        merge(tmp_path / "all", [logs.state, other.state])
    assert merge(tmp_path / "all", [logs.state, other.state], exclude="main/0.*").rows == 1_005


def test_skipping_bad_files_creates_no_state_for_a_mistyped_column(tmp_path):
    logs = Logs(tmp_path, z="regoin", on_bad_file="skip")
    with pytest.raises(DataError, match="regoin"):
        logs.add(0, requests(SPRING))
    assert not logs.state.exists()


def test_a_run_of_bad_files_makes_the_alarm_blind(tmp_path):
    logs = Logs(tmp_path, on_bad_file="skip")
    logs.add(0, requests(SPRING))
    renamed = requests(SPRING).rename_columns({"build": "version"})
    assert logs.add(1, renamed).blind is None and "cannot be read" in logs.add(2, renamed).blind


def test_a_truncated_file_is_reported_with_its_age(tmp_path, capsys):
    logs = Logs(tmp_path)
    logs.put(0, requests(SPRING))
    path = put(logs.root / "cut.parquet", (logs.root / "0.parquet").read_bytes()[:-9])
    os.utime(path, (NOW - 365 * DAY,) * 2)
    assert "cut.parquet (last written 365 days ago)" in said(logs.update())
    run(["status", str(logs.state), "--prometheus"])
    lines = capsys.readouterr().out.splitlines()
    (age,) = (line for line in lines if line.startswith("streamcit_oldest_pending_file_age"))
    assert float(age.split()[-1]) == pytest.approx(365 * DAY, abs=HOUR)


# Drift


@pytest.mark.parametrize(
    ("share_step", "rate_step", "options", "warns"),
    [
        (0.2, 0.03, {}, True),
        (0.2, 0.0, {}, False),
        (0.0, 0.03, {}, False),
        (0.2, 0.03, {"z": "ts", "bins": "ts=1d"}, False),
        (0.2, 0.03, {"z": "release"}, False),
    ],
)
def test_a_ramp_beside_a_rising_base_rate(tmp_path, share_step, rate_step, options, warns):
    logs = Logs(tmp_path, period="ts=1d", **options)
    for day in range(4):
        shape = {"share": 0.1 + share_step * day, "base": 0.03 + rate_step * day}
        logs.put(f"release={day}/0", requests(SPRING + day * DAY, 3_000, **shape).drop(["owner"]))
    found = logs.update()
    assert found.alarm == warns == ("z='ts' bins='ts=1d'" in said(logs.monitor.result()))


# The log


def test_each_decision_is_logged_with_its_reason(tmp_path, caplog, capsys):
    logs, name = Logs(tmp_path, period="ts=1d"), "copy\x1b[2J\n"
    for day in range(2):
        logs.add(day, requests(SPRING + day * DAY))
    logs.remove("0")
    logs.put(name, requests(SPRING + DAY))
    logs.put("skipped", requests(SPRING))
    with caplog.at_level(logging.INFO, "streamcit"):
        Monitor(logs.state, exclude="skip*").update(logs.root)
    for words in (
        "0.parquet: gone",
        "taken to have expired",
        "left out as a duplicate",
        "excluded",
    ):
        assert words in caplog.text
    assert "\x1b" not in "".join(caplog.messages) and capsys.readouterr().err == ""
    logs.put(2, requests(SPRING + 2 * DAY))
    run(["-v", "update", str(logs.state), str(logs.root), "--json"])
    printed = capsys.readouterr()
    assert "2.parquet: counted, 1,000 rows" in printed.err and json.loads(printed.out)["files_new"]


@pytest.mark.parametrize("seed", [2, 7, 9, 11])
def test_a_random_history(seed):
    """benchmarks/histories.py checks the rows and the books after every update."""
    tally = run_history(seed, 30)
    assert tally["updates equal to a one-off test"] >= 3
    assert tally["changes caught"] == tally["changed"] and not tally["quiet, ends raised"]
