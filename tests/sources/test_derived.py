"""--derive and --trials, against columns that pandas worked out."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from streamcit import DataError, Monitor, UsageError, ci_test, screen
from tests.support.logs import assert_same, put

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": _rng.choice(["a", "b"], 900),
        "status": _rng.choice([200, 404, 500, 503], 900),
        "price": _rng.choice([3, 2.5, 10], 900),
        "zip": _rng.choice(["01234", "94110", "10001"], 900),
        "flag": _rng.random(900) < 0.5,
        "ts": pd.to_datetime(_rng.integers(86_400 * 3, size=900) + 1_770_000_000, unit="s"),
    }
)
EXPRESSIONS = {
    "status >= 500": FRAME.status >= 500,
    "status // 100": FRAME.status // 100,
    "price * 2 > 5": FRAME.price > 2.5,
    "zip LIKE '0%'": FRAME.zip == "01234",
    "zip || '/' || status": FRAME.zip + "/" + FRAME.status.astype(str),
    "flag AND status <> 404": FRAME.flag & (FRAME.status != 404),
    "day(ts AT TIME ZONE 'Asia/Tokyo')": (FRAME.ts + pd.Timedelta(hours=9)).dt.day,
    "nullif(status, 404)": FRAME.status.astype("Int64").replace(404, pd.NA),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("derived")
    FRAME.to_parquet(folder / "log.parquet")
    FRAME.to_csv(folder / "log.csv", index=False)
    FRAME.to_json(folder / "log.jsonl", orient="records", lines=True, date_format="iso")
    return sorted(folder.iterdir())


@pytest.mark.parametrize("sql", EXPRESSIONS)
def test_every_format_gives_the_column_that_pandas_gives(sql, files):
    expected = ci_test(FRAME.assign(v=EXPRESSIONS[sql]), "x", "v")
    for source in (FRAME, *files):
        assert_same(ci_test(source, "x", "v", derive={"v": sql}), expected)


def test_a_derived_column_serves_in_every_role(files, client, tmp_path):
    derive = {"cost": "price * status", "user": "status + minute(ts)", "late": "hour(ts) > 5"}
    derive |= {"dear": "cost > 1200", "local": "ts + INTERVAL 9 HOUR"}
    made = FRAME.assign(
        cost=FRAME.price * FRAME.status,
        user=FRAME.status + FRAME.ts.dt.minute,
        late=FRAME.ts.dt.hour > 5,
        dear=FRAME.price * FRAME.status > 1200,
        local=FRAME.ts + pd.Timedelta(hours=9),
    )
    asked = {"x": "dear", "y": "cost", "z": "local", "numeric": "cost", "unit": "user"}
    asked |= {"bins": {"local": "1d"}, "where": "late = true"}
    expected = ci_test(made, **asked)
    assert_same(ci_test(files[0], **asked, derive=derive, client=client), expected)
    assert_same(screen(files[1], **asked, derive=derive)[0], expected, but=["adjusted_pvalue"])
    Monitor(tmp_path, **asked, derive=derive, period="local=1d").update(files[2])
    reopened = Monitor(tmp_path).result()
    assert_same(reopened, expected)
    assert [each["rows"] for each in reopened.periods] == [
        *made[made.late].groupby(made.local.dt.date).size()
    ]


def test_filename_is_a_column_and_other_filters_still_prune(tmp_path):
    for name in ("day=1/before.csv", "day=1/after.csv"):
        put(tmp_path / "logs" / name, "y\n0\n1\n" + "1\n" * len(name))
    put(tmp_path / "logs/day=2/damaged.parquet", b"damaged")
    options = {"derive": "x=parse_filename(filename, true)", "where": "day = 1"}
    (rate,) = ci_test(tmp_path / "logs", "x", "y", **options).rates
    assert (rate["x"], rate["rows"], rate["baseline"]) == ("after", 17, "before")
    with pytest.raises(UsageError, match="A state cannot use 'filename'"):
        Monitor(tmp_path / "state", "x", "y", **options).update(tmp_path / "logs")


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("random() < 0.5", "chance"),
        ("uuid()", "chance"),
        ("ts < now()", "clock"),
        ("ts < current_date", "clock"),
        ("status > avg(status)", "more than one row"),
        ("row_number() OVER ()", "more than one row"),
        ("unnest([1, 2])", "more than one row"),
        ("(SELECT count(*) FROM 'log.csv')", "subquery"),
        ("read_text('log.csv')", "table"),
        ("1; SELECT 2", "not one expression"),
        ("1 FROM 'log.csv'", "not one expression"),
        ("status >", "cannot be read"),
    ],
)
def test_an_expression_sees_one_row_and_nothing_else(sql, cause):
    with pytest.raises(UsageError, match=cause) as error:
        ci_test(FRAME, "x", "v", derive={"v": sql})
    assert sql in str(error.value)


def test_an_error_names_the_expression_and_the_value(tmp_path):
    path = put(tmp_path / "log.csv", "x,status\na,200\nb,timeout\na,500\n")
    with pytest.raises(DataError, match=r"status >= 500.*status='timeout'"):
        ci_test(path, "x", "v", derive={"v": "status >= 500"})


def test_a_column_may_not_change_its_type_between_files(tmp_path):
    put(tmp_path / "1.csv", "x,a,b\nu,10,9\nv,9,10\n")
    put(tmp_path / "2.csv", "x,a,b\nu,ten,nine\nv,nine,ten\n")
    with pytest.raises(DataError, match="as_text"):
        ci_test(tmp_path, "x", "v", derive={"v": "a < b"})
    assert ci_test(tmp_path, "x", "v", derive={"v": "a < b"}, as_text=["a", "b"]).rows == 4


def test_duckdb_is_imported_only_for_an_expression():
    code = "import sys, streamcit; streamcit.ci_test({'x': [0, 1], 'y': [0, 1]}, 'x', 'y');"
    subprocess.run([sys.executable, "-c", code + "assert 'duckdb' not in sys.modules"], check=True)


def test_trials_stand_for_their_rows(tmp_path):
    rows = FRAME.assign(flag=FRAME.flag.astype(int))
    wide = rows.groupby(["x", "zip"]).flag.agg(flag="sum", visitors="size").reset_index()
    expected = ci_test(rows, "x", "flag", "zip")
    assert_same(ci_test(wide, "x", "flag", "zip", trials="visitors"), expected)
    path = put(tmp_path / "wide.parquet", pa.Table.from_pandas(wide))
    monitor = Monitor(tmp_path / "state", "x", "flag", "zip", trials="visitors")
    assert_same(monitor.update(path), expected)


@pytest.mark.parametrize("successes", [-1, 0.5, 11])
def test_successes_lie_between_zero_and_the_trials(successes):
    with pytest.raises(DataError, match=f"{successes} successes in 10 trials"):
        ci_test({"x": [0, 1], "y": [3, successes], "n": [10, 10]}, "x", "y", trials="n")
