"""The interface of a reducer.

    workers:  score(shard) -> summary,  combine(summary, summary) -> summary
    driver:   finish(total, draft) writes into the Result

A state keeps the total. An update scores the strata that gained rows twice, without and with
those rows, and `updated` corrects the total by the difference.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Generic, Self, TypeVar

from streamcit.analysis.context import Context
from streamcit.counts.merge.counts import Counts
from streamcit.execution.engine import Engine, Shards
from streamcit.messages import Message, Text
from streamcit.result import Result
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import Evidence
from streamcit.stats.independence.summary import Summary

Sums = TypeVar("Sums")


@dataclass
class Draft:
    """A Result in the making.

    The first reducer creates it, and the others add to it. verdict.py gives the verdict last.
    """

    context: Context
    engine: Engine
    shards: Shards  # for a reducer that must go over the counts again
    counted_shards: Shards  # the same, but with a numeric Y's keys in place of its bins
    unit_bits: int
    result: Result = field(init=False)
    summary: Summary = field(init=False)
    decision: Decision = field(init=False)  # without the segments, on which no alarm may depend
    best_segment: Evidence | None = None
    why_inconclusive: Text | None = None  # if the test knows better than advice.py
    doubt: Message | None = None  # If given, a test that rejects without a finding is inconclusive.
    # Under --unit, the test's two-sided log p-value, if X and Y have two levels each.
    comparison_log_pvalue: float | None = None
    has_effect: bool = True  # whether --min-effect holds
    has_lift: bool = True  # whether --min-lift holds, for all rows or for some segment
    exceeds_minimums: bool = True  # whether both hold for all rows, at the alarm's level


class Reducer(ABC, Generic[Sums]):
    """A reducer travels to the workers, so it should be small.

    A summary's size must not grow with the data. So that a state can store it, it is made of
    numbers, arrays, tuples, lists, dicts, and this package's dataclasses and NamedTuples.
    """

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def of(cls, context: Context) -> Self | None:
        """The reducer for this question, or None if the question does not need it."""

    @property
    def signature(self) -> str:
        """Stored summaries are used again only by a reducer with the same signature."""
        return ""

    @property
    def unit_bits(self) -> int:
        """How many bits of each unit's hash the counts should keep."""
        return 64

    @abstractmethod
    def score(self, counts: Counts) -> Sums:
        """Summarise some whole strata. There may be none."""

    @abstractmethod
    def combine(self, first: Sums, second: Sums) -> Sums:
        """The summary of two disjoint sets of strata together."""

    def subtract(self, whole: Sums, part: Sums) -> Sums | None:
        """The summary without some of its strata. With None, a state scores all strata again."""
        return None

    @abstractmethod
    def finish(self, total: Sums, draft: Draft) -> None:
        """Put what the total shows into the draft."""

    # The rest matter only to a summary that keeps its largest items, and drops the others.

    def trimmed(self, total: Sums) -> Sums:
        return total

    def for_update(self, before: Sums) -> Self:
        """The reducer with which an update scores the strata that gained rows."""
        return self

    def updated(self, before: Sums, old: Sums, new: Sums) -> Sums | None:
        """The total after some strata changed. `old` and `new` summarise those strata."""
        return self.subtract(self.combine(before, new), old)

    def suffices(self, total: Sums) -> bool:
        """Whether a stored or updated total still holds all that `finish` needs."""
        return True
