"""Which files of a folder count, and what their paths say."""

import gzip
import json

import pytest

from tests.sources.reader import read, refusal
from tests.support.logs import put


def part(path, label):
    put(path, f"x\n{label}\n")


@pytest.mark.parametrize(
    ("folders", "value"),
    [
        ("k=2026/01/31", "2026/01/31"),
        ("k=2026/1/31/14", "2026/1/31/14"),
        ("k=2026/01", "2026/01"),
        ("k=31/01/2026/region=eu", "31/01/2026"),
        ("k=2026/batch", "2026"),
        ("k=7/01", "7"),
    ],
)
def test_dates_with_slashes_are_one_value(folders, value, tmp_path):
    part(tmp_path / folders / "0.csv", "a")
    assert read(tmp_path, "k") == ([value], "")


def test_other_slashes_draw_a_warning(tmp_path):
    for folder in ("k=us/east", "k=us/west"):
        part(tmp_path / folder / "0.csv", "a")
    assert "k=us/east and k=us/west" in read(tmp_path, "k").warnings
    assert not read(tmp_path, "x").warnings


@pytest.mark.parametrize("pattern", ["2026/01/{}", "202601{}", "2026-01-{}"])
def test_date_partitions_pass_iso_filters(pattern, tmp_path):
    for day in (29, 30, 31):
        part(tmp_path / f"dt={pattern.format(day)}/0.csv", day)
    assert read(tmp_path, "x", where="dt >= 2026-01-30").rows == ["30", "31"]
    assert read(tmp_path, "x", where="dt != 2026-01-30").rows == ["29", "31"]


def test_a_spark_stream_counts_only_committed_files(tmp_path):
    def batch(name, *labels):
        entries = ({"path": f"s3a://moved/k=1/part-{k}.csv", "action": "add"} for k in labels)
        put(tmp_path / "_spark_metadata" / name, "\n".join(["v1", *map(json.dumps, entries)]))

    for label in "abcd":
        part(tmp_path / f"k=1/part-{label}.csv", label)
    batch("8", "d")
    batch("9.compact", "a")
    batch("10", "c")
    batch(".11.tmp", "b")
    for source in (
        tmp_path,
        tmp_path / "k=1",
        tmp_path / "*/*.csv",
        sorted(tmp_path.glob("k=1/*")),
    ):
        found = read(source, "x")
        assert found.rows == ["a", "c"] and "part-b.csv" in found.warnings
    assert read(tmp_path / "k=1/part-b.csv", "x").rows == ["b"]


def test_databricks_counts_only_committed_files(tmp_path):
    tids = {"vacuumed": 1, "replaced": 2, "kept": 3, "retried": 3, "running": 4}
    names = {label: f"part-00000-tid-{tid}-{label}-c000.csv" for label, tid in tids.items()}
    for label, name in names.items():
        part(tmp_path / name, label)
    for tid in (2, 3, 4):
        put(tmp_path / f"_started_{tid}", "")
    put(tmp_path / "_committed_2", json.dumps({"added": [names["replaced"]], "removed": []}))
    put(
        tmp_path / "_committed_3",
        json.dumps({"added": [names["kept"]], "removed": [names["replaced"]]}),
    )
    for source in (tmp_path, tmp_path / "*.csv"):
        assert read(source, "x").rows == ["vacuumed", "kept"]
    put(tmp_path / "_committed_4", "{")
    assert "_committed_4" in refusal(tmp_path, "x")


def test_one_file_in_two_forms_draws_a_warning(tmp_path):
    for name in ("log.1", "log.2", "a.csv"):
        part(tmp_path / name, "a")
    assert not read(tmp_path, "x").warnings
    put(tmp_path / "log.2.gz", gzip.compress(b"x\na\n"))
    assert "log.2.gz share a name" in read(tmp_path, "x").warnings


def test_side_files_are_skipped_but_data_with_such_a_name_is_not(tmp_path):
    part(tmp_path / "cargo-manifest.csv", "a")
    put(tmp_path / "query-manifest.csv", "s3://bucket/out/0\n")
    put(tmp_path / "query.csv.metadata", b"\n\x1b\0")
    put(tmp_path / "unload_manifest", json.dumps({"entries": [{"url": "s3://bucket/0"}]}, indent=2))
    found = read(tmp_path, "x")
    assert found.rows == ["a"] and "and 2 more" in found.warnings
