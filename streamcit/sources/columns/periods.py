"""`--period`: the period of time that each row lies in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.sources.batch import Batch
from streamcit.sources.columns import rows, spelling
from streamcit.sources.columns.transforms.time_bins import TimeBins

# A period is named by its start, in seconds since 1970.
ALL_TIME = 0  # the one period of a state without --period
NO_TIME = -(2**62)  # rows whose time is null; older than any window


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
        origin = TimeBins(self.seconds).origin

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
