"""Build the null distribution of a statistic that is a sum of one term per stratum.

Under independence, and given a stratum's margins (its row and column totals), every pairing of its
X values with its Y values is equally likely. That fixes the distribution of the stratum's term.
Strata are independent, so the null distribution of the sum is the convolution of those of the
terms. With millions of strata, the convolution cannot be computed in full.

Often it need not be. Each term's variance and third moment are known exactly, and they add. If no
single stratum can move the sum by much, a shifted gamma distribution with those moments (a Pearson
III "curve") is accurate. The curve fails if the null is "lumpy": so discrete that one step between
its possible values is comparable to its standard deviation.

For example, take ten strata of 100 rows. In each, one row has X = 1 and one row has Y = 1. Only two
tables have these margins:

    [[98, 1], [1, 0]]   different rows   probability 0.99   Pearson's statistic 0.01
    [[99, 0], [0, 1]]   the same row     probability 0.01   Pearson's statistic 100

The sum has a standard deviation of 31, and moves in steps of 100. If one stratum has the second
table, the exact p-value is 1 − 0.99¹⁰ = 0.096. The curve gives 0.025, a false alarm at 0.05.

Strata with the same margins, in any order of the levels, have the same null distribution. They form
a "class", which is stored as one table and its number of members. The example has one class with
ten members, so its null is a distribution of two values, convolved ten times.

`--calibration auto` works as follows.

1. Each worker reports a profile (profile.py): the summed moments of its strata, and the classes of
   those strata whose steps may be too large for a curve.
2. The curve covers the strata whose steps are under 1/16 of the standard deviation of the sum's
   smooth part. If that is all strata, the curve is the null.
3. Enumeration. The classes with the largest steps go back to the workers (class_laws.py). For a
   class with few possible tables, a worker lists each table with its probability, and returns the
   exact distribution. This step settles the example.
4. The modelled tail. All other classes are approximated by a sum of gamma variables, plus rare
   jumps for cells with small expected counts (model.py). The model keeps the exact variance and
   third moment, and its far tail is overstated on purpose (tails.py).
5. The results of steps 2 to 4 are convolved. Nothing so far depends on the seed.
6. Draws. Only if the p-value is near alpha, the caller asks for `with_draws`. The classes that had
   too many tables in step 3 go back to the workers again, which draw random tables with their
   margins. The draws replace the model, except in the far tail, where too few of them land.

Only classes go back to the workers, never rows or the original strata. If there are too many lumpy
classes to report, Cantelli's inequality bounds the sum of those left out.

`--calibration permutation` enumerates or draws every class. `moments` uses only the curve, and
`bound` only Cantelli's inequality. "The null" in docs/method.md has the details.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.stats.distributions.curves import Cantelli, Null, Pearson
from streamcit.stats.distributions.law import Law, Precision
from streamcit.stats.independence.design import Design, Workers
from streamcit.stats.independence.methods import Statistic
from streamcit.stats.independence.terms import Shapes, Terms, score
from streamcit.stats.null.class_laws import Effort, laws_of
from streamcit.stats.null.classes import Classes
from streamcit.stats.null.model import Model
from streamcit.stats.null.profile import (
    BAND_TOPS,
    CONTINUOUS_DOF,
    STRATA,
    THIRD,
    VARIANCE,
    Profile,
    last_smooth_band,
)
from streamcit.stats.null.tails import BlendedNull, ModelledNull, PermutationNull
from streamcit.stats.tables.table import LEVEL_MASK

_DEEPEST_EXACT = 1e-30  # A Law drops atoms below 1e-40, so its tail is exact down to about here.
_FEW_ROWS = 100  # the most rows that are examined to find the smallest possible p-value
_FEW_CLASSES = 16
# All lumpy classes are sent to the workers if that takes at most the first number of convolutions.
# Otherwise those with the largest steps are sent, up to the second number.
_CONVOLUTIONS_FOR_ALL, _CONVOLUTIONS_FOR_SOME = 80, 24
_FEWEST_USEFUL_DRAWS = 1_000

_PRECISION = Precision(4_000, 5)
_ENUMERATING = Effort(most_tables=2_000, draws=0, work=0, precision=_PRECISION)
_DRAWING = Effort(most_tables=0, draws=40_000, work=6e6, precision=_PRECISION)
_PERMUTATION = Effort(
    most_tables=200_000,
    draws=200_000,
    work=4e8,
    precision=Precision(400_000, 7),
    least_per_class=1_000,
)


class ProfiledStatistic(NamedTuple):
    statistic: Statistic
    profile: Profile


@dataclass(frozen=True)
class _SmoothAndLumpy:
    """One statistic's strata, separated into those that a curve covers and the listed classes."""

    statistic: Statistic
    curve: Pearson  # fitted to all strata
    rest: Pearson  # fitted to the strata that are not in `classes`
    bounded_variance: float  # the variance of lumpy strata that were too many to list
    smooth_step: float  # the largest step that a curve is trusted with
    classes: Classes
    shapes: Shapes
    terms: Terms

    def model(self, chosen: np.ndarray, design: Design) -> Model:
        """Model the sum over the unlisted strata and the classes where `chosen` is true."""
        places = np.flatnonzero(chosen)
        classes, terms = self.classes.take(places), self.terms.take(places)
        return Model.of(
            classes, terms, self.statistic, design.alphabets, self.rest, self.smooth_step
        )

    def law(self, own: Law, model: Model) -> Law:
        """Convolve `own`, the enumerated or drawn part, with the model and any bounded part."""
        law = own if model.is_empty else own.plus(model.law(_PRECISION), _PRECISION)
        if self.bounded_variance:
            law = law.plus(Cantelli(self.bounded_variance).law(), _PRECISION)
        return law


class _DrawPlan(NamedTuple):
    """What `with_draws` needs in order to replace part of a model by random draws."""

    strata: _SmoothAndLumpy
    enumerated: Law
    to_draw: np.ndarray  # for each class, whether it has large steps and too many tables to list
    to_model: np.ndarray  # for each class, whether it stays modelled even after the draws


@dataclass(frozen=True)
class Calibrated:
    """A statistic's null distribution, and how it was obtained."""

    null: Null
    name: str  # the calibration that the result reports
    log_least_pvalue: float = -math.inf  # the smallest log p-value that these margins allow
    uses_bound: bool = False  # Part of the null had to be replaced by a bound.
    drawable: _DrawPlan | None = None  # set if `with_draws` could improve the null
    highest: float = math.inf  # the largest possible value of the statistic, if known

    @property
    def is_modelled(self) -> bool:
        """Whether the far tail comes from the model, which overstates it on purpose."""
        return isinstance(self.null, ModelledNull | BlendedNull)


def curve_of(profile: Profile) -> Pearson:
    return Pearson(profile.total(VARIANCE), profile.total(THIRD))


def calibrate(
    sums: Sequence[ProfiledStatistic], design: Design, workers: Workers
) -> list[Calibrated]:
    """Build the null distribution of each statistic, which must have a positive variance.

    Only the calibration `permutation` makes random draws here. For `auto`, see `with_draws`.
    """
    if design.calibration == "permutation":
        found = _by_permutation(sums, design, workers)
    elif design.calibration == "auto":
        found = _automatic(sums, design, workers)
    else:
        found = [_by_curve(each, design, workers) for each in sums]
    return [
        replace(each, log_least_pvalue=max(each.log_least_pvalue, _log_least_chance(profile)))
        for each, (_, profile) in zip(found, sums, strict=True)
    ]


def with_draws(found: Sequence[Calibrated], design: Design, workers: Workers) -> list[Calibrated]:
    """Improve nulls that are `drawable` with random tables, which all the statistics share.

    A null is returned unchanged if the budget does not allow enough draws.
    """
    plans = [each.drawable for each in found if each.drawable]
    wanted = [
        (plan.strata.statistic, plan.strata.classes.take(np.flatnonzero(plan.to_draw)))
        for plan in plans
    ]
    effort = replace(_DRAWING, work=_DRAWING.work / 4) if design.stops_early else _DRAWING
    laws = laws_of(wanted, replace(effort, least_in_all=_FEWEST_USEFUL_DRAWS), design, workers)
    refined = []
    for each, plan, drawn in zip(found, plans, laws, strict=True):
        if drawn.draws:
            assert isinstance(each.null, ModelledNull)
            model = plan.strata.model(plan.to_model, design)
            law = plan.strata.law(plan.enumerated.plus(drawn.law, _PRECISION), model)
            name = "permutation" if model.is_empty and not each.uses_bound else "mixed"
            each = replace(each, null=BlendedNull(law, drawn.draws, each.null), name=name)
        refined.append(each)
    return refined


def _by_curve(summed: ProfiledStatistic, design: Design, workers: Workers) -> Calibrated:
    """Use the curve or Cantelli's bound. Tiny data are enumerated only for their least p-value."""
    profile, least, highest = summed.profile, -math.inf, math.inf
    curve: Null = curve_of(profile)
    if design.calibration == "bound":
        curve = Cantelli(profile.total(VARIANCE))
    if profile.floor < 0 and profile.classes.tables.n.sum() <= _FEW_ROWS:
        (exact,) = laws_of([(summed.statistic, profile.classes)], _ENUMERATING, design, workers)
        if exact.covered.all():
            highest = float(exact.law.value[-1])
            least = curve.log_survival(highest)
    return Calibrated(curve, design.calibration, least, highest=highest)


def _by_permutation(
    sums: Sequence[ProfiledStatistic], design: Design, workers: Workers
) -> list[Calibrated]:
    draws = max(_PERMUTATION.draws, design.draws)
    wanted = [(statistic, profile.classes) for statistic, profile in sums]
    laws = laws_of(wanted, replace(_PERMUTATION, draws=draws), design, workers)
    found = []
    for (_, profile), (law, _, draws) in zip(sums, laws, strict=True):
        if draws:
            least = min(1 / (draws + 1), design.finest_alpha / 10)
            found.append(
                Calibrated(
                    PermutationNull(law, curve_of(profile), 20 / draws, least), "permutation"
                )
            )
        else:
            found.append(_exact(law, curve_of(profile)))
    return found


def _exact(law: Law, curve: Pearson) -> Calibrated:
    null, highest = PermutationNull(law, curve, _DEEPEST_EXACT), float(law.value[-1])
    return Calibrated(null, "permutation", null.log_survival(highest), highest=highest)


def _automatic(
    sums: Sequence[ProfiledStatistic], design: Design, workers: Workers
) -> list[Calibrated]:
    """Run steps 2 to 5 of the module's docstring."""
    separated = [_separate(each, design) for each in sums]
    chosen = [_lumpiest(strata) for strata in separated]
    wanted = [
        (strata.statistic, strata.classes.take(places))
        for strata, places in zip(separated, chosen, strict=True)
    ]
    found = []
    laws = laws_of(wanted, _ENUMERATING, design, workers)
    for strata, places, (law, covered, _) in zip(separated, chosen, laws, strict=True):
        to_draw, to_model = np.zeros(len(strata.classes), bool), np.ones(len(strata.classes), bool)
        to_draw[places[~covered]], to_model[places] = True, False
        found.append(_assembled(_DrawPlan(strata, law, to_draw, to_model), design))
    return found


def _assembled(plan: _DrawPlan, design: Design) -> Calibrated:
    """Combine the enumerated classes with a model of the others, in the simplest form that fits."""
    strata, modelled = plan.strata, plan.to_draw | plan.to_model
    if not len(strata.classes) and not strata.bounded_variance:
        return Calibrated(strata.curve, "moments")
    model = strata.model(modelled, design)
    if model.is_empty and not strata.bounded_variance:
        return _exact(plan.enumerated, strata.curve)
    if plan.to_model.all() and not (model.jumps or model.tie_margin or strata.bounded_variance):
        if model.body.is_pearson:
            return Calibrated(strata.curve, "moments")
        return Calibrated(model.body, "mixed")
    law = strata.law(plan.enumerated, model)
    null = ModelledNull(law, strata.curve, model.tie_margin, has_jumps=model.jumps is not None)
    # Draws are worth their cost only if they cover most of the modelled classes' variance, and a
    # fifth of the total variance.
    variances = strata.classes.members * strata.terms.variance
    drawn = variances[plan.to_draw].sum()
    is_worth = drawn > max(variances[plan.to_model].sum(), strata.curve.variance / 5)
    drawable = plan if is_worth else None
    return Calibrated(null, "mixed", uses_bound=bool(strata.bounded_variance), drawable=drawable)


def _separate(summed: ProfiledStatistic, design: Design) -> _SmoothAndLumpy:
    statistic, profile = summed
    last_smooth = last_smooth_band(profile.bands)
    cut = max(last_smooth, profile.floor)
    rest, bounded_variance = Pearson(*profile.bands[[VARIANCE, THIRD], : cut + 1].sum(axis=1)), 0.0
    if not profile.lists_all_lumpy and 4 * BAND_TOPS[cut] ** 2 > rest.variance:
        bounded_variance = profile.bands[VARIANCE, last_smooth + 1 : cut + 1].sum()
        rest = Pearson(*profile.bands[[VARIANCE, THIRD], : last_smooth + 1].sum(axis=1))
    classes = profile.classes.above(cut)
    shapes, (terms,) = score(classes.tables, [statistic], design.alphabets)
    step = BAND_TOPS[last_smooth] if last_smooth >= 0 else 0.0
    return _SmoothAndLumpy(
        statistic, curve_of(profile), rest, bounded_variance, step, classes, shapes, terms
    )


def _lumpiest(strata: _SmoothAndLumpy) -> np.ndarray:
    """Choose the classes to enumerate or draw, largest steps first. Return their indices."""
    classes, terms = strata.classes, strata.terms
    is_lumpy = terms.spacing > strata.smooth_step
    regular = is_lumpy & (strata.shapes.regular > 0)
    variances, thirds = (
        classes.members[regular] @ v[regular] for v in (terms.variance, terms.third)
    )
    if Pearson(variances, thirds).dof >= CONTINUOUS_DOF:
        is_lumpy &= ~regular
    places = np.flatnonzero(is_lumpy)
    places = places[np.argsort(-classes.bands[places], kind="stable")]
    convolutions = np.cumsum(1 + 1.5 * np.log2(classes.members[places]))
    if len(places) and convolutions[-1] > _CONVOLUTIONS_FOR_ALL:
        return places[: convolutions.searchsorted(_CONVOLUTIONS_FOR_SOME) + 1]
    return places


def _log_least_chance(profile: Profile) -> float:
    """Bound from below the log probability of any value of the statistic, or return −inf.

    Levels with one row can be swapped without changing a term. So a term's value is determined by
    what the rows of the other levels are paired with.
    """
    classes, total = profile.classes, 0.0
    if len(classes) > _FEW_CLASSES or classes.members.sum() < profile.total(STRATA):
        return -math.inf
    starts, x, y, n = classes.tables.arrays
    for t, members in enumerate(classes.members.tolist()):
        cells = slice(starts[t], starts[t + 1])
        levels = [codes[cells] for codes in (x, y)]
        margins = [np.bincount(codes & LEVEL_MASK, n[cells]) for codes in levels]
        if any((codes > LEVEL_MASK).any() for codes in levels):  # Tagged levels cannot be swapped.
            return -math.inf
        bounds = []
        for own, other in (margins, margins[::-1]):
            placed = np.arange(min(own[own > 1].sum(), _FEW_ROWS))
            bounds.append(np.log(np.maximum(other.min() - placed, 1) / other.sum()).sum())
        total += members * max(bounds)
    return total
