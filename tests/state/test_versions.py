"""Stored states of each format version open whole, and go on."""

import json
import shutil
import zlib
from pathlib import Path

import pyarrow as pa
import pytest

from streamcit import DataError, Monitor, StateError, ci_test
from streamcit.state import file_intake
from streamcit.state.commits import latest
from streamcit.state.ledger import read_ledger
from streamcit.state.store import commit_name
from tests.state.lake import Lake, assert_counts, rows_of
from tests.support.logs import assert_same, put

OPTIONS = {"z": "country", "unit": "user", "nulls": "level"}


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


def as_version_1(monitor, names=None):
    """Commit the state again as that version spelled it, which tests/state/version-1 shows."""
    store = monitor._store
    manifest, example = latest(store), max(Path(__file__).parent.glob("version-1/*/*.json"))
    entries, older = read_ledger(store, manifest.ledger, 0), json.loads(example.read_text())
    ledger = {"name": [(names or {}).get(name, name).encode() for name in entries]}
    ledger |= {
        key: [getattr(e, key) for e in entries.values()] for key in ("size", "version", "status")
    }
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
    monkeypatch.setattr(file_intake, "_LEARNED_BYTES", 1)
    assert [lacks_fingerprints(lake.check()) for _ in range(3)] == [True, True, False]
    lake.compact(names)
    lake.log_to("app.csv", rows_of(0, 9, 77))
    found = lake.check()
    assert found.alarm and len(found.looks) == 2


def test_a_false_alarm_of_version_1_is_withdrawn(tmp_path, monkeypatch):
    lake = Lake(tmp_path)
    lake.compact([lake.append(0, 2_000, strata=400) for _ in range(3)])
    with monkeypatch.context() as patch:
        patch.setattr("streamcit.state.matching._candidates", lambda _: ())
        assert lake.update().alarm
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
