"""One table, saved in every way, gives one result."""

import datetime
import gzip
import io
import json
import sys
from decimal import Decimal
from urllib.parse import quote

import dask.dataframe as dd
import deltalake
import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamcit import ci_test
from tests.support.logs import assert_same, log, put

_BASE = log(900, 24, effect=0.25)
_Z = _BASE["z"].to_numpy()
TABLE = pa.table(
    {
        "x": pa.array(_BASE["x"].to_numpy(), mask=np.arange(900) % 50 == 0),
        "y": _BASE["y"].to_numpy() == 1,
        "city": np.array(["Zürich", "New York, NY", 'a/b="c"'])[_Z % 3],
        "rate": np.array([0.0, 1.5])[_Z // 3 % 2],
        "time": pa.array(1_700_000_000 + 3_600 * (_Z // 6), pa.timestamp("s", "UTC")),
        "note": ["two\nlines", "plain", ""] * 300,
    }
)
QUESTION = {"x": "x", "y": "y", "z": ["city", "rate", "time"]}
FRAME = TABLE.to_pandas()
CSV = FRAME.to_csv(index=False)  # pandas writes 1.0 for an integer column with nulls.
JSONL = FRAME.to_json(orient="records", lines=True, date_format="iso")
WAYS = {}


def way(function):
    WAYS[function.__name__] = function
    return function


def changed(table, **columns):
    for name, column in columns.items():
        column = table[name].cast(column) if isinstance(column, pa.DataType) else column
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def parquet(folder, table=TABLE, name="log.parquet", **options):
    pq.write_table(table, folder / name, **options)
    return folder


@way
def drifting_types(folder):
    parts = [TABLE.slice(start, 180) for start in range(0, 900, 180)]
    parts[1] = changed(
        parts[1], x=pa.uint8(), city=pa.large_string(), time=pa.timestamp("ns", "Asia/Tokyo")
    )
    zeros = pc.if_else(pc.equal(parts[2]["rate"], 0), -0.0, 1.5)
    parts[2] = changed(
        parts[2],
        x=pa.array(parts[2]["x"].to_numpy()),
        rate=zeros,
        city=parts[2]["city"].dictionary_encode(),
    )
    parts[3] = changed(
        parts[3],
        x=pa.decimal128(22, 2),
        rate=pa.float32(),
        city=pa.binary(),
        time=pa.timestamp("ms"),
    )
    parts[4] = changed(
        parts[4], x=pa.uint64(), rate=pa.decimal128(5, 3), city=pa.string_view()
    ).select([4, 3, 2, 1, 0])
    for k, part in enumerate(parts):
        parquet(folder, part, f"{k}.parquet")
    return folder


@way
def spark_folder(folder):
    parquet(
        folder, name="part-00000", use_deprecated_int96_timestamps=True, write_page_checksum=True
    )
    parquet(folder, TABLE.slice(0, 0), "no-rows.parquet")
    for name in ("_SUCCESS", "zero-bytes.parquet"):
        put(folder / name, b"")
    for name in ("_temporary/0/part.parquet", ".hidden.parquet", "_metadata", "next.parquet.tmp"):
        put(folder / name, TABLE)
    put(folder / "README.md", "# Logs")
    return folder


@way
def expanded_by_a_shell(folder):
    return sorted(spark_folder(folder).glob("[_p]*"))


@way
def nulls_in_a_file_of_their_own(folder):
    parquet(
        folder, TABLE.filter(pc.is_valid(TABLE["x"])), row_group_size=7, data_page_version="2.0"
    )
    rest = TABLE.filter(pc.is_null(TABLE["x"]))
    return parquet(folder, changed(rest, x=pa.nulls(len(rest))), "nulls.parquet")


@way
def delta_encodings(folder):
    encodings = {
        "city": "DELTA_BYTE_ARRAY",
        "x": "DELTA_BINARY_PACKED",
        "rate": "BYTE_STREAM_SPLIT",
    }
    return parquet(folder, TABLE.sort_by("city"), use_dictionary=False, column_encoding=encodings)


@way
def hive(folder):
    for (x, city), rows in FRAME.groupby(["x", "city"], dropna=False):
        level = "__HIVE_DEFAULT_PARTITION__" if np.isnan(x) else int(x)
        put(
            folder / f"x={level}/city={quote(city, safe='')}/0.parquet",
            pa.table(rows.drop(columns=["x", "city"])),
        )
    return folder


@way
def globs_that_overlap(folder):
    hive(folder)
    return [f"{folder}/x=*/*/*.parquet", f"file://{folder}/x=1", f"{folder}/x=1/../x=2/"]


@way
def delta_with_superseded_files(folder):
    table = changed(TABLE, time=pa.timestamp("us", "UTC"))
    deltalake.write_deltalake(folder, table, partition_by=["city", "time"])
    deltalake.write_deltalake(
        folder, table.slice(0, 400), mode="overwrite", partition_by=["city", "time"]
    )
    deltalake.write_deltalake(
        folder, table.slice(400), mode="append", partition_by=["city", "time"]
    )
    return folder


@way
def csv_beside_parquet(folder):
    pyarrow.csv.write_csv(TABLE.slice(300), folder / "rest.csv")
    return parquet(folder, TABLE.slice(0, 300))


def spaced(text):
    return FRAME.drop(columns="note").to_csv(index=False, sep="\0", quoting=1).replace("\0", text)


TEXTS = {
    "plain.csv": CSV.encode(),
    "no-extension": CSV.encode(),
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.csv": CSV.encode("utf-16"),
    "utf16-unmarked.csv": CSV.encode("utf-16-be"),
    "windows.csv": CSV.replace("\n", "\r\n").encode("cp1252"),
    "mac.csv": CSV.replace("\n", "\r").encode(),
    "no-last-line-end.csv": CSV.rstrip().encode(),
    "german.csv": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "excel-hint.csv": b"sep=|\n" + FRAME.to_csv(index=False, sep="|").encode(),
    "tabs.tsv": FRAME.to_csv(index=False, sep="\t", na_rep="\\N").encode(),
    "title.csv": (
        "Clicks, by city\nExported,,,,,\n\n" + CSV.replace("plain\n", "plain\n\n  \n")
    ).encode(),
    "spaces.csv": spaced("  , ").encode(),
    "upper-case.csv": (CSV[:24].upper() + CSV[24:]).encode(),
    "trailing-delimiter.csv": spaced(",").replace("\n", ",\n").replace(",\n", "\n", 1).encode(),
    "joined-by-cat.csv": (
        FRAME[:100].to_csv(index=False) + FRAME[100:].to_csv(index=False)
    ).encode(),
    "two-members.csv.gz": gzip.compress(CSV[:999].encode()) + gzip.compress(CSV[999:].encode()),
    "log.csv.zst": pa.compress(CSV.encode(), "zstd", asbytes=True),
}
for _name, _data in TEXTS.items():
    WAYS[_name] = lambda folder, name=_name, data=_data: put(folder / name, data)

WAYS |= {
    "arrow table": lambda _: TABLE,
    "arrow stream": lambda _: TABLE.to_reader(max_chunksize=37),
    "pandas": lambda _: FRAME.assign(junk=[object()] * 900).set_index("city"),
    "pandas nullable": lambda _: FRAME.convert_dtypes(),
    "pandas categorical": lambda _: FRAME.assign(
        city=FRAME["city"].astype("category").cat.add_categories("unused")
    ),
    "polars": lambda _: pl.from_arrow(TABLE).with_columns(pl.col("city").cast(pl.Categorical)),
    "polars lazy": lambda _: pl.from_arrow(TABLE).lazy(),
    "dask": lambda _: dd.from_pandas(FRAME, npartitions=4),
    "duckdb": lambda _: duckdb.from_arrow(TABLE),
    "dict of lists": lambda _: TABLE.to_pydict(),
    "dict of arrays": lambda _: {name: TABLE[name].to_numpy() for name in TABLE.column_names},
}


@pytest.mark.parametrize("method", ["auto", "split"])
@pytest.mark.parametrize("name", WAYS)
def test_one_result(name, method, tmp_path):
    expected = ci_test(TABLE, **QUESTION, method=method)
    assert (expected.rows, expected.rows_dropped, expected.strata) == (882, 18, 24)
    assert_same(ci_test(WAYS[name](tmp_path), **QUESTION, method=method), expected)


@pytest.mark.parametrize(
    "name", ["drifting_types", "hive", "delta_with_superseded_files", "german.csv", "polars"]
)
def test_one_result_with_filters_and_bins(name, tmp_path):
    options = {
        "where": ["city != Zürich", "time >= 2023-11-14 23:00", "x in (0, 1)", "y in true,FALSE"],
        "bins": {"rate": 2, "time": "2h"},
    }
    kept = FRAME.query("city != 'Zürich' and time >= '2023-11-14 23:00Z' and x < 2")
    expected = ci_test(kept, **QUESTION, bins=options["bins"])
    assert_same(ci_test(WAYS[name](tmp_path), **QUESTION, **options), expected)


@pytest.mark.parametrize(
    "data",
    [
        JSONL.encode(),
        gzip.compress(JSONL.encode("utf-16")),
        JSONL.replace('"x":null,', "").replace("\n", "\r\n\r\n").encode(),
        JSONL.replace('"x":1.0', '"X":1', 40).encode(),
    ],
    ids=["plain", "gzip", "absent keys", "drift"],
)
def test_json_lines(data, tmp_path):
    question = {**QUESTION, "bins": {"time": "1h"}}  # JSON has no type for times.
    assert_same(ci_test(put(tmp_path / "log", data), **question), ci_test(TABLE, **question))


@pytest.mark.parametrize("form", ["parquet", "jsonl", "arrow"])
def test_struct_fields(form, tmp_path):
    user = pa.StructArray.from_arrays(
        [TABLE[n].combine_chunks() for n in ("city", "note")], ["city", "note"]
    )
    data = TABLE.select(["x", "y"]).append_column("user", user)
    if form != "arrow":
        data = put(
            tmp_path / f"log.{form}",
            data if form == "parquet" else "\n".join(map(json.dumps, data.to_pylist())),
        )
    assert_same(
        ci_test(data, "x", "y", "user.city", top=0),
        ci_test(TABLE, "x", "y", "city", top=0),
        but=["z"],
    )


@pytest.mark.parametrize("name", ["plain.csv", "log.csv.zst", "parquet"])
@pytest.mark.parametrize("bins", [None, {"rate": 2}])
def test_standard_input(name, bins, monkeypatch, tmp_path):
    data = TEXTS.get(name) or (parquet(tmp_path) / "log.parquet").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert_same(ci_test("-", **QUESTION, bins=bins), ci_test(TABLE, **QUESTION, bins=bins))


def test_aggregated_rows():
    counts = TABLE.group_by(["x", "y", *QUESTION["z"]]).aggregate([([], "count_all")])
    unseen = changed(
        counts.slice(0, 1), x=pa.array([9]), city=pa.array(["nowhere"]), count_all=pa.array([0])
    )
    assert_same(
        ci_test(pa.concat_tables([counts, unseen]), **QUESTION, count="count_all"),
        ci_test(TABLE, **QUESTION),
    )


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        (pa.array([2**53, 2**53 + 1]), [2**53, 2**53 + 1]),
        (pa.array([2**64 - 1, 2**63 - 1], pa.uint64()), [2**64 - 1, 2**63 - 1]),
        (
            pa.array([Decimal("12345678901234567890.10"), Decimal("0.10")]),
            ["12345678901234567890.1", 0.1],
        ),
        (pa.array([0.1, float("inf")], pa.float32()), [0.1, "inf"]),
        (pa.array(["007", "7"]), ["007", "7"]),
        (pa.array([b"\xff\0", b""]), ["0xff00", ""]),
        (
            pa.array([datetime.date(1, 1, 1), datetime.date(2026, 1, 31)]),
            ["0001-01-01", "2026-01-31"],
        ),
        (
            pa.array([1, 60 * 10**9], pa.timestamp("ns")),
            ["1970-01-01T00:00:00.000000001", "1970-01-01T00:01"],
        ),
        (pa.array([datetime.time(9, 30), datetime.time(0)]), ["09:30", "00:00"]),
        (pa.array([1_500, 2_000], pa.duration("ms")), ["1.5s", "2s"]),
        (pa.array([True, None]), [True, None]),
    ],
)
def test_values_stay_distinct_and_show_as_written(labels, shown, tmp_path):
    table = pa.table({"x": [0, 1] * 12, "y": [0, 1] * 12, "z": labels.take([0] * 14 + [1] * 10)})
    found = ci_test(put(tmp_path / "log.parquet", table), "x", "y", "z", nulls="level")
    assert [stratum["z"]["z"] for stratum in found.top_strata] == shown


def test_int96_beyond_the_range_of_nanoseconds(tmp_path):
    times = pa.array([datetime.datetime(9999, 12, 31)] * 8, pa.timestamp("us"))
    parquet(
        tmp_path,
        pa.table({"x": [0, 1] * 4, "y": [0, 1] * 4, "z": times}),
        use_deprecated_int96_timestamps=True,
    )
    assert ci_test(tmp_path, "x", "y", "z").top_strata[0]["z"] == {"z": "9999-12-31"}
