"""Reduce a shard's strata to the sums over units. "Units" in docs/method.md has the formulas."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcit.jit import kernel, subroutine
from streamcit.stats.distributions.sampling import scramble
from streamcit.stats.tables.strata import Strata
from streamcit.stats.tables.table import X, Y
from streamcit.stats.units import pairs
from streamcit.stats.units import sums as names
from streamcit.stats.units.buckets import unsigned_bucket
from streamcit.stats.units.cells import UnitCells, with_cells
from streamcit.stats.units.design import UnitDesign
from streamcit.stats.units.loading import (
    CodedCells,
    StratumSize,
    UnitScratch,
    clear,
    combine,
    load_stratum,
    load_unit,
    unit_scratch_for,
)
from streamcit.stats.units.single import EXTREME_FIELDS, describe_extreme_cell, surprises
from streamcit.stats.units.sums import ALL, EFFECT, FEWEST_IN_LARGE, LARGE, SMALL, UnitSums
from streamcit.stats.units.working_model import model_moments

# In a "tiny" stratum, with at most this many units, random signs approximate the null poorly. The
# square of the stratum's own term is used as its variance instead.
_MOST_IN_TINY = 10
_OFFSET_BITS = 11


class UnitHashing(NamedTuple):
    """What maps a unit's hash to its bucket and its signs, equally in every stratum and shard.

    A unit has one sign per replicate. Its signs are the elementwise product of a slice of each row
    of `signs`, at offsets taken from its hash.
    """

    bucket_shift: np.uint64
    seed_word: np.uint64
    signs: np.ndarray
    pooled_share: float  # the probability that two given units are in the same pool


def unit_sums(
    strata: Strata, units: UnitCells, design: UnitDesign, groups: Sequence[np.ndarray]
) -> tuple[list[UnitSums], np.ndarray]:
    """Return the sums of each group of strata, and minus the log p-value of each stratum.

    A group is given by the indices of its strata.
    """
    if design.arms and len(design.x.feature) > 2:
        strata, units = with_cells(strata, units, np.isin(strata.x, design.arms))
    # PCG64's raw words, unlike a Generator's methods, are the same in every version of numpy.
    words = np.random.PCG64(int(design.seed_word)).random_raw(2 << _OFFSET_BITS + 1)
    hashing = UnitHashing(
        np.uint64(design.unit_bits - design.bucket_bits),
        design.seed_word,
        np.where(words >> np.uint64(63), 1, -1).astype(np.float32).reshape(2, -1),
        2.0**-design.unit_bits,
    )
    shard = CodedCells(strata.starts, strata.x, strata.y, units, design.x, design.y)
    extremes = np.zeros((len(strata), EXTREME_FIELDS))
    scratch, has_cells, found = unit_scratch_for(strata, units, design), strata.sizes > 0, []
    for group in groups:
        sums = UnitSums.zeros(design.table, 1 << design.bucket_bits, design.replicates)
        _add_strata(shard, group[has_cells[group]], hashing, design.side, scratch, sums, extremes)
        found.append(sums)
    return found, surprises(extremes, design.side)


@kernel
def _add_strata(
    shard: CodedCells,
    chosen: np.ndarray,
    hashing: UnitHashing,
    side: int,
    scratch: UnitScratch,
    sums: UnitSums,
    extremes: np.ndarray,
) -> None:
    for s in chosen:
        stratum = load_stratum(shard, s, scratch)
        rows = 0.0
        for g in range(stratum.units):
            rows += scratch.unit_rows[g] / scratch.unit_weights[g]
        if stratum.units >= 4:
            sums.tallies[names.ROWS_MEASURED] += rows
        if stratum.units < 2 or not stratum.x_places or not stratum.y_places:
            continue
        sums.tallies[names.ROWS_USED] += rows
        sums.tallies[names.STRATA_USED] += 1
        # A small stratum's weight must not depend on its number of rows, or its term would be
        # biased.
        size_class, rows_per_unit = LARGE, stratum.rows / stratum.units
        if stratum.units < FEWEST_IN_LARGE:
            size_class, rows_per_unit = SMALL, 1.0
            sums.tallies[names.SMALL_ROWS] += rows
            sums.tallies[names.SMALL_UNITS] += stratum.units
        weight = 1 / (stratum.units * rows_per_unit)
        on_distance = 0.0
        if stratum.units >= 4:
            copies = shard.x_coding.levels_per_feature * shard.y_coding.levels_per_feature
            on_distance = rows * copies / _quadruples(stratum, scratch)

        if stratum.x_places == 1 and stratum.y_places == 1:
            # The same calls, but the compiler now knows the shape, and drops the loops over it.
            single_cell = StratumSize(stratum.units, stratum.rows, np.int64(1), np.int64(1))  # type: ignore[arg-type]
            _pair_units(shard, single_cell, scratch)
            _add_units(shard, single_cell, hashing, size_class, weight, on_distance, scratch, sums)
        else:
            _pair_units(shard, stratum, scratch)
            _add_units(shard, stratum, hashing, size_class, weight, on_distance, scratch, sums)
        _add_pooled(stratum, size_class, weight, scratch, sums)
        if stratum.units < 4:
            continue
        describe_extreme_cell(stratum, side, scratch, extremes[s])
        sums.tallies[names.TESTABLE_STRATA] += stratum.units > _MOST_IN_TINY
        count = float(stratum.units)
        on_term = 1 / ((count - 1) * (count - 2) * math.sqrt(count * (count - 3)))
        value = 0.0
        for part in (size_class, EFFECT):
            scale = on_distance if part == EFFECT else on_term / rows_per_unit**3
            value = _add_quadratic(shard, stratum, hashing, part, scale, scratch, sums)
        _add_effect(shard, stratum, hashing, value, on_distance, scratch, sums)


@subroutine
def _quadruples(stratum: StratumSize, scratch: UnitScratch) -> float:
    """Count the ordered choices of four rows from four different units."""
    ones = twos = threes = fours = 0.0
    for g in range(stratum.units):
        rows = scratch.unit_rows[g]
        fours, threes, twos = fours + rows * threes, threes + rows * twos, twos + rows * ones
        ones += rows
    return 24 * fours


@subroutine
def _pair_units(shard: CodedCells, stratum: StratumSize, scratch: UnitScratch) -> None:
    """Compute the stratum's total, and the sums over its pairs of units. This is the first pass."""
    clear(scratch.total, stratum)
    for i in range(1, stratum.x_places + 1):
        scratch.variances[X, i] = 0.0
        for j in range(1, stratum.y_places + 1):
            scratch.variances[Y, j] = 0.0
            for name in range(pairs.CELL_SUMS):
                scratch.cell_sums[i, j, name] = 0.0
            for r in range(len(scratch.replicates) if stratum.units >= 4 else 0):
                scratch.signed[i, j, r] = 0.0
    for g in range(stratum.units):
        load_unit(shard, g, stratum, scratch)
        for j in range(1, stratum.y_places + 1):
            scratch.variances[Y, j] += 2 * pairs.variance_kernel(scratch.own, scratch.total, Y, j)
        for i in range(1, stratum.x_places + 1):
            scratch.variances[X, i] += 2 * pairs.variance_kernel(scratch.own, scratch.total, X, i)
            for j in range(1, stratum.y_places + 1):
                cell = scratch.cell_sums[i, j]
                pairs.pair_with_earlier(scratch.own.cells, scratch.total.cells, i, j, cell)
        combine(scratch.total, scratch.own, 1.0, stratum, scratch.total)


@subroutine
def _add_units(
    shard: CodedCells,
    stratum: StratumSize,
    hashing: UnitHashing,
    size_class: int,
    weight: float,
    on_distance: float,
    scratch: UnitScratch,
    sums: UnitSums,
) -> None:
    """Compare each unit with all its partners, and add the result to its bucket and the replicates.

    This is the second pass.
    """
    own, others, variances = scratch.own.cells, scratch.others.cells, scratch.partner_variances
    for g in range(stratum.units):
        load_unit(shard, g, stratum, scratch)
        combine(scratch.total, scratch.own, -1.0, stratum, scratch.others)
        unit = shard.units.unit[scratch.unit_starts[g]]
        bucket = unsigned_bucket(unit, hashing.bucket_shift)
        word = scramble(unit ^ hashing.seed_word)
        table, rows, influence = sums.buckets[size_class, bucket], own[ALL, ALL], 0.0
        free = others[ALL, ALL] / stratum.rows
        scores, stretch = sums.scores[size_class, bucket], 1 / math.sqrt(max(free, 1e-300))
        table[ALL, ALL] += weight * rows * others[ALL, ALL]
        for j in range(1, stratum.y_places + 1):
            variances[Y, j] = pairs.variance_kernel(scratch.own, scratch.others, Y, j)
            table[ALL, scratch.features[Y, j]] += weight * (
                own[ALL, j] * others[ALL, ALL] - rows * others[ALL, j]
            )
        for i in range(1, stratum.x_places + 1):
            x_variance = pairs.variance_kernel(scratch.own, scratch.others, X, i)
            line = scratch.features[X, i]
            table[line, ALL] += weight * (own[i, ALL] * others[ALL, ALL] - rows * others[i, ALL])
            for j in range(1, stratum.y_places + 1):
                cell, partners = scratch.cell_sums[i, j], pairs.covariance_kernel(own, others, i, j)
                table[line, scratch.features[Y, j]] += 2 * weight * partners
                cell[pairs.B_BY_UNIT_SQUARES] += partners * partners
                cell[pairs.V_BY_UNIT_PRODUCTS] += x_variance * variances[Y, j]
                total = cell[pairs.B_TOTAL]
                score = (2 * partners - total * rows / stratum.rows) * stretch
                scores[line, scratch.features[Y, j]] += weight * score
                cell[pairs.SCORE_SQUARES] += score * score
                cell[pairs.SCORE_CUBES] += score * score * score
                cell[pairs.SCORE_FOURTHS] += score * score * score * score
                influence += 4 * total * (partners - total * rows / stratum.rows)
                if partners != 0 and stratum.units >= 4:
                    _add_signed(partners / stratum.rows, word, hashing.signs, scratch.signed[i, j])
        sums.shares[bucket, names.ROWS] += rows / scratch.unit_weights[g]
        sums.shares[bucket, names.FREE_ROWS] += free * rows / scratch.unit_weights[g]
        if stratum.units > _MOST_IN_TINY:
            sums.shares[bucket, names.INFLUENCE] += on_distance * influence


@subroutine
def _add_signed(value: float, word: np.uint64, signs: np.ndarray, out: np.ndarray) -> None:
    """Add ±value to each replicate in `out`, with the signs of the unit whose hash is `word`."""
    bits, mask = np.int64(word >> np.uint64(1)), (1 << _OFFSET_BITS) - 1
    first, second = signs[0, bits & mask :], signs[1, bits >> _OFFSET_BITS & mask :]
    signed = np.float32(value if bits >> 2 * _OFFSET_BITS & 1 else -value)
    for r in range(len(out)):
        out[r] += signed * first[r] * second[r]


@subroutine
def _add_pooled(
    stratum: StratumSize, size_class: int, weight: float, scratch: UnitScratch, sums: UnitSums
) -> None:
    """Add the stratum's part of T, and of the variance that T would have for independent rows."""
    row_pairs = leverage = size_pairs = size_squares = 0.0
    for g in range(stratum.units):
        own = scratch.unit_rows[g]
        row_pairs += own * (stratum.rows - own)
        leverage += own * (stratum.rows - own) ** 2
        size_pairs += 2 * own * own * size_squares
        size_squares += own * own
    variance, square = sums.row_variance[size_class], weight * weight
    variance[ALL, ALL] += square * stratum.rows * row_pairs
    if size_class == SMALL:
        sums.pair_squares[SMALL, ALL, ALL] += square * size_pairs
    on_variances = square * (leverage + row_pairs) / row_pairs**2
    for j in range(1, stratum.y_places + 1):
        variance[ALL, scratch.features[Y, j]] += square * stratum.rows * scratch.variances[Y, j]
    for i in range(1, stratum.x_places + 1):
        line = scratch.features[X, i]
        variance[line, ALL] += square * stratum.rows * scratch.variances[X, i]
        for j in range(1, stratum.y_places + 1):
            column, cell = scratch.features[Y, j], scratch.cell_sums[i, j]
            x_variance, y_variance = scratch.variances[X, i], scratch.variances[Y, j]
            variance[line, column] += on_variances * x_variance * y_variance
            sums.pooled[size_class, line, column] += weight * cell[pairs.B_TOTAL]
            sums.pair_squares[size_class, line, column] += 2 * square * cell[pairs.B_SQUARES]


@subroutine
def _add_quadratic(
    shard: CodedCells,
    stratum: StratumSize,
    hashing: UnitHashing,
    part: int,
    scale: float,
    scratch: UnitScratch,
    sums: UnitSums,
) -> float:
    """Add the stratum's term, its replicates and its null moments to `part`. Return the term.

    The term is scale·Σ u v U over the cells, where u and v are the features' weights.
    """
    replicates, value, diagonal = scratch.replicates, 0.0, 0.0
    for r in range(len(replicates)):
        replicates[r] = 0.0
    for i in range(1, stratum.x_places + 1):
        for j in range(1, stratum.y_places + 1):
            weight, cell, signed = scale, scratch.cell_sums[i, j], scratch.signed[i, j]
            if part != EFFECT:
                weight *= shard.x_coding.weight[scratch.features[X, i]]
                weight *= shard.y_coding.weight[scratch.features[Y, j]]
            by_unit = cell[pairs.B_BY_UNIT_SQUARES]
            value += weight * pairs.over_four_units(
                cell[pairs.B_TOTAL] ** 2, by_unit, cell[pairs.B_SQUARES]
            )
            diagonal += weight * by_unit
            weight *= stratum.rows**2
            for r in range(len(replicates)):
                replicates[r] += weight * np.float64(signed[r]) ** 2
    is_tiny = stratum.units <= _MOST_IN_TINY
    if is_tiny and value == 0:
        return value
    variance = _mean_square(replicates, diagonal)
    # With many units, U is 4·Σ S_g·S_h over pairs, where S_g is the sum of B over g's partners.
    # With few, this factor bounds the ratio of the two standard deviations. The ratio is largest
    # for units of one row and equally common levels.
    factor = 4 * (stratum.units - 3) / (stratum.units + 1)
    if is_tiny:
        factor = abs(value) / math.sqrt(variance) if variance > 1e-10 * diagonal**2 else 0.0
    replicate_sums, out = sums.replicates[part], sums.quadratic[part]
    for r in range(len(replicates)):
        replicate_sums[r] += factor * (replicates[r] - diagonal)
    out[names.VALUE] += value
    out[names.OWN_VARIANCE] += factor * factor * variance
    if is_tiny:
        out[names.MODEL_VARIANCE] += value * value
    else:
        variance, third = model_moments(
            shard, stratum, part != EFFECT, hashing.pooled_share, scratch
        )
        out[names.MODEL_VARIANCE] += (factor * scale) ** 2 * variance
        out[names.MODEL_THIRD] += (factor * scale) ** 3 * third
    return value


@subroutine
def _mean_square(values: np.ndarray, centre: float) -> float:
    """Return the mean of (values − centre)². The length must be a multiple of 4.

    Four running sums are kept, since with one, each addition would wait for the previous one.
    """
    a = b = c = d = 0.0
    for r in range(0, len(values), 4):
        a, b = a + (values[r] - centre) ** 2, b + (values[r + 1] - centre) ** 2
        c, d = c + (values[r + 2] - centre) ** 2, d + (values[r + 3] - centre) ** 2
    return (a + b + c + d) / len(values)


@subroutine
def _add_effect(
    shard: CodedCells,
    stratum: StratumSize,
    hashing: UnitHashing,
    distance: float,
    on_distance: float,
    scratch: UnitScratch,
    sums: UnitSums,
) -> None:
    """Add the stratum's G = N·Gini(X)·Gini(Y), and the terms of the variances of G and of D.

    `distance` is the stratum's D.
    """
    gini = 0.0
    for i in range(1, stratum.x_places + 1):
        for j in range(1, stratum.y_places + 1):
            cell = scratch.cell_sums[i, j]
            totals = scratch.variances[X, i] * scratch.variances[Y, j]
            gini += on_distance * pairs.over_four_units(
                totals, cell[pairs.V_BY_UNIT_PRODUCTS], cell[pairs.V_PRODUCTS]
            )
    sums.tallies[names.GINI_PRODUCT] += gini
    if stratum.units <= _MOST_IN_TINY:
        sums.tallies[names.TINY_DISTANCE_SQUARES] += distance * distance
        sums.tallies[names.TINY_PRODUCTS] += distance * gini
        sums.tallies[names.TINY_GINI_SQUARES] += gini * gini
        return
    for g in range(stratum.units):
        bucket = unsigned_bucket(shard.units.unit[scratch.unit_starts[g]], hashing.bucket_shift)
        share = scratch.unit_rows[g] / stratum.rows
        sums.shares[bucket, names.DISTANCE_PART] += share * distance
        sums.shares[bucket, names.GINI_PART] += share * gini
