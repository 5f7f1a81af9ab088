"""Assign each row to its period of time, for `--period`."""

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
NO_TIME = -(2**62)  # the period of rows whose time is null, which is older than any window


def milliseconds(instants: pa.Array) -> np.ndarray:
    """Convert dates or timestamps of any unit to milliseconds since 1970."""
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
        """Return each row's time in milliseconds, and a mask of the rows that have a time.

        The unit is fixed, so a time stays the same if its file is rewritten with another unit.
        """
        with rows.naming_errors(self.column, batch):
            instants = spelling.instants(batch.columns[self.column])
        if instants.null_count == len(instants):
            return np.zeros(len(instants), np.int64), np.zeros(len(instants), np.bool_)
        return milliseconds(instants), values.validity(instants)

    def grouped(
        self, times: np.ndarray, valid: np.ndarray | None
    ) -> tuple[list[int], np.ndarray | None]:
        """Return a list of periods, and each row's index into that list.

        The indices are None if all rows are in one period. A listed period may have no rows.
        """
        origin = TimeBins(self.seconds).origin

        def numbered(milliseconds: Any) -> Any:
            return (milliseconds - 1_000 * origin) // (1_000 * self.seconds)

        if valid is None and (first := numbered(int(times.min()))) == numbered(int(times.max())):
            return [origin + first * self.seconds], None
        distinct, indices = values.factorised(numbered(times))
        starts = (origin + distinct * self.seconds).tolist()
        if valid is None:
            return starts, indices
        return [*starts, NO_TIME], np.where(valid, indices, len(starts))

    def start_of(self, seconds: float) -> int:
        """Return the start of the period that holds this time."""
        return self.grouped(np.array([int(1_000 * seconds)]), None)[0][0]

    def horizon(self, latest: int) -> int:
        """Return the oldest period that the window keeps while `latest` is the newest."""
        if self.window is None:
            return NO_TIME
        return max(latest + self.seconds - self.window, NO_TIME + 1)
