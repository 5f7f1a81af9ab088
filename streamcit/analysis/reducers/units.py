"""The test of independence under --unit, where the rows of one unit may depend on each other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.reducers.independence import BY_SURPRISE, RowScores, RowTest, trend_of
from streamcit.analysis.unit_methods import design_by_level, unit_method
from streamcit.counts.merge.counts import Counts
from streamcit.messages import Message, message, notice
from streamcit.result import warned
from streamcit.stats.distinct_values import distinct_count, smallest_hashes
from streamcit.stats.effect.size import Effect, kappa
from streamcit.stats.units import sums as names
from streamcit.stats.units.cells import KEPT_HASHES, UnitCells
from streamcit.stats.units.decision import UnitMethod
from streamcit.stats.units.design import UnitDesign
from streamcit.stats.units.effect import effect
from streamcit.stats.units.pooled import PooledUnits
from streamcit.stats.units.summing import unit_sums
from streamcit.stats.units.sums import UnitSums

_ENOUGH_UNITS = 30
_ENOUGH_EFFECTIVE_UNITS = 5
_LARGE_SHARE = 0.25  # of the rows, for one unit


class UnitScores(NamedTuple):
    rows: RowScores  # The counts and the top strata come from these.
    sums: tuple[UnitSums, ...]  # for each of UnitTest.designs
    smallest_hashes: np.ndarray  # the sketch of distinct_values.py, which counts the units

    def plus(self, other: "UnitScores", rows: RowScores, sign: int = 1) -> "UnitScores":
        """The sketches are merged whatever the sign.

        A state subtracts strata only to add them again with more rows, so no unit disappears.
        """
        sums = tuple(a.plus(b, sign) for a, b in zip(self.sums, other.sums, strict=True))
        hashes = smallest_hashes(other.smallest_hashes, self.smallest_hashes, KEPT_HASHES)
        return UnitScores(rows, sums, hashes)


@dataclass(frozen=True)
class UnitTest(Reducer[UnitScores]):
    name = "units"

    column: str
    rows: RowTest
    by_level: UnitDesign  # The effect size always comes from this design.
    method: UnitMethod

    @classmethod
    def of(cls, context: Context) -> Self | None:
        if context.plan.unit is None:
            return None
        rows, by_level = RowTest.for_any_rows(context), design_by_level(context)
        return cls(context.plan.unit, rows, by_level, unit_method(context, by_level))

    @property
    def designs(self) -> tuple[UnitDesign, ...]:
        """The method's designs, and last `by_level` if that is not one of them."""
        own = self.method.designs
        return own if own and own[-1] is self.by_level else (*own, self.by_level)

    @property
    def signature(self) -> str:
        return self.rows.signature + "".join(each.signature for each in self.designs)

    @property
    def unit_bits(self) -> int:
        return self.by_level.unit_bits

    def score(self, counts: Counts) -> UnitScores:
        units, one_group = counts.units or UnitCells.none(), [np.arange(len(counts))]
        (sums,), surprises = self.method.score(counts.strata, units, one_group)
        if len(sums) < len(self.designs):
            sums += unit_sums(counts.strata, units, self.by_level, one_group)[0]
        return UnitScores(self.rows.score(counts, surprises), tuple(sums), units.smallest)

    def combine(self, first: UnitScores, second: UnitScores) -> UnitScores:
        return first.plus(second, self.rows.combine(first.rows, second.rows))

    def trimmed(self, total: UnitScores) -> UnitScores:
        return total._replace(rows=self.rows.trimmed(total.rows))

    def for_update(self, before: UnitScores) -> Self:
        return replace(self, rows=self.rows.for_update(before.rows))

    def updated(self, before: UnitScores, old: UnitScores, new: UnitScores) -> UnitScores:
        rows = self.rows.updated(before.rows, old.rows, new.rows)
        return before.plus(new, rows).plus(old, rows, -1)

    def suffices(self, total: UnitScores) -> bool:
        return self.rows.suffices(total.rows)

    def finish(self, total: UnitScores, draft: Draft) -> None:
        design, leaders, sums = self.rows.design, total.rows.leaders[BY_SURPRISE], total.sums[-1]
        decision, tested = self.method.decide(
            total.sums[: len(self.method.designs)], leaders.terms.max(initial=0.0), design.alpha
        )
        pooled = tested[-1] if len(tested) == len(total.sums) else PooledUnits.of(sums)
        counted = total.rows.summary.tallies._replace(
            rows_used=round(sums.tallies[names.ROWS_USED]),
            strata_used=round(sums.tallies[names.STRATA_USED]),
        )
        summary = replace(total.rows.summary, tallies=counted)
        leading = leaders.first(self.rows.top), None
        self.rows.report(summary, decision, partial(self._effect, total, pooled), leading, draft)
        units, design_effect = distinct_count(total.smallest_hashes, KEPT_HASHES), None
        if design.record.is_two_sided and tested[0].cells:
            trend = trend_of(tested[0].contrast.excess[0] > 0)
            draft.result, design_effect = (
                replace(draft.result, trend=trend),
                tested[0].design_effect,
            )
        design_effect = design_effect or pooled.design_effect
        draft.result = replace(
            draft.result, unit=self.column, units=units, design_effect=design_effect
        )
        if decision.can_reach(design.alpha):
            draft.result = warned(draft.result, self._warnings(sums, units, pooled))
        elif summary.tallies.dof and tested:
            draft.why_inconclusive = self._reason(units, pooled)
        if design.l1 == design.l2 == 2 and pooled.cells:
            draft.comparison_log_pvalue = pooled.log_pvalue()

    def _effect(self, total: UnitScores, pooled: PooledUnits, alpha: float) -> Effect:
        design, by_level, summary = self.rows.design, self.by_level, total.rows.summary
        scale = by_level.kappa if by_level.is_grouped else kappa(summary.effect)
        levels, inflation = (design.l1, design.l2), pooled.design_effect or 1.0
        found = effect(total.sums[-1], summary.tallies.rows, levels, scale, inflation, alpha)
        # Grouped levels can hide any distance.
        return found._replace(distance_bound=1 - 1 / min(levels)) if by_level.is_grouped else found

    def _reason(self, units: int, pooled: PooledUnits) -> str:
        """Why nothing could be found, although X and Y vary within strata."""
        column, alpha = self.column, self.rows.design.alpha
        if pooled.cells or units < 2:
            return (
                f"Column {column!r} has too few units ({units:,}) to tell an effect from their "
                f"differences at alpha {alpha:g}, however many rows they have. Add units."
            )
        return (
            f"No stratum in which X and Y vary holds two units of {column!r}, and only different "
            "units are compared. Leave the unit, and columns that tell units apart, out of Z."
        )

    def _warnings(self, sums: UnitSums, units: int, pooled: PooledUnits) -> Iterator[Message]:
        column, by_level = self.column, self.by_level
        rows = sums.shares[:, names.ROWS]
        if (share := rows.max() / rows.sum()) > _LARGE_SHARE:
            yield notice(
                "dominant_unit",
                f"One unit of {column!r} holds {share:.0%} of the rows that can be compared, "
                "so the test is weak. "
                + message("If it is a bot or a placeholder id, leave it out with {--where}."),
            )
        elif units < _ENOUGH_UNITS:
            yield notice(
                "few_units",
                f"Column {column!r} has only {units} units, so only a large effect can be found.",
            )
        elif pooled.effective_units < _ENOUGH_EFFECTIVE_UNITS:
            yield notice(
                "few_effective_units",
                f"A few units of {column!r} carry most of the comparison, because they are large "
                "or their level of X is rare. The test is weak.",
            )
        if by_level.is_grouped:
            yield notice(
                "levels_grouped",
                message(
                    "With {--unit}, the rarer levels were grouped into a table of {x:,} × {y:,}. "
                    "The effect size is that table's.",
                    x=by_level.x.groups,
                    y=by_level.y.groups,
                ),
            )
