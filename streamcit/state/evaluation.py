"""Test a state's counts: all of them, one period, or the rows that the alarm tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcit.analysis.analysis import Analysis, Conclusion, Scores
from streamcit.analysis.comparisons import fixed_defaults
from streamcit.analysis.context import Context
from streamcit.config.settings import Settings
from streamcit.counts.encoding.levels import Levels
from streamcit.counts.merge.counts import Recoding
from streamcit.execution.engine import Engine
from streamcit.execution.plan import ScanPlan
from streamcit.messages import Message, message, notice
from streamcit.result import Period, Result, result_to_json, warned
from streamcit.sources.columns.names import positions
from streamcit.sources.columns.periods import Periods
from streamcit.sources.columns.transforms.time_bins import TimeBins
from streamcit.state.alarm.drift import both_drift
from streamcit.state.alarm.looks import Finding, History, PlannedLook, strongest
from streamcit.state.storage.code_digest import code_digest
from streamcit.state.storage.increments import Stored, StoredShards
from streamcit.state.storage.manifest import Manifest, Subset
from streamcit.state.storage.scores import SPARE_LEADERS, ScoreCache, rescored
from streamcit.state.storage.store import Store
from streamcit.state.times import start_text

Span = Mapping[int, Subset]  # the counts that one test covers, by period
# This cut-off is safe: to raise the alarm, the newest rows need a far smaller p-value.
_WORTH_A_FULL_TEST = 0.01


@dataclass(frozen=True)
class Evaluation:
    store: Store
    engine: Engine
    plan: ScanPlan
    settings: Settings
    is_lenient: bool = True  # whether the counts may lack the baseline or the outcome

    @property
    def periods(self) -> Periods | None:
        return self.settings.monitoring.periods

    def result(self, manifest: Manifest) -> Result:
        """Compute the result of a commit, without changing the state."""
        result = self._test_all_rows(manifest, 0, None)[0].result
        return self._with_periods(result, self._with_pvalues(manifest))

    def with_result(
        self, draft: Manifest, new_increments: int, looks: bool, newest: Span | None = None
    ) -> Manifest:
        """Return the draft with its scores and result. With `looks`, also take a look.

        The draft's stored scores cover all but its last `new_increments` increments. `newest` has
        this update's new rows, as far as the alarm tests them.
        """
        history = self._retested_after_recount(draft)
        alarm_counts = draft.alarm_counts()
        rows = _rows_in(alarm_counts)
        latest = max(alarm_counts) if rows and self.periods and self.periods.window else None
        planned = (
            history.plan_look(rows, self.settings.method.alpha, latest) if looks and rows else None
        )
        length = self.periods.seconds if self.periods else 0
        spans = [
            {period: own for period, own in alarm_counts.items() if period >= start}
            for start in (planned.span_starts(alarm_counts, length) if planned else ())
        ]
        level = planned.level / len(spans) if planned else None
        whole, cache, scores = self._test_all_rows(draft, new_increments, level)
        draft = self._with_pvalues(draft)
        if planned:
            history = self._after_look(draft, history, planned, spans, newest or {}, whole)
        result = self._with_periods(whole.result, draft)
        return replace(
            draft,
            history=history,
            scores=cache.write(draft.number + 1, scores),
            result={
                "made_by": code_digest(),
                "fields": result_to_json(result),
            },
        )

    def with_fixed_defaults(self, draft: Manifest) -> tuple["Evaluation", Manifest]:
        """Under --direction, store the baseline and the outcome that the first rows imply."""
        if self.settings.comparison.direction is None or not draft.rows:
            return self, draft
        x, y = (self.plan.variables[name] for name in (draft.question.x, draft.question.y))
        fixed = fixed_defaults(self.settings.comparison, draft.levels, x.is_numeric, y.is_numeric)
        settings = self.settings.with_comparison(**fixed)
        return replace(self, settings=settings), replace(draft, options=draft.options | fixed)

    def _after_look(
        self,
        draft: Manifest,
        history: History,
        planned: PlannedLook,
        spans: Sequence[Span],
        newest: Span,
        whole: Conclusion,
    ) -> History:
        """Test the spans, and possibly the newest rows alone. Return the history with that look."""
        tested = {}
        for span in spans:
            known = whole if _rows_in(span) == draft.rows else None
            tested[self._finding(draft, span, planned.level / len(spans), len(spans), known)] = span
        finding = strongest(list(tested), planned.level)
        is_quiet = not history.alarm and not finding.raises(planned.level)
        if (
            is_quiet
            and 0 < _rows_in(newest) < min(map(_rows_in, spans))
            and self._may_raise(draft, newest)
        ):
            alone = self._finding(draft, newest, planned.newest_level, 1, None)
            if alone.raises(planned.newest_level):
                finding = alone.scaled(planned.level / planned.newest_level)._replace(
                    is_newest=True
                )
                tested[finding] = newest
        after = history.after(planned, [finding])
        if history.alarm or not after.alarm:
            return after
        if _rows_in(span := tested[finding]) == draft.rows:
            return after.with_record(whole.result, draft.number + 1)
        settings = self.settings.with_comparison(by=())
        result = self._analysed(draft, Subset.sum(span.values()), settings).result
        return after.with_record(result, draft.number + 1)

    def _may_raise(self, draft: Manifest, newest: Span) -> bool:
        """Whether a quick, approximate p-value of the newest rows calls for a full test.

        Nearly all updates show no dependence, so this usually saves the full test.
        """
        settings = self.settings.with_comparison(by=(), min_lift=None)
        settings = settings.with_method(top=0, min_effect=None)
        if settings.method.calibration == "auto":
            settings = settings.with_method(calibration="moments")
        rough = self._analysed(draft, Subset.sum(newest.values()), settings, is_search=True)
        return rough.result.pvalue <= _WORTH_A_FULL_TEST

    def _retested_after_recount(self, draft: Manifest) -> History:
        """After a recount, repeat the look that raised the alarm, and withdraw it if it fails.

        The look is repeated on the same periods, with their current rows. If any of those periods
        has left the state, the evidence may have left with it, and so the alarm stays.
        """
        history, raising_look = (
            replace(draft.history, is_in_doubt=False),
            draft.history.raising_look,
        )
        if not draft.history.is_in_doubt or raising_look is None or not history.span:
            return history
        held, alarm_counts = draft.by_period(), draft.alarm_counts()
        if not all(period in held and held[period].rows for period in history.span):
            return history
        span = {period: alarm_counts[period] for period in history.span if period in alarm_counts}
        spans, finding = raising_look.get("spans", 1), Finding(0.0)
        if span:
            finding = self._finding(draft, span, raising_look["alpha"] / spans, spans, None)
        return history if finding.raises(raising_look["alpha"]) else history.withdrawn(finding)

    def _finding(
        self, draft: Manifest, span: Span, level: float, spans: int, known: Conclusion | None
    ) -> Finding:
        """Test one of a look's `spans` spans. `known` is its conclusion, if already computed."""
        tested = known or self._conclusion(draft, Subset.sum(span.values()), level)
        finding = Finding.of(tested.alarm_log10_pvalue, tested.exceeds_minimums, spans)
        return finding._replace(periods=tuple(sorted(span))) if self.periods else finding

    def _with_pvalues(self, draft: Manifest) -> Manifest:
        """The draft with a p-value for each period that lacks one."""
        periods = dict(draft.periods)
        for start, period in draft.periods.items():
            if period.pvalue is None and period.rows and start not in draft.window.ahead:
                result = self._conclusion(draft, period, None).result
                periods[start] = replace(period, pvalue=result.pvalue, strata=result.strata)
        return replace(draft, periods=periods)

    def _with_periods(self, result: Result, draft: Manifest) -> Result:
        """The result with its list of periods, and any warning of drift."""
        if self.periods is None:
            return result
        held = {start: own for start, own in sorted(draft.by_period().items()) if own.rows}
        periods = [
            Period(start=start_text(start), rows=period.rows, pvalue=period.pvalue or 0.0)
            for start, period in held.items()
        ]
        drift = self._drift_warning(result, list(held.values()))
        return replace(
            warned(result, [notice("time_drift", drift)] if drift else []), periods=periods
        )

    def _drift_warning(self, result: Result, periods: list[Subset]) -> Message | None:
        assert self.periods is not None
        column = self.periods.column
        # If no stratum occurs in two periods, Z holds the time under some other name.
        if positions(column, result.z) or sum(own.strata for own in periods) <= result.strata:
            return None
        if not both_drift([own.x_rows for own in periods], [own.y_rows for own in periods]):
            return None
        return (
            f"Time may confound this: the shares of {result.x!r} and the rates of {result.y!r} "
            "both drift between periods, which alone can raise a false alarm. Start a state with "
        ) + message(
            "the time in Z: {-z:{column!r}} {--bin:{bins!r}}.",
            column=column,
            bins=f"{column}={TimeBins(self.periods.seconds)}",
        )

    def _test_all_rows(
        self, draft: Manifest, new_increments: int, level: float | None
    ) -> tuple[Conclusion, ScoreCache, Scores]:
        analysis, recoding = self._analysis(
            draft,
            draft.levels,
            self.settings,
            level,
            spare_leaders=SPARE_LEADERS,
            is_lenient=self.is_lenient,
        )
        cut = len(draft.increments) - new_increments
        old, new = (
            Stored(self.store, part, recoding)
            for part in (draft.increments[:cut], draft.increments[cut:])
        )
        cache = ScoreCache(self.store, analysis)
        scores = rescored(cache.read(draft.scores), old, new, analysis, self.engine)
        shards = StoredShards(self.engine, [old, new])
        return analysis.conclude(scores, self.engine, shards), cache, scores

    def _conclusion(self, draft: Manifest, subset: Subset, level: float | None) -> Conclusion:
        """Test a subset, computing only what a period's p-value or the alarm needs."""
        min_lift = self.settings.comparison.min_lift if level else None
        settings = self.settings.with_method(top=0).with_comparison(by=(), min_lift=min_lift)
        return self._analysed(draft, subset, settings, level, wants_rates=min_lift is not None)

    def _analysed(
        self,
        draft: Manifest,
        subset: Subset,
        settings: Settings,
        level: float | None = None,
        **context: Any,
    ) -> Conclusion:
        levels = subset.levels(draft.levels)
        analysis, recoding = self._analysis(
            draft, levels, settings, level, is_lenient=True, **context
        )
        shards = StoredShards(self.engine, [Stored(self.store, subset.increments, recoding)])
        return analysis.conclude(analysis.score(shards), self.engine, shards)

    def _analysis(
        self,
        draft: Manifest,
        levels: tuple[Levels, Levels],
        settings: Settings,
        level: float | None,
        **others: Any,
    ) -> tuple[Analysis, Recoding]:
        (x, x_codes), (y, y_codes) = map(_levels_in_use, levels)
        context = Context(
            draft.question, settings, self.plan, draft.report, (x, y), level, **others
        )
        return Analysis(context), (x_codes, y_codes)


def _rows_in(span: Span) -> int:
    return sum(subset.rows for subset in span.values())


def _levels_in_use(levels: Levels) -> tuple[Levels, np.ndarray]:
    """The levels that have rows, sorted, and the new code for each stored code."""
    places = np.flatnonzero(levels.rows)
    used = Levels(tuple(levels.values[k] for k in places.tolist()), levels.rows[places])
    ordered, codes = used.ordered(), np.zeros(len(levels), np.int64)
    codes[places] = used.codes_in(ordered)
    return ordered, codes
