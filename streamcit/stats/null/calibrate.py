"""Choose and build the null of a summed statistic, from its profile."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamcit.stats.design import Design, Workers
from streamcit.stats.methods import Statistic
from streamcit.stats.null.class_laws import LawJob, law_of
from streamcit.stats.null.classes import Classes
from streamcit.stats.null.curves import Cantelli, GammaSum, Null, Pearson
from streamcit.stats.null.law import Law, Precision, sum_of
from streamcit.stats.null.profile import (
    BAND_TOPS,
    BLURRING_DOF,
    THIRD,
    VARIANCE,
    Profile,
    last_smooth_band,
)
from streamcit.stats.null.spectrum import gamma_components
from streamcit.stats.null.tables import draw_cost
from streamcit.stats.terms import score

_CLASSES_PER_JOB = 128
_TIE = 1e-8
_DEEPEST_EXACT = 1e-30  # Laws drop atoms below 1e-40, so they are right down to about here.
_FEW_CLASSES = 16
_FEW_ROWS = 100


@dataclass(frozen=True)
class Effort:
    most_tables: int  # enumerated for one class
    draws: int  # shared among the classes by their variance
    work: float  # in units of `draw_cost`; costly tables get fewer draws
    fewest_draws: int  # for one class
    precision: Precision


_ROUGH = Effort(2_000, 2_000, 2e5, 100, Precision(400, 4))
_AUTO = Effort(2_000, 40_000, 4e6, 200, Precision(4_000, 5))
_PERMUTATION = Effort(200_000, 200_000, 4e8, 1_000, Precision(400_000, 7))
_MOST_WORK_FOR_A_CLASS = 2e9


@dataclass(frozen=True)
class Calibrated:
    null: Null
    name: str
    highest: float = math.inf  # that the statistic can reach with these margins
    is_loose: bool = False  # Part of the null had to be replaced by a bound.


@dataclass(frozen=True)
class _Discrete:
    """A law, with a curve for the part of the tail that it does not resolve."""

    law: Law
    curve: Pearson
    resolved: float
    least: float

    def log_survival(self, point: float) -> float:
        tie = _TIE * (abs(point) + math.sqrt(self.curve.variance))
        chance = max(self.law.survival(point - tie), self.least)
        own = math.log(chance) if chance else -math.inf
        if chance >= self.resolved:
            return own
        return max(own, min(math.log(self.resolved), self.curve.log_survival(point)))

    def threshold(self, alpha: float) -> float:
        step, target = math.sqrt(self.curve.variance), math.log(alpha)
        low, high = float(self.law.value[0]) - step, step
        while self.log_survival(high) > target and high < 1e12 * step:
            low, high = high, 2 * high
        while high - low > _TIE * (abs(high) + step):
            middle = (low + high) / 2
            low, high = (middle, high) if self.log_survival(middle) > target else (low, middle)
        return high


def calibrate(
    profile: Profile, statistic: Statistic, design: Design, workers: Workers
) -> Calibrated:
    variance = profile.total(VARIANCE)
    pearson = Pearson(variance, profile.total(THIRD))
    if design.calibration == "permutation":
        effort = replace(_PERMUTATION, draws=max(_PERMUTATION.draws, design.draws))
        law, draws = _law(profile.classes, statistic, design, effort, workers)
        least = min(1 / (draws + 1), design.finest_alpha / 10) if draws else 0.0
        null = _Discrete(law, pearson, _resolved(draws), least)
        return Calibrated(null, "permutation", math.inf if draws else float(law.value[-1]))
    if design.calibration == "auto":
        return _automatic(profile, pearson, statistic, design, workers)
    highest = math.inf
    if profile.floor < 0 and profile.classes.tables.n.sum() <= _FEW_ROWS:
        highest = _automatic(profile, pearson, statistic, design, workers).highest
    curve = Cantelli(variance) if design.calibration == "bound" else pearson
    return Calibrated(curve, design.calibration, highest)


def _automatic(
    profile: Profile, pearson: Pearson, statistic: Statistic, design: Design, workers: Workers
) -> Calibrated:
    last_smooth = last_smooth_band(profile.bands)
    cut = max(last_smooth, profile.floor)
    rest_variance, rest_third = profile.bands[[VARIANCE, THIRD], : cut + 1].sum(axis=1)
    bounded = 0.0
    if not profile.lists_enough and 4 * BAND_TOPS[cut] ** 2 > rest_variance:
        bounded = profile.bands[VARIANCE, last_smooth + 1 : cut + 1].sum()
        rest = profile.bands[[VARIANCE, THIRD], : last_smooth + 1]
        rest_variance, rest_third = rest.sum(axis=1)
    classes = profile.classes.above(cut)
    if not len(classes) and not bounded:
        return Calibrated(pearson, "moments")

    step = BAND_TOPS[last_smooth] if last_smooth >= 0 else 0.0
    variances, scales, lumpy = _smooth_classes(classes, step, statistic, design)
    if rest_variance > 0:
        variances = np.append(variances, rest_variance)
        scales = np.append(scales, max(rest_third, 0) / (2 * rest_variance))
    smooth = GammaSum(variances, scales)
    if not len(lumpy) and not bounded:
        return Calibrated(pearson, "moments") if smooth.is_pearson else Calibrated(smooth, "mixed")

    effort = _ROUGH if design.stops_early else _AUTO
    law, draws = _law(lumpy, statistic, design, effort, workers)
    if len(variances):
        law = law.plus(smooth.law(), effort.precision)
    if bounded:
        law = law.plus(Cantelli(bounded).law(), effort.precision)
    null = _Discrete(law, pearson, _resolved(draws), 0.0)
    if len(variances) or bounded:
        return Calibrated(null, "mixed", is_loose=bool(bounded))
    return Calibrated(null, "permutation", math.inf if draws else float(law.value[-1]))


def _smooth_classes(
    classes: Classes, step: float, statistic: Statistic, design: Design
) -> tuple[np.ndarray, np.ndarray, Classes]:
    """Gamma components for the classes that a curve can stand for, and the other classes."""
    shapes, (terms,) = score(classes.tables, [statistic], design.alphabets)
    cost = draw_cost(shapes.rows, 4 * shapes.dof) * _AUTO.fewest_draws
    settled = (terms.grain <= step) | (cost > _MOST_WORK_FOR_A_CLASS)
    chosen = np.flatnonzero(settled | (shapes.regular > 0))
    variances, scales, owners = gamma_components(
        classes.take(chosen),
        terms.take(chosen),
        statistic,
        design.alphabets,
    )
    if 2 * variances.sum() ** 2 < BLURRING_DOF * (variances @ scales**2):
        kept = settled[chosen[owners]]
        variances, scales, chosen = variances[kept], scales[kept], np.flatnonzero(settled)
    return variances, scales, classes.take(np.delete(np.arange(len(classes)), chosen))


def _resolved(draws: int) -> float:
    return 20 / draws if draws else _DEEPEST_EXACT


def _law(
    classes: Classes, statistic: Statistic, design: Design, effort: Effort, workers: Workers
) -> tuple[Law, int]:
    _, prints, numbers = classes.tables.distinct()
    seeds = prints[numbers] ^ design.seed_word
    shapes, (terms,) = score(classes.tables, [statistic], design.alphabets)
    share = classes.members * terms.variance
    share = share / (share.sum() or 1)
    cost = share @ draw_cost(shapes.rows, shapes.dof + 3)
    budget = np.clip(effort.work / max(cost, 1), effort.draws / 40, effort.draws)
    draws = np.maximum(np.round(budget * share), effort.fewest_draws).astype(np.int64)
    many = len(classes) > _FEW_CLASSES
    precision = effort.precision._replace(exact_atoms=0) if many else effort.precision
    most_tables = max(effort.most_tables * _FEW_CLASSES // max(len(classes), _FEW_CLASSES), 400)
    # Small laws are added to one another first, before a large one makes the clusters coarse.
    order = np.argsort(classes.bands, kind="stable")
    runs = (order[i : i + _CLASSES_PER_JOB] for i in range(0, len(order), _CLASSES_PER_JOB))
    shared = (most_tables, statistic, design.alphabets, precision)
    jobs = [
        LawJob(classes.take(r), seeds[r], terms.mean[r], terms.variance[r], draws[r], *shared)
        for r in runs
    ]
    results = workers.map(law_of, jobs)
    law = sum_of([law for law, _ in results], precision)
    return law, int(budget) if any(drawn for _, drawn in results) else 0
