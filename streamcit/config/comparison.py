"""The options that choose what is compared, such as --baseline, --by and --direction."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.common.checks import listed, one_of
from streamcit.common.logs import suppress
from streamcit.config.question import Question
from streamcit.counts.encoding import values
from streamcit.errors import UsageError
from streamcit.messages import message, option
from streamcit.sources.columns import names

_SIDES = {"higher": 1, "lower": -1}


@dataclass(frozen=True)
class ComparisonOptions:
    baseline: str | None = None
    outcome: str | None = None
    by: tuple[str, ...] = ()
    min_lift: float | None = None
    direction: str | None = None
    # The level of Y that is not an outcome, if `outcome` names none. It is the commonest, except
    # in a state with a direction, which stores its first choice.
    usual_outcome: str | None = None

    @staticmethod
    def parse(options: Mapping[str, Any]) -> "ComparisonOptions":
        baseline, outcome = (
            label_text(name, options.get(name)) for name in ("baseline", "outcome")
        )
        by = tuple(dict.fromkeys(listed(options.get("by"))))
        if (direction := options.get("direction")) is not None:
            one_of("direction", direction, _SIDES)
        lift, usual = _lift(options.get("min_lift")), options.get("usual_outcome")
        return ComparisonOptions(baseline, outcome, by, lift, direction, usual)

    @property
    def side(self) -> int:
        """1 if only higher rates count, −1 if only lower ones, and 0 if both."""
        return _SIDES[self.direction] if self.direction else 0

    def stored(self) -> dict[str, Any]:
        """These options as JSON, which `parse` reads back."""
        return {**vars(self), "by": list(self.by)}

    def by_columns(self, question: Question) -> tuple[str, ...]:
        """The columns of `by`, spelled as in Z."""
        return tuple(dict.fromkeys(question.z[names.positions(c, question.z)[0]] for c in self.by))


def label_text(keyword: str, value: Any) -> str | None:
    """A Python value, spelled as the same value in a file would be."""
    if isinstance(value, list | tuple | set | dict | np.ndarray):
        raise UsageError(option(keyword) + f" is one value, not {value!r}.")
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
        raise UsageError(
            message(
                "{--min-lift} is a share of 0 or more, as in 5% or 0.05, not {given!r}.",
                given=given,
            )
        )
    return lift
