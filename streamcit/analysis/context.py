"""What the reducers know of a question: its settings, and what the scan found."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamcit.analysis.comparisons import all_comparisons
from streamcit.analysis.numbers.measure import Measure
from streamcit.analysis.numbers.unflagged import looks_measured, may_be_measurement
from streamcit.analysis.trend_scores import scores_of
from streamcit.config.comparison import ComparisonOptions
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.counts.encoding import values
from streamcit.counts.encoding.keys import Value
from streamcit.counts.encoding.levels import Levels
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport
from streamcit.result import Label
from streamcit.sources.columns.transforms.edges import Edges
from streamcit.stats.independence.design import Design
from streamcit.stats.rates.direction import Direction
from streamcit.stats.rates.layout import Layout

_MOST_JUDGED, _MOST_JUDGED_BY_UNITS = 5_000, 100  # comparisons


@dataclass(frozen=True)
class Context:
    """A context stays on the driver, since the levels may be large."""

    question: Question
    settings: Settings
    plan: ScanPlan
    report: ScanReport
    counted: tuple[Levels, Levels]  # in the order of their values, which the counts' codes follow
    # The level of a state's look. The p-value is resolved that finely, and --min-effect and
    # --min-lift are also checked at that level.
    alarm_level: float | None = None
    spare_leaders: int = 0  # A state keeps more top strata than it shows, since some will fall.
    is_search: bool = False  # A causal search needs no exact p-value far from alpha.
    wants_rates: bool = True
    is_lenient: bool = False  # A baseline or outcome that the data lack is then only a warning.

    @property
    def alpha(self) -> float:
        return self.settings.method.alpha

    @cached_property
    def measure(self) -> Measure | None:
        """The values of Y, if it is numeric."""
        is_numeric = self.plan.variables[self.question.y].is_numeric
        return Measure.of(self.counted[1]) if is_numeric else None

    @property
    def levels(self) -> tuple[Levels, Levels]:
        """The levels that the reducers see. Those of a numeric Y are its bins."""
        return self.counted[0], self.measure.bin_levels if self.measure else self.counted[1]

    @cached_property
    def x_scores(self) -> np.ndarray | None:
        """The rank of each bin, if X is numeric."""
        variable = self.plan.variables[self.question.x]
        if not variable.is_numeric or not isinstance(variable.transform, Edges):
            return None
        places = {label: k for k, label in enumerate(variable.transform.labels)}
        labels = (str(values.plain(each, values.TEXT)) for each in self.counted[0].values)
        return np.argsort(np.argsort([places[each] for each in labels])).astype(np.float64)

    @property
    def tests_order(self) -> bool:
        """Whether the test has parts that use the order of X or Y."""
        if self.settings.comparison.direction is not None:
            return self.measure is not None
        is_ordered = self.measure is not None or self.x_scores is not None
        return is_ordered and self.settings.method.method == "auto"

    @cached_property
    def is_unflagged_measurement(self) -> bool:
        variable = self.plan.variables[self.question.y]
        return may_be_measurement(variable, self.settings) and looks_measured(self.counted[1])

    @property
    def gives_rates(self) -> bool:
        is_needed = not self.is_search or self.settings.comparison.min_lift is not None
        return self.wants_rates and is_needed

    @cached_property
    def design(self) -> Design:
        method, (x, y) = self.settings.method, self.levels
        design = Design.of(
            method.method,
            method.calibration,
            method.alpha,
            method.seed,
            x.rows,
            y.rows,
            self.alarm_level,
        )
        if design.record.needs_order:
            x_scores = (
                scores_of(self.question.x, x.values) if self.x_scores is None else self.x_scores
            )
            y_scores = (
                np.arange(len(y)) / 1 if self.measure else scores_of(self.question.y, y.values)
            )
            design = replace(design, x_scores=x_scores, y_scores=y_scores)
        return replace(design, stops_early=self.is_search)

    @cached_property
    def comparisons(self) -> Layout:
        layout = all_comparisons(self.asked, self.levels)
        if self.measure or self.is_unflagged_measurement:  # Rates of single values say nothing.
            return replace(layout, outcomes=layout.outcomes[:0])
        return layout

    @property
    def asked(self) -> ComparisonOptions:
        """What to compare. The default baseline of a numeric X is its lowest bin."""
        asked, scores = self.settings.comparison, self.x_scores
        if asked.baseline is not None or scores is None or not len(scores):
            return asked
        lowest = self.counted[0].values[int(scores.argmin())]
        return replace(asked, baseline=str(values.plain(lowest, values.TEXT)))

    @cached_property
    def mean_layout(self) -> Layout:
        """The levels of X whose means are compared. The layout's one outcome is unused."""
        every = replace(self.comparisons, outcomes=np.zeros(min(len(self.levels[1]), 1), np.int64))
        return every.limited(_MOST_JUDGED_BY_UNITS)

    def in_order(self, levels: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Sort some indices into these codes of X, by the order of the levels' values."""
        keys = levels if self.x_scores is None else self.x_scores[levels]
        return chosen[np.lexsort((chosen, keys[chosen]))]

    @cached_property
    def judged_comparisons(self) -> Layout:
        """The comparisons that --direction and --min-lift go by."""
        is_costly = self.plan.unit is not None and self.settings.comparison.direction is not None
        return self.comparisons.limited(_MOST_JUDGED_BY_UNITS if is_costly else _MOST_JUDGED)

    @property
    def direction(self) -> Direction | None:
        side = self.settings.comparison.side
        return Direction(self.judged_comparisons, side) if side else None

    @property
    def has_segments(self) -> bool:
        return bool(self.settings.comparison.by) and self.gives_rates

    def label(self, variable: str, value: Value) -> Label:
        """A value as a result shows it."""
        return values.plain(value, self.report.notes.kind_of(variable))
