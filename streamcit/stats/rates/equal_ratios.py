"""Test whether groups of strata, such as segments, all have the same ratio of rates.

At the common ratio r, a group's U = HITS − r·BASE_HITS has mean 0. The statistic is Cochran's Q:
the sum of the squared scores U/sqrt(V), less what the estimate of r explains. "Segments" in
docs/rates.md describes its null distribution.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.multiple_testing import bonferroni
from streamcit.stats.numbers import means
from streamcit.stats.numbers.means import MeanComparisons
from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.clustering import RATIO, Clustering
from streamcit.stats.rates.estimates import Comparisons

_LEAST_EXPECTED = 1.0  # events in each arm of a group
_LEAST_DOF = 1.0


@np.errstate(all="ignore")
def equal_ratios_pvalue(sums: np.ndarray, clustering: Clustering | None) -> float | None:
    """`sums` is RateSums.rates. Return None if no comparison has two groups with enough events."""
    if not sums.size:
        return None
    effects = Comparisons(sums, clustering).ratio_design_effect()
    found = []
    for pair in range(sums.shape[1]):
        own = clustering and clustering.at((slice(None), pair))
        if (log_pvalue := _log_pvalue(sums[:, pair].T, effects[:, pair], own)) is not None:
            found.append(log_pvalue)
    return bonferroni(math.exp(min(found)), len(found)) if found else None


@np.errstate(all="ignore")
def equal_mean_ratios_pvalue(compared: MeanComparisons, alpha: float) -> float | None:
    """The same for means. A group is left out if its ratio is undefined, or its interval rough."""
    is_used = ~np.isnan(compared.ratio(alpha).value) & ~compared.is_rough()
    value, variance, dof = compared.departures(is_used)
    is_used &= (variance > 0) & (dof >= _LEAST_DOF)
    base, clustering, found = compared.base_sum, compared.clustering, []
    for level in np.flatnonzero(is_used.sum(axis=0) > 1).tolist():
        at = np.flatnonzero(is_used[:, level]), level
        parts = value, variance, dof, base, base / compared[means.WEIGHT]
        departures = Departures(*(each[at] for each in parts))
        found.append(cochran_log_pvalue(departures, clustering and clustering.at(at)))
    return bonferroni(math.exp(min(found)), len(found)) if found else None


def _log_pvalue(
    sums: np.ndarray, design_effect: np.ndarray, clustering: Clustering | None
) -> float | None:
    """Test one comparison. `sums` is by field and group."""
    hits, base_hits = sums[fields.HITS], sums[fields.BASE_HITS]
    ratio = hits.sum() / base_hits.sum()
    variance = ratio * sums[fields.RATIO_VARIANCE] * design_effect
    # An event moves U up by one step if it is in the level's arm, and down by another otherwise. So
    # given the number of events, U is a scaled binomial count with the chance `chance`.
    up, down = sums[[fields.SPREAD, fields.BASE_SPREAD]] / sums[fields.WEIGHT] * [[1], [ratio]]
    chance, count_variance = down / (up + down), variance / ((up + down) * design_effect) ** 2
    is_used = count_variance >= _LEAST_EXPECTED * np.maximum(chance, 1 - chance)
    if clustering:
        is_used &= clustering.dof >= _LEAST_DOF
    if is_used.sum() < 2:
        return None
    # Haldane's moments of the squared score of a binomial count, beyond those of chi-squared.
    spread, rarity = (chance * (1 - chance))[is_used], 1 / count_variance[is_used]
    more_variance = np.sum((1 - 6 * spread) * rarity)
    more_third = np.sum(
        (22 - 112 * spread) * rarity + (1 - 30 * spread + 120 * spread**2) * rarity**2
    )
    dof = clustering.dof if clustering else np.full(len(hits), np.inf)
    parts = (
        hits - ratio * base_hits,
        variance,
        dof,
        hits + ratio * base_hits,
        base_hits / sums[fields.WEIGHT],
    )
    departures = Departures(*(each[is_used] for each in parts))
    return cochran_log_pvalue(
        departures, clustering and clustering.at(is_used), more_variance, more_third
    )


class Departures(NamedTuple):
    """How far each group is from the common ratio."""

    value: np.ndarray  # U
    variance: np.ndarray
    dof: np.ndarray  # of the variance
    slope: np.ndarray  # in proportion to how a change of the ratio moves U
    base_rate: np.ndarray


def cochran_log_pvalue(
    departures: Departures,
    clustering: Clustering | None,
    more_variance: float = 0.0,
    more_third: float = 0.0,
) -> float:
    """The last two are what the squared scores' moments add to those of chi-squared variables."""
    deviation, groups = np.sqrt(departures.variance), len(departures.value)
    scores, slope = departures.value / deviation, departures.slope / deviation
    slope /= np.linalg.norm(slope)
    scores -= slope * (slope @ scores)
    tails = np.maximum(special.stdtr(departures.dof, -np.abs(scores)), 1e-300)
    scores = np.where(np.isinf(departures.dof), scores, special.ndtri(tails))
    mean = squares = groups - 1.0
    if clustering:
        mean, squares = _traces(clustering, departures.variance, departures.base_rate, slope)
    variance = 2 * squares + max(more_variance, 0.0) * (mean / groups) ** 2
    third = 8 * squares**2 / mean + max(more_third, 0.0) * (mean / groups) ** 3
    log_pvalue = Pearson(variance, third).log_survival(scores @ scores - mean)
    if (correlated := 1 - mean / (groups - 1)) > 0:
        # The part of the variance that correlation removes is itself an estimate. As in an F test,
        # that turns a tail of exp(−s) into (1 + 2s/dof)**(−dof/2).
        dof = mean**2 / squares * np.min(departures.dof) / correlated**2
        log_pvalue = -dof / 2 * math.log1p(-2 * log_pvalue / dof)
    return log_pvalue


def _traces(
    clustering: Clustering, variance: np.ndarray, base_rate: np.ndarray, slope: np.ndarray
) -> tuple[float, float]:
    """The traces of C and of C², where C is the covariance of the scores without `slope`.

    Groups are correlated if they share units. The mean of Q is the first trace, and its variance is
    twice the second.
    """
    buckets = clustering.ratio_buckets
    own = np.maximum(np.sum(buckets**2, axis=1), 1e-300)
    # The influences on RATIO are those on U, times the group's baseline rate.
    measured = np.nan_to_num(clustering.variances[:, RATIO] / base_rate**2 / variance)
    scaled = buckets * np.sqrt(np.clip(measured, 0, 1) / own)[:, None]
    covariance = scaled @ scaled.T
    np.fill_diagonal(covariance, 1.0)
    along = covariance @ slope
    removed = float(slope @ along)
    squares = np.sum(covariance**2) - 2 * along @ along + removed**2
    return max(len(slope) - removed, 1e-6), max(float(squares), 1e-12)
