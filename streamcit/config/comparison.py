"""The options that choose what is compared: --baseline, --outcome, --by and --min-lift."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit import wording
from streamcit.common.checks import listed, nearest
from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.counts.encoding.keys import Texts, Value
from streamcit.counts.encoding.levels import Levels
from streamcit.errors import UsageError
from streamcit.execution.scan import Question
from streamcit.sources.columns import names
from streamcit.stats.rates.layout import Layout, common_first, commonest_first

_MOST_LISTED = 20
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


@dataclass(frozen=True)
class ComparisonOptions:
    baseline: str | None = None
    outcome: str | None = None
    by: tuple[str, ...] = ()
    min_lift: float | None = None

    @staticmethod
    def of(options: Mapping[str, Any]) -> "ComparisonOptions":
        baseline, outcome = (_text(name, options.get(name)) for name in ("baseline", "outcome"))
        by = tuple(dict.fromkeys(listed(options.get("by"))))
        return ComparisonOptions(baseline, outcome, by, _lift(options.get("min_lift")))

    def stored(self) -> dict[str, Any]:
        """As JSON, in one spelling, which `of` reads back."""
        return {**vars(self), "by": list(self.by)}

    def by_columns(self, question: Question) -> tuple[str, ...]:
        """As Z spells them."""
        return tuple(dict.fromkeys(question.z[names.positions(c, question.z)[0]] for c in self.by))

    def unknown(self, question: Question, levels: tuple[Levels, Levels]) -> dict[str, str]:
        """By option, a sentence for each value that the data lack."""
        x, y = levels
        found = {}
        if self.baseline is not None and len(x) and _code(self.baseline, x) is None:
            found["baseline"] = _no_such("baseline", self.baseline, question.x, x)
        if self.outcome is not None and len(y) and self._outcomes(y) is None:
            found["outcome"] = _no_such("outcome", self.outcome, question.y, y)
        return found

    def layout(self, levels: tuple[Levels, Levels]) -> Layout:
        """Every comparison, with common levels first. None if the baseline or outcome is absent."""
        x, y = levels
        order, outcomes = common_first(x.rows), self._outcomes(y)
        commonest = int(x.rows.argmax()) if len(x) else None
        baseline = commonest if self.baseline is None else _code(self.baseline, x)
        if baseline is None or outcomes is None:
            return Layout(order[:0], order[:0], None, len(x), len(y))
        return Layout(order[order != baseline], outcomes, baseline, len(x), len(y))

    def _outcomes(self, y: Levels) -> np.ndarray | None:
        flags = _flags(y)
        if self.outcome is None and flags is None:
            order = common_first(y.rows)
            return order[order != y.rows.argmax()]
        if self.outcome is not None and (code := _code(self.outcome, y)) is not None:
            return np.array([code])
        wanted = True if self.outcome is None else _FLAGS.get(self.outcome.casefold())
        if flags is None or wanted is None:
            return None
        # A flag that has never been set is no mistake, and has no rates.
        return np.flatnonzero([flag is wanted for flag in flags])


def _text(option: str, value: Any) -> str | None:
    if isinstance(value, list | tuple | set | dict | np.ndarray):
        raise UsageError(f"--{option} is one value, not {value!r}.")
    if isinstance(value, datetime | time | timedelta):
        column = values.canonical(pa.array([value]))
        code = 0 if column.values is None else int(column.values[0])
        return column.texts[code].decode() if column.texts else str(code)
    return None if value is None else values.spelled_objects([value])[0].as_py() or ""


def _lift(given: Any) -> float | None:
    if given is None:
        return None
    lift, is_percent = math.nan, isinstance(given, str) and given.strip().endswith("%")
    if isinstance(given, str):
        with suppress(InvalidOperation, ValueError):
            lift = float(Decimal(given.strip().removesuffix("%")).scaleb(-2 * is_percent))
    elif isinstance(given, Real) and not isinstance(given, bool):
        lift = float(given)
    if not 0 <= lift < math.inf:
        raise UsageError(f"--min-lift is a share of 0 or more, as in 5% or 0.05, not {given!r}.")
    return lift


def _spelling(value: Value) -> str:
    return "null" if value is None else str(values.plain(value, values.TEXT))


def _flags(levels: Levels) -> list[bool | None] | None:
    """What each level means, if the column holds one kind of true and false."""
    if len(levels) > 3:
        return None
    spellings = [_spelling(value).casefold() for value in levels.values]
    said = [text for text, value in zip(spellings, levels.values, strict=True) if value is not None]
    is_flag = len(set(said)) == len(said) and any(
        set(said) <= words for words in ({"true", "false"}, {"0", "1"})
    )
    return [_FLAGS.get(text) for text in spellings] if is_flag else None


def _code(text: str, levels: Levels) -> int | None:
    """The level spelled so; or else the only one that a looser reading could mean."""
    (canonical,) = Texts.of([text.encode(errors="surrogateescape")]).values()
    if canonical in levels.values:
        return levels.values.index(canonical)
    meant = {text.casefold()}
    with suppress(ValueError):
        meant.add(_text("", float(text)) or "null")
    close = [k for k, value in enumerate(levels.values) if _spelling(value).casefold() in meant]
    if not close and text.casefold() in _FLAGS:
        wanted = _FLAGS[text.casefold()]
        close = [k for k, flag in enumerate(_flags(levels) or ()) if flag is wanted]
    return close[0] if len(close) == 1 else None


def _no_such(option: str, text: str, column: str, levels: Levels) -> str:
    known = [_spelling(levels.values[k]) for k in commonest_first(levels.rows)[:1000]]
    more = f" and {len(levels) - _MOST_LISTED:,} more" if len(levels) > _MOST_LISTED else ""
    shown = ", ".join(f"'{wording.label(each)}'" if each else "''" for each in known[:_MOST_LISTED])
    return (
        f"--{option} is {text!r}, but column {column!r} has no such value among the rows counted."
        f"{nearest(text, known)} Its values are: {shown}{more}."
    )
