"""Tests of T = Σ (a − ā)(b − b̄) over rows, where a scores X, b scores Y, and bars are by stratum.

With a level's indicator as a, T compares that level's mean of b with the others'. With the values
as b that is a test of means, and with their ranks it is Mann and Whitney's.

Each row is taken as a unit of units/contrast.py. So the variance is the larger of the rows' own,
as in Welch's test, and that under random pairings. One far value then cannot make a finding, and
neither can a small arm that happens to lack the far values.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.independence.evidence import NO_EVIDENCE, Evidence
from streamcit.stats.multiple_testing import log_bonferroni
from streamcit.stats.numbers.arms import POWERS, Arms, load_arms
from streamcit.stats.rates.layout import Layout
from streamcit.stats.tables.strata import CellArrays, Strata
from streamcit.stats.units.contrast import Contrast

# The fields of the sums. WEIGHT is Σ (a − ā)², so EXCESS/WEIGHT is the slope of b on a. OWN, CUBES
# and FOURTHS are the powers of the rows' parts of T.
EXCESS, WEIGHT, PAIRED, OWN, CUBES, FOURTHS, ROWS, CONTRASTS = range(8)
# SQUARES/SQUARES_WEIGHT estimates the mean squared slope, whatever its sign in each stratum.
SQUARES, SQUARES_WEIGHT = 8, 9
_FIELDS = 10
_REST, _BY_SCORE = -1, -2  # in place of a baseline


class _Scoring(NamedTuple):
    x_scores: np.ndarray  # by level of X. Under _BY_SCORE its score, otherwise its slot or −1.
    baseline: int
    y_scores: np.ndarray
    side: int


@dataclass(frozen=True)
class LinearTest:
    x: Layout | np.ndarray  # the levels to compare, or a score for every level
    y_scores: np.ndarray  # by feature and level of Y
    side: int = 0  # If not 0, only a T with this sign counts.

    def sums(self, strata: Strata, groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums by group, comparison, feature and field.

        With a `side`, also return minus the log p-value of each stratum, for the first feature.
        """
        x, baseline, slots = self.x, _BY_SCORE, 1
        if isinstance(self.x, Layout):
            x, slots = np.full(self.x.x_count, -1.0), len(self.x.levels)
            x[self.x.levels] = np.arange(slots)
            baseline = _REST if self.x.baseline is None else self.x.baseline
        assert isinstance(x, np.ndarray)
        features, most = len(self.y_scores), min(len(x), int(strata.sizes.max(initial=0)))
        sums = np.zeros((count, slots, features, _FIELDS))
        extremes = np.zeros((len(strata) if self.side else 0, _FIELDS))
        scratch = np.zeros(most + 2, np.int64), np.zeros(most + 2), np.zeros(_FIELDS)
        scoring = _Scoring(x, baseline, self.y_scores, self.side)
        arms = Arms.scratch(most, features)
        _add_strata(strata.arrays, groups, scoring, arms, *scratch, sums, extremes)
        surprises, is_listed = np.zeros(len(extremes)), extremes[:, OWN] > 0
        found = _contrast(extremes[is_listed]).log_pvalue(self.side)
        surprises[is_listed] = -log_bonferroni(found, max(slots, 1))
        return sums, surprises

    def evidence(self, sums: np.ndarray) -> Evidence:
        """Test some sums together, by Bonferroni's rule. Their last axis is the field."""
        if not len(sums := sums[sums[..., PAIRED] > 0]):
            return NO_EVIDENCE
        contrast = _contrast(sums)
        least = contrast.log_least_pvalue.min() - (np.log(2) if self.side else 0.0)
        found = contrast.log_pvalue(self.side).min()
        return Evidence(*(log_bonferroni(float(each), len(sums)) for each in (found, least)))


@np.errstate(all="ignore")
def _contrast(sums: np.ndarray) -> Contrast:
    excess, _, paired, own, cubes, fourths, rows, contrasts = sums.T[: CONTRASTS + 1]
    # If a few equal values make up the variance, T moves in steps, which this correction allows
    # for. It fades as the effective number of rows grows.
    effective_rows = own**2 / fourths
    correction = np.sqrt(own) * np.fmin(effective_rows**-0.5, 3 / effective_rows)
    correction = np.where(effective_rows < rows / 4, correction, 0.0)
    excess = np.sign(excess) * np.maximum(np.abs(excess) - correction, 0.0)
    return Contrast(excess, own, paired, contrasts, rows / effective_rows, cubes / own**1.5)


@numeric_kernel
def _add_strata(
    strata: CellArrays,
    groups: np.ndarray,
    scoring: _Scoring,
    arms: Arms,
    members: np.ndarray,
    a: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """`members` lists the arms that one comparison covers, and `a` their scores."""
    rest = len(arms.sums) - 1
    for s in range(len(groups)):
        first, end = strata.starts[s], strata.starts[s + 1]
        if groups[s] < 0 or strata.x[first] == strata.x[end - 1]:
            continue
        count, reference, largest = load_arms(strata, s, scoring.y_scores, arms), rest, 1.0
        for k in range(count):
            members[k], a[k] = k, scoring.x_scores[arms.levels[k]]
            reference = k if arms.levels[k] == scoring.baseline else reference
        for f in range(len(scoring.y_scores)):
            if scoring.baseline == _BY_SCORE:
                _terms(arms.sums, f, members, a, count, terms)
                for field in range(_FIELDS):
                    sums[groups[s], 0, f, field] += terms[field]
                continue
            if scoring.baseline != _REST and reference == rest:
                continue
            others = arms.sums[rest, f]
            for p in range(POWERS):
                others[p] = 0.0
                for k in range(count):
                    others[p] += arms.sums[k, f, p]
            for k in range(count):
                slot = int(scoring.x_scores[arms.levels[k]])
                if slot < 0:
                    continue
                members[0], members[1], a[0], a[1] = k, reference, 1.0, 0.0
                for p in range(POWERS):
                    others[p] -= arms.sums[k, f, p]
                _terms(arms.sums, f, members, a, 2, terms)
                for p in range(POWERS):
                    others[p] += arms.sums[k, f, p]
                for field in range(_FIELDS):
                    sums[groups[s], slot, f, field] += terms[field]
                variance = max(terms[OWN], terms[PAIRED])
                is_sought = f == 0 and variance > 0 and scoring.side * terms[EXCESS] > 0
                if is_sought and terms[EXCESS] ** 2 > largest * variance:
                    largest = terms[EXCESS] ** 2 / variance
                    for field in range(_FIELDS):
                        extremes[s, field] = terms[field]


@subroutine
def _terms(
    sums: np.ndarray, f: int, members: np.ndarray, a: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Write the terms of the first `count` members of one stratum, for the feature f."""
    rows = a_total = b_total = scale = 0.0
    for k in range(count):
        own = sums[members[k], f]
        rows, a_total, b_total = rows + own[0], a_total + own[0] * a[k], b_total + own[1]
        scale += own[2]
    m, b_squares, stretch = b_total / rows, 0.0, rows / (rows - 1)
    for field in range(_FIELDS):
        out[field] = 0.0
    for k in range(count):
        p, d = sums[members[k], f], a[k] - a_total / rows
        # The power sums about the members' own mean m.
        twos = p[2] - m * (2 * p[1] - m * p[0])
        threes = p[3] - m * (3 * p[2] - m * (3 * p[1] - m * p[0]))
        fours = p[4] - m * (4 * p[3] - m * (6 * p[2] - m * (4 * p[1] - m * p[0])))
        b_squares += twos
        out[EXCESS] += d * (p[1] - m * p[0])
        out[WEIGHT] += d * d * p[0]
        out[OWN] += d * d * twos * stretch
        out[CUBES] += d * d * d * threes * stretch**1.5
        out[FOURTHS] += d * d * d * d * fours * stretch**2
    weight = out[WEIGHT]
    out[SQUARES_WEIGHT] = weight**2 * (rows - 2) / (rows - 1) / (weight + 1)
    if b_squares <= 1e-12 * scale:  # Y is constant in these arms, but for rounding.
        out[EXCESS] = out[OWN] = out[CUBES] = out[FOURTHS] = 0.0
        return
    out[PAIRED], out[ROWS], out[CONTRASTS] = weight * b_squares / (rows - 1), rows, rows - 1
    out[SQUARES] = (out[EXCESS] ** 2 - out[PAIRED]) / (weight + 1)
