import datetime
import random

import pyarrow as pa
import pytest

from tests.sources.reader import read, refusal
from tests.support.logs import put


def as_time(value, **options):
    return read({"t": [value, None]}, "t", bins={"t": "1s"}, **options).rows[0]


@pytest.mark.parametrize(
    "spelled",
    [
        "2026-01-31 14:05:06,123",
        "2026-01-31T15:05:06.1234567+01:00",
        "2026-01-31 06:05:06.000 -0800",
        "2026-01-31 14:05:06.000 Z",
        "2026-01-31 14:05:06.5 +0000 UTC",
        "2026-01-31 09:05:06.000 America/New_York",
        "2026-01-31T15:05:06+01:00[Europe/Paris]",
        "2026-01-31 06:05:06 PST",
        "2026/01/31 14:05:06",
        "2026-01-31-14.05.06.000000",
        "20260131T140506Z",
        "20260131140506",
        20260131140506,
        "31/Jan/2026:19:35:06 +0530",
        "[31/Jan/2026:14:05:06 +0000]",
        "Sat, 31 Jan 2026 14:05:06 GMT",
        "Sat Jan 31 14:05:06 2026",
        "Sat Jan 31 15:05:06 CET 2026",
        "31-JAN-26 02.05.06.000000 PM",
        "Jan 31, 2026 2:05:06 PM",
    ],
)
def test_the_spellings_of_loggers_and_warehouses(spelled):
    assert as_time(spelled) == "2026-01-31T14:05:06"


@pytest.mark.parametrize(
    ("value", "unit"),
    [
        (1769868306, "s"),
        (1769868306.25, "s"),
        ("1769868306.25", "%s"),
        (1769868306250, "ms"),
        ("1769868306250000", "us"),
        (1769868306250000000, "ns"),
        ("2026-01-31T14:05:06Z", "ms"),
    ],
)
def test_epoch_numbers(value, unit):
    assert as_time(value, time_format={"t": unit}) == "2026-01-31T14:05:06"


@pytest.mark.parametrize(
    "pattern", ["%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S.%f %p", "%A %B %d %Y %T%z", "%Y %j %H%M%S"]
)
def test_patterns_against_pythons_strftime(pattern):
    rng = random.Random(0)
    moments = [
        datetime.datetime.fromtimestamp(rng.randrange(2**31), datetime.UTC) for _ in range(300)
    ]
    spelled = [moment.strftime(pattern) for moment in moments]
    assert (
        read({"t": spelled}, "t", time_format=f"t={pattern}").rows == read({"t": moments}, "t").rows
    )


@pytest.mark.parametrize(
    ("value", "options", "words"),
    [
        (1769868306250, {}, "--time-format t=ms"),
        (1769868306250, {"time_format": "t=s"}, "--time-format t=ms"),
        ("01/02/2026", {}, "the day or the month may come first"),
        ("2026-02-30", {}, "does not exist"),
        ("2026-01-31 10:00:00 IST", {}, "zone is unclear"),
        ("30/02/2026", {"time_format": "t=%d/%m/%Y"}, "no date or time in the --time-format"),
        ("1", {"time_format": "t=seconds"}, "strftime pattern"),
    ],
)
def test_times_that_are_unclear(value, options, words):
    assert words in refusal({"t": [value]}, "t", bins={"t": "1h"}, **options)


def test_dates_in_filters_are_never_ordered_as_text(tmp_path):
    days = pa.table({"t": ["15/01/2026", "25/01/2026", "03/02/2026"], "x": [0, 1, 2]})
    path = put(tmp_path / "log.parquet", days, row_group_size=1)
    for bound in ("20/01/2026", "2026-01-20"):
        assert "--time-format" in refusal(path, "x", where=f"t >= {bound}")
        assert read(path, "x", where=f"t >= {bound}", time_format="t=%d/%m/%Y").rows == ["1", "2"]
    assert read(path, "x", where="t = 2026-02-03", time_format="t=%d/%m/%Y").rows == ["2"]
    named = {"t": ["9/Mar/2026", "10/Feb/2026"], "x": [0, 1]}
    assert read(named, "x", where="t < 1/Mar/2026").rows == ["1"]
    clocks = {"t": ["9:15", "10:00"], "x": [0, 1]}
    assert "--time-format" in refusal(clocks, "x", where="t > 9:30")
    assert read(clocks, "x", where="t > 9:30", time_format="t=%H:%M").rows == ["1"]


def test_epoch_numbers_in_filters(tmp_path):
    path = put(
        tmp_path / "log.parquet", pa.table({"t": [0, 86_400_000], "x": [0, 1]}), row_group_size=1
    )
    for bound in ("1970-01-02", "86400000"):
        assert read(path, "x", where=f"t >= {bound}", time_format="t=ms").rows == ["1"]


@pytest.mark.parametrize("bound", ["20.01.26", "01/2026", "20-Jan", "Jan 20", "1/31"])
def test_parts_of_dates_are_ordered_as_text_only_in_quotes(bound):
    assert "--time-format" in refusal({"t": ["z"]}, "t", where=f"t > {bound}")
    assert read({"t": ["z"]}, "t", where=f"t > '{bound}'").rows == ["z"]


def test_bytes_that_are_no_text_where_a_time_should_be(tmp_path):
    """Found by fuzzing."""
    put(tmp_path / "t=%ff" / "0.csv", "x\na\n")
    assert "not text" in refusal(tmp_path, "x", where="t > 2026-01-31")
    assert "not text" in refusal({}, "t", where="t = 20\udcff", time_format="t=%d/%m/%Y")
    assert "not text" in refusal({}, "t", time_format="t=%H\udce5%p")
