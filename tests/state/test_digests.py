"""A copy is proved in any format, and a difference is seen in a column of any type."""

import datetime
import decimal
import json

import pyarrow as pa
import pyarrow.csv
import pytest

from streamcit import Monitor
from tests.support.logs import log, put

NOON = datetime.datetime(2025, 1, 1, 12, 0, 0, 250_000)
MAP = pa.map_(pa.string(), pa.int64())
# Two values that differ, and their type.
FLAT = {
    "integer": (2**62, 2**62 + 1, None),
    "float": (0.00001, 0.1 + 0.2, None),
    "narrow float": (0.1, 0.2, pa.float32()),
    "decimal": (decimal.Decimal("1.50"), decimal.Decimal("2.25"), None),
    "flag": (True, False, None),
    "text": ("NA", "host-1", None),
    "null": (None, 0, pa.int64()),
    "time": (NOON, NOON + datetime.timedelta(milliseconds=1), None),
    "date": (NOON.date(), datetime.date(1999, 1, 1), None),
}
NESTED = {
    "list": ([1, 2], [2, 1], None),
    "lists": ([[1], []], [[], [1]], None),
    "empty list": ([], None, pa.list_(pa.int8())),
    "struct": ({"a": 1, "b": 2}, {"a": 2, "b": 1}, None),
    "structs": ([{"a": "p"}], [{"a": "q"}], None),
    "map": ([("a", 1)], [("b", 1)], MAP),
    "bytes": (b"\xff", b"\xfe", None),
}


def tables(first, second, kind):
    """They differ in one value of a column that the question does not use."""
    columns = ([first, second] * 50, [first, second] * 49 + [first] * 2)
    return [log(100).append_column("other", pa.array(values, kind)) for values in columns]


def counted(folder):
    found = Monitor(folder / "state", "x", "y", "z", where="z < 99").update(folder / "logs")
    assert not any("could not be compared" in warning for warning in found.warnings)
    return found.rows, found.rows_left_out["duplicate"]


@pytest.mark.parametrize("name", FLAT | NESTED)
def test_one_value_tells_two_files_apart(tmp_path, name):
    table, other = tables(*(FLAT | NESTED)[name])
    put(tmp_path / "logs/a.parquet", table)
    put(tmp_path / "logs/b.parquet", other)
    put(tmp_path / "logs/copy.parquet", table[::-1], row_group_size=7)
    assert counted(tmp_path) == (200, 100)


@pytest.mark.parametrize("name", FLAT)
def test_exports_equal_their_original(tmp_path, name):
    table, _ = tables(*FLAT[name])
    put(tmp_path / "logs/a.parquet", table.rename_columns({"other": "Other"}))
    pyarrow.csv.write_csv(table, tmp_path / "logs/a.csv")
    rows = [row | {"other": 0.1 * (1 + k % 2)} for k, row in enumerate(table.to_pylist())]
    rows = rows if name == "narrow float" else table.to_pylist()
    put(tmp_path / "logs/a.jsonl", "".join(json.dumps(row, default=str) + "\n" for row in rows))
    assert counted(tmp_path) == (100, 200)


def test_only_the_columns_that_both_sides_have_are_compared(tmp_path):
    table = log(100)
    for host in "ab":
        put(tmp_path / f"logs/host={host}/0.parquet", table.append_column("id", [range(100)]))
    assert counted(tmp_path) == (200, 0)
    put(tmp_path / "logs/host=a/narrow.parquet", table.append_column("note", [["new"] * 100]))
    assert counted(tmp_path) == (200, 100)


def test_a_digest_is_read_once(tmp_path, caplog):
    for host in range(3):
        put(tmp_path / f"logs/host={host}/0.parquet", log(100))
        with caplog.at_level("INFO", "streamcit"):
            counted(tmp_path)
    assert caplog.text.count("read in all its columns") == 3


def test_a_file_that_cannot_be_compared_is_counted_with_a_warning(tmp_path):
    table = log(100).append_column("other", [[f"text {k}" for k in range(100)]])
    data = put(tmp_path / "logs/a.parquet", table, write_page_checksum=True).read_bytes()
    put(tmp_path / "logs/b.parquet", data.replace(b"text 0", b"test 0", 1))
    found = Monitor(tmp_path / "state", "x", "y", "z").update(tmp_path / "logs")
    assert found.rows == 200 and "could not be compared" in found.events[0]["note"]
