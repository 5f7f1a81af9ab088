"""Many small questions about one source, each answered once."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from streamcit.analysis.pipeline import answer
from streamcit.analysis.search.encoded import EncodedSource, TooLarge
from streamcit.analysis.search.pvalues import pvalue_of
from streamcit.common.checks import check_alpha, listed
from streamcit.common.logs import suppress
from streamcit.config.method import MethodOptions
from streamcit.config.options import checked
from streamcit.config.question import question
from streamcit.config.reading import bin_specs
from streamcit.config.resources import Resources
from streamcit.errors import UsageError
from streamcit.execution.inputs import locations
from streamcit.execution.scan import Question
from streamcit.result import Result
from streamcit.sources.columns import names
from streamcit.sources.frames import FramePiece, as_table
from streamcit.stats.independence.methods import METHODS

# With these, the verdict rests on more than the tables' p-value, or the work has its own place.
_NEED_A_SCAN = (
    "unit",
    "by",
    "zeta",
    "min_effect",
    "min_lift",
    "client",
    "scheduler",
    "memory_limit",
)


class Answer(NamedTuple):
    pvalue: float
    is_dependent: bool


class Questions:
    def __init__(self, source: Any, options: Mapping[str, Any]) -> None:
        self._options = checked(options)
        self._testing = MethodOptions.of(self._options)
        Resources.of(self._options)
        if FramePiece(source).is_read_once:
            raise UsageError(
                "A search asks many questions, and this stream can be read once. Give a "
                "table or a path."
            )
        self._source = as_table(source)
        self._encoded = EncodedSource(self._source) if self._may_encode() else None
        self._answers: dict[tuple[Question, float | None], Answer] = {}
        self._effects: dict[Question, float] = {}

    def _may_encode(self) -> bool:
        """Columns are read apart, so the rows must come in the same order each time."""
        has_order = isinstance(self._source, pa.Table | pa.RecordBatch | Mapping)
        has_order = has_order or locations(self._source) is not None
        method = METHODS[self._testing.method]
        needs_values = method.needs_order or method.sets_rows_aside
        needs_scan = any(self._options.get(name) is not None for name in _NEED_A_SCAN)
        return has_order and not needs_values and not needs_scan

    def ask(self, asked: Question, alpha: float | None) -> Answer:
        if (asked, alpha) not in self._answers:
            level = self._testing.alpha if alpha is None else check_alpha(alpha)
            if (found := self._from_codes(asked, level)) is None:
                result = self._scan(asked, level, stops_early=True)
                found = Answer(result.pvalue, result.verdict == "dependent")
            self._answers[asked, alpha] = found
        return self._answers[asked, alpha]

    def effect_size(self, asked: Question) -> float:
        """Few searches read it, so it takes a scan of its own, with the cheapest null."""
        if asked not in self._effects:
            self._effects[asked] = self._scan(
                asked, self._testing.alpha, stops_early=False
            ).effect_size
        return self._effects[asked]

    def _from_codes(self, asked: Question, alpha: float) -> Answer | None:
        if self._encoded is None:
            return None
        with suppress(TooLarge):
            if self._encoded.lacks(asked):
                self._encoded.encode(asked, _within(self._options, asked.columns))
            nulls = self._options.get("nulls") or "drop"
            if nulls == "error" and self._encoded.has_nulls(asked):
                return None
            tables = self._encoded.tables(asked, drops_nulls=nulls == "drop")
            if len(tables.strata):
                pvalue = pvalue_of(tables, replace(self._testing, alpha=alpha))
                return Answer(pvalue, pvalue <= alpha)
        return None

    def _scan(self, asked: Question, alpha: float, stops_early: bool) -> Result:
        options = {**_within(self._options, asked.columns), "alpha": alpha, "top": 0}
        if not stops_early:
            options["calibration"] = "bound"
        return answer(self._source, [asked], options, stops_early)[0]


def unordered(x: Hashable, y: Hashable, z: Iterable[Hashable]) -> Question:
    """One spelling for a question, however the search puts it."""
    return question(min(str(x), str(y)), max(str(x), str(y)), sorted(listed(z)))


def _within(options: Mapping[str, Any], columns: tuple[str, ...]) -> dict[str, Any]:
    """Bins and text columns are given for the whole search; a question takes those of its own."""
    columns = (*columns, *listed(options.get("unit")))
    bins = {
        name: spec
        for name, spec in bin_specs(options.get("bins"))
        if names.positions(name, columns)
    }
    as_text = [name for name in listed(options.get("as_text")) if names.positions(name, columns)]
    return {**options, "bins": bins, "as_text": as_text}
