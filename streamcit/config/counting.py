"""The options that say which rows count, and as what."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from streamcit.common.checks import listed, nearest, one_of
from streamcit.config.question import Question
from streamcit.errors import UsageError
from streamcit.messages import message, option
from streamcit.sources.columns import names
from streamcit.sources.columns.transforms.base import Transform
from streamcit.sources.columns.transforms.registry import parse_bin
from streamcit.sources.columns.variables import Variable


@dataclass(frozen=True)
class CountingOptions:
    units: tuple[str, ...] = ()  # the columns whose values together name a unit
    count: str | None = None
    nulls: str = "drop"
    bins: Mapping[str, Transform] = field(default_factory=dict)  # by the column, as it was typed
    as_text: tuple[str, ...] = ()

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "CountingOptions":
        units, count = tuple(dict.fromkeys(listed(given.get("unit")))), given.get("count")
        if "unit" in given and not (units and all(units)):
            raise UsageError(
                option("unit") + f" names columns, such as a user's id, not {given['unit']!r}."
            )
        count = None if count is None else str(count)
        if count in units:
            raise UsageError(f"Column {count!r} holds the counts, so it cannot also be the unit.")
        return CountingOptions(
            units,
            count,
            one_of("nulls", given.get("nulls", "drop"), ("drop", "level", "error")),
            {name: parse_bin(spec) for name, spec in _bin_specs(given.get("bins"))},
            tuple(listed(given.get("as_text"))),
        )

    def variables(self, questions: Sequence[Question]) -> dict[str, Variable]:
        """Every variable of the questions, and of the unit, by name."""
        used = list(dict.fromkeys(name for each in questions for name in each.columns))
        if self.count in used:
            raise UsageError(
                f"Column {self.count!r} holds the counts, so it cannot also be x, y or z."
            )
        for unit in self.units:
            if any(names.positions(unit, (each.x, each.y)) for each in questions):
                raise UsageError(f"Column {unit!r} is x or y, so it cannot also be the unit.")
        used = list(dict.fromkeys([*used, *self.units]))  # They may be among Z.
        bins = {_among(name, used, "bin"): transform for name, transform in self.bins.items()}
        as_text = {_among(name, used, "as_text") for name in self.as_text}
        return {
            name: Variable(name, (name,), bins.get(name), name in as_text, name in self.units)
            for name in used
        }

    def for_question(self, question: Question) -> "CountingOptions":
        """Without the `bins` and `as_text` of other columns, which a causal search gives too."""
        own = (*question.columns, *self.units)
        return replace(
            self,
            bins={name: bins for name, bins in self.bins.items() if names.positions(name, own)},
            as_text=tuple(name for name in self.as_text if names.positions(name, own)),
        )

    def stored(self, question: Question) -> dict[str, Any]:
        variables = sorted(self.variables([question]).items())
        return {
            "unit": list(self.units) if len(self.units) > 1 else next(iter(self.units), None),
            "count": self.count,
            "nulls": self.nulls,
            "bins": {name: str(each.transform) for name, each in variables if each.transform},
            "as_text": [name for name, each in variables if each.as_text],
        }


def _bin_specs(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return [(str(name), spec) for name, spec in given.items()]
    specs = [text.rpartition("=")[::2] for text in listed(given)]
    if not all(name for name, _ in specs) or len(dict(specs)) < len(specs):
        raise UsageError(
            message("Give {--bin:COLUMN=SPEC} once for each column, as in {--bin:age=10}.")
        )
    return specs


def _among(name: str, used: list[str], keyword: str) -> str:
    if places := names.positions(name, used):
        return used[places[0]]
    raise UsageError(
        option(keyword) + f" names {name!r}, which is not x, y or among z.{nearest(name, used)}"
    )
