"""One question's way from counts to a Result, the same for a one-off test and for a state."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamcit.analysis.rate_results import RateReporter, with_stratum_pvalues
from streamcit.analysis.reducers.independence import Scorer, ShardWorkers, StrataScores
from streamcit.analysis.reducers.rates import RateScorer, RateScores, UnitFindings
from streamcit.analysis.reducers.units import UnitScores, UnitTest
from streamcit.analysis.top_strata import top_strata
from streamcit.analysis.verdict import ScannedQuestion, conclude
from streamcit.config.comparison import ComparisonOptions
from streamcit.config.method import MethodOptions
from streamcit.counts.encoding.levels import Levels
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.errors import UsageError
from streamcit.execution.engine import Engine, Shards
from streamcit.execution.scan import Question, ScanPlan, ScanReport
from streamcit.result import Result
from streamcit.stats.effect.size import Effect, effect
from streamcit.stats.independence.decision import decide
from streamcit.stats.independence.design import Design


@dataclass(frozen=True)
class Scores:
    """All that a Result needs from a set of strata: a tree of dataclasses, tuples and arrays."""

    test: StrataScores
    rates: RateScores | None
    units: UnitScores | None


class Change(NamedTuple):
    """What new rows did to the scores of the strata that they touched."""

    removed: Scores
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
    units: UnitTest | None
    leader_hashes: np.ndarray | None = None  # of the scores that are being updated

    def __call__(self, counts: Counts, shard: Shard | None = None) -> Scores:
        units, ranking = self.units(counts) if self.units else (None, None)
        rates = self.rates(counts) if self.rates else None
        return Scores(self.test(counts, shard, ranking), rates, units)

    def combine(self, first: Scores, second: Scores) -> Scores:
        return self._added(self.test.combine(first.test, second.test), first, second, 1)

    def subtract(self, first: Scores, second: Scores) -> Scores:
        """The leaders stay those of the first."""
        test = replace(first.test, summary=first.test.summary.plus(second.test.summary, -1))
        return self._added(test, first, second, -1)

    def _added(self, test: StrataScores, first: Scores, second: Scores, sign: int) -> Scores:
        rates = units = None
        if self.rates and first.rates and second.rates:
            rates = self.rates.combine(first.rates, second.rates, sign)
        if first.units and second.units:
            units = first.units.plus(second.units, sign)
        return Scores(test, rates, units)

    def change(self, before: Counts, after: Counts) -> Change:
        """From the touched strata without their new rows, and with them."""
        assert self.leader_hashes is not None
        touched = self.leader_hashes[np.isin(self.leader_hashes, after.keys.hashes)]
        return Change(self(before), self(after), touched)

    def combine_changes(self, first: Change, second: Change) -> Change:
        return Change(
            self.combine(first.removed, second.removed),
            self.combine(first.added, second.added),
            np.concatenate([first.touched_leaders, second.touched_leaders]),
        )


@dataclass(frozen=True)
class Analysis:
    scanned: ScannedQuestion
    testing: MethodOptions
    comparing: ComparisonOptions
    design: Design
    scorer: ShardScorer
    alarm_level: float
    warnings: tuple[str, ...]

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
        testing, scanned = (
            MethodOptions.of(options),
            ScannedQuestion(question, plan, report, levels),
        )
        design = replace(scanned.design(testing, alarm_level), stops_early=is_search)
        comparing, rates, unknown = ComparisonOptions.of(options), None, []
        if gives_rates and not (is_search and comparing.min_lift is None):
            rates = RateScorer.of(comparing, question, levels)
            unknown = list(comparing.unknown(question, levels).values())
        if unknown and not is_lenient:
            raise UsageError(unknown[0])
        units = None if plan.unit is None else UnitTest.of(plan.unit, design, levels)
        return Analysis(
            scanned,
            testing,
            comparing,
            design,
            ShardScorer(Scorer(design, testing.top + spare_leaders), rates, units),
            alarm_level or testing.alpha,
            tuple(f"There are no rates yet. {sentence}" for sentence in unknown),
        )

    @property
    def signature(self) -> str:
        """Stored scores can be updated only by an analysis with the same signature."""
        parts = (self.design, self.scorer.rates, self.scorer.units)
        return hashlib.sha256(
            repr([part and part.signature for part in parts]).encode()
        ).hexdigest()

    @property
    def unit_bits(self) -> int:
        """How much of each unit's hash the merged counts should keep."""
        return self.scorer.units.unit_bits if self.scorer.units else 64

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
            after = self._trimmed(
                updater.subtract(updater.combine(kept, change.added), change.removed)
            )
        lists_enough = all(profile.lists_enough for profile in after.test.summary.profiles)
        has_top = all(leaders.has_top(self.testing.top) for leaders in after.test.leaders)
        return after if lists_enough and has_top else None

    def conclude(self, scores: Scores, engine: Engine, shards: Shards) -> Conclusion:
        result, deciding, size_at = self._tested(scores, ShardWorkers(engine, shards))
        leaders = scores.test.leaders_of(deciding, self.design.record).first(self.testing.top)
        with_pvalues = bool(self.scorer.rates and not self.scorer.units)
        result = replace(
            result,
            top_strata=top_strata(self.scanned, leaders, shards, self.unit_bits, with_pvalues),
            warnings=[*result.warnings, *self.warnings],
        )
        result, exceeds_minimums = self._with_rates(result, scores, shards, leaders.counts.hashes)
        if (min_effect := self.testing.min_effect) is not None:
            exceeds_minimums &= size_at(self.alarm_level).interval[0] > min_effect
        return Conclusion(result, bool(exceeds_minimums))

    def _tested(
        self, scores: Scores, workers: ShardWorkers
    ) -> tuple[Result, str, Callable[[float], Effect]]:
        """The bare result, the part that decided it, and the effect size at any level."""
        design, summary = self.design, scores.test.summary
        concluded = partial(conclude, self.scanned, self.testing, design, summary)
        if self.scorer.units and scores.units:
            found = self.scorer.units.conclusion(scores.units, summary)
            result = found.shown_in(concluded(found.decision, found.effect(design.alpha)))
            return result, found.decision.deciding, found.effect
        decision = decide(summary, design, workers)
        size_at = partial(effect, summary.effect, summary.tallies.rows, design.l1, design.l2)
        return concluded(decision, size_at(design.alpha)), decision.deciding, size_at

    def _with_rates(
        self, result: Result, scores: Scores, shards: Shards, top_hashes: np.ndarray
    ) -> tuple[Result, bool]:
        """Also say whether --min-lift holds at the alarm's level."""
        scorer, rates = self.scorer.rates, scores.rates
        if scorer is None or rates is None:
            return result, True
        segments = len(rates.segments.names) if rates.segments else 0
        if scorer.segmenter and rates.segments is None:
            largest, segments = scorer.segmenter.largest(shards)
            rates = replace(rates, segments=largest)
        units = UnitFindings()
        if self.scorer.units and result.rows:
            units = scorer.by_unit(rates, top_hashes, shards, self.unit_bits)
        reporter = RateReporter(self.scanned, self.comparing, scorer, self.testing.alpha)
        result = reporter.with_rates(result, rates.overall, units.overall)
        if rates.segments:
            result = reporter.with_segments(result, rates.segments, segments, units)
        result = with_stratum_pvalues(result, top_hashes, units.stratum_pvalues)
        if self.comparing.min_lift is None:
            return result, True
        return result, bool(
            reporter.sure_lifts(rates.overall, units.overall, self.alarm_level).any()
        )

    def _trimmed(self, scores: Scores) -> Scores:
        test = replace(scores.test, summary=scores.test.summary.trimmed(self.design))
        return replace(scores, test=test)
