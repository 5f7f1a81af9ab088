"""Test a state's counts: all of them, one period, or what the alarm watches."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcit.counts.counts import Recoding
from streamcit.counts.levels import Levels
from streamcit.engine.analysis import Analysis, Conclusion, Scores
from streamcit.engine.base import Engine
from streamcit.engine.scan import ScanPlan
from streamcit.result import Period, Result
from streamcit.state.looks import Finding, History
from streamcit.state.manifest import Manifest, Subset, code_digest
from streamcit.state.periods import Periods, start_text
from streamcit.state.scores import SPARE_LEADERS, ScoreCache, rescored
from streamcit.state.segments import Stored, StoredShards
from streamcit.state.store import Store


@dataclass(frozen=True)
class Evaluation:
    store: Store
    engine: Engine
    plan: ScanPlan
    periods: Periods | None
    options: Mapping[str, Any]
    is_lenient: bool = True  # whether the counts may lack the baseline or the outcome

    def result(self, manifest: Manifest) -> Result:
        """The result of a commit, which stays as it is."""
        result = self._whole(manifest, 0, None)[0].result
        return self._with_periods(result, self._with_pvalues(manifest))

    def with_result(self, draft: Manifest, new_segments: int, looks: bool) -> Manifest:
        """Score the draft, whose last segments are newer than its scores, and take a look."""
        history, watched = self._reviewed(draft), draft.watched()
        rows = sum(subset.rows for subset in watched.values())
        latest = max(watched) if rows and self.periods and self.periods.window else None
        turn = history.turn(rows, self.options["alpha"], latest) if looks and rows else None
        starts = (
            turn.span_starts(watched, self.periods.seconds if self.periods else 0) if turn else []
        )
        level = turn.level / len(starts) if turn else None
        whole, cache, scores = self._whole(draft, new_segments, level)
        draft = self._with_pvalues(draft)
        if turn and level:
            findings = []
            for start in starts:
                span = {period: own for period, own in watched.items() if period >= start}
                is_whole = sum(own.rows for own in span.values()) == draft.rows
                findings.append(
                    self._finding(draft, span, level, len(starts), whole if is_whole else None)
                )
            history = history.after(turn, findings)
        result = self._with_periods(whole.result, draft)
        return replace(
            draft,
            history=history,
            scores=cache.write(draft.number + 1, scores),
            result={
                "made_by": code_digest(),
                "fields": {**result.to_dict(), "_plots": result._plots},
            },
        )

    def _reviewed(self, draft: Manifest) -> History:
        """The look that raised the alarm is repeated on its periods as they are now."""
        history, raising = replace(draft.history, is_in_doubt=False), draft.history.raising
        if not draft.history.is_in_doubt or raising is None:
            return history
        span = {period: own for period, own in draft.watched().items() if history.covers(period)}
        spans, finding = raising.get("spans", 1), Finding(0.0)
        if span:
            finding = self._finding(draft, span, raising["alpha"] / spans, spans, None)
        return history if finding.raises(raising["alpha"]) else history.withdrawn(finding)

    def _finding(
        self,
        draft: Manifest,
        span: Mapping[int, Subset],
        level: float,
        spans: int,
        known: Conclusion | None,
    ) -> Finding:
        result, is_large = known or self._conclusion(draft, Subset.sum(span.values()), level)
        finding = Finding.of(result.log10_pvalue, is_large, spans)
        if self.periods is None:
            return finding
        return finding._replace(since=start_text(min(span)), until=start_text(max(span)))

    def _with_pvalues(self, draft: Manifest) -> Manifest:
        periods = {
            start: period
            if period.pvalue is not None or not period.rows
            else replace(period, pvalue=self._conclusion(draft, period, None).result.pvalue)
            for start, period in draft.periods.items()
        }
        return replace(draft, periods=periods)

    def _with_periods(self, result: Result, draft: Manifest) -> Result:
        periods = [
            Period(start=start_text(start), rows=period.rows, pvalue=period.pvalue)
            for start, period in sorted(draft.periods.items())
            if period.pvalue is not None
        ]
        return replace(result, periods=periods if self.periods else None)

    def _whole(
        self, draft: Manifest, new_segments: int, level: float | None
    ) -> tuple[Conclusion, ScoreCache, Scores]:
        analysis, recoding = self._analysis(
            draft,
            draft.levels,
            self.options,
            level,
            spare_leaders=SPARE_LEADERS,
            is_lenient=self.is_lenient,
        )
        cut = len(draft.segments) - new_segments
        old, new = (
            Stored(self.store, part, recoding)
            for part in (draft.segments[:cut], draft.segments[cut:])
        )
        cache = ScoreCache(self.store, analysis)
        scores = rescored(cache.read(draft.scores), old, new, analysis, self.engine)
        shards = StoredShards(self.engine, [old, new])
        return analysis.conclude(scores, self.engine, shards), cache, scores

    def _conclusion(self, draft: Manifest, subset: Subset, level: float | None) -> Conclusion:
        """Only as much as a period's p-value or the alarm needs."""
        min_lift = level and self.options.get("min_lift")
        options = {**self.options, "top": 0, "by": None, "min_lift": min_lift}
        levels, gives_rates = subset.levels(draft.levels), min_lift is not None
        analysis, recoding = self._analysis(
            draft, levels, options, level, gives_rates=gives_rates, is_lenient=True
        )
        shards = StoredShards(self.engine, [Stored(self.store, subset.segments, recoding)])
        return analysis.conclude(analysis.over(shards), self.engine, shards)

    def _analysis(
        self,
        draft: Manifest,
        levels: tuple[Levels, Levels],
        options: Mapping[str, Any],
        level: float | None,
        **settings: Any,
    ) -> tuple[Analysis, Recoding]:
        (x, x_codes), (y, y_codes) = map(_in_use, levels)
        given = {name: value for name, value in options.items() if value is not None}
        analysis = Analysis.of(
            draft.question,
            self.plan,
            draft.report,
            (x, y),
            given,
            alarm_level=level,
            **settings,
        )
        return analysis, (x_codes, y_codes)


def _in_use(levels: Levels) -> tuple[Levels, np.ndarray]:
    """The levels that have rows, in order, and the new code for each stored one."""
    places = np.flatnonzero(levels.rows)
    used = Levels(tuple(levels.values[k] for k in places.tolist()), levels.rows[places])
    ordered, codes = used.ordered(), np.zeros(len(levels), np.int64)
    codes[places] = used.codes_in(ordered)
    return ordered, codes
