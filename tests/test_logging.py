"""The log says what a run decides. It holds no secrets, and users' text stays text."""

import logging

import pytest

from streamcit import Monitor, StorageError, ci_test
from streamcit.common.logs import suppress
from streamcit.sources.fs import remote
from streamcit.state.storage.store import Store
from tests.support.logs import QUESTION, log, put, run_command


@pytest.fixture(autouse=True)
def logged(caplog):
    caplog.set_level(logging.DEBUG, "streamcit")


def test_files_engine_spills_calibration_and_times(tmp_path, caplog):
    for day in (1, 2):
        put(tmp_path / f"day={day}/a.parquet", log(1_500_000, strata=10**9))
    ci_test(tmp_path, "x", "y", "z", where="day=1", memory_limit="100MB", workers=1)
    for line in (
        "Files to read: 1, ",
        "Ruled out by their partitions: 1.",
        "Engine: 1 local threads",
        "and spill to",
        "part pooled: calibration",
        *(f"{stage} took" for stage in ("Listing", "Reading", "and scoring", "and concluding")),
    ):
        assert line in caplog.text


def test_retries_are_logged_without_secrets(monkeypatch, caplog):
    monkeypatch.setattr(remote, "_RETRY_PAUSES", (0.0,))
    with pytest.raises(StorageError):
        ci_test("http://me:hunter2@127.0.0.1:9/a.csv?X-Amz-Signature=hunter3", "x", "y")
    assert "Retrying http://127.0.0.1:9/a.csv in 0.00 s" in caplog.text
    assert "hunter" not in caplog.text


def test_suppressed_errors_are_logged(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise StorageError("no deletes")

    monkeypatch.setattr(Store, "delete", refuse)
    Monitor(tmp_path, "x", "y").update(log())
    with suppress(KeyError):
        {}["absent"]
    lines = {(record.levelname, record.getMessage()) for record in caplog.records}
    assert any(level == "INFO" and "remove old files" in line for level, line in lines)
    assert any(level == "DEBUG" and "KeyError: 'absent'" in line for level, line in lines)
    with pytest.raises(ValueError), suppress(KeyError):
        int("a")


def test_the_command_logs_only_when_asked_and_names_stay_text(tmp_path):
    put(tmp_path / "a\x1b[31m\n%s.parquet", log())
    quiet, brief, full = (
        run_command(*flags, "test", tmp_path, *QUESTION, "--json")
        for flags in ([], ["-v"], ["-vv"])
    )
    assert quiet.stdout == brief.stdout == full.stdout and not quiet.stderr
    assert b"Engine:" in brief.stderr and b".parquet" not in brief.stderr
    assert rb"a\x1b[31m\n%s.parquet: " in full.stderr and b"\x1b" not in full.stderr
