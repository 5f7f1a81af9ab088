"""Bins of time, of equal length in UTC."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from streamcit.common.durations import DAY, WEEK, parse_duration, spelled
from streamcit.counts.encoding import values
from streamcit.counts.encoding.distinct import factorised
from streamcit.errors import UsageError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import spelling, times
from streamcit.sources.columns.transforms.base import Binning

_LONGEST_SECONDS = 10**15
_FIRST_MONDAY = 4 * DAY  # in seconds since 1970


@dataclass(frozen=True)
class TimeBins(Binning):
    usage = "a span of time (15m, 1h, 1d, 1w)"

    seconds: int

    @classmethod
    def parse(cls, spec: str) -> Self | None:
        if (seconds := parse_duration(spec)) is None:
            return None
        if not 1 <= seconds <= _LONGEST_SECONDS or seconds.denominator != 1:
            raise UsageError(f"A bin of time is a whole number of seconds or more, not {spec!r}.")
        return cls(int(seconds))

    def __str__(self) -> str:
        return spelled(self.seconds)

    @property
    def origin(self) -> int:
        """A time at which a bin starts, in seconds since 1970. Weeks start on Monday."""
        return _FIRST_MONDAY if self.seconds % WEEK == 0 else 0

    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        instants = spelling.instants(batch.columns[columns[0]])
        unit, ticks = values.time_unit(instants.type), values.as_numbers(instants)
        bins = ticks * DAY if unit == "D" else ticks // times.EPOCH_UNITS[unit]
        bins -= self.origin
        bins //= self.seconds  # numpy divides several times faster than it takes a remainder.
        distinct, indices = factorised(bins)
        starts = values.as_arrow(distinct * self.seconds + self.origin).view(pa.timestamp("s"))
        codes = values.as_arrow(indices, values.validity(instants))
        return pa.DictionaryArray.from_arrays(codes, starts, safe=False)

    def wider_bin(self, label: bytes) -> int | None:
        start = np.datetime64(label.decode().removesuffix("Z"), "s").astype(np.int64)
        return (int(start) - self.origin) // (2 * self.seconds)
