import datetime

import polars as pl
import pyarrow as pa
import pytest

from streamcit import Monitor, UsageError, check_graph, ci_test, screen
from tests.support.logs import log

TABLE = log(3_000, 4, effect=0.2)


def rows_of(table):
    assert not any(pa.types.is_nested(kind) for kind in table.schema.types)
    assert len(table.to_pandas()) == len(pl.from_arrow(table)) == len(table)
    return table.to_pylist()


def test_rates_segments_and_strata():
    result = ci_test(TABLE, "x", "y", by="z")
    for row, rate in zip(rows_of(result.table("rates")), result.rates, strict=True):
        assert (row["x"], row["rate"]) == (rate["x"], rate["rate"])
        assert [row["ratio_low"], row["ratio_high"]] == rate["ratio_interval"]
    rows = rows_of(result.table("segments"))
    assert [(r["by_z"], r["segment_rows"], r["rows"], r["ratio"]) for r in rows] == [
        (each["by"]["z"], each["rows"], rate["rows"], rate["ratio"])
        for each in result.segments
        for rate in each["rates"]
    ]
    first, stratum = rows_of(result.table("top_strata"))[0], result.top_strata[0]
    assert first["z_z"] == stratum["z"]["z"]
    assert first["cell_observed"] == stratum["cells"][0]["observed"]
    assert not rows_of(result.table("means")) and "ratio_low" in result.table("means").column_names
    with pytest.raises(UsageError, match="top_strata"):
        result.table("strata")


def test_means_and_periods(tmp_path):
    days = pa.array([datetime.date(2026, 1, 1 + k % 2) for k in range(len(TABLE))])
    monitor = Monitor(tmp_path, "x", "y", numeric="y", by="z", period="day=1d")
    result = monitor.update(TABLE.append_column("day", days))
    assert rows_of(result.table("means"))[0]["quantiles_0.9"] == result.means[0]["quantiles"]["0.9"]
    assert rows_of(result.table("segments"))[0]["mean"] == result.segments[0]["means"][0]["mean"]
    assert rows_of(result.table("periods")) == result.periods


def test_labels_of_mixed_types_become_text(tmp_path):
    (tmp_path / "log.csv").write_text("x,y\n" + "1,0\n1,1\nb,0\nb,1\n" * 5 + "c,0\nc,1\n" * 9)
    rows = rows_of(ci_test(tmp_path / "log.csv", "x", "y").table())
    assert {row["x"] for row in rows} == {"1", "b"}


def test_a_row_for_each_question():
    for found in (screen(TABLE, ["x", "z"], "y"), check_graph(TABLE, "x <- z -> y")):
        assert [(r["x"], r["z"], r["adjusted_pvalue"]) for r in rows_of(found.table())] == [
            (each.x, ",".join(each.z), each.adjusted_pvalue) for each in found
        ]
    assert "effect_low" in check_graph(TABLE, "x -> y").table().column_names
