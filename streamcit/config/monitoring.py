"""The options that only a state has."""

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamcit.common.checks import one_of
from streamcit.errors import UsageError
from streamcit.messages import message, option
from streamcit.sources.columns.periods import Periods
from streamcit.sources.columns.transforms.time_bins import TimeBins

_LONGEST_SECONDS = 10**10


@dataclass(frozen=True)
class MonitorOptions:
    periods: Periods | None = None
    settle: float = 0.0  # seconds
    skips_copies: bool = True

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "MonitorOptions":
        settle = given.get("settle", 0)
        return MonitorOptions(
            _periods(given.get("period"), given.get("window")),
            0.0 if settle == 0 else seconds_in("settle", settle),
            one_of("copies", given.get("copies") or "skip", ("skip", "count")) == "skip",
        )

    def stored(self) -> dict[str, Any]:
        periods = self.periods
        return {
            "period": periods and f"{periods.column}={_spelled(periods.seconds)}",
            "window": periods and periods.window and _spelled(periods.window),
            "settle": self.settle,
            "copies": "skip" if self.skips_copies else "count",
        }


def _periods(period: Any, window: Any) -> Periods | None:
    if period is None and window is not None:
        raise UsageError(
            message("{--window} needs {--period}, as in {--period:ts=1d} {--window:7d}.")
        )
    if period is None:
        return None
    column, _, length = str(period).rpartition("=")
    if not column or not length[-1:].isalpha():
        raise UsageError(
            message("Write {--period} as COLUMN=LENGTH, such as ts=1d, ") + f"not {period!r}."
        )
    seconds = seconds_in("period", length)
    if seconds < 1 or seconds % 1:
        raise UsageError(
            message("A {--period} is a whole number of seconds or more, ") + f"not {length!r}."
        )
    if window is None:
        return Periods(column, int(seconds))
    window_seconds = seconds_in("window", window)
    if window_seconds < seconds or window_seconds % seconds:
        raise UsageError(
            option("window") + f" must be a whole number of periods of {length}, not {window!r}."
        )
    return Periods(column, int(seconds), int(window_seconds))


def seconds_in(keyword: str, given: Any) -> float:
    """A duration as dask reads it. A bare number is seconds."""
    from dask.utils import parse_timedelta

    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    try:
        # dask would take 1M for a minute and a bare unit for one of it.
        is_clear = not isinstance(given, str) or re.match(r"\s*[\d.](?!.*M\s*$)", given)
        seconds = float(given if is_number else parse_timedelta(given)) if is_clear else math.nan
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError):
        seconds = math.nan
    if isinstance(given, bool) or not 0 <= seconds <= _LONGEST_SECONDS:
        raise UsageError(
            "Cannot read " + option(keyword) + f" {given!r}. Write it like 30s, 10m, 1h, 7d or 2w."
        )
    return seconds


def _spelled(seconds: int) -> str:
    return f"{seconds // 86_400}d" if seconds % 86_400 == 0 else str(TimeBins(seconds))
