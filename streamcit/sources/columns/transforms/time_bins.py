"""Bins of time, of equal length in UTC."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.sources.batch import Batch
from streamcit.sources.columns import spelling, times
from streamcit.sources.columns.transforms.base import Transform

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_FIRST_MONDAY = 4 * 86_400  # in seconds since 1970


@dataclass(frozen=True)
class TimeBins(Transform):
    usage = "a span of time (15m, 1h, 1d, 1w)"

    seconds: int

    @classmethod
    def parse(cls, spec: str) -> Self | None:
        found = re.fullmatch(r"([1-9][0-9]{0,8}) ?(s|min|m|[hH]|[dD]|[wW])", spec)
        return cls(int(found[1]) * _SECONDS[found[2].lower()]) if found else None

    def __str__(self) -> str:
        unit = next(unit for unit in "wdhms" if self.seconds % _SECONDS[unit] == 0)
        return f"{self.seconds // _SECONDS[unit]}{unit}"

    @property
    def origin(self) -> int:
        """The start of one bin, in seconds since 1970. Weeks start on Monday."""
        return _FIRST_MONDAY if self.seconds % _SECONDS["w"] == 0 else 0

    def apply(self, batch: Batch, columns: Sequence[str]) -> pa.Array:
        instants = spelling.instants(batch.columns[columns[0]])
        unit, ticks = values.time_unit(instants.type), values.as_numbers(instants)
        seconds = ticks * 86_400 if unit == "D" else ticks // times.EPOCH_UNITS[unit]
        starts = seconds - (seconds - self.origin) % self.seconds
        return values.as_arrow(starts, values.validity(instants)).view(pa.timestamp("s"))
