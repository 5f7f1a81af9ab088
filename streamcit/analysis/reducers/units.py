"""The test of independence under --unit, where the rows of one unit may depend on each other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

from streamcit.analysis.context import Context
from streamcit.analysis.reducers.base import Draft, Reducer
from streamcit.analysis.reducers.independence import RowScores, RowTest
from streamcit.counts.merge.counts import Counts
from streamcit.messages import Message, message, notice
from streamcit.result import warned, with_messages
from streamcit.stats.effect.size import Effect, kappa
from streamcit.stats.units import sums as names
from streamcit.stats.units.cells import UnitCells
from streamcit.stats.units.decision import FEWEST_UNITS, decide
from streamcit.stats.units.design import Coding, UnitDesign
from streamcit.stats.units.effect import effect
from streamcit.stats.units.pooled import PooledUnits
from streamcit.stats.units.summing import unit_sums
from streamcit.stats.units.sums import UnitSums

_ENOUGH_UNITS = 30
_ENOUGH_EFFECTIVE_UNITS = 5
_LARGE_SHARE = 0.25  # of the rows, for one unit


class UnitScores(NamedTuple):
    rows: RowScores  # The counts and the top strata come from these.
    by_level: UnitSums
    by_order: UnitSums | None  # for a method on ordered levels

    def plus(self, other: "UnitScores", rows: RowScores, sign: int = 1) -> "UnitScores":
        by_order = self.by_order and other.by_order and self.by_order.plus(other.by_order, sign)
        return UnitScores(rows, self.by_level.plus(other.by_level, sign), by_order)


@dataclass(frozen=True)
class UnitTest(Reducer[UnitScores]):
    name = "units"

    column: str
    rows: RowTest
    by_level: UnitDesign
    by_order: UnitDesign | None

    @classmethod
    def of(cls, context: Context) -> Self | None:
        if context.plan.unit is None:
            return None
        design, (x_levels, y_levels) = context.design, context.levels
        by_level, by_order = UnitDesign.of(x_levels.rows, y_levels.rows, design.seed_word), None
        if design.x_scores is not None and design.y_scores is not None:
            x, y = Coding.of_scores(design.x_scores), Coding.of_scores(design.y_scores)
            by_order = replace(by_level, x=x, y=y, replicates=4)  # Only its pooled part is used.
        return cls(context.plan.unit, RowTest.for_any_rows(context), by_level, by_order)

    @property
    def signature(self) -> str:
        return self.rows.signature + self.by_level.signature

    @property
    def unit_bits(self) -> int:
        return self.by_level.unit_bits

    def score(self, counts: Counts) -> UnitScores:
        units = counts.units or UnitCells.none()
        by_level, terms = unit_sums(counts.strata, units, self.by_level)
        by_order = unit_sums(counts.strata, units, self.by_order)[0] if self.by_order else None
        return UnitScores(self.rows.score(counts, terms), by_level, by_order)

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
        design, pooled = self.rows.design, PooledUnits.of(total.by_order or total.by_level)
        is_alone = design.record.pooling is None or len(design.record.shares) == 1
        name = design.method if is_alone else "pooled"
        decision = decide(total.by_level, pooled, name, not is_alone, design.alpha)
        self.rows.report(total.rows, decision, partial(self._effect, total, pooled), draft)
        tallies = total.by_level.tallies
        result = replace(
            draft.result,
            unit=self.column,
            units=total.by_level.units,
            design_effect=pooled.design_effect,
            rows_used=round(tallies[names.ROWS_USED]),
            strata_used=round(tallies[names.STRATA_USED]),
        )
        if result.reason is None:
            result = warned(result, self._warnings(total, pooled))
        elif result.verdict == "inconclusive" and (text := self._reason(total, pooled)):
            reason, (_, *others) = notice("inconclusive", text), result._messages.warnings
            result = with_messages(result, reason=reason, warnings=(reason, *others))
        draft.result = result

    def _effect(self, total: UnitScores, pooled: PooledUnits, alpha: float) -> Effect:
        design, by_level, summary = self.rows.design, self.by_level, total.rows.summary
        if total.by_level.units < FEWEST_UNITS:
            return Effect(0.0, (0.0, 1.0), 1.0)
        scale = by_level.kappa if by_level.is_grouped else kappa(summary.effect)
        levels, inflation = (design.l1, design.l2), pooled.design_effect or 1.0
        found = effect(total.by_level, summary.tallies.rows, levels, scale, inflation, alpha)
        # Grouped levels can hide any distance.
        return found._replace(distance_bound=1 - 1 / min(levels)) if by_level.is_grouped else found

    def _reason(self, total: UnitScores, pooled: PooledUnits) -> str | None:
        """Why nothing could be found, where the units are the cause."""
        units, column = total.by_level.units, self.column
        if not total.rows.summary.tallies.dof:
            return None
        alpha = self.rows.design.alpha
        if units < FEWEST_UNITS or len(pooled.excess):
            return (
                f"Column {column!r} has too few units ({units:,}) to tell an effect from their "
                f"differences at alpha {alpha:g}, however many rows they have. Add units."
            )
        return (
            f"No stratum in which X and Y vary holds two units of {column!r}, and only different "
            "units are compared. Leave the unit, and columns that tell units apart, out of Z."
        )

    def _warnings(self, total: UnitScores, pooled: PooledUnits) -> Iterator[Message]:
        sums, column, by_level = total.by_level, self.column, self.by_level
        rows = sums.shares[:, names.ROWS]
        if (share := rows.max() / rows.sum()) > _LARGE_SHARE:
            yield notice(
                "dominant_unit",
                f"One unit of {column!r} holds {share:.0%} of the rows that can be compared, "
                "so the test is weak. "
                + message("If it is a bot or a placeholder id, leave it out with {--where}."),
            )
        elif sums.units < _ENOUGH_UNITS:
            yield notice(
                "few_units",
                f"Column {column!r} has only {sums.units} units, so the p-value is rough.",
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
