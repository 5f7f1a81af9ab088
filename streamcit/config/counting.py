"""The options that say which rows count, and as what."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from streamcit.common.checks import listed, nearest, one_of
from streamcit.config.question import Question
from streamcit.errors import UsageError
from streamcit.messages import message, option
from streamcit.sources.columns import names
from streamcit.sources.columns.transforms.base import Binning, Transform
from streamcit.sources.columns.transforms.numbers import Measurement, Successes
from streamcit.sources.columns.transforms.quantiles import NumericBins
from streamcit.sources.columns.transforms.registry import parse_bin
from streamcit.sources.columns.variables import Variable

_BINS_OF_X = 8


@dataclass(frozen=True)
class CountingOptions:
    units: tuple[str, ...] = ()  # the columns whose values together name a unit
    count: str | None = None
    nulls: str = "drop"
    bins: Mapping[str, Binning] = field(default_factory=dict)  # by the column, as it was typed
    as_text: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    has_trials: bool = False  # whether `count` is the column of --trials
    text_inputs: frozenset[str] = frozenset()  # those of `as_text` that an expression reads

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "CountingOptions":
        units, count = tuple(dict.fromkeys(listed(given.get("unit")))), given.get("count")
        if "unit" in given and not (units and all(units)):
            raise UsageError(
                option("unit") + f" names columns, such as a user's id, not {given['unit']!r}."
            )
        if count is not None and "trials" in given:
            raise UsageError(message("The trials are the count, so give {--trials} or {--count}."))
        count = given.get("trials", count)
        count = None if count is None else str(count)
        if count in units:
            raise UsageError(f"Column {count!r} holds the counts, so it cannot also be the unit.")
        return CountingOptions(
            units,
            count,
            one_of("nulls", given.get("nulls", "drop"), ("drop", "level", "error")),
            {name: parse_bin(spec) for name, spec in _bin_specs(given.get("bins"))},
            tuple(listed(given.get("as_text"))),
            tuple(listed(given.get("numeric"))),
            "trials" in given,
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
        as_text = {_among(name, [*used, *self.text_inputs], "as_text") for name in self.as_text}
        numeric = {_among(name, used, "numeric") for name in self.numeric}
        transforms = bins | self._numeric_transforms(numeric, questions)
        if clashes := numeric & {*bins, *as_text, *self.units}:
            raise UsageError(
                f"Column {min(clashes)!r} is "
                + message("{--numeric}, so it cannot also be binned, ")
                + "text or the unit."
            )
        variables = {
            name: Variable(
                name,
                (name,),
                transforms.get(name),
                name in as_text,
                name in self.units,
                name in numeric,
            )
            for name in used
        }
        for y in {each.y for each in questions} if self.has_trials and self.count else ():
            if y in transforms or any(y == each.x for each in questions):
                raise UsageError(
                    message("With {--trials}, ")
                    + f"{y!r} counts successes, and can be nothing else."
                )
            variables[y] = Variable(y, (y, str(self.count)), Successes())
        return variables

    def _numeric_transforms(
        self, numeric: set[str], questions: Sequence[Question]
    ) -> dict[str, Transform]:
        """A column has one transform. Questions that give it other roles need other passes."""
        x, y = {each.x for each in questions} & numeric, {each.y for each in questions} & numeric
        z = {name for each in questions for name in each.z} & numeric
        found: dict[str, Transform] = dict.fromkeys(y, Measurement())
        found |= dict.fromkeys(x, NumericBins(_BINS_OF_X))
        return found | dict.fromkeys(z, NumericBins(z_columns=len(z)))

    def for_question(self, question: Question) -> "CountingOptions":
        """Without the options of other columns, which a causal search gives too."""
        own = (*question.columns, *self.units)
        return self._for_columns(lambda name: bool(names.positions(name, own)))

    def without(self, columns: Sequence[str]) -> "CountingOptions":
        return self._for_columns(lambda name: not names.positions(name, columns))

    def _for_columns(self, is_kept: Callable[[str], bool]) -> "CountingOptions":
        return replace(
            self,
            bins={name: bins for name, bins in self.bins.items() if is_kept(name)},
            as_text=tuple(filter(is_kept, self.as_text)),
            numeric=tuple(filter(is_kept, self.numeric)),
        )

    def stored(self, question: Question) -> dict[str, Any]:
        variables = sorted(self.variables([question]).items())
        return {
            "unit": list(self.units) if len(self.units) > 1 else next(iter(self.units), None),
            "count": None if self.has_trials else self.count,
            "trials": self.count if self.has_trials else None,
            "numeric": [name for name, each in variables if each.is_numeric],
            "nulls": self.nulls,
            "bins": {
                name: str(each.transform)
                for name, each in variables
                if isinstance(each.transform, Binning) and not each.is_numeric
            },
            "as_text": sorted({n for n, each in variables if each.as_text} | self.text_inputs),
        }


def _bin_specs(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return [(str(name), spec) for name, spec in given.items()]
    specs = [text.rpartition("=")[::2] for text in listed(given)]
    if not all(name for name, _ in specs) or len(dict(specs)) < len(specs):
        raise UsageError(
            message("Give {--bin:COLUMN=SPEC} once for each column, as in {--bin:ts=1h}.")
        )
    return specs


def _among(name: str, used: list[str], keyword: str) -> str:
    if places := names.positions(name, used):
        return used[places[0]]
    raise UsageError(
        option(keyword) + f" names {name!r}, which is not x, y or among z.{nearest(name, used)}"
    )
