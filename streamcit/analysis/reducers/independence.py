"""The test of independence, for rows that are independent of each other."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.leaders import Leaders, leaders_of
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.top_strata import StratumTest, described, top_strata
from streamcit.analysis.verdict import without_verdict
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Engine, Item, Output, Reduction, Shards, map_on
from streamcit.stats.effect.size import Effect, effect
from streamcit.stats.independence.decision import Decision, decide
from streamcit.stats.independence.design import Design
from streamcit.stats.independence.evidence import normal_score
from streamcit.stats.independence.methods import BEST_STRATUM, RISING
from streamcit.stats.independence.summary import Summary, summarise
from streamcit.stats.rates.best_stratum import CANDIDATES, surprises, with_best_stratum
from streamcit.stats.rates.direction import Direction
from streamcit.stats.rates.single import stratum_pvalue
from streamcit.stats.rates.sums import RateSums
from streamcit.stats.tables.strata import Strata

_NO_HASHES = np.empty(0, np.uint64)
BY_SURPRISE = "surprise"


class RowScores(NamedTuple):
    summary: Summary
    # By the terms of each of the method's statistics, and by the strata's own p-values.
    leaders: dict[str, Leaders]
    directed: RateSums | None = None  # under --direction
    old_leaders: np.ndarray = _NO_HASHES  # in an update, the earlier leaders among these strata


@dataclass(frozen=True)
class RowTest(Reducer[RowScores]):
    name = "test"

    design: Design
    top: int
    spare_leaders: int
    direction: Direction | None = None
    # In an update, these come from the stored total.
    floors: Sequence[int] | None = None
    leader_hashes: np.ndarray | None = None

    @classmethod
    def of(cls, context: Context) -> Self | None:
        if context.plan.unit is not None:
            return None
        return replace(cls.for_any_rows(context), direction=context.direction)

    @classmethod
    def for_any_rows(cls, context: Context) -> Self:
        return cls(context.design, context.settings.method.top, context.spare_leaders)

    @property
    def signature(self) -> str:
        direction = self.direction
        directed = f"{direction.side}{direction.layout.signature}" if direction else ""
        return self.design.signature + directed

    def _needed(self, ranking: str) -> int:
        """How many leaders of this ranking `finish` needs."""
        return max(self.top, CANDIDATES) if ranking == BY_SURPRISE else self.top

    def score(self, counts: Counts, by_units: np.ndarray | None = None) -> RowScores:
        """`by_units` has each stratum's surprise under --unit, which then chooses the leaders."""
        hashes, method, directed = counts.keys.hashes, self.design.record, None
        summary, terms, numbers = summarise(counts.strata, hashes, self.design, self.floors)
        if by_units is not None:
            rankings, numbers = {BY_SURPRISE: by_units}, np.arange(len(by_units))
        elif self.direction:
            tables, members, _ = counts.strata.tables()
            rankings = {BY_SURPRISE: self.direction.surprises(tables)}
            directed = RateSums.of(tables, self.direction.layout, members=members)
        else:
            rankings = {each.name: own for each, own in zip(method.statistics, terms, strict=True)}
            if method.tests_single_strata:
                rankings[BY_SURPRISE] = surprises(counts.strata.tables()[0])
        leaders = {
            name: leaders_of(counts, own, numbers, self._needed(name) + self.spare_leaders)
            for name, own in rankings.items()
        }
        if (known := self.leader_hashes) is None:
            return RowScores(summary, leaders, directed)
        return RowScores(summary, leaders, directed, known[np.isin(known, hashes)])

    def combine(self, first: RowScores, second: RowScores) -> RowScores:
        both = RowScores(
            first.summary.plus(second.summary),
            {
                name: own.plus(second.leaders[name], self._needed(name) + self.spare_leaders)
                for name, own in first.leaders.items()
            },
            first.directed and second.directed and first.directed.plus(second.directed),
            np.concatenate([first.old_leaders, second.old_leaders]),
        )
        return both if self.floors else self.trimmed(both)

    def trimmed(self, total: RowScores) -> RowScores:
        return total._replace(summary=total.summary.trimmed(self.design))

    def for_update(self, before: RowScores) -> Self:
        floors = [profile.floor for profile in before.summary.profiles]
        hashes = np.concatenate([each.counts.hashes for each in before.leaders.values()])
        return replace(self, floors=floors, leader_hashes=hashes)

    def updated(self, before: RowScores, old: RowScores, new: RowScores) -> RowScores:
        unchanged = {name: own.without(new.old_leaders) for name, own in before.leaders.items()}
        both = self.combine(before._replace(leaders=unchanged), new)
        directed = both.directed and old.directed and both.directed.plus(old.directed, -1)
        return RowScores(both.summary.plus(old.summary, -1), both.leaders, directed)

    def suffices(self, total: RowScores) -> bool:
        has_leaders = all(own.has_top(self._needed(name)) for name, own in total.leaders.items())
        return has_leaders and all(profile.lists_all_lumpy for profile in total.summary.profiles)

    def finish(self, total: RowScores, draft: Draft) -> None:
        design, summary, method = self.design, total.summary, self.design.record
        pvalue_of = self.direction.stratum_pvalue if self.direction else stratum_pvalue
        if self.direction and total.directed and method.pooling:
            part = normal_score(self.direction.evidence(total.directed), "moments")
            decision = Decision.of({method.pooling.name: part}, {method.pooling.name: 1.0})
        else:
            decision = decide(summary, design, _EngineWorkers(draft.engine, draft.shards))
        if method.tests_single_strata and summary.tallies.strata_used > 1:
            candidates = described(total.leaders[BY_SURPRISE].first(CANDIDATES), pvalue_of, draft)
            pvalues = (each.pvalue for each in candidates)
            decision = with_best_stratum(decision, summary, pvalues, design.alpha)
        ranking = decision.deciding
        if self.direction or ranking == BEST_STRATUM:
            ranking = BY_SURPRISE
        elif ranking not in total.leaders:  # The pooled part is not a sum of the strata's terms.
            ranking = method.statistics[-1].name
        size_at = partial(effect, summary.effect, summary.tallies.rows, design.l1, design.l2)
        leading = total.leaders[ranking].first(self.top), pvalue_of
        self.report(summary, decision, size_at, leading, draft)
        if method.is_two_sided and decision.can_reach(design.alpha):
            draft.result = replace(draft.result, trend=trend_of(ranking == RISING.name))

    def report(
        self,
        summary: Summary,
        decision: Decision,
        size_at: Callable[[float], Effect],
        leading: tuple[Leaders, StratumTest | None],
        draft: Draft,
    ) -> None:
        """Create the draft's Result.

        `size_at(alpha)` gives the effect size with its interval. `leading` is for `top_strata`.
        """
        context, draft.summary, draft.decision = draft.context, summary, decision
        result = without_verdict(context, summary, decision, size_at(context.alpha))
        draft.result = replace(result, top_strata=top_strata(*leading, draft))
        if (min_effect := context.settings.method.min_effect) is not None:
            draft.has_effect = bool(result.effect_interval[0] > min_effect)
            lowest = size_at(context.alarm_level or context.alpha).interval[0]
            draft.exceeds_minimums &= bool(lowest > min_effect)


def trend_of(is_rising: bool) -> Literal["rising", "falling"]:
    return "rising" if is_rising else "falling"


@dataclass(frozen=True)
class _EngineWorkers:
    """Lets a calibration use the engine without depending on this layer."""

    engine: Engine
    shards: Shards

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        return map_on(self.engine, function, items)

    def sum_over_strata(self, function: Callable[[Strata, np.ndarray], np.ndarray]) -> np.ndarray:
        return self.shards.reduce(Reduction(partial(_on_strata, function), operator.add))


def _on_strata(
    function: Callable[[Strata, np.ndarray], np.ndarray], counts: Counts, _: Shard
) -> np.ndarray:
    return function(counts.strata, counts.keys.hashes)
