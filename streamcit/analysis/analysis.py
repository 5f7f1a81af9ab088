"""Run all reducers of one question, from its counts to its Result.

A one-off test and a state do this the same way.
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamcit.analysis.context import Context
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.reducers.registry import REDUCERS
from streamcit.analysis.verdict import with_verdict
from streamcit.common.logs import logger, timed
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Engine, RecodedShards, Reduction, Shards
from streamcit.result import Result

_log = logger(__name__)

Scores = dict[str, Any]  # each reducer's summary, by the reducer's name


class Change(NamedTuple):
    """The scores of the strata that gained rows, without those rows and with them."""

    old: Scores
    new: Scores


class Conclusion(NamedTuple):
    result: Result
    alarm_log10_pvalue: float  # without the segments, since --by must not change an alarm
    exceeds_minimums: bool  # whether --min-effect and --min-lift hold at the alarm's level


@dataclass(frozen=True)
class Scorer:
    """The reducers together. This is the part of an analysis that travels to the workers."""

    reducers: tuple[Reducer[Any], ...]

    @property
    def unit_bits(self) -> int:
        return min(each.unit_bits for each in self.reducers)

    def __call__(self, counts: Counts, _: Shard | None = None) -> Scores:
        return {each.name: each.score(counts) for each in self.reducers}

    def combine(self, first: Scores, second: Scores) -> Scores:
        return {r.name: r.combine(first[r.name], second[r.name]) for r in self.reducers}

    def combine_changes(self, first: Change, second: Change) -> Change:
        return Change(self.combine(first.old, second.old), self.combine(first.new, second.new))

    def trimmed(self, scores: Scores) -> Scores:
        return {each.name: each.trimmed(scores[each.name]) for each in self.reducers}

    def for_update(self, before: Scores) -> "Scorer":
        return Scorer(tuple(each.for_update(before[each.name]) for each in self.reducers))

    def updated(self, before: Scores, change: Change | None) -> Scores | None:
        """The scores after a change, or None if all strata must be scored again."""
        after = before
        if change is not None:
            after = {
                r.name: r.updated(before[r.name], change.old[r.name], change.new[r.name])
                for r in self.reducers
            }
            if any(summary is None for summary in after.values()):
                return None
            after = self.trimmed(after)
        return after if all(each.suffices(after[each.name]) for each in self.reducers) else None


class Analysis:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.scorer = Scorer(tuple(filter(None, (kind.of(context) for kind in REDUCERS))))

    @property
    def signature(self) -> str:
        """Stored scores can be updated only by an analysis with the same signature."""
        parts = [(each.name, each.signature) for each in self.scorer.reducers]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @timed(_log, "Merging and scoring")
    def score(self, shards: Shards) -> Scores:
        scorer = self.scorer
        return scorer.trimmed(
            self._binned(shards).reduce(Reduction(scorer, scorer.combine, scorer.unit_bits))
        )

    @timed(_log, "Calibrating and concluding")
    def conclude(self, scores: Scores, engine: Engine, shards: Shards) -> Conclusion:
        draft = Draft(self.context, engine, self._binned(shards), shards, self.scorer.unit_bits)
        for reducer in self.scorer.reducers:
            reducer.finish(scores[reducer.name], draft)
        result, alarm_log_pvalue = with_verdict(draft)
        return Conclusion(result, alarm_log_pvalue / math.log(10) + 0.0, draft.exceeds_minimums)

    def _binned(self, shards: Shards) -> Shards:
        measure = self.context.measure
        return RecodedShards(shards, measure.bins[measure.places]) if measure else shards
