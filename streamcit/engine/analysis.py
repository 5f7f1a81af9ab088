"""One question's way from counts to a Result, the same for a one-off test and for a state."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamcit.counts.counts import Counts
from streamcit.counts.levels import Levels
from streamcit.counts.partition import Shard
from streamcit.engine.base import Engine, Shards
from streamcit.engine.comparing import Comparing
from streamcit.engine.rate_results import RateReporter, with_stratum_pvalues
from streamcit.engine.rate_scoring import RateScorer, RateScores, UnitFindings
from streamcit.engine.scan import Question, ScanPlan, ScanReport
from streamcit.engine.scoring import Scorer, ShardWorkers, StrataScores
from streamcit.engine.testing import Testing
from streamcit.engine.verdict import ScannedQuestion, conclude, shown_leaders
from streamcit.errors import UsageError
from streamcit.result import Result
from streamcit.stats.design import Design
from streamcit.stats.effect import effect
from streamcit.stats.summary import Summary


@dataclass(frozen=True)
class Scores:
    """All that a Result needs from a set of strata: a tree of dataclasses, tuples and arrays."""

    test: StrataScores
    rates: RateScores | None


class Change(NamedTuple):
    """What new rows did to the scores of the strata that they touched."""

    removed: Summary
    removed_rates: RateScores | None
    added: Scores
    touched_leaders: np.ndarray


class Conclusion(NamedTuple):
    result: Result
    exceeds_minimums: bool  # whether --min-effect and --min-lift hold at the alarm's level


@dataclass(frozen=True)
class ShardScorer:
    """The part of an analysis that travels to the workers."""

    test: Scorer
    rates: RateScorer | None
    leader_hashes: np.ndarray | None = None  # of the scores that are being updated

    def __call__(self, counts: Counts, shard: Shard | None = None) -> Scores:
        return Scores(self.test(counts, shard), self.rates and self.rates(counts))

    def combine(self, first: Scores, second: Scores) -> Scores:
        rates = self.combine_rates(first.rates, second.rates)
        return Scores(self.test.combine(first.test, second.test), rates)

    def combine_rates(
        self, first: RateScores | None, second: RateScores | None, sign: int = 1
    ) -> RateScores | None:
        return self.rates and first and second and self.rates.combine(first, second, sign)

    def change(self, before: Counts, after: Counts) -> Change:
        """From the touched strata without their new rows, and with them."""
        assert self.leader_hashes is not None
        touched = self.leader_hashes[np.isin(self.leader_hashes, after.keys.hashes)]
        removed = self(before)
        return Change(removed.test.summary, removed.rates, self(after), touched)

    def combine_changes(self, first: Change, second: Change) -> Change:
        return Change(
            first.removed.plus(second.removed),
            self.combine_rates(first.removed_rates, second.removed_rates),
            self.combine(first.added, second.added),
            np.concatenate([first.touched_leaders, second.touched_leaders]),
        )


@dataclass(frozen=True)
class Analysis:
    scanned: ScannedQuestion
    testing: Testing
    comparing: Comparing
    design: Design
    scorer: ShardScorer
    alarm_level: float
    warnings: tuple[str, ...]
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
        gives_rates: bool = True,
        is_lenient: bool = False,
    ) -> "Analysis":
        """`levels` are in the order of their values, which the counts' codes follow.

        A state keeps `spare_leaders` more top strata than it shows, to replace those that fall.
        A causal search needs no exact p-value far from alpha, and rates only for --min-lift.
        If `is_lenient`, a baseline or outcome that the data lack gets a warning, not an error.
        """
        testing, scanned = Testing.of(options), ScannedQuestion(question, plan, report, levels)
        design = replace(scanned.design(testing, alarm_level), stops_early=is_search)
        comparing, rates, unknown = Comparing.of(options), None, []
        if gives_rates and not (is_search and comparing.min_lift is None):
            rates = RateScorer.of(comparing, question, levels)
            unknown = list(comparing.unknown(question, levels).values())
        if unknown and not is_lenient:
            raise UsageError(unknown[0])
        return Analysis(
            scanned,
            testing,
            comparing,
            design,
            ShardScorer(Scorer(design, testing.top + spare_leaders), rates),
            alarm_level or testing.alpha,
            tuple(f"There are no rates yet. {sentence}" for sentence in unknown),
        )

    @property
    def signature(self) -> str:
        """Stored scores can be updated only by an analysis with the same signature."""
        rates = self.scorer.rates.signature if self.scorer.rates else ""
        return f"{self.design.signature}-{hashlib.sha256(rates.encode()).hexdigest()}"

    def over(self, shards: Shards) -> Scores:
        return self._trimmed(shards.reduce(self.scorer, self.scorer.combine, self.unit_bits))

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
            rates = updater.combine_rates(after.rates, change.removed_rates, -1)
            after = self._trimmed(replace(after, test=test, rates=rates))
        lists_enough = all(profile.lists_enough for profile in after.test.summary.profiles)
        has_top = all(leaders.has_top(self.testing.top) for leaders in after.test.leaders)
        return after if lists_enough and has_top else None

    def conclude(self, scores: Scores, engine: Engine, shards: Shards) -> Conclusion:
        workers = ShardWorkers(engine, shards)
        result = conclude(self.scanned, self.testing, self.design, scores.test, workers)
        result = replace(result, warnings=[*result.warnings, *self.warnings])
        result, exceeds_min_lift = self._with_rates(result, scores, shards)
        return Conclusion(result, exceeds_min_lift and self._exceeds_min_effect(scores, result))

    def _with_rates(self, result: Result, scores: Scores, shards: Shards) -> tuple[Result, bool]:
        """Also say whether --min-lift holds at the alarm's level."""
        scorer, rates = self.scorer.rates, scores.rates
        if scorer is None or rates is None:
            return result, True
        segments = len(rates.segments.names) if rates.segments else 0
        if scorer.segmenter and rates.segments is None:
            largest, segments = scorer.segmenter.largest(shards)
            rates = replace(rates, segments=largest)
        leaders = shown_leaders(scores.test, result)
        top, units = Counts.joined([leaders.counts]), UnitFindings()
        if self.scanned.plan.unit is not None and result.rows:
            units = scorer.by_unit(
                rates, top.keys.hashes[: len(result.top_strata)], shards, self.unit_bits
            )
        reporter = RateReporter(self.scanned, self.comparing, scorer, self.testing.alpha)
        result = with_stratum_pvalues(result, top, units.stratum_pvalues)
        result = reporter.with_rates(result, rates.overall, units.overall)
        if rates.segments:
            result = reporter.with_segments(result, rates.segments, segments, units)
        if self.comparing.min_lift is None:
            return result, True
        return result, bool(
            reporter.sure_lifts(rates.overall, units.overall, self.alarm_level).any()
        )

    def _exceeds_min_effect(self, scores: Scores, result: Result) -> bool:
        if self.testing.min_effect is None:
            return True
        sums, design = scores.test.summary.effect, self.design
        size = effect(sums, result.rows, design.l1, design.l2, self.alarm_level)
        return size.interval[0] > self.testing.min_effect

    def _trimmed(self, scores: Scores) -> Scores:
        test = replace(scores.test, summary=scores.test.summary.trimmed(self.design))
        return replace(scores, test=test)
