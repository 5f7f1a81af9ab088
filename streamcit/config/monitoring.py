"""The options that only a state has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamcit.common.checks import one_of
from streamcit.common.durations import DAY, seconds_in, spelled
from streamcit.errors import UsageError
from streamcit.messages import message, option
from streamcit.sources.columns.periods import Periods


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
            "period": periods and f"{periods.column}={spelled(periods.seconds, DAY)}",
            "window": periods and periods.window and spelled(periods.window, DAY),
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
