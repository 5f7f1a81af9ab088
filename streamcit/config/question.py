"""The question: is X independent of Y given Z?"""

import numbers
from dataclasses import dataclass
from typing import Any

from streamcit.common.checks import listed
from streamcit.config.options import Names
from streamcit.errors import UsageError
from streamcit.messages import message
from streamcit.sources.columns import names


@dataclass(frozen=True)
class Question:
    """The names of the variables."""

    x: str
    y: str
    z: tuple[str, ...]

    @property
    def key_columns(self) -> tuple[str, ...]:
        """Z's columns in the order that a stratum's key has them, whatever order was typed."""
        return tuple(sorted(self.z, key=lambda name: (names.folded(name), name)))

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.key_columns, self.x, self.y)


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
            raise UsageError(
                f"Column {name!r} is {role}, " + message("so {--by} cannot name it too.")
            )
    given += [name for name in listed(by) if not names.positions(name, given)]
    return Question(x, y, tuple(dict.fromkeys(given)))
