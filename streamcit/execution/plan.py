"""The plan of a scan: all that a worker needs to count a part of the input."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.counts.encoding.levels import LevelRegister
from streamcit.counts.encoding.rounding import Rounder
from streamcit.counts.encoding.values import Column
from streamcit.errors import UsageError
from streamcit.execution.budget import Budget
from streamcit.messages import message
from streamcit.sources.batch import Batch
from streamcit.sources.columns.names import folded
from streamcit.sources.columns.transforms.base import Transform
from streamcit.sources.columns.transforms.numbers import Measurement
from streamcit.sources.columns.transforms.quantiles import Quantiles
from streamcit.sources.columns.variables import Variable
from streamcit.sources.reading import Reading

# A callback through which a state takes part in the scan. It gets each batch with its labels and
# weights, and the scan's report. It returns the labels and weights to count.
BatchHook = Callable[
    [Batch, dict[str, Column], np.ndarray | None, Any],
    tuple[dict[str, Column], np.ndarray | None],
]


@dataclass(frozen=True)
class ScanPlan:
    questions: tuple[Question, ...]
    variables: Mapping[str, Variable]  # those that the questions use, and the unit
    reading: Reading
    count: str | None
    nulls: str
    # Rows that share their values of these variables may depend on each other.
    units: tuple[str, ...] = ()
    has_trials: bool = False  # whether Y counts successes among the `count` of each row
    hook: BatchHook | None = None
    run_rows: int = 1 << 24
    level_bytes: int | None = None  # the memory limit for the distinct values of X, or of Y

    @staticmethod
    def of(
        questions: Sequence[Question],
        settings: Settings,
        variables: Mapping[str, Variable] | None = None,
    ) -> "ScanPlan":
        """Plan a scan of the questions. By default the variables come from the settings."""
        counting = settings.counting
        variables = variables or counting.variables(questions)
        is_measured = all(
            each.y in variables and variables[each.y].is_numeric for each in questions
        )
        if is_measured and settings.comparison.outcome is not None:
            raise UsageError(
                message("A numeric Y has means and no rates, so leave {--outcome} out.")
            )
        counts = [] if counting.count is None else [counting.count]
        groups = [
            (*(column for name in each.columns for column in variables[name].sources), *counts)
            for each in questions
        ]
        if counting.units:  # A group of their own, since they may be among Z.
            groups.append(tuple(c for name in counting.units for c in variables[name].sources))
        every = variables.values()
        groups = [tuple(dict.fromkeys(group)) for group in groups]
        reading = replace(
            settings.reading,
            questions=tuple(groups),
            transformed=frozenset(c for each in every if each.transform for c in each.sources),
            as_text=counting.text_inputs.union(*(each.sources for each in every if each.as_text)),
        )
        return ScanPlan(
            tuple(questions),
            variables,
            reading,
            counting.count,
            counting.nulls,
            counting.units,
            counting.has_trials,
        )

    @property
    def unit(self) -> str | None:
        """The unit's name in results and messages."""
        return ",".join(self.units) or None

    @property
    def ordered_units(self) -> list[str]:
        """The unit's variables in an order that does not depend on how they were typed."""
        return sorted(self.units, key=folded)

    @property
    def quantiles(self) -> dict[str, Quantiles]:
        """The bins of each variable whose edges are not known yet."""
        transforms = {name: each.transform for name, each in self.variables.items()}
        return {name: own for name, own in transforms.items() if isinstance(own, Quantiles)}

    def also_reading(self, columns: Sequence[str]) -> "ScanPlan":
        known = self.reading.columns
        if not (more := [(name,) for name in columns if name not in known]):
            return self
        groups = (*self.reading.questions, *more)
        return replace(self, reading=replace(self.reading, questions=groups))

    def with_transforms(self, transforms: Mapping[str, Transform]) -> "ScanPlan":
        changed = {n: replace(self.variables[n], transform=own) for n, own in transforms.items()}
        return replace(self, variables={**self.variables, **changed})

    def within(self, budget: Budget) -> "ScanPlan":
        """The plan with batch, run and level sizes that fit the memory budget."""
        reading = replace(
            self.reading, batch_rows=budget.batch_rows, ahead_bytes=budget.ahead_bytes
        )
        return replace(
            self, reading=reading, run_rows=budget.run_rows, level_bytes=budget.level_bytes
        )

    def registers(self) -> list[tuple[LevelRegister, LevelRegister]]:
        register = partial(LevelRegister, most_bytes=self.level_bytes)
        return [
            (register(each.x), register(each.y, rounder=self._rounder(each.y)))
            for each in self.questions
        ]

    def _rounder(self, name: str) -> Rounder | None:
        own = self.variables[name].transform
        return Rounder(own.least_shift) if isinstance(own, Measurement) else None
