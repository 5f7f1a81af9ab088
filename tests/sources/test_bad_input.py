import gzip
import os

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcit import DataError, StorageError, UsageError, ci_test
from streamcit.sources.columns import rows
from tests.support.logs import assert_same, log, put

TABLE = log()


def refusal(data, kind=DataError, z="z", **options):
    with pytest.raises(kind) as raised:
        ci_test(data, "x", "y", z, **options)
    return str(raised.value)


def test_sources_that_hold_nothing(tmp_path):
    assert "No such file or folder" in refusal(tmp_path / "absent")
    assert "No data files" in refusal(tmp_path)
    assert "No files match" in refusal(tmp_path / "*.parquet")
    assert "type int" in refusal(3, UsageError)


def test_columns_that_are_absent_or_ambiguous(tmp_path):
    put(tmp_path / "a.parquet", TABLE.append_column("country", TABLE["z"]))
    assert "Did you mean 'country'?" in refusal(tmp_path, z="contry")
    put(tmp_path / "b.parquet", TABLE)
    assert "b.parquet" in refusal(tmp_path, z="country")
    assert "same column" in refusal(TABLE, UsageError, z="X")
    assert "ambiguous" in refusal(put(tmp_path / "c.csv", "x,y,z,z\n1,1,1,2\n"))
    assert "no column 'z'" in refusal(put(tmp_path / "d.jsonl", '{"x": 1, "y": 2}\n'))
    assert "differ in length" in refusal({"x": [1], "y": [1], "z": [1, 2]})


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[:-9],
        lambda b: b"<html>",
        lambda b: b[:-60] + bytes(52) + b[-8:],
        lambda b: b[:150] + bytes([b[150] ^ 1]) + b[151:],
    ],
)
def test_a_damaged_file_is_named(damage, tmp_path):
    for name in ("good", "bad"):
        pq.write_table(
            TABLE, tmp_path / f"{name}.parquet", write_page_checksum=True, compression="none"
        )
    put(tmp_path / "bad.parquet", damage((tmp_path / "bad.parquet").read_bytes()))
    assert "bad.parquet" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("column", "word"),
    [
        (pa.array([[1]]), "lists"),
        (pa.array([{"a": 1}]), ".a"),
        (pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8())), "maps"),
    ],
)
def test_nested_columns_are_refused(column, word, tmp_path):
    assert word in refusal(put(tmp_path / "a.parquet", pa.table({"x": [1], "y": [1], "z": column})))


def test_integers_beside_text_name_both_files_and_the_way_out(tmp_path):
    put(tmp_path / "a.parquet", TABLE.slice(0, 200))
    put(
        tmp_path / "b.parquet",
        TABLE.slice(200).cast(pa.schema({"x": "int64", "y": "int64", "z": "string"})),
    )
    assert all(part in refusal(tmp_path) for part in ("a.parquet", "b.parquet", "as_text='z'"))
    assert_same(
        ci_test(tmp_path, "x", "y", "z", as_text="z", top=0), ci_test(TABLE, "x", "y", "z", top=0)
    )
    mixed = pd.DataFrame({"x": [0, 1, 0], "y": [0, 1, 1], "z": [7, "7", "a"]})
    for data in (mixed, put(tmp_path / "mixed.jsonl", mixed.to_json(orient="records", lines=True))):
        assert "text" in refusal(data)
        assert ci_test(data, "x", "y", "z", as_text="z").strata == 2


@pytest.mark.parametrize(
    ("count", "word"),
    [
        (-1, "negative"),
        (1.5, "fractional"),
        (None, "null"),
        ("many", "not a number"),
        (2**62, "limit"),
    ],
)
def test_bad_counts(count, word):
    assert word in refusal({"x": [1], "y": [1], "z": [1], "n": [count]}, count="n")


def test_an_empty_spreadsheet_row_needs_no_count(tmp_path):
    assert ci_test(put(tmp_path / "log.csv", "x,y,n\na,b,5\n,,\n"), "x", "y", count="n").rows == 5


def test_nulls_can_be_an_error():
    assert "nulls='level'" in refusal({"x": [1.0], "y": [float("nan")], "z": [1]}, nulls="error")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y,z\n1,2,3\n\n1,2\n", "line 4: the row has 2 fields"),
        (
            "x,y,z\r\n" + '1,2,"a\r\nb"\r\n' * 60_000 + "1,2,3,4\r\n",
            "line 120002: the row has 4 fields",
        ),
        ('x,y,z\n1,2,"open\n1,2,3\n', "line 2: a quote is never closed"),
        ('x,y,z\n1,2,"a\n1,2,"b\n', "line 2: a quoted field has text after"),
        ("x,y,z\n1,2," + "a" * 5_000_000, "limit of 4 MiB"),
        ("a" * 300_000, "limit"),
        ('{"x":1,"y":1,"z":1}\n{"x":1,"y":\n{"x":1,"y":1,"z":1}\n', "line 2"),
        ('{"x":1,"y":1,"z":1,"w":' + "[" * 100_000 + "\n", "nesting is deeper"),
        ('[{"x":1,"y":1,"z":1},\n[2]]', "line 2: a row must be a JSON object"),
        (gzip.compress(b"x,y,z\n" + b"1,2,3\n" * 999)[:-12], "cut short"),
        (b"PK\3\4...", "zip archive that is cut short"),
    ],
    ids=range(11),
)
def test_faults_in_text_give_their_position(text, words, tmp_path):
    message = refusal(put(tmp_path / "log", text))
    assert words in message and str(tmp_path / "log") in message


def test_null_spellings_are_reported_and_can_be_changed(tmp_path):
    path = put(
        tmp_path / "log.csv", "x,y,z\n" + "0,0,NA\n1,1,US\n,1,us\n0,1,007\n1,0,7\n1,1,us\n" * 3
    )
    found = ci_test(path, "x", "y", "z")
    assert (found.rows, found.rows_dropped, found.strata) == (12, 6, 4)
    assert all(
        text in " ".join(found.warnings)
        for text in ("'NA' (3 times)", "an empty field (3 times)", "'US' and 'us'")
    )
    assert ci_test(path, "x", "y", "z", null_values=["7"]).rows == 12
    assert ci_test(path, "x", "y", "z", null_values=[]).strata == 5


def test_an_ambiguous_decimal_mark_must_be_named(tmp_path):
    path = put(tmp_path / "log.csv", 'x,y,z,n\n0,0,0,"1,000"\n')
    assert "decimal=','" in refusal(path, count="n")
    assert [ci_test(path, "x", "y", count="n", decimal=mark).rows for mark in ".,"] == [1000, 1]


def test_a_code_page_is_guessed_aloud_or_named(tmp_path):
    path = put(tmp_path / "log.csv", ("x,y,z\n" + "0,0,Łódź\n1,1,Łódź\n" * 4).encode("cp1250"))
    assert "`encoding`" in ci_test(path, "x", "y", "z").warnings[0]
    assert ci_test(path, "x", "y", "z", encoding="cp1250").top_strata[0]["z"] == {"z": "Łódź"}


def test_columns_that_look_continuous_or_like_ids_draw_a_warning():
    data = {"x": [0, 1] * 100, "y": [k * 37 % 200 / 7 for k in range(200)], "z": range(200)}
    warnings = " ".join(ci_test(data, "x", "y", "z").warnings)
    assert all(
        text in warnings
        for text in (
            "'y' looks like a measurement",
            "'y' looks like a row id",
            "Z looks like a row id",
        )
    )
    assert not ci_test(data, "x", "y", "z", bins={"y": 2, "z": 4}).warnings


def test_a_file_replaced_in_mid_read_is_an_error(tmp_path, monkeypatch):
    path, filtered = put(tmp_path / "log.parquet", TABLE), rows.filtered

    def replace_then_filter(*arguments):
        os.replace(put(tmp_path / "_new", log(seed=1, rows=10)), path)
        return filtered(*arguments)

    monkeypatch.setattr(rows, "filtered", replace_then_filter)
    with pytest.raises((DataError, StorageError), match="changed while it was being read"):
        ci_test(path, "x", "y", "z")
