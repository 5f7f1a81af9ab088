"""The test under --unit: its sums from each shard, and what it changes in a Result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.levels import Levels
from streamcit.counts.merge.counts import Counts
from streamcit.result import Result
from streamcit.stats.effect.size import Effect, kappa
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.design import Design
from streamcit.stats.independence.summary import Summary
from streamcit.stats.units import sums as names
from streamcit.stats.units.cells import UnitCells
from streamcit.stats.units.decision import FEWEST_UNITS, decide
from streamcit.stats.units.design import Coding, UnitDesign
from streamcit.stats.units.effect import effect
from streamcit.stats.units.pooled import PooledUnits
from streamcit.stats.units.summing import summed
from streamcit.stats.units.sums import UnitSums

_ENOUGH_UNITS = 30
_ENOUGH_EFFECTIVE_UNITS = 5
_LARGE_SHARE = 0.25  # of the rows, for one unit


class UnitScores(NamedTuple):
    by_level: UnitSums
    by_order: UnitSums | None  # for a method on ordered levels

    def plus(self, other: "UnitScores", sign: int = 1) -> "UnitScores":
        by_order = self.by_order and other.by_order and self.by_order.plus(other.by_order, sign)
        return UnitScores(self.by_level.plus(other.by_level, sign), by_order)


@dataclass(frozen=True)
class UnitTest:
    """Scores shards on the workers, and concludes on the driver."""

    column: str
    design: Design
    by_level: UnitDesign
    by_order: UnitDesign | None

    @staticmethod
    def of(column: str, design: Design, levels: tuple[Levels, Levels]) -> "UnitTest":
        by_level, by_order = UnitDesign.of(levels[0].rows, levels[1].rows, design.seed_word), None
        if design.x_scores is not None and design.y_scores is not None:
            x, y = Coding.of_scores(design.x_scores), Coding.of_scores(design.y_scores)
            by_order = replace(by_level, x=x, y=y, replicates=4)  # Only its pooled part is used.
        return UnitTest(column, design, by_level, by_order)

    @property
    def unit_bits(self) -> int:
        return self.by_level.unit_bits

    @property
    def signature(self) -> str:
        return self.by_level.signature

    def __call__(self, counts: Counts) -> tuple[UnitScores, np.ndarray]:
        """A shard's scores, and a term for each stratum by which to rank them."""
        units = counts.units or UnitCells.none()
        by_level, terms = summed(counts.strata, units, self.by_level)
        by_order = summed(counts.strata, units, self.by_order)[0] if self.by_order else None
        return UnitScores(by_level, by_order), terms

    def conclusion(self, scores: UnitScores, summary: Summary) -> "UnitConclusion":
        return UnitConclusion(
            self, scores, summary, PooledUnits.of(scores.by_order or scores.by_level)
        )


@dataclass(frozen=True)
class UnitConclusion:
    test: UnitTest
    scores: UnitScores
    summary: Summary  # of the rows
    pooled: PooledUnits

    @property
    def decision(self) -> Decision:
        design = self.test.design
        is_alone = design.record.pooling is None or len(design.record.shares) == 1
        name = design.method if is_alone else "pooled"
        return decide(self.scores.by_level, self.pooled, name, not is_alone, design.alpha)

    def effect(self, alpha: float) -> Effect:
        design, by_level, sums = self.test.design, self.test.by_level, self.scores.by_level
        if sums.units < FEWEST_UNITS:
            return Effect(0.0, (0.0, 1.0), 1.0)
        scale = by_level.kappa if by_level.is_grouped else kappa(self.summary.effect)
        levels, inflation = (design.l1, design.l2), self.pooled.design_effect or 1.0
        found = effect(sums, self.summary.tallies.rows, levels, scale, inflation, alpha)
        # Grouped levels can hide any distance.
        return found._replace(distance_bound=1 - 1 / min(levels)) if by_level.is_grouped else found

    def shown_in(self, result: Result) -> Result:
        """The result of `decision` and `effect`, with what else units change."""
        tallies, warnings = self.scores.by_level.tallies, result.warnings
        reason = self._reason(result) if result.verdict == "inconclusive" else None
        if reason:
            warnings = [reason, *(each for each in warnings if each != result.reason)]
        return replace(
            result,
            unit=self.test.column,
            units=self.scores.by_level.units,
            design_effect=self.pooled.design_effect,
            rows_used=round(tallies[names.ROWS_USED]),
            strata_used=round(tallies[names.STRATA_USED]),
            reason=reason or result.reason,
            warnings=[*warnings, *(self._warnings() if result.reason is None else ())],
        )

    def _reason(self, result: Result) -> str | None:
        """Why nothing could be found, where the units are the cause."""
        units, column = self.scores.by_level.units, self.test.column
        if not self.summary.tallies.dof:
            return None
        if units < FEWEST_UNITS or len(self.pooled.excess):
            return (
                f"Column {column!r} has too few units ({units:,}) to tell an effect from their "
                f"differences at alpha {result.alpha:g}, however many rows they have. Add units."
            )
        return (
            f"No stratum in which X and Y vary holds two units of {column!r}, and only different "
            "units are compared. Leave the unit, and columns that tell units apart, out of Z."
        )

    def _warnings(self) -> Iterator[str]:
        sums, column, by_level = self.scores.by_level, self.test.column, self.test.by_level
        rows = sums.shares[:, names.ROWS]
        if (share := rows.max() / rows.sum()) > _LARGE_SHARE:
            yield (
                f"One unit of {column!r} holds {share:.0%} of the rows that can be compared, so "
                "the test is weak. If it is a bot or a placeholder id, leave it out with --where."
            )
        elif sums.units < _ENOUGH_UNITS:
            yield f"Column {column!r} has only {sums.units} units, so the p-value is rough."
        elif self.pooled.effective_units < _ENOUGH_EFFECTIVE_UNITS:
            yield (
                f"A few units of {column!r} carry most of the comparison, because they are large "
                "or their level of X is rare. The test is weak."
            )
        if by_level.is_grouped:
            yield (
                f"With --unit, the rarer levels were grouped into a table of "
                f"{by_level.x.groups:,} × {by_level.y.groups:,}. The effect size is that table's."
            )
