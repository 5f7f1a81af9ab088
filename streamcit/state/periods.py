"""`--period`, `--window` and other spans of time."""

import math
import numbers
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.errors import UsageError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import rows, spelling
from streamcit.sources.columns.bins import TimeBins

# A period is named by its start, in seconds since 1970.
ALL_TIME = 0  # the one period of a state without --period
NO_TIME = -(2**62)  # rows whose time is null; older than any window

_WEEK, _FIRST_MONDAY = 7 * 86_400, 4 * 86_400
_LONGEST_SECONDS = 10**10


def seconds_in(option: str, given: Any) -> float:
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
        raise UsageError(f"Cannot read --{option} {given!r}. Write it like 30s, 10m, 1h, 7d or 2w.")
    return seconds


def now_text() -> str:
    return time_text(time.time())


def time_text(seconds: float) -> str:
    return f"{np.datetime64(int(seconds), 's')}Z"


def start_text(period: int) -> str | None:
    return None if period == NO_TIME else time_text(period)


def start_of(text: str | None) -> int:
    return NO_TIME if text is None else int(np.datetime64(text[:-1], "s").astype(np.int64))


def milliseconds(instants: pa.Array) -> np.ndarray:
    """Dates or timestamps of any unit, since 1970."""
    unit, ticks = values.time_unit(instants.type), values.as_numbers(instants)
    longer, shorter = {"D": 86_400_000, "s": 1_000}, {"us": 1_000, "ns": 1_000_000}
    if unit == "ms":
        return ticks
    return ticks * longer[unit] if unit in longer else ticks // shorter[unit]


@dataclass(frozen=True)
class Periods:
    """Periods of equal length in UTC, as `--bin` makes them. Weeks start on Monday."""

    column: str
    seconds: int
    window: int | None = None  # in seconds

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Periods | None":
        period, window = options.get("period"), options.get("window")
        if period is None:
            if window is not None:
                raise UsageError("--window needs --period, as in --period ts=1d --window 7d.")
            return None
        column, _, length = str(period).rpartition("=")
        if not column or not length[-1:].isalpha():
            raise UsageError(f"Write --period as COLUMN=LENGTH, such as ts=1d, not {period!r}.")
        seconds = seconds_in("period", length)
        if seconds < 1 or seconds % 1:
            raise UsageError(f"A --period is a whole number of seconds or more, not {length!r}.")
        if window is not None:
            window = seconds_in("window", window)
            if window < seconds or window % seconds:
                raise UsageError(
                    f"--window must be a whole number of periods of {length}, "
                    f"not {options['window']!r}."
                )
        return Periods(column, int(seconds), None if window is None else int(window))

    def stored(self) -> dict[str, str | None]:
        window = None if self.window is None else _spelled(self.window)
        return {"period": f"{self.column}={_spelled(self.seconds)}", "window": window}

    def times(self, batch: Batch) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's time in milliseconds, which survives a change of unit, and which have one."""
        with rows.about(self.column, batch):
            instants = spelling.instants(batch.columns[self.column])
        if instants.null_count == len(instants):
            return np.zeros(len(instants), np.int64), np.zeros(len(instants), np.bool_)
        return milliseconds(instants), values.validity(instants)

    def grouped(
        self, times: np.ndarray, valid: np.ndarray | None
    ) -> tuple[list[int], np.ndarray | None]:
        """Some periods, and each row's place among them; None if there is only one."""
        origin = _FIRST_MONDAY if self.seconds % _WEEK == 0 else 0

        def numbered(milliseconds: Any) -> Any:
            return (milliseconds - 1_000 * origin) // (1_000 * self.seconds)

        if valid is None and (first := numbered(int(times.min()))) == numbered(int(times.max())):
            return [origin + first * self.seconds], None
        distinct, places = values.factorised(numbered(times))
        starts = (origin + distinct * self.seconds).tolist()
        if valid is None:
            return starts, places
        return [*starts, NO_TIME], np.where(valid, places, len(starts))

    def start_of(self, seconds: float) -> int:
        """The period that holds this time."""
        return self.grouped(np.array([int(1_000 * seconds)]), None)[0][0]

    def horizon(self, latest: int) -> int:
        """The oldest period that is kept while `latest` is the newest."""
        if self.window is None:
            return NO_TIME
        return max(latest + self.seconds - self.window, NO_TIME + 1)


def _spelled(seconds: int) -> str:
    return f"{seconds // 86_400}d" if seconds % 86_400 == 0 else str(TimeBins(seconds))
