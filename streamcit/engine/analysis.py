"""One question's way from counts to a Result, the same for a one-off test and for a state."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamcit.counts.counts import Counts
from streamcit.counts.levels import Levels
from streamcit.counts.partition import Shard
from streamcit.engine.base import Engine, Shards
from streamcit.engine.options import Testing
from streamcit.engine.scan import Question, ScanPlan, ScanReport
from streamcit.engine.scoring import Scorer, ShardWorkers, StrataScores
from streamcit.engine.verdict import ScannedQuestion, conclude
from streamcit.result import Result
from streamcit.stats.design import Design
from streamcit.stats.effect import effect
from streamcit.stats.summary import Summary


@dataclass(frozen=True)
class Scores:
    """All that a Result needs from a set of strata: a tree of dataclasses, tuples and arrays."""

    test: StrataScores


class Change(NamedTuple):
    """What new rows did to the scores of the strata that they touched."""

    removed: Summary
    added: Scores
    touched_leaders: np.ndarray


class Conclusion(NamedTuple):
    result: Result
    exceeds_minimums: bool  # whether --min-effect and --min-lift hold at the alarm's level


@dataclass(frozen=True)
class ShardScorer:
    """The part of an analysis that travels to the workers."""

    test: Scorer
    leader_hashes: np.ndarray | None = None  # of the scores that are being updated

    def __call__(self, counts: Counts, shard: Shard | None = None) -> Scores:
        return Scores(self.test(counts, shard))

    def combine(self, first: Scores, second: Scores) -> Scores:
        return Scores(self.test.combine(first.test, second.test))

    def change(self, before: Counts, after: Counts) -> Change:
        """From the touched strata without their new rows, and with them."""
        assert self.leader_hashes is not None
        touched = self.leader_hashes[np.isin(self.leader_hashes, after.keys.hashes)]
        return Change(self(before).test.summary, self(after), touched)

    def combine_changes(self, first: Change, second: Change) -> Change:
        return Change(
            first.removed.plus(second.removed),
            self.combine(first.added, second.added),
            np.concatenate([first.touched_leaders, second.touched_leaders]),
        )


@dataclass(frozen=True)
class Analysis:
    scanned: ScannedQuestion
    testing: Testing
    design: Design
    scorer: ShardScorer
    alarm_level: float
    unit_bits: int = 64  # how much of each unit's hash the merged counts should keep

    @staticmethod
    def of(
        question: Question,
        plan: ScanPlan,
        report: ScanReport,
        levels: tuple[Levels, Levels],
        options: Mapping[str, Any],
        *,
        alarm_level: float | None = None,
        spare_leaders: int = 0,
        is_search: bool = False,
    ) -> "Analysis":
        """`levels` are in the order of their values, which the counts' codes follow.

        A state keeps `spare_leaders` more top strata than it shows, to replace those that fall.
        A causal search needs no rates, and no exact p-value far from alpha.
        """
        testing, scanned = Testing.of(options), ScannedQuestion(question, plan, report, levels)
        finest_alpha = alarm_level if testing.calibration == "permutation" else None
        design = replace(scanned.design(testing, finest_alpha), stops_early=is_search)
        scorer = ShardScorer(Scorer(design, testing.top + spare_leaders))
        return Analysis(scanned, testing, design, scorer, alarm_level or testing.alpha)

    @property
    def signature(self) -> str:
        """Stored scores can be updated only by an analysis with the same signature."""
        return self.design.signature

    def over(self, shards: Shards) -> Scores:
        return self._trimmed(shards.reduce(self.scorer, self.scorer.combine))

    def updater(self, before: Scores) -> ShardScorer | None:
        """A scorer whose changes can be `applied` to these scores, if there is one."""
        floors = [profile.floor for profile in before.test.summary.profiles]
        hashes = np.concatenate([each.counts.hashes for each in before.test.leaders])
        return replace(
            self.scorer, test=replace(self.scorer.test, floors=floors), leader_hashes=hashes
        )

    def applied(self, before: Scores, change: Change | None) -> Scores | None:
        """The scores after a change, or None if all strata must be scored again."""
        after, updater = before, self.updater(before)
        if change is not None:
            assert updater is not None
            leaders = tuple(each.without(change.touched_leaders) for each in before.test.leaders)
            kept = replace(before, test=replace(before.test, leaders=leaders))
            after = updater.combine(kept, change.added)
            test = replace(after.test, summary=after.test.summary.plus(change.removed, -1))
            after = self._trimmed(replace(after, test=test))
        lists_enough = all(profile.lists_enough for profile in after.test.summary.profiles)
        has_top = all(leaders.has_top(self.testing.top) for leaders in after.test.leaders)
        return after if lists_enough and has_top else None

    def conclude(self, scores: Scores, engine: Engine, shards: Shards) -> Conclusion:
        workers = ShardWorkers(engine, shards)
        result = conclude(self.scanned, self.testing, self.design, scores.test, workers)
        return Conclusion(result, self._exceeds_min_effect(scores, result))

    def _exceeds_min_effect(self, scores: Scores, result: Result) -> bool:
        if self.testing.min_effect is None:
            return True
        sums, design = scores.test.summary.effect, self.design
        size = effect(sums, result.rows, design.l1, design.l2, self.alarm_level)
        return size.interval[0] > self.testing.min_effect

    def _trimmed(self, scores: Scores) -> Scores:
        test = replace(scores.test, summary=scores.test.summary.trimmed(self.design))
        return replace(scores, test=test)
