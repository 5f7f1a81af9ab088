"""What the reducers know of a question: its settings, and what the scan found."""

from dataclasses import dataclass, replace
from functools import cached_property

from streamcit.analysis.comparisons import all_comparisons
from streamcit.analysis.trend_scores import scores_of
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.counts.encoding import values
from streamcit.counts.encoding.keys import Value
from streamcit.counts.encoding.levels import Levels
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport
from streamcit.result import Label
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
    levels: tuple[Levels, Levels]  # in the order of their values, which the counts' codes follow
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
            x_scores = scores_of(self.question.x, x.values)
            y_scores = scores_of(self.question.y, y.values)
            design = replace(design, x_scores=x_scores, y_scores=y_scores)
        return replace(design, stops_early=self.is_search)

    @cached_property
    def comparisons(self) -> Layout:
        return all_comparisons(self.settings.comparison, self.levels)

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
