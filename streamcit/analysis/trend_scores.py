"""Give each level of an ordered variable a score, for the test of a trend."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from streamcit.counts.encoding.keys import Value
from streamcit.errors import UsageError
from streamcit.messages import message

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_CLOCK = r"(\d\d)(?::([0-5]\d)(?::(\d\d(?:\.\d+)?))?)?"
_BIN = re.compile(rf"[\[(](-inf|{_NUMBER}), ?(?:inf|{_NUMBER})[\])]", re.ASCII)


def scores_of(column: str, values: Sequence[Value]) -> np.ndarray:
    """A number or a time is its own score, and bins get consecutive whole numbers.

    Shifting or stretching the scores changes no test, so they are brought within ±1.
    """
    if len(values) <= 2:  # Both orders of two levels give the same test.
        return np.arange(float(len(values)))
    if None in values:
        raise UsageError(
            f"Column {column!r} has nulls, "
            + message(
                "which have no place in the order that {--method:trend} needs. Use {--nulls:drop}."
            )
        )
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]
    readers = _number, _instant, _time_of_day, _duration, _lower_edge
    read = next((each for each in readers if each(texts[0]) is not None), _number)
    places = _places(column, texts, read)
    if read is _lower_edge:
        steps = {edge: Decimal(k) for k, edge in enumerate(sorted(set(places)))}
        places = [steps[edge] for edge in places]
    middle = sorted(places)[len(places) // 2]
    width = max(abs(place - middle) for place in places) or 1
    return np.array([float((place - middle) / width) for place in places])


def _places(column: str, texts: list[str], read: Callable[[str], Decimal | None]) -> list[Decimal]:
    places = []
    for text in texts:
        if (place := read(text)) is None:
            raise UsageError(
                message(
                    "{--method:trend} needs ordered levels, and column {column!r} has the value "
                    "{text!r}, which has no place in an order. It takes finite numbers, times, "
                    "bins from {--bin}, or any two levels. Number the levels in their order, or "
                    "use {--method:auto}.",
                    column=column,
                    text=text[:60],
                )
            )
        places.append(place)
    return places


def _number(text: str) -> Decimal | None:
    return Decimal(text) if re.fullmatch(_NUMBER, text, re.ASCII) else None


def _duration(text: str) -> Decimal | None:
    return _number(text[:-1]) if text.endswith("s") else None


def _seconds(clock: str) -> Decimal | None:
    if not (found := re.fullmatch(_CLOCK, clock, re.ASCII)):
        return None
    hours, minutes, seconds = map(Decimal, found.groups("0"))
    return 3_600 * hours + 60 * minutes + seconds


def _time_of_day(text: str) -> Decimal | None:
    return _seconds(text) if ":" in text else None


def _instant(text: str) -> Decimal | None:
    found = re.fullmatch(r"(\d{4}-\d\d(?:-\d\d)?)(?:[T ](.+?)Z?)?", text, re.ASCII)
    if not found or (seconds := _seconds(found[2] or "00")) is None:
        return None
    try:
        return 86_400 * int(np.datetime64(found[1], "D").astype(np.int64)) + seconds
    except ValueError:
        return None


def _lower_edge(text: str) -> Decimal | None:
    return Decimal(found[1]) if (found := _BIN.fullmatch(text)) else None
