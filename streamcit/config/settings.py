"""All options, parsed and checked once."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from streamcit.config.comparison import ComparisonOptions
from streamcit.config.counting import CountingOptions
from streamcit.config.method import MethodOptions
from streamcit.config.monitoring import MonitorOptions
from streamcit.config.question import Question
from streamcit.config.reading import parse_reading, stored_reading
from streamcit.config.resources import Resources
from streamcit.errors import UsageError
from streamcit.messages import message
from streamcit.sources.columns.names import folded
from streamcit.sources.reading import Reading


@dataclass(frozen=True)
class Settings:
    method: MethodOptions
    comparison: ComparisonOptions
    counting: CountingOptions
    reading: Reading
    resources: Resources
    monitoring: MonitorOptions

    @staticmethod
    def parse(options: Mapping[str, Any]) -> "Settings":
        """From the keywords of a call, or from `stored`. None means the default."""
        given = {keyword: value for keyword, value in options.items() if value is not None}
        method, counting = MethodOptions.parse(given), CountingOptions.parse(given)
        if counting.units:
            method.check_respects_units()
        comparison, resources = ComparisonOptions.parse(given), Resources.parse(given)
        if comparison.direction is not None:
            method.check_has_direction()
        reading = parse_reading(given, resources)
        # --as-text may also name a column that an expression reads.
        read = {folded(name) for each in reading.derived for name in each.columns}
        in_expressions = frozenset(name for name in counting.as_text if folded(name) in read)
        counting = replace(counting, text_inputs=in_expressions)
        if both := {*map(folded, comparison.by)} & {*map(folded, counting.numeric)}:
            raise UsageError(
                message("{--by} needs labels. Group {name!r} with {--bin} instead.", name=min(both))
            )
        return Settings(
            method,
            comparison,
            counting,
            reading,
            resources,
            MonitorOptions.parse(given),
        )

    def stored(self, question: Question) -> dict[str, Any]:
        """A state's options as JSON. All are spelled out, so later defaults cannot change it."""
        return {
            **asdict(self.method),
            **self.comparison.stored(),
            **self.counting.stored(question),
            **stored_reading(self.reading),
            **self.monitoring.stored(),
        }

    def with_method(self, **changes: Any) -> "Settings":
        return replace(self, method=replace(self.method, **changes))

    def with_comparison(self, **changes: Any) -> "Settings":
        return replace(self, comparison=replace(self.comparison, **changes))
