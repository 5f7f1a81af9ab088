import pytest
from dask.utils import parse_timedelta

from streamcit import Monitor, UsageError, ci_test
from streamcit.common.durations import seconds_in
from streamcit.sources.columns.transforms.registry import parse_bin

LOG = {"x": [0, 1] * 3, "y": [0, 1] * 3, "ts": [f"2025-01-01 0{k}:00" for k in range(6)]}


@pytest.mark.parametrize("number", ["1", "90", "1.5", "2.", "1e2", "1_000", "3 "])
def test_all_that_dask_reads_means_the_same(number):
    """Released versions passed --period, --window, --settle and --every to dask."""
    words = ["week", "day", "hour", "minute", "second", "millisecond", "microsecond", "nanosecond"]
    for unit in [
        "",
        *["w", "d", "h", "m", "s", "ms", "us", "ns", "H", "D"],
        *words,
        *(f"{w.title()}s" for w in words),
    ]:
        text = number + unit
        assert seconds_in("settle", text) == pytest.approx(parse_timedelta(text), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "seconds"), [("1.5h", 5_400), ("1day", 86_400), ("90 min", 5_400), (".1h", 360)]
)
def test_periods_and_bins_read_the_same_durations(text, seconds, tmp_path):
    assert seconds_in("period", text) == parse_bin(text).seconds == seconds
    binned = ci_test(LOG, "x", "y", "ts", bins={"ts": text})
    assert (
        len(Monitor(tmp_path, "x", "y", period=f"ts={text}").update(LOG).periods) == binned.strata
    )


@pytest.mark.parametrize(
    "text", ["1M", "h", "-1h", "0h", "0.5s", "1hs", "1mo", "1h30m", "1 5m", "1e99d"]
)
def test_both_refuse_the_same(text, tmp_path):
    with pytest.raises(UsageError):
        parse_bin(text)
    with pytest.raises(UsageError):
        Monitor(tmp_path, "x", "y", period=f"ts={text}")
