"""Each thing that happens to a folder of logs, by itself."""

import gzip
import http.server
import json
import os
import shutil
import threading
import time
from functools import partial

import pyarrow as pa
import pytest

from streamcit import DataError, Monitor, StateError, merge
from streamcit.state.ledger import fingerprints
from tests.state.lake import QUESTION, Lake, as_csv, assert_counts, rows_of, shuffled
from tests.support.logs import log, put


@pytest.fixture(params=[None, "ts=1d"])
def lake(request, tmp_path):
    return Lake(tmp_path, period=request.param)


@pytest.fixture
def days(tmp_path):
    """Four counted days of three files each."""
    lake = Lake(tmp_path, period="ts=1d")
    for day in range(4):
        for hour in (0, 8, 16):
            lake.append(day, hours=(hour, hour + 8))
    lake.check()
    return lake


def said(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_compaction_at_every_moment(lake, outputs):
    names = [lake.append(0) for _ in range(3)]
    lake.check()
    lake.compact(names, outputs)
    for _ in range(4):
        found = lake.check()
        assert (found.files_new, len(found.looks), found.events, found.warnings) == (0, 1, [], [])
        lake.tidy(1)


def test_a_compaction_of_files_far_apart_among_many(lake):
    names = [lake.append(0, 40 + k) for k in range(26)]
    lake.check()
    lake.compact(names[1::3])
    lake.append(0)
    assert lake.check().files_new == 1


def test_a_compaction_that_is_abandoned(lake):
    names = [lake.append(0) for _ in range(3)]
    tables = dict(lake.files)
    lake.check()
    outputs = lake.compact(names, 2)
    lake.check()
    for name in outputs:
        lake.remove(name)
        assert_counts(lake.update(), tables.values())


def test_a_first_load_in_mid_compaction(lake):
    lake.compact([lake.append(0) for _ in range(3)])
    lake.check()


def test_half_of_a_compaction_waits_for_the_rest(days):
    first, second = days.compact(days.of_day(3), 2)
    (days.root / second).rename(days.folder / "unwritten")
    found = days.check()
    assert found.files_pending == 1 and f"{first} repeats some rows" in said(found)
    (days.folder / "unwritten").rename(days.root / second)
    assert days.check().files_pending == 0


def test_half_of_a_compaction_without_times_is_mended_by_the_rest(tmp_path):
    lake = Lake(tmp_path)
    names = [lake.append(0, 2_000, strata=400) for _ in range(3)]
    lake.check()
    second = lake.compact(names, 2)[1]
    (lake.root / second).rename(tmp_path / "unwritten")
    assert lake.update().alarm
    (tmp_path / "unwritten").rename(lake.root / second)
    found = lake.check()
    assert not found.alarm and [e["event"] for e in found.events] == ["recounted", "withdrawn"]
    assert found.looks[1]["withdrawn"] and "was withdrawn" in said(found)


def test_files_that_span_periods_are_repartitioned(lake):
    """Some periods have too few rows to tell a copy by themselves."""
    parts = [[rows_of(0, 2, k), rows_of(1, 200, k), rows_of(2, 1, k)] for k in range(3)]
    lake.leftovers = [lake.write(1, pa.concat_tables(own)) for own in parts]
    lake.check()
    lake.files.clear()
    for day, own in enumerate(zip(*parts, strict=True)):
        lake.write(day, shuffled(own))
    lake.check()
    lake.tidy()
    lake.check()


def test_a_copy_of_the_folder_with_tiny_files_in_it(lake):
    for rows in (300, 1, 2, 300):
        lake.append(0, rows)
    lake.check()
    old, lake.root = lake.root, shutil.copytree(lake.root, lake.folder / "mount")
    lake.append(1)
    assert lake.check().files_new == 1
    shutil.rmtree(old)
    assert lake.check().warnings == []


def test_an_old_mount_that_lingers_has_no_say(days):
    days.root = shutil.copytree(days.root, days.folder / "mount")
    days.check()
    days.expire(0)
    days.expire(1)
    days.backfill(2)
    days.check()


def test_a_copy_that_lacks_a_counted_file_is_pointed_out(days):
    days.root = shutil.copytree(days.root, days.folder / "mount")
    days.expire(0)
    assert "but not of 3 that were counted" in said(days.check())


def test_a_backfill_that_arrives_with_its_own_compaction(days):
    days.backfill(0)
    days.append(0)
    days.compact(days.of_day(0))
    days.check()


def test_a_compaction_of_tiny_files(lake):
    lake.append(0)
    names = [lake.append(0, rows) for rows in (1, 2, 3)]
    lake.check()
    lake.compact(names)
    assert lake.check().rows_left_out["duplicate"] == 6


def test_another_format_and_a_touch(lake):
    name = lake.append(0)
    lake.check()
    os.utime(lake.root / name)
    assert lake.check().files_new == 0
    put(lake.root / "as-text.csv", as_csv(shuffled(lake.truth)))
    assert lake.check().files_new == 0


def test_files_that_are_equal_in_every_column_count_once_and_are_reported(tmp_path):
    monitor = Monitor(tmp_path / "state", **QUESTION)
    for k in range(3):
        found = monitor.update(put(tmp_path / f"logs/{k}.parquet", shuffled([log(8)], k)).parent)
        assert (found.rows, found.rows_left_out["duplicate"]) == (8, 8 * k)
        assert ("copies='count'" in said(monitor.result())) == (k > 0)


def test_many_files_of_a_few_kinds_of_row_are_equal_by_chance(tmp_path):
    for k in range(12):
        put(tmp_path / f"logs/{k}.parquet", pa.table({"x": [0] * 60, "y": [0] * 59 + [k % 2]}))
    found = Monitor(tmp_path / "state", "x", "y").update(tmp_path / "logs")
    assert found.rows == 720 and "Both were counted" in said(found)


def test_sums_of_small_tables_that_are_equal_by_chance_are_no_compaction(tmp_path):
    monitor = Monitor(tmp_path / "state", "x", "y")
    for k in range(20):
        found = monitor.update(
            put(tmp_path / f"logs/{k}.parquet", log(400, 1, k, 0, (2, 2))).parent
        )
    assert found.rows == 8_000


def test_retention_with_a_compaction_and_keep(tmp_path):
    lake = Lake(tmp_path)
    names = [lake.append(day) for day in (0, 1, 1)]
    lake.check()
    lake.expire(0)
    lake.compact(names[1:])
    lake.tidy()
    with pytest.raises(DataError, match="has since been removed, and"):
        lake.update()
    lake.check(on_missing="keep")


def test_retention_a_backfill_a_compaction_and_late_rows_at_once(days):
    days.expire(0)
    days.backfill(1)
    days.compact(days.of_day(2))
    days.tidy()
    days.write(4, pa.concat_tables([rows_of(4), rows_of(0, 5), rows_of(2, 5)]))
    found = days.check()
    assert [(e["periods"], e["rows_before"], e["rows_after"]) for e in found.events] == [
        (["2025-01-02T00:00:00Z"], 900, 500)
    ]


def test_retention_file_by_file_and_late_rows_after_it(days):
    for name in days.of_day(0):
        days.expired.append(days.remove(name))
        days.check()
    days.append(0, 20)
    assert "as late rows" in said(days.check())


def test_a_file_that_is_deleted_from_the_middle(days):
    days.remove(days.of_day(2)[0])
    assert "was removed" in said(days.check())
    days.remove(days.of_day(0)[0])  # In the oldest period, this would pass for retention.
    days.check(on_missing="rebuild")


def test_a_file_of_many_periods_is_rewritten_with_one_cut_short(days):
    tables = [rows_of(day, seed=99) for day in (4, 5, 6)]
    name = days.write(4, pa.concat_tables(tables))
    days.check()
    days.remove(name)
    days.write(4, pa.concat_tables([*tables[:2], tables[2][:20]]))
    assert "was rewritten" in said(days.check())


def test_a_backfill_that_is_seen_with_its_period_empty(days):
    for name in days.of_day(2):
        days.remove(name)
    assert "keeps its counts" in said(days.update())
    days.append(2, 900)
    days.check()


@pytest.mark.parametrize("choice", ["error", "keep", "rebuild"])
def test_many_rows_for_an_expired_period_replace_it_unless_told_to_keep(days, choice):
    days.expire(0)
    days.check()
    days.append(0, 900)
    days.expired *= choice == "keep"
    days.check(on_missing=choice)
    days.append(0, 10)
    days.check()


@pytest.mark.parametrize("choice", ["error", "keep"])
def test_a_recount_never_loses_expired_rows_in_silence(days, choice):
    days.expired.append(days.remove(days.of_day(0)[0]))
    days.check()
    days.expired += [days.files[name] for name in days.of_day(0)]
    days.backfill(0)
    days.expired *= choice == "keep"
    found = days.check(on_missing=choice)
    told = {"error": "900 rows before, and 500 after", "keep": "stay counted beside the new"}
    assert told[choice] in found.events[-1]["note"]


def test_young_files_wait_unless_they_are_a_compaction(days):
    monitor = Monitor(days.folder / "state", settle="10m")
    before = days.truth
    young = [*days.compact(days.of_day(1)), days.append(4)]
    days.tidy()
    for name in young:
        os.utime(days.root / name)
    found = monitor.update(days.root)
    assert_counts(found, before)
    assert found.files_pending == 1
    young.append(days.backfill(2))
    os.utime(days.root / young[-1])
    assert_counts(monitor.update(days.root), before)
    for name in young:
        os.utime(days.root / name, (time.time() - 601,) * 2)
    assert_counts(monitor.update(days.root), days.truth)


def test_a_log_grows_and_is_rotated(lake):
    tables = (rows_of(k // 4, 30, k) for k in range(99))
    for compresses in (False, True):
        for _ in range(2):
            lake.log_to("app.csv", next(tables))
            assert lake.check().files_new == 1
        lake.log_to("app.csv", next(tables))  # No update sees these before the rotation.
        lake.rotate("app.csv", compresses)
        lake.log_to("app.csv", next(tables))
        assert lake.check().events == []


def test_a_log_that_is_always_young_counts_once_it_is_rotated(lake):
    lake.log_to("app.csv", rows_of(0))
    lake.check()
    for seed in (1, 2):
        lake.rotate("app.csv", compresses=False)
        for name in lake.files:
            os.utime(lake.root / name, (0, 0))
        settled = lake.truth
        lake.log_to("app.csv", rows_of(0, seed=seed))
        assert_counts(Monitor(lake.folder / "state", settle=600).update(lake.root), settled)


def test_only_the_new_bytes_of_a_log_are_read(lake, monkeypatch):
    lake.log_to("app.csv", rows_of(0, 4_000))
    lake.check()
    sizes, of_groups = [], fingerprints.of_groups
    monkeypatch.setattr(fingerprints, "of_groups", lambda *a: sizes.append(a[1]) or of_groups(*a))
    lake.log_to("app.csv", rows_of(0, 7, 1))
    lake.check()
    assert sizes == [7]


def test_a_line_that_is_half_written(lake):
    table = rows_of(0, 50).select(["day", "ts", "x", "y", "z"])
    text, path = as_csv(table), lake.root / "app.csv"
    ends = [k for k, letter in enumerate(text) if letter == "\n"]
    line = next(k for k in range(20, 40) if text[ends[k] - 2] != ",")  # Its z has two digits.
    # The file ends in mid-record twice, then in mid-field, then just before a line end.
    for size, rows in ((ends[5] + 9, 0), (ends[9] + 9, 9), (ends[line] - 1, line - 1), (-1, 49)):
        path.write_text(text[:size])
        found = lake.update()
        assert (found.rows, found.files_pending) == (rows, 1)
    path.write_text(text)
    assert_counts(lake.update(), [table])
    for k, size in enumerate((ends[line] - 1, ends[line])):
        monitor = Monitor(lake.folder / f"other-{k}", **QUESTION)
        assert monitor.update(put(path, text[:size])).rows == line  # It looks finished.
        assert_counts(monitor.update(put(path, text)), [table])


def test_copy_then_truncate(lake):
    lake.log_to("app.csv", rows_of(0))
    lake.check()
    lake.log_to("app.csv", rows_of(0, 40, 1))
    put(lake.root / "app.csv.1.gz", gzip.compress((lake.root / "app.csv").read_bytes()))
    lake.check()
    lake.files["app.csv.1.gz"] = lake.remove("app.csv")
    lake.log_to("app.csv", rows_of(0, 500, 2))
    lake.check()


def test_a_log_that_grew_before_its_folder_was_copied(lake):
    lake.log_to("app.csv", rows_of(0))
    lake.check()
    lake.root = shutil.copytree(lake.root, lake.folder / "mount")
    for seed in (1, 2):
        lake.log_to("app.csv", rows_of(0, 40, seed))
        lake.check()


def test_a_log_whose_old_rows_were_edited_is_not_read_on(tmp_path):
    monitor, path = Monitor(tmp_path / "state", **QUESTION), tmp_path / "app.csv"
    monitor.update(put(path, as_csv(log(300))))
    with pytest.raises(DataError, match="has since been changed"):
        monitor.update(put(path, as_csv(log(400, seed=1))))


def test_compaction_and_growth_in_s3(s3):
    url, options = s3
    monitor = Monitor(f"{url}/state", **QUESTION, period="ts=1d", storage_options=options)
    tables = [rows_of(0, seed=k) for k in range(4)]
    for k in range(2):
        put(f"{url}/logs/{k}.parquet", tables[k], options)
    put(f"{url}/logs/app.csv", as_csv(tables[2]), options)
    monitor.update(f"{url}/logs")
    put(f"{url}/logs/all.parquet", shuffled(tables[:2]), options)
    put(f"{url}/logs/app.csv", as_csv(pa.concat_tables(tables[2:])), options)
    found = monitor.update(f"{url}/logs")
    assert_counts(found, tables)
    assert found.events == []


def test_a_signature_is_neither_stored_nor_a_new_name(tmp_path):
    put(tmp_path / "served/a.csv", as_csv(log(5)))
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/%s.csv?X-Amz-Signature=SECRET%d"
        monitor = Monitor(tmp_path / "state", **QUESTION)
        try:
            assert [monitor.update(url % ("a", k)).rows for k in range(2)] == [5, 5]
            put(tmp_path / "served/b.csv", "x,y\n1,2\n")
            with pytest.raises(DataError) as error:
                monitor.update(url % ("b", 3))
        finally:
            server.shutdown()
    stored = b"".join(path.read_bytes() for path in tmp_path.glob("state/*/*"))
    assert b"b.csv" in stored and b"SECRET" not in stored and "SECRET" not in str(error.value)


def test_merge_refuses_the_same_rows_under_other_names(lake):
    names = [lake.append(0) for _ in range(2)]
    lake.check()
    lake.compact(names)
    lake.tidy()
    options = {"period": lake.monitor.result().periods and "ts=1d"}
    Monitor(lake.folder / "other", **QUESTION, **options).update(lake.root)
    with pytest.raises(StateError, match="the same rows"):
        merge(lake.folder / "out", [lake.folder / "state", lake.folder / "other"])


def test_a_log_that_is_written_while_it_is_read(tmp_path):
    table, path = rows_of(0, 3_000).select(["x", "y", "z", "day"]), tmp_path / "logs/app.jsonl"
    data = "".join(json.dumps(row, default=str) + "\n" for row in table.to_pylist()).encode()
    monitor, seen = Monitor(tmp_path / "state", **QUESTION), []

    def write():
        with put(path, b"").open("ab", buffering=0) as file:
            for start in range(0, len(data), 500):
                file.write(data[start : start + 500])
                time.sleep(0.004)

    path.parent.mkdir()
    (writer := threading.Thread(target=write)).start()
    while writer.is_alive():
        seen.append(monitor.update(path.parent).rows)
    found = monitor.update(path.parent)
    assert_counts(found, [table])
    assert seen == sorted(seen) and found.events == []
