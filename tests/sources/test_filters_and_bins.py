import operator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcit import DataError, UsageError, ci_test
from streamcit.sources.columns.transforms.quantiles import Sketch
from tests.support.logs import assert_same, log, put

SIGNS = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
SMALL = st.none() | st.integers(0, 3)


@given(
    st.lists(st.tuples(SMALL, SMALL, SMALL, SMALL, st.integers(0, 5)), min_size=1, max_size=30),
    st.sampled_from(list(SIGNS)),
    st.sampled_from([-1, 1, 1.5, 3]),
    st.sampled_from(["drop", "level"]),
    st.sampled_from([None, "n"]),
    st.sampled_from(["arrow", "parquet", "csv"]),
)
def test_rows_and_dropped_rows_are_those_that_pass(
    tmp_path_factory, rows, sign, bound, nulls, count, form
):
    data = pa.table(
        [pa.array(column, pa.int64()) for column in zip(*rows, strict=True)], list("xyzwn")
    )
    path = tmp_path_factory.getbasetemp() / f"passing.{form}"
    pq.write_table(data, path, row_group_size=3) if form == "parquet" else pyarrow.csv.write_csv(
        data, path
    )
    found = ci_test(
        data if form == "arrow" else path,
        "x",
        "y",
        "z",
        where=f"w {sign} {bound}",
        nulls=nulls,
        count=count,
    )
    passing = [
        (None in row[:3], row[4] if count else 1)
        for row in rows
        if row[3] is not None and SIGNS[sign](row[3], bound)
    ]
    assert found.rows + found.rows_dropped == sum(n for _, n in passing)
    assert found.rows_dropped == sum(n for has_null, n in passing if has_null and nulls == "drop")


def test_large_integers_compare_exactly():
    data = {"x": [0] * 3, "y": [0] * 3, "id": [2**53, 2**53 + 1, 2**53 + 2]}
    assert [ci_test(data, "x", "y", where=f"id {sign} {2**53 + 1}").rows for sign in SIGNS] == [
        1,
        2,
        1,
        2,
        1,
        2,
    ]


def test_a_condition_is_data_and_never_code(tmp_path):
    code = f"__import__('os').mkdir('{tmp_path}/made')"
    assert ci_test({"x": [0], "y": [0], "s": [code]}, "x", "y", where=f's = "{code}"').rows == 1
    assert not list(tmp_path.iterdir())
    with pytest.raises(UsageError, match="Repeat `where`"):
        ci_test(log(), "x", "y", where="z = 1 or z = 2")
    with pytest.raises(DataError, match="holds numbers, and 'one' is not one"):
        ci_test(log(), "x", "y", where="z = one")


def test_partitions_and_row_groups_that_cannot_pass_are_not_read(tmp_path):
    table = log().sort_by("z")
    path = put(tmp_path / "day=2026-01-02/0.parquet", b"")
    pq.write_table(table, path, row_group_size=100)
    last = pq.read_metadata(path).row_group(5).column(0)
    with open(path, "r+b") as file:
        file.seek(last.dictionary_page_offset)
        file.write(b"\xff" * last.total_compressed_size)
    put(tmp_path / "day=2026-01-01/0.parquet", b"damaged")
    expected = ci_test(table, "x", "y", "z", where="z < 5")
    assert_same(ci_test(tmp_path, "x", "y", "z", where=["z < 5", "day > 2026-01-01"]), expected)
    for where in ("z < 5", "day > 2026-01-01"):
        with pytest.raises(DataError, match="damaged"):
            ci_test(tmp_path, "x", "y", "z", where=where)


def test_partition_labels_keep_their_zeros(tmp_path):
    put(tmp_path / "hour=01/0.parquet", log(10))
    put(tmp_path / "hour=1/0.parquet", log(20))
    assert ci_test(tmp_path, "x", "y", "hour").strata == 2
    found = ci_test(tmp_path, "x", "y", where="hour = 1")
    assert found.rows == 20 and any("does not match '01'" in warning for warning in found.warnings)
    assert ci_test(tmp_path, "x", "y", where="hour < 2").rows == 30


def test_a_files_own_column_outranks_a_folder_above_it(tmp_path):
    path = put(tmp_path / "z=99/0.parquet", log())
    assert_same(
        ci_test(path, "x", "y", "z", where="z < 5"), ci_test(log(), "x", "y", "z", where="z < 5")
    )


def test_bins_against_pandas():
    frame = log(2_000, effect=0.2).to_pandas()
    frame["v"] = np.random.default_rng(0).normal(size=2_000).round(9)
    frame["t"] = pd.Timestamp("1969-12-20") + pd.to_timedelta(frame["v"] * 10, "D")
    for column, spec, labels in (
        ("v", "-1,0,0.5", pd.cut(frame["v"], [-9, -1, 0, 0.5, 9], right=False)),
        ("v", 10, pd.qcut(frame["v"], 10)),
        ("t", "1d", frame["t"].dt.floor("D")),
        ("t", "1w", frame["t"].dt.to_period("W").astype(str)),
    ):
        found = ci_test(frame, "x", "y", column, bins={column: spec}, method="plain", top=0)
        assert_same(
            found,
            ci_test(frame.assign(**{column: labels}), "x", "y", column, method="plain", top=0),
        )


def test_quantiles_of_many_values_ignore_how_the_rows_were_split():
    values = np.random.default_rng(0).normal(1.7e9, 1e4, 300_000)
    ones = np.ones(len(values), np.int64)
    whole = Sketch.of(values, ones).edges(4)
    parts = [Sketch.of(values[k::7], ones[k::7]) for k in range(7)]
    assert (
        parts[0]
        .plus(parts[1])
        .plus(parts[2])
        .plus(parts[3].plus(parts[4]))
        .plus(parts[5])
        .plus(parts[6])
        .edges(4)
        == whole
    )
    assert np.bincount(np.searchsorted(whole.edges, values)) == pytest.approx([75_000] * 4, abs=50)


def test_quantiles_refuse_a_stream_that_can_be_read_once():
    with pytest.raises(UsageError, match="two passes"):
        ci_test(log().to_reader(), "x", "y", "z", bins={"z": 2})
