"""Cluster-robust variances of the comparisons, by a jackknife that leaves out one unit at a time.

A unit's influence on a statistic must be summed over its strata before it is squared, and its
strata lie in many shards. So the influences are added to signed buckets, which units/buckets.py
explains. "Units" in docs/rates.md describes the method.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from streamcit.jit import kernel, subroutine
from streamcit.stats.rates import sums as fields
from streamcit.stats.rates.layout import Layout
from streamcit.stats.rates.sums import (
    RateSums,
    TwoByTwo,
    add_cell,
    clear,
    set_reference,
    table_scratch,
    two_by_two,
)
from streamcit.stats.tables.strata import Strata
from streamcit.stats.units.buckets import mixed_hashes, signed_bucket, signed_sum_of_products
from streamcit.stats.units.cells import UnitCells

EXCESS, DIFFERENCE, RATIO, ODDS = range(4)  # the statistics
_STATISTICS = 4

# The fields of a bucket. The first four are a unit's influence on each statistic.
_SHARE, _BASE_SHARE = 4, 5  # the unit's weight in the level's rate, and in the baseline's
_RESIDUAL = 6  # the unit's outcomes, minus those expected from its strata and the arms' difference
_FREE_SHARE = 7  # the unit's weight, times the share of each stratum that other units hold
_BUCKET_FIELDS = 8

# The fields of the totals. The first two entries each start a run of one field per statistic.
_OVERCOUNT = 0  # by how much the jackknife overstates the variance in strata of few units
_UNBIASED = 4  # the statistic, corrected for bias
_BY_ROWS = 8  # the residuals' variance if rows were independent
_WEIGHT, _UNBIASED_WEIGHT = 9, 10
_CROWDING = 11  # the weight, times the share of a stratum's pairs of rows that lie in one unit
_FREE_WEIGHT = 12  # the sum of _FREE_SHARE
_TOTALS = 13

# The fields of `contrasts`. The odds ratio is the quotient of the last two.
_RATE_DIFFERENCE, _RATE, _BASE_RATE, _MEAN_CONCORDANT, _MEAN_DISCORDANT = range(5)
_ESTIMATES = 5

_MOST_BUCKETS, _FEWEST_BUCKETS = 4096, 16
_BUCKETS_IN_ALL = 1 << 18
_LEAST_DOF = 0.2
_MOST_WIDENING = 1e6


def contrasts(sums: RateSums) -> np.ndarray:
    """Return the estimates at which units' influences are evaluated, by group, pair and field.

    Each statistic is a linear combination of a stratum's terms, whose sum over the strata is 0 at
    these estimates.
    """
    estimates = np.zeros((*sums.tests.shape[:2], _ESTIMATES))
    if sums.rates.size:
        weight = np.maximum(sums.rates[..., fields.WEIGHT], 1e-300)
        estimates[..., _RATE] = sums.rates[..., fields.HITS] / weight
        estimates[..., _BASE_RATE] = sums.rates[..., fields.BASE_HITS] / weight
        estimates[..., _MEAN_CONCORDANT] = sums.rates[..., fields.CONCORDANT] / weight
        estimates[..., _MEAN_DISCORDANT] = sums.rates[..., fields.DISCORDANT] / weight
        estimates[..., _RATE_DIFFERENCE] = estimates[..., _RATE] - estimates[..., _BASE_RATE]
    return estimates


def contrasts_of_means(means: np.ndarray, base_means: np.ndarray) -> np.ndarray:
    estimates = np.zeros((*means.shape, _ESTIMATES))
    estimates[..., _RATE], estimates[..., _BASE_RATE] = means, base_means
    estimates[..., _RATE_DIFFERENCE] = means - base_means
    return np.nan_to_num(estimates)


@dataclass(frozen=True)
class InfluenceSums:
    """The units' influences on each comparison, in a form that adds over shards."""

    buckets: np.ndarray  # (groups, pairs, buckets, _BUCKET_FIELDS)
    totals: np.ndarray  # (groups, pairs, _TOTALS)

    @staticmethod
    def of(
        strata: Strata,
        units: UnitCells,
        layout: Layout,
        groups: np.ndarray,
        estimates: np.ndarray,
        values: np.ndarray | None = None,
    ) -> "InfluenceSums":
        """Add up one shard's units. `estimates` must be the `contrasts` of all shards together.

        With `values` for the levels of Y, the one outcome is their sum, so its rate is their mean.
        """
        shape = estimates.shape[:2]
        affordable = max(_BUCKETS_IN_ALL // max(shape[0] * shape[1], 1), _FEWEST_BUCKETS)
        count = min(1 << affordable.bit_length() - 1, _MOST_BUCKETS)
        sums = InfluenceSums(np.zeros((*shape, count, _BUCKET_FIELDS)), np.zeros((*shape, _TOTALS)))
        row_of, column_of = layout.places()
        if values is None:
            values = np.ones(layout.y_count)
        else:
            column_of = np.zeros(len(values), np.int64)
        (table, rows_seen), (_, unit_rows) = table_scratch(layout), table_scratch(layout)
        _add_units(
            units.starts,
            units.cell,
            units.n,
            mixed_hashes(units.unit),
            row_of[strata.x],
            column_of[strata.y],
            values[strata.y],
            groups,
            layout.baseline is None,
            estimates,
            np.zeros(table.shape),
            rows_seen,
            np.zeros(table.shape),
            unit_rows,
            sums.buckets,
            sums.totals,
        )
        return sums

    def plus(self, other: "InfluenceSums") -> "InfluenceSums":
        return InfluenceSums(self.buckets + other.buckets, self.totals + other.totals)

    def clustering(self) -> "Clustering":
        squares = signed_sum_of_products(self.buckets, self.buckets)
        shares = squares[..., [_SHARE, _BASE_SHARE]]
        arms = self.buckets[..., _SHARE, None], self.buckets[..., _BASE_SHARE, None]
        both = 2 * signed_sum_of_products(*arms).squeeze(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # This is 1 if each unit is in one arm only. It is 1 over a unit's rows if rows are
            # assigned to the arms at random.
            in_one_arm = np.minimum((shares.sum(axis=2) - both) / (shares.sum(axis=2) + both), 1.0)
            least_design_effect = in_one_arm * squares[..., _RESIDUAL] / self.totals[..., _BY_ROWS]
            weight, kept = self.totals[..., _WEIGHT], self.totals[..., _UNBIASED_WEIGHT]
            crowding = self.totals[..., _CROWDING] / weight
            scale = np.where(kept > 0, np.maximum(weight / kept, 1.0), 1.0)[..., None]
        dof = 1 / (1 / self._dof(shares) + 1 / self.buckets.shape[2])
        overcount = self.totals[..., _OVERCOUNT : _OVERCOUNT + _STATISTICS]
        variances = squares[..., :_STATISTICS] - overcount
        variances *= 1 + 1 / dof[..., None]
        unbiased = self.totals[..., _UNBIASED : _UNBIASED + _STATISTICS] * scale
        least_design_effect, untested = (
            np.fmax(least_design_effect, 1.0),
            np.full(dof.shape, np.nan),
        )
        return Clustering(
            variances,
            unbiased,
            least_design_effect,
            dof,
            crowding,
            self.buckets[..., RATIO],
            untested,
        )

    @np.errstate(all="ignore")
    def _dof(self, shares: np.ndarray) -> np.ndarray:
        """Welch's degrees of freedom, but no more than the units' independent contrasts allow.

        `shares` has each arm's sum of squared weights. For matched pairs this gives the pairs − 1.
        """
        in_arm = np.fmax(self.totals[..., _WEIGHT, None] ** 2 / shares - 1, _LEAST_DOF)
        welch = shares.sum(axis=2) ** 2 / (shares**2 / in_arm).sum(axis=2)
        whole = self.buckets[..., [_SHARE, _BASE_SHARE]].sum(axis=3, keepdims=True)
        squares = signed_sum_of_products(whole, self.buckets[..., _FREE_SHARE, None])[..., 0]
        contrasts = self.totals[..., _FREE_WEIGHT] ** 2 / squares
        return np.fmax(np.minimum(welch, contrasts - 1), _LEAST_DOF)


@dataclass(frozen=True)
class Clustering:
    """How the clustering of rows in units affects each comparison. Arrays are by group and pair."""

    variances: np.ndarray  # the jackknife variance of each statistic
    # Each statistic minus the jackknife's estimate of its bias. Bias arises in strata of few units,
    # where a unit's rows are compared with each other and its size affects the stratum's weight.
    unbiased: np.ndarray
    # The design effect of the outcome in both arms together. It is used as a lower bound, because a
    # small arm with a rare outcome has too few events to estimate its own.
    least_design_effect: np.ndarray
    dof: np.ndarray  # degrees of freedom, from the units and from the number of buckets
    crowding: np.ndarray  # the share of the compared pairs of rows that lie within one unit
    ratio_buckets: np.ndarray  # of the influences on RATIO, which tell how groups are correlated
    # The two-sided p-value of the test on units, as a normal score. It is NaN unless that test is
    # of this very comparison.
    tested_score: np.ndarray

    def at(self, chosen: np.ndarray | tuple[np.ndarray | slice, np.ndarray | int]) -> "Clustering":
        return Clustering(*(array[chosen] for array in vars(self).values()))

    def with_tests(self, log_pvalues: Sequence[float]) -> "Clustering":
        """Record each group's test, which the intervals must then agree with."""
        scores = -special.ndtri_exp(np.array(log_pvalues) - math.log(2))
        return replace(self, tested_score=np.broadcast_to(scores[:, None], self.dof.shape))

    def design_effect(self, statistic: int, by_rows: np.ndarray) -> np.ndarray:
        """Return the variance over `by_rows`, the variance for independent rows, or 1 if less."""
        own = self.variances[..., statistic]
        return np.maximum(
            np.divide(own, by_rows, np.ones_like(own), where=by_rows > 0), self.least_design_effect
        )

    def widening(self, statistic: int, by_rows: np.ndarray, alpha: float) -> np.ndarray:
        """Return the factor by which to multiply the variance `by_rows` in a normal interval.

        It allows for the design effect, for few degrees of freedom, and for bias.
        """
        z, t = -special.ndtri(alpha / 2), np.abs(special.stdtrit(self.dof, alpha / 2))
        bias = np.where(by_rows > 0, np.abs(self.unbiased[..., statistic]) / np.sqrt(by_rows), 0.0)
        half_width = t * np.sqrt(self.design_effect(statistic, by_rows)) + bias
        return np.fmin(half_width / z, _MOST_WIDENING) ** 2


class _MantelHaenszelTerms(NamedTuple):
    """One stratum's terms of the sums with these names in sums.py."""

    weight: float
    hits: float
    base_hits: float
    concordant: float
    discordant: float


@subroutine
def _terms(a: float, n1: float, c: float, n0: float) -> _MantelHaenszelTerms:
    per_row = 1 / max(n1 + n0, 1.0)
    own, other = a * per_row, c * per_row
    return _MantelHaenszelTerms(
        n1 * n0 * per_row, own * n0, other * n1, own * (n0 - c), other * (n1 - a)
    )


@subroutine
def _add_unit(
    whole: TwoByTwo,
    part: TwoByTwo,
    units: int,
    sign: float,
    estimates: np.ndarray,
    bucket: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add one unit's leave-one-out influence in one stratum to its bucket, and to the totals.

    `whole` is the table of the stratum, which has `units` units, and `part` is the unit's own
    table.
    """
    a, n1, c, n0 = float(whole.a), float(whole.n1), float(whole.c), float(whole.n0)
    full = _terms(a, n1, c, n0)
    without = _terms(a - part.a, n1 - part.n1, c - part.c, n0 - part.n0)
    weight = full.weight - without.weight
    hits, base_hits = full.hits - without.hits, full.base_hits - without.base_hits
    concordant = full.concordant - without.concordant
    discordant = full.discordant - without.discordant
    influences = (  # on EXCESS, DIFFERENCE, RATIO and ODDS
        hits - base_hits,
        hits - base_hits - estimates[_RATE_DIFFERENCE] * weight,
        estimates[_BASE_RATE] * hits - estimates[_RATE] * base_hits,
        estimates[_MEAN_DISCORDANT] * concordant - estimates[_MEAN_CONCORDANT] * discordant,
    )
    per_row, rows = 1 / (n1 + n0), part.n1 + part.n0
    for k in range(_STATISTICS):
        bucket[k] += sign * influences[k]
        totals[_OVERCOUNT + k] += influences[k] ** 2 * rows * per_row
        totals[_UNBIASED + k] += influences[k] * (1 - 1 / units)
    rate = (a + c) * per_row
    share, base_share = part.n1 * n0 * per_row, part.n0 * n1 * per_row
    expected = rows * rate + estimates[_RATE_DIFFERENCE] * (share - base_share)
    free_share = (share + base_share) * (1 - rows * per_row)
    bucket[_SHARE] += sign * share
    bucket[_BASE_SHARE] += sign * base_share
    bucket[_RESIDUAL] += sign * (part.a + part.c - expected)
    bucket[_FREE_SHARE] += sign * free_share
    totals[_FREE_WEIGHT] += free_share
    totals[_BY_ROWS] += rows * rate * (1 - rate)
    totals[_WEIGHT] += share
    totals[_UNBIASED_WEIGHT] += weight * (1 - 1 / units)
    totals[_CROWDING] += full.weight * rows * (rows - 1.0) * per_row / (n1 + n0 - 1)


@kernel
def _add_units(
    starts: np.ndarray,
    cell: np.ndarray,
    n: np.ndarray,
    hashes: np.ndarray,
    row_of: np.ndarray,
    column_of: np.ndarray,
    value_of: np.ndarray,
    groups: np.ndarray,
    against_rest: bool,
    estimates: np.ndarray,
    table: np.ndarray,
    rows_seen: np.ndarray,
    unit_table: np.ndarray,
    unit_rows: np.ndarray,
    buckets: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add every unit of every stratum. The first three arrays are those of UnitCells.

    `hashes` has each entry's mixed unit hash. The three arrays after it are indexed by cell.
    """
    levels, outcomes = len(table) - 2, table.shape[1] - 2
    for stratum in range(len(groups)):
        group, seen, unit_seen, end = groups[stratum], 0, 0, starts[stratum + 1]
        if group < 0:
            continue
        units = 0
        for e in range(starts[stratum], end):
            units += e + 1 == end or hashes[e + 1] != hashes[e]
            row = row_of[cell[e]]
            if row >= 0:
                column, value = column_of[cell[e]], value_of[cell[e]]
                seen = add_cell(table, rows_seen, seen, row, column, n[e], value)
        set_reference(table, rows_seen, seen, against_rest)
        for e in range(starts[stratum], end if seen > 1 else 0):
            own_row, own_column = row_of[cell[e]], column_of[cell[e]]
            if own_row >= 0:
                unit_seen = add_cell(
                    unit_table, unit_rows, unit_seen, own_row, own_column, n[e], value_of[cell[e]]
                )
            if e + 1 < end and hashes[e + 1] == hashes[e]:
                continue
            set_reference(unit_table, unit_rows, unit_seen, against_rest)
            at, sign = signed_bucket(hashes[e], buckets.shape[2])
            for k in range(seen):
                row = rows_seen[k]
                for column in range(outcomes if row < levels else 0):
                    whole = two_by_two(table, row, column, against_rest)
                    part = two_by_two(unit_table, row, column, against_rest)
                    if whole.n0 and part.n1 + part.n0:
                        pair = row * outcomes + column
                        bucket, own = buckets[group, pair, at], totals[group, pair]
                        _add_unit(whole, part, units, sign, estimates[group, pair], bucket, own)
            clear(unit_table, unit_rows, unit_seen)
            unit_seen = 0
        clear(table, rows_seen, seen)
