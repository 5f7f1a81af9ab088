"""The test of independence, for rows that are independent of each other."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.leaders import Leaders, leaders_of
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.top_strata import top_strata
from streamcit.analysis.verdict import conclude
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Engine, Item, Output, Reduction, Shards, map_on
from streamcit.stats.effect.size import Effect, effect
from streamcit.stats.independence.decision import Decision, decide
from streamcit.stats.independence.design import Design
from streamcit.stats.independence.summary import Summary, summarise
from streamcit.stats.tables.strata import Strata

_NO_HASHES = np.empty(0, np.uint64)


class RowScores(NamedTuple):
    summary: Summary
    leaders: tuple[Leaders, ...]  # for each of the method's statistics
    old_leaders: np.ndarray = _NO_HASHES  # in an update, the earlier leaders among these strata


@dataclass(frozen=True)
class RowTest(Reducer[RowScores]):
    name = "test"

    design: Design
    top: int
    most_leaders: int
    # In an update, these come from the stored total.
    floors: Sequence[int] | None = None
    leader_hashes: np.ndarray | None = None

    @classmethod
    def of(cls, context: Context) -> Self | None:
        return cls.for_any_rows(context) if context.plan.unit is None else None

    @classmethod
    def for_any_rows(cls, context: Context) -> Self:
        top = context.settings.method.top
        return cls(context.design, top, top + context.spare_leaders)

    @property
    def signature(self) -> str:
        return self.design.signature

    def score(self, counts: Counts, ranking: np.ndarray | None = None) -> RowScores:
        """A `ranking`, with a number for each stratum, chooses the leaders in place of terms."""
        hashes = counts.keys.hashes
        summary, terms, tables = summarise(counts.strata, hashes, self.design, self.floors)
        if ranking is not None:
            terms, tables = [ranking] * len(terms), np.arange(len(ranking))
        leaders = tuple(leaders_of(counts, own, tables, self.most_leaders) for own in terms)
        if (known := self.leader_hashes) is None:
            return RowScores(summary, leaders)
        return RowScores(summary, leaders, known[np.isin(known, hashes)])

    def combine(self, first: RowScores, second: RowScores) -> RowScores:
        pairs = zip(first.leaders, second.leaders, strict=True)
        both = RowScores(
            first.summary.plus(second.summary),
            tuple(a.plus(b, self.most_leaders) for a, b in pairs),
            np.concatenate([first.old_leaders, second.old_leaders]),
        )
        return both if self.floors else self.trimmed(both)

    def trimmed(self, total: RowScores) -> RowScores:
        return total._replace(summary=total.summary.trimmed(self.design))

    def for_update(self, before: RowScores) -> Self:
        floors = [profile.floor for profile in before.summary.profiles]
        hashes = np.concatenate([each.counts.hashes for each in before.leaders])
        return replace(self, floors=floors, leader_hashes=hashes)

    def updated(self, before: RowScores, old: RowScores, new: RowScores) -> RowScores:
        unchanged = tuple(each.without(new.old_leaders) for each in before.leaders)
        both = self.combine(before._replace(leaders=unchanged), new)
        return RowScores(both.summary.plus(old.summary, -1), both.leaders)

    def suffices(self, total: RowScores) -> bool:
        lists_all_lumpy = all(profile.lists_all_lumpy for profile in total.summary.profiles)
        return lists_all_lumpy and all(leaders.has_top(self.top) for leaders in total.leaders)

    def finish(self, total: RowScores, draft: Draft) -> None:
        design, summary = self.design, total.summary
        decision = decide(summary, design, _EngineWorkers(draft.engine, draft.shards))
        size_at = partial(effect, summary.effect, summary.tallies.rows, design.l1, design.l2)
        self.report(total, decision, size_at, draft)

    def report(
        self, total: RowScores, decision: Decision, size_at: Callable[[float], Effect], draft: Draft
    ) -> None:
        """Create the draft's Result. `size_at(alpha)` gives the effect size with its interval."""
        context, names = draft.context, [each.name for each in self.design.record.statistics]
        result = conclude(context, total.summary, decision, size_at(context.alpha))
        # A part that is not a sum over strata takes the leaders of the last one that is.
        place = names.index(decision.deciding) if decision.deciding in names else -1
        leaders = total.leaders[place].first(self.top)
        draft.result = replace(result, top_strata=top_strata(leaders, draft))
        draft.top_hashes = leaders.counts.hashes
        if (min_effect := context.settings.method.min_effect) is not None:
            lowest = size_at(context.alarm_level or context.alpha).interval[0]
            draft.exceeds_minimums &= bool(lowest > min_effect)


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
