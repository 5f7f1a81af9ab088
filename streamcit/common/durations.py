"""The one grammar of durations: a number and a unit, as in 90s, 1.5h or "2 days"."""

import numbers
import re
from datetime import timedelta
from fractions import Fraction
from typing import Any

from streamcit.errors import UsageError
from streamcit.messages import option

DAY = 86_400
WEEK = 7 * DAY

_LONGEST_SECONDS = 10**10
_UNITS: dict[tuple[str, ...], int | Fraction] = {  # in seconds
    ("w", "week"): WEEK,
    ("d", "day"): DAY,
    ("h", "hour"): 3_600,
    ("m", "min", "minute"): 60,
    ("s", "sec", "second"): 1,
    ("ms", "millisecond"): Fraction(1, 10**3),
    ("us", "microsecond"): Fraction(1, 10**6),
    ("ns", "nanosecond"): Fraction(1, 10**9),
}
_DURATION = re.compile(
    r"((?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?) *([a-zA-Z]+)", re.ASCII
)


def parse_duration(text: str) -> Fraction | None:
    """The seconds in a number with a unit, or None. `1M` is refused, since it may mean a month."""
    found = _DURATION.fullmatch(text.strip())
    if not found or found[2] == "M" or len(found[1]) > 100:
        return None
    unit = found[2].lower()
    for (letter, *words), seconds in _UNITS.items():
        if unit == letter or unit.removesuffix("s") in words:
            return Fraction(found[1]) * seconds
    return None


def seconds_in(keyword: str, given: Any) -> float:
    """The value of an option that is a duration. A number without a unit is seconds."""
    seconds: Any = None
    if isinstance(given, timedelta):
        seconds = given.total_seconds()
    elif isinstance(given, str):
        seconds = parse_duration(given if given.rstrip()[-1:].isalpha() else f"{given}s")
    elif isinstance(given, numbers.Real) and not isinstance(given, bool):
        seconds = given
    if seconds is None or not 0 <= seconds <= _LONGEST_SECONDS:
        raise UsageError(
            "Cannot read " + option(keyword) + f" {given!r}. Write it like 30s, 10m, 1h, 7d or 2w."
        )
    return float(seconds)


def spelled(seconds: int, longest_unit: int = WEEK) -> str:
    """A duration as text, in the longest unit that divides it."""
    return next(
        f"{seconds // length}{letter}"
        for (letter, *_), length in _UNITS.items()
        if length <= longest_unit and seconds % length == 0
    )
