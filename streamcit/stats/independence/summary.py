"""Reduce a set of strata to the sums that a verdict needs, in a size that does not grow with them.

The summaries of disjoint sets of strata can be added, and a state can subtract one again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.stats.effect.sums import NO_SUMS, EffectSums
from streamcit.stats.independence.design import Design
from streamcit.stats.independence.split import split
from streamcit.stats.independence.terms import score
from streamcit.stats.null.profile import Profile, profiles_of
from streamcit.stats.pooled.levels import LevelSums
from streamcit.stats.pooled.sums import PooledSums
from streamcit.stats.tables.strata import Strata

_OCTAVES = 48  # Stratum sizes are counted by powers of two.


class Tallies(NamedTuple):
    rows: int
    strata: int
    rows_used: int  # in strata whose term can vary, given their margins
    strata_used: int
    dof: int
    thin_dof: int  # the part of `dof` from strata with an expected count below 5
    draw_cost: int  # the work to draw one random pooled table


@dataclass(frozen=True)
class Summary:
    tallies: Tallies
    profiles: tuple[Profile, ...]  # one for each of the method's statistics
    pooled: PooledSums | None
    pooled_levels: LevelSums | None
    effect: EffectSums
    redundant_covariance: float  # the null covariance of the method's `redundant_pair`
    # A histogram of stratum sizes: [0, k] counts the strata with 2**k to 2**(k+1) − 1 rows, and [1,
    # k] counts their rows.
    sizes: np.ndarray

    def plus(self, other: "Summary", sign: int = 1) -> "Summary":
        pooled = pooled_levels = None
        if self.pooled and other.pooled:
            pooled = self.pooled.plus(other.pooled, sign)
        if self.pooled_levels and other.pooled_levels:
            pooled_levels = self.pooled_levels.plus(other.pooled_levels, sign)
        return Summary(
            Tallies(*(a + sign * b for a, b in zip(self.tallies, other.tallies, strict=True))),
            tuple(a.plus(b, sign) for a, b in zip(self.profiles, other.profiles, strict=True)),
            pooled,
            pooled_levels,
            self.effect.plus(other.effect, sign),
            self.redundant_covariance + sign * other.redundant_covariance,
            self.sizes + sign * other.sizes,
        )

    def trimmed(self, design: Design) -> "Summary":
        return replace(self, profiles=tuple(p.trimmed(design.calibration) for p in self.profiles))


def summarise(
    strata: Strata, hashes: np.ndarray, design: Design, floors: Sequence[int] | None = None
) -> tuple[Summary, list[np.ndarray], np.ndarray]:
    """Return the summary, each statistic's term for each table, and each stratum's table index.

    `floors` fixes the `floor` of each profile, so that the result can be subtracted from an earlier
    summary with the same floors.
    """
    method = design.record
    tables, members, numbers = strata.tables()
    rows = tables.rows
    octave = np.frexp(rows)[1] - 1
    sizes = np.array(
        [np.bincount(octave, w, _OCTAVES) for w in (members, members * rows)], np.int64
    )
    effect = NO_SUMS if design.stops_early else EffectSums.of(tables, members, design.alphabets)
    pooled = PooledSums.of(tables, members, design) if method.pooling else None
    pooled_levels = LevelSums.of(tables, members, design)
    if method.sets_rows_aside:
        order = np.argsort(hashes)
        tables = split(strata.take(order), hashes[order] ^ design.seed_word, design.alphabets)
        rows = rows[numbers[order]]
        members, numbers = np.ones(len(order), np.int64), np.argsort(order)

    tables = design.tagged(tables)
    shapes, terms = score(tables, method.statistics, design.alphabets)
    lists_all = design.calibration == "permutation"
    chosen: Sequence[int | None] = floors or [
        -1 if lists_all and each.name in method.shares else None for each in method.statistics
    ]
    profiles = profiles_of(tables, members, shapes, terms, chosen)
    counts_by_dof = pooled is not None or design.calibration == "asymptotic"
    used = members * ((shapes.dof if counts_by_dof else terms[0].variance) > 0)
    dof = shapes.dof.astype(np.int64)
    tallies = Tallies(
        rows=int(strata.n.sum()),
        strata=len(strata),
        rows_used=int(used @ rows),
        strata_used=int(used.sum()),
        dof=int(members @ dof),
        thin_dof=int(members @ (dof * (shapes.least_expected < 5))),
        draw_cost=int(used @ np.minimum(rows, 4 * dof + 12)),
    )
    # `@` on floats would wake the threads of BLAS, which then spin and compete with ours.
    redundant_covariance = 0.0
    if method.redundant_pair:
        first, second = (terms[method.statistics.index(each)] for each in method.redundant_pair)
        redundant_covariance = float((members * np.sqrt(first.variance * second.variance)).sum())
    summary = Summary(tallies, profiles, pooled, pooled_levels, effect, redundant_covariance, sizes)
    return summary, [term.value for term in terms], numbers
