"""Stored states of each format version open whole, and go on."""

import json
import shutil
import zlib
from pathlib import Path

import fsspec
import pyarrow as pa
import pytest

from streamcit import DataError, Monitor, StateError, ci_test
from streamcit.state.intake import attempt
from streamcit.state.storage.commits import latest
from streamcit.state.storage.ledger_files import read_ledger
from streamcit.state.storage.store import commit_name
from tests.state import miscounted
from tests.state.lake import QUESTION, Lake, assert_counts, rows_of
from tests.support.logs import assert_same, put

OPTIONS = {"z": "country", "unit": "user", "nulls": "level"}


BAD_BATCH = pa.table(
    {
        "x": ["a", "b"] * 100,
        "y": [True, False] * 100,
        "country": ["DE"] * 200,
        "user": [f"v{user}" for user in range(200)],
        "ts": ["2025-01-04 12:00:00"] * 200,
    }
)


def day_of_version_2(day):
    """The rows of the example's files, but for the one from which its alarm came."""
    users = range(7 * day, 7 * day + 60)
    return pa.table(
        {
            "x": [("a", "b", None)[user % 3] for user in users],
            "y": [user * user % 7 < 2 for user in users],
            "country": [("DE", "é")[user % 2] for user in users],
            "user": [f"u{user // 2}" for user in users],
            "ts": [f"2025-01-{day:02} 10:{user % 60:02}:00.5" for user in users],
        }
    )


def test_a_version_2_state_opens_whole(tmp_path):
    state = shutil.copytree(Path(__file__).parent / "version-2", tmp_path / "state")
    found, tables = Monitor(state).result(), list(map(day_of_version_2, range(2, 6)))
    assert_same(found, ci_test(pa.concat_tables(tables[:3]), "x", "y", **OPTIONS))
    assert [period["start"][:10] for period in found.periods] == [
        f"2025-01-0{k}" for k in (2, 3, 4)
    ]
    assert [event["event"] for event in found.events] == ["recounted", "withdrawn", "reset"]
    # Its files are known by their rows, wherever they are now, and its units by their hashes.
    for day, table in enumerate(tables):
        put(tmp_path / f"logs/{day}.parquet", table)
    found = Monitor(state).update(tmp_path / "logs")
    assert_same(found, ci_test(pa.concat_tables(tables[1:]), "x", "y", **OPTIONS))
    assert (found.files_new, len(found.events), found.looks[-1]["rows"]) == (1, 3, 120)


@pytest.mark.parametrize("kind", miscounted.OPTIONS)
def test_a_state_that_version_2_miscounted_is_mended(tmp_path, kind):
    state, logs = miscounted.restored(kind, tmp_path)
    before = Monitor(state).result()
    assert (before.rows, before.alarm) == {
        "copies": (300, False),
        "doubled": (1_191, True),
        "emptied": (1, False),
    }[kind]
    assert (before.alarm_record is not None) == before.alarm and str(before)
    # Copies are proved by the next update. The other two need a rebuild.
    found = Monitor(state).update(logs, on_missing="error" if kind == "copies" else "rebuild")
    question = miscounted.QUESTION | miscounted.OPTIONS[kind]
    assert_same(found, ci_test(logs, question["x"], question["y"], question.get("z")))
    assert not found.alarm and not any(found.rows_left_out.values())
    assert latest(Monitor(state)._store).version == 3


def history_of_version_3(state):
    """It made the example, which has every role of a share, a batch, a reset and an alarm."""
    monitor = Monitor(state, "x", "y", **OPTIONS, period="ts=1d", window="3d", on_bad_file="skip")
    for day in (1, 2, 3):
        put(f"memory://logs/{day}.parquet", day_of_version_2(day))
    monitor.update("memory://logs")
    fsspec.filesystem("memory").rm(["/logs/1.parquet", "/logs/2.parquet"])
    put("memory://logs/4.parquet", day_of_version_2(4))
    monitor.update("memory://logs")
    monitor.reset("seen")
    put("memory://logs/copy.parquet", day_of_version_2(4))
    put("memory://logs/part.parquet", day_of_version_2(3)[:50])
    put(
        "memory://logs/ahead.parquet",
        day_of_version_2(4).set_column(4, "ts", [["2200-01-01"] * 60]),
    )
    put("memory://logs/bad.csv", "x\n1\n")
    monitor.update("memory://logs")
    monitor.update(BAD_BATCH, batch_id="bad")


def test_a_version_3_state_opens_whole(tmp_path):
    state = shutil.copytree(Path(__file__).parent / "version-3", tmp_path / "state")
    found, tables = Monitor(state).result(), [*map(day_of_version_2, (2, 3, 4)), BAD_BATCH]
    assert_same(found, ci_test(pa.concat_tables(tables), "x", "y", **OPTIONS))
    assert found.rows_left_out == {"duplicate": 60, "ahead": 60, "before_window": 60, "overlap": 50}
    assert [each["reason"] for each in found.pending_files] == ["bad", "overlap"]
    assert (found.rows_watched, found.alarm_record["rows"]) == (200, 200)
    assert Monitor(state).update(BAD_BATCH, batch_id="bad").rows == 380
    # The batch outlasts a recount of its period.
    tables[2] = tables[2][:30]
    put(tmp_path / "logs/3.parquet", tables[1])
    put(tmp_path / "logs/4.parquet", tables[2])
    found = Monitor(state).update(tmp_path / "logs")
    assert_same(found, ci_test(pa.concat_tables(tables), "x", "y", **OPTIONS))


def as_version_1(monitor, names=None):
    """Commit the state again as that version spelled it, which tests/state/version-1 shows."""
    store = monitor._store
    manifest, example = latest(store), max(Path(__file__).parent.glob("version-1/*/*.json"))
    entries, older = read_ledger(store, manifest), json.loads(example.read_text())
    ledger = {"name": [(names or {}).get(name, name).encode() for name in entries]}
    ledger |= {key: [getattr(e, key) for e in entries.values()] for key in ("size", "version")}
    ledger["status"] = ["counted"] * len(entries)
    body = {key: value for key, value in json.loads(manifest.to_bytes()).items() if key in older}
    for key in ("options", "history"):
        body[key] = {name: body[key][name] for name in older[key]}
    body["history"]["looks"] = [
        {name: look[name] for name in older["history"]["looks"][0]}
        for look in manifest.history.looks
    ]
    blob = store.write_table(manifest.number, "ledger", pa.record_batch(ledger))
    body |= {"format_version": 1, "ledger": [blob._asdict()]}
    del body["crc32"]
    body["crc32"] = zlib.crc32(json.dumps(body).encode())
    store.write(commit_name(manifest.number), json.dumps(body).encode())


def lacks_fingerprints(result):
    return any("no fingerprints yet" in warning for warning in result.warnings)


def test_files_of_version_1_get_fingerprints_bit_by_bit(tmp_path, monkeypatch):
    lake = Lake(tmp_path)
    names = [lake.append(0, effect=0.5) for _ in range(2)]
    lake.log_to("app.csv", rows_of(0))
    before = lake.update()
    as_version_1(lake.monitor)
    found = lake.monitor.result()
    assert found.alarm and found.rates and found.looks == before.looks and lacks_fingerprints(found)
    monkeypatch.setattr(attempt, "_OLD_BYTES_PER_UPDATE", 1)
    assert [lacks_fingerprints(lake.check()) for _ in range(3)] == [True, True, False]
    lake.compact(names)
    lake.log_to("app.csv", rows_of(0, 9, 77))
    found = lake.check()
    assert found.alarm and len(found.looks) == 2


def test_a_false_alarm_of_version_1_is_withdrawn(tmp_path):
    lake = Lake(tmp_path)
    lake.compact([lake.append(0, 2_000, strata=400) for _ in range(3)])
    assert Monitor(tmp_path / "state", **QUESTION, copies="count").update(lake.root).alarm
    as_version_1(lake.monitor)
    assert not lake.check().alarm


@pytest.mark.parametrize("choice", ["keep", "rebuild"])
def test_a_lost_file_of_version_1_is_a_stop(tmp_path, choice):
    lake = Lake(tmp_path)
    for day in range(2):
        lake.append(day)
    lake.update()
    as_version_1(lake.monitor)
    lake.expire(0)
    with pytest.raises(DataError, match="has since been removed"):
        lake.update()
    lake.expired *= choice == "keep"
    lake.check(on_missing=choice)
    assert not lacks_fingerprints(lake.check())


def test_the_migration_removes_signatures(tmp_path):
    lake = Lake(tmp_path)
    name = str(lake.root / lake.append(0))
    lake.update()
    as_version_1(lake.monitor, {name: "http://127.0.0.1:9/a.parquet?X-Amz-Signature=SECRET"})
    assert_counts(lake.monitor.update(rows_of(1)), [*lake.truth, rows_of(1)])
    assert not any(b"SECRET" in path.read_bytes() for path in tmp_path.glob("state/*/*"))


@pytest.mark.parametrize("option", [{"unit": "user"}, {"period": "ts=1d"}, {"min_lift": 0.05}])
def test_an_option_newer_than_the_state_is_not_ignored(tmp_path, option):
    state = shutil.copytree(Path(__file__).parent / "version-1", tmp_path / "state")
    with pytest.raises(StateError, match=f"its option {next(iter(option))}"):
        Monitor(state, **option)
