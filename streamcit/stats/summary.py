"""The summary of a set of strata: all that a verdict needs, in a size that does not grow.

Summaries of disjoint strata add, and a state can subtract one again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcit.stats import terms as scoring
from streamcit.stats.design import METHODS, Design
from streamcit.stats.effect import effect_sums
from streamcit.stats.null.profile import Profile
from streamcit.stats.pooled_sums import PooledSums
from streamcit.stats.split import split
from streamcit.stats.strata import Strata, starts_of

ROWS, STRATA, ROWS_USED, STRATA_USED, DOF, THIN_DOF, DRAW_COST = range(7)
_OCTAVES = 48


@dataclass(frozen=True)
class Summary:
    tallies: np.ndarray  # int64, indexed by the names above
    profiles: tuple[Profile, ...]  # one for each of the method's terms
    pooled: PooledSums | None
    effect: np.ndarray
    overlap: float  # the null covariance of by_stratum and by_row
    sizes: np.ndarray  # the strata, and their rows, with 2**k to 2**(k+1) − 1 rows

    def plus(self, other: "Summary", sign: int = 1) -> "Summary":
        return Summary(
            self.tallies + sign * other.tallies,
            tuple(a.plus(b, sign) for a, b in zip(self.profiles, other.profiles, strict=True)),
            self.pooled.plus(other.pooled, sign) if self.pooled and other.pooled else None,
            self.effect + sign * other.effect,
            self.overlap + sign * other.overlap,
            self.sizes + sign * other.sizes,
        )

    def trimmed(self, design: Design) -> "Summary":
        return replace(self, profiles=tuple(p.trimmed(design.calibration) for p in self.profiles))


def summarise(
    strata: Strata, hashes: np.ndarray, design: Design, floors: Sequence[int] | None = None
) -> tuple[Summary, list[np.ndarray], np.ndarray]:
    """The summary, each term's value for every distinct table, and each stratum's table number.

    `floors` fixes the bands that each profile lists, so that the result can be subtracted.
    """
    method = METHODS[design.method]
    examples, _, numbers = strata.distinct()
    tables, members = strata.take(examples), np.bincount(numbers, minlength=len(examples))
    rows = np.diff(starts_of(tables.n)[tables.starts])
    octave = np.frexp(rows)[1] - 1
    sizes = np.array(
        [np.bincount(octave, w, _OCTAVES) for w in (members, members * rows)], np.int64
    )
    effect = effect_sums(tables, members)
    pooled = PooledSums.of(tables, members, design) if method.pooled_cells else None
    if design.method == "split":
        order = np.argsort(hashes)
        tables = split(strata.take(order), hashes[order] ^ design.seed_word, design.l1, design.l2)
        rows = rows[numbers[order]]
        members, numbers = np.ones(len(order), np.int64), np.argsort(order)

    shapes, terms = scoring.score(tables, list(method.terms.values()), design.l1, design.l2)
    chosen: Sequence[int | None] = floors or [
        -1 if design.calibration == "permutation" and design.method != "cmh" else None
    ] * len(terms)
    profiles = tuple(
        Profile.of(tables, members, shapes, term, floor)
        for term, floor in zip(terms, chosen, strict=True)
    )
    classic = pooled is not None or design.calibration == "asymptotic"
    used = members * ((shapes.dof if classic else terms[0].variance) > 0)
    dof = shapes.dof.astype(np.int64)
    tallies = [
        strata.n.sum(),
        len(strata),
        used @ rows,
        used.sum(),
        members @ dof,
        members @ (dof * (shapes.least_expected < 5)),
        used @ np.minimum(rows, 4 * dof + 12),
    ]
    # Not `@`: on floats it would wake the threads of BLAS, which then spin beside ours.
    overlap = float((members * terms[-1].variance / rows).sum()) if design.method == "auto" else 0.0
    summary = Summary(np.array(tallies, np.int64), profiles, pooled, effect, overlap, sizes)
    return summary, [term.value for term in terms], numbers
