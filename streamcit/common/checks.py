"""Checks of single option values. Each takes the option's keyword, and names it in its error."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

from streamcit.errors import UsageError
from streamcit.messages import option

_SMALLEST_ALPHA = 1e-15


def listed(given: Any) -> list[str]:
    if given is None:
        return []
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return [str(item) for item in ([given] if is_one else given)]


def one_of(keyword: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = nearest(str(value), choices)
        raise UsageError(option(keyword) + f" is one of {', '.join(choices)}, not {value!r}.{hint}")
    return value


def number(keyword: str, value: Any, is_fine: Callable[[float], bool], expected: str) -> float:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not math.isfinite(value) or not is_fine(float(value)):
        raise UsageError(option(keyword) + f" must be a number {expected}, not {value!r}.")
    return float(value)


def whole(keyword: str, value: Any, least: int, most: int) -> int:
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float) and value.is_integer()
    )
    if not is_whole or isinstance(value, bool) or not least <= value <= most:
        raise UsageError(
            option(keyword) + f" must be a whole number from {least} to {most:,}, not {value!r}."
        )
    return int(value)


def check_alpha(alpha: Any) -> float:
    expected = f"between 0 and 1 (at least {_SMALLEST_ALPHA:g}), such as 0.05"
    return number("alpha", alpha, lambda value: _SMALLEST_ALPHA <= value < 1, expected)


def nearest(word: str, choices: Iterable[str]) -> str:
    return "".join(
        f" Did you mean {m!r}?" for m in difflib.get_close_matches(word, list(choices), 1)
    )
