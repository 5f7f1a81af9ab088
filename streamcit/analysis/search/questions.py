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
from streamcit.config.options import checked
from streamcit.config.question import Question, question
from streamcit.config.settings import Settings
from streamcit.errors import UsageError
from streamcit.execution.inputs import locations
from streamcit.result import Result
from streamcit.sources.frames import FramePiece, as_table
from streamcit.stats.independence.methods import METHODS


class Answer(NamedTuple):
    pvalue: float
    is_dependent: bool


class Questions:
    def __init__(self, source: Any, options: Mapping[str, Any]) -> None:
        self._settings = Settings.parse(checked(options))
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
        """Whether questions can be answered from columns that are kept in memory as codes.

        Each column is read by itself, so the rows must come in the same order every time.
        """
        has_order = isinstance(self._source, pa.Table | pa.RecordBatch | Mapping)
        has_order = has_order or locations(self._source) is not None
        options, comparison = self._settings.method, self._settings.comparison
        resources, method = self._settings.resources, METHODS[options.method]
        counting = self._settings.counting
        needs_values = method.needs_order or method.sets_rows_aside
        # With these, the verdict rests on more than the p-value, or the user chose where to run.
        special = (
            *(counting.units or None, comparison.by or None, comparison.min_lift),
            *(counting.numeric or None, counting.has_trials or None),
            *(comparison.direction, options.zeta, options.min_effect),
            *(resources.client, resources.scheduler, resources.memory_limit),
        )
        needs_scan = any(value is not None for value in special)
        return has_order and not needs_values and not needs_scan

    def ask(self, asked: Question, alpha: float | None) -> Answer:
        if (asked, alpha) not in self._answers:
            level = self._settings.method.alpha if alpha is None else check_alpha(alpha)
            if (found := self._from_codes(asked, level)) is None:
                result = self._scan(asked, level, stops_early=True)
                found = Answer(result.pvalue, result.verdict == "dependent")
            self._answers[asked, alpha] = found
        return self._answers[asked, alpha]

    def effect_size(self, asked: Question) -> float:
        """Few searches need it, so the effect size takes its own scan, with the cheapest null."""
        if asked not in self._effects:
            self._effects[asked] = self._scan(
                asked, self._settings.method.alpha, stops_early=False
            ).effect_size
        return self._effects[asked]

    def _from_codes(self, asked: Question, alpha: float) -> Answer | None:
        if self._encoded is None:
            return None
        with suppress(TooLarge):
            if self._encoded.lacks(asked):
                self._encoded.encode(asked, self._settings_for(asked))
            nulls = self._settings.counting.nulls
            if nulls == "error" and self._encoded.has_nulls(asked):
                return None
            tables = self._encoded.tables(asked, drops_nulls=nulls == "drop")
            if len(tables.strata):
                pvalue = pvalue_of(tables, replace(self._settings.method, alpha=alpha))
                return Answer(pvalue, pvalue <= alpha)
        return None

    def _scan(self, asked: Question, alpha: float, stops_early: bool) -> Result:
        settings = self._settings_for(asked).with_method(alpha=alpha, top=0)
        if not stops_early:
            settings = settings.with_method(calibration="bound")
        return answer(self._source, [asked], settings, stops_early)[0]

    def _settings_for(self, asked: Question) -> Settings:
        return replace(self._settings, counting=self._settings.counting.for_question(asked))


def unordered(x: Hashable, y: Hashable, z: Iterable[Hashable]) -> Question:
    """The question in a canonical order, so that (x, y) and (y, x) share one answer."""
    return question(min(str(x), str(y)), max(str(x), str(y)), sorted(listed(z)))
