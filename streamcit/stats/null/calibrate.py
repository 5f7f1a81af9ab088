"""Choose and build the nulls of summed statistics, from their profiles."""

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
    BLURRING_DOF,
    STRATA,
    THIRD,
    VARIANCE,
    Profile,
    last_smooth_band,
)
from streamcit.stats.null.tails import BlendedNull, ModelledNull, PermutationNull
from streamcit.stats.tables.table import LEVEL_MASK

_DEEPEST_EXACT = 1e-30  # Laws drop atoms below 1e-40, so they are right down to about here.
_FEW_ROWS = 100
_FEW_CLASSES = 16
# All lumpy classes get their own laws if that takes so few convolutions; else only the first do.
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
    """One statistic's strata, by how their null is found."""

    statistic: Statistic
    curve: Pearson  # of all strata
    rest: Pearson  # of those that are not listed
    bounded_variance: float  # the variance of lumpy strata that were too many to list
    smooth_step: float
    classes: Classes
    shapes: Shapes
    terms: Terms

    def model(self, chosen: np.ndarray, design: Design) -> Model:
        """Of the unlisted strata, and the classes where `chosen` is true."""
        places = np.flatnonzero(chosen)
        classes, terms = self.classes.take(places), self.terms.take(places)
        return Model.of(
            classes, terms, self.statistic, design.alphabets, self.rest, self.smooth_step
        )

    def law(self, own: Law, model: Model) -> Law:
        law = own if model.is_empty else own.plus(model.law(_PRECISION), _PRECISION)
        return (
            law.plus(Cantelli(self.bounded_variance).law(), _PRECISION)
            if self.bounded_variance
            else law
        )


class _DrawPlan(NamedTuple):
    """What `with_draws` needs, to put draws in the place of a model."""

    strata: _SmoothAndLumpy
    enumerated: Law
    to_draw: np.ndarray  # flags by class, like the next
    to_model: np.ndarray


@dataclass(frozen=True)
class Calibrated:
    null: Null
    name: str
    log_least_pvalue: float = -math.inf  # that these margins allow
    is_loose: bool = False  # Part of the null had to be replaced by a bound.
    drawable: _DrawPlan | None = None
    highest: float = math.inf  # that the statistic can reach, if that is known

    @property
    def is_modelled(self) -> bool:
        """Whether the far tail comes from the model, which overstates it on purpose."""
        return isinstance(self.null, ModelledNull | BlendedNull)


def curve_of(profile: Profile) -> Pearson:
    return Pearson(profile.total(VARIANCE), profile.total(THIRD))


def calibrate(
    sums: Sequence[ProfiledStatistic], design: Design, workers: Workers
) -> list[Calibrated]:
    """Every statistic must be able to vary. Only `permutation` draws here: see `with_draws`."""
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
    """Refine nulls that are `drawable`, all from the same tables, if the budget allows enough."""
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
            name = "permutation" if model.is_empty and not each.is_loose else "mixed"
            each = replace(each, null=BlendedNull(law, drawn.draws, each.null), name=name)
        refined.append(each)
    return refined


def _by_curve(summed: ProfiledStatistic, design: Design, workers: Workers) -> Calibrated:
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
    # Draws are worth their cost only if they replace most of the model, and a fifth of the whole.
    variances = strata.classes.members * strata.terms.variance
    drawn = variances[plan.to_draw].sum()
    is_worth = drawn > max(variances[plan.to_model].sum(), strata.curve.variance / 5)
    drawable = plan if is_worth else None
    return Calibrated(null, "mixed", is_loose=bool(strata.bounded_variance), drawable=drawable)


def _separate(summed: ProfiledStatistic, design: Design) -> _SmoothAndLumpy:
    statistic, profile = summed
    last_smooth = last_smooth_band(profile.bands)
    cut = max(last_smooth, profile.floor)
    rest, bounded_variance = Pearson(*profile.bands[[VARIANCE, THIRD], : cut + 1].sum(axis=1)), 0.0
    if not profile.lists_enough and 4 * BAND_TOPS[cut] ** 2 > rest.variance:
        bounded_variance = profile.bands[VARIANCE, last_smooth + 1 : cut + 1].sum()
        rest = Pearson(*profile.bands[[VARIANCE, THIRD], : last_smooth + 1].sum(axis=1))
    classes = profile.classes.above(cut)
    shapes, (terms,) = score(classes.tables, [statistic], design.alphabets)
    step = BAND_TOPS[last_smooth] if last_smooth >= 0 else 0.0
    return _SmoothAndLumpy(
        statistic, curve_of(profile), rest, bounded_variance, step, classes, shapes, terms
    )


def _lumpiest(strata: _SmoothAndLumpy) -> np.ndarray:
    """The places of the classes that should have a law of their own, within the budget."""
    classes, terms = strata.classes, strata.terms
    is_lumpy = terms.spacing > strata.smooth_step
    regular = is_lumpy & (strata.shapes.regular > 0)
    variances, thirds = (
        classes.members[regular] @ v[regular] for v in (terms.variance, terms.third)
    )
    if Pearson(variances, thirds).dof >= BLURRING_DOF:
        is_lumpy &= ~regular
    places = np.flatnonzero(is_lumpy)
    places = places[np.argsort(-classes.bands[places], kind="stable")]
    convolutions = np.cumsum(1 + 1.5 * np.log2(classes.members[places]))
    if len(places) and convolutions[-1] > _CONVOLUTIONS_FOR_ALL:
        return places[: convolutions.searchsorted(_CONVOLUTIONS_FOR_SOME) + 1]
    return places


def _log_least_chance(profile: Profile) -> float:
    """No outcome is rarer than this. Levels with one row can be swapped without changing a term,
    so an outcome is fixed by what the other rows are paired with."""
    classes, total = profile.classes, 0.0
    if len(classes) > _FEW_CLASSES or classes.members.sum() < profile.total(STRATA):
        return -math.inf
    starts, x, y, n = classes.tables.arrays
    for t, members in enumerate(classes.members.tolist()):
        cells = slice(starts[t], starts[t + 1])
        levels = [codes[cells] for codes in (x, y)]
        margins = [np.bincount(codes & LEVEL_MASK, n[cells]) for codes in levels]
        if any((codes > LEVEL_MASK).any() for codes in levels):  # Tags tell such levels apart.
            return -math.inf
        bounds = []
        for own, other in (margins, margins[::-1]):
            placed = np.arange(min(own[own > 1].sum(), _FEW_ROWS))
            bounds.append(np.log(np.maximum(other.min() - placed, 1) / other.sum()).sum())
        total += members * max(bounds)
    return total
