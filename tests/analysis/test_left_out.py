"""Filters and nulls that leave out other rows than the user meant."""

import json

import numpy as np
import pyarrow as pa
import pytest

from streamcit import Monitor, UsageError, ci_test
from streamcit.sources.columns.filters import Filter
from tests.support.logs import put, run_command

ROWS = np.arange(600)
COUNTRY = [["US", "DE", "FR", None][k % 4] for k in ROWS]
LOG = pa.table({"x": ROWS // 4 % 2, "y": ROWS // 8 % 2, "country": COUNTRY})


def codes(result):
    return {each["code"] for each in result.notices} - {"null_spellings"}


@pytest.fixture(params=["frame", "parquet", "csv", "folders"])
def source(request, tmp_path):
    if request.param == "frame":
        return LOG
    if request.param == "parquet":
        return put(tmp_path / "log.parquet", LOG.sort_by("country"), row_group_size=150)
    if request.param == "csv":
        return put(tmp_path / "log.csv", LOG.to_pandas().to_csv(index=False))
    for k, name in enumerate(["US", "DE", "FR", "__HIVE_DEFAULT_PARTITION__"]):
        put(tmp_path / f"log/country={name}/0.parquet", LOG.take(ROWS[k::4]).select(["x", "y"]))
    return tmp_path / "log"


@pytest.mark.parametrize(
    ("where", "rows", "warnings"),
    [
        (["country not in US,DE"], 150, {"filter_drops_nulls"}),
        (["country NOT IN ('US')", "country is not null"], 300, set()),
        (["country is null"], 150, set()),
        (["country IS NOT NULL"], 450, set()),
        (["country is not null", "country != US,DE"], 450, {"filter_excludes_nothing"}),
        (["country != U*"], 450, {"filter_excludes_nothing", "filter_drops_nulls"}),
    ],
)
def test_filters(source, where, rows, warnings):
    found = ci_test(source, "x", "y", where=where)
    assert (found.rows, codes(found)) == (rows, warnings)


def test_a_state_stores_the_new_filters_and_warns_once(tmp_path):
    where = ["country is not null", "country not in us,de"]
    assert codes(Monitor(tmp_path, "x", "y", where=where).update(LOG)) == {
        "filter_excludes_nothing"
    }
    again = Monitor(tmp_path, where=where).update(LOG[:40])
    assert (again.rows, codes(again)) == (480, set())


@pytest.mark.parametrize(
    "text", ["a not in (1, 'b c')", "'a b' is null", "a is not null", "a != 1"]
)
def test_a_filter_is_stored_as_it_is_read(text):
    assert str(Filter.parse(text)) == text


@pytest.mark.parametrize("text", ["is null", "a is nul", "a not in", "a = 1 or a is null"])
def test_what_is_no_condition_is_refused(text):
    with pytest.raises(UsageError):
        Filter.parse(text)


def test_nan_is_null_and_not_in_compares_numbers():
    log = {"x": [0, 1] * 3, "y": [0, 1] * 3, "v": [1.0, 2.0, 3.0, float("nan"), None, 1.0]}
    found = [ci_test(log, "x", "y", where=each).rows for each in ("v is null", "v not in 1,2")]
    assert found == [2, 1]


def with_nulls(column, is_null):
    table = pa.table({"x": ROWS % 2, "y": ROWS // 2 % 3, "z": ROWS % 5, "user": ROWS, "t": ROWS})
    nulled = pa.array(table[column].to_numpy(), mask=is_null)
    return table.set_column(table.column_names.index(column), column, nulled)


@pytest.mark.parametrize(
    ("column", "is_null", "code", "words"),
    [
        ("y", ROWS % 4 == 1, "nulls_not_random", "50% of those with x=1, but 0% of those with x=0"),
        ("z", ROWS % 12 < 1, "nulls_not_random", "go with 'x'"),
        ("x", ROWS // 2 % 3 == 2, "level_dropped", "Every row with y=2 (200)"),
        ("user", ROWS < 300, "many_null_units", "null in 50% of the rows"),
        ("y", ROWS < 300, None, None),
    ],
)
def test_nulls_that_go_with_x_or_y(column, is_null, code, words, tmp_path):
    table, options = with_nulls(column, is_null), {"unit": "user"}
    periods = {"period": "t=1m", "time_format": "t=s"}
    monitor = Monitor(tmp_path, "x", "y", "z", **options, **periods)
    for found in (ci_test(table, "x", "y", "z", **options), monitor.update(table)):
        assert codes(found) == ({code} if code else set())
        assert not code or any(words in each for each in found.warnings)
    assert ("dropped for nulls" in str(found)) and "dropped" not in str(ci_test(LOG, "x", "y"))


def test_the_command_checks_nothing_without_rows_and_tells_of_a_repeated_flag(tmp_path):
    question = [put(tmp_path / "log.parquet", LOG), "-x", "x", "-y", "y"]
    for command in ("test", "screen"):
        empty = [command, *question, "--where", "country = XX"]
        assert [run_command(*empty, *more).returncode for more in ([], ["--check"])] == [0, 2]
    twice = ["--outcome", "1", "--outcome", "0", "--alpha", "0.1", "--alpha", ".1"]
    done = run_command("test", *question, *twice, "--json")
    found = json.loads(done.stdout)
    assert found["rates"][0]["y"] == 0 and done.stderr.count(b"takes one value") == 1
    assert [each["code"] for each in found["notices"]] == ["repeated_option"]
