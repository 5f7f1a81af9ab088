"""From the user's columns and options to the plan of a scan."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from streamcit.common.checks import listed, one_of
from streamcit.config.method import MethodOptions
from streamcit.config.options import Names
from streamcit.config.reading import reading_of
from streamcit.config.resources import Resources
from streamcit.errors import UsageError
from streamcit.execution.scan import Question, ScanPlan
from streamcit.sources.columns import names


def question(x: Any, y: Any, z: Names, by: Names = None) -> Question:
    """The question asked. The columns of `by` join Z."""
    if not all(isinstance(name, str | numbers.Integral) and name != "" for name in (x, y)):
        raise UsageError(f"x and y must each name one column, not {x!r} and {y!r}.")
    x, y, given = str(x), str(y), listed(z)
    if x == y:
        raise UsageError(f"x and y are the same column, {x!r}. Choose two different ones.")
    for role, name in (("x", x), ("y", y)):
        if name in given:
            raise UsageError(f"Column {name!r} is {role}, so it cannot also be among z.")
        if name in listed(by):
            raise UsageError(f"Column {name!r} is {role}, so --by cannot name it too.")
    given += [name for name in listed(by) if not names.positions(name, given)]
    return Question(x, y, tuple(dict.fromkeys(given)))


def scan_plan(questions: Sequence[Question], options: Mapping[str, Any]) -> ScanPlan:
    count = None if options.get("count") is None else str(options["count"])
    labels = list(dict.fromkeys(name for each in questions for name in each.columns))
    if count in labels:
        raise UsageError(f"Column {count!r} holds the counts, so it cannot also be x, y or z.")
    columns = [(*each.columns, *([] if count is None else [count])) for each in questions]
    if (unit := _unit(questions, count, options)) is not None:
        # Apart from the questions' columns, since it may be among Z.
        columns, labels = [*columns, (unit,)], list(dict.fromkeys([*labels, unit]))
    reading = reading_of(columns, labels, options, Resources.of(options).storage)
    nulls = one_of("nulls", options.get("nulls", "drop"), ("drop", "level", "error"))
    return ScanPlan(tuple(questions), reading, count, nulls, unit=unit)


def _unit(
    questions: Sequence[Question], count: str | None, options: Mapping[str, Any]
) -> str | None:
    if (given := options.get("unit")) is None:
        return None
    if not isinstance(given, str | numbers.Integral) or given == "":
        raise UsageError(f"--unit names one column, such as a user's id, not {given!r}.")
    unit = str(given)
    if unit == count:
        raise UsageError(f"Column {unit!r} holds the counts, so it cannot also be the unit.")
    if any(names.positions(unit, (each.x, each.y)) for each in questions):
        raise UsageError(f"Column {unit!r} is x or y, so it cannot also be the unit.")
    MethodOptions.of(options).check_respects_units()
    return unit
