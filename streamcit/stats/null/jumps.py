"""The jumps that single cells add to a term, beyond what normally distributed counts would give.

The far tail of a quadratic statistic comes from a rare cell whose count is well above its mean. So
a term is modelled as a continuous body plus independent jumps, whose rates come from each cell's
exact hypergeometric probabilities. "Jumps" in docs/method.md has the derivation.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.distributions.hypergeometric import hypergeometric_moments, log_hypergeometric
from streamcit.stats.distributions.law import Law, Precision
from streamcit.stats.independence import estimator
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.independence.methods import Statistic
from streamcit.stats.null.classes import Classes
from streamcit.stats.tables.strata import CellArrays
from streamcit.stats.tables.table import Table, X, Y, load, scratch_table_for

_LEAST_CHANCE = 1e-24  # Less likely jumps are ignored.

_FIRST_DEVIATION = 2.0  # Counts within this many standard deviations belong to the body.
_NEARLY_NORMAL = 9.0  # From this variance, a cell's part of the body follows from normal theory.
_SYMMETRIC = 1e-4  # Such a cell has no jumps if its squared skewness is below this.
_SIMILAR = 0.1  # Levels within this relative difference are grouped, to save work.
_MOST_GROUPS = 128
_BINS_PER_OCTAVE, _OCTAVES = 8, 80
_BINS = _BINS_PER_OCTAVE * _OCTAVES  # for each sign

# A group of similar levels: their number, mean count and degrees of freedom, and their factors in
# the coefficients of a cell's squared excess and of its excess.
_LEVEL_GROUP = np.dtype(
    [(name, "f8") for name in ("levels", "count", "dof", "on_square", "on_excess")]
)
# Jumps of similar size: Σ rate, Σ rate·size and Σ rate·size².
_BIN = np.dtype([(name, "f8") for name in ("rate", "first", "second")])
# The moments of one stratum of a class. The body's are rough, since they treat cells as
# independent.
_MOMENTS = np.dtype(
    [(name, "f8") for name in ("jump_variance", "jump_third", "body_variance", "body_third")]
)


class _Histogram(NamedTuple):
    smallest: float  # Smaller jumps stay in the body.
    bins: np.ndarray  # negative jumps and then positive ones, each by the log of their size


class Jumps(NamedTuple):
    moments: np.ndarray  # _MOMENTS, by class
    bins: np.ndarray  # the non-empty bins, summed over all members of all classes

    def law(self, precision: Precision) -> Law:
        """Return the centred compound Poisson distribution of the sum of the jumps.

        It is approximated by the sum of many independent trials, each of which seldom jumps.
        """
        rate = self.bins["rate"]
        size = self.bins["first"] / rate
        spread = np.maximum(self.bins["second"] / rate - size**2, 0)
        trials = 2 ** max(math.ceil(math.log2(64 * rate.sum())), 5)
        value, mass = np.append(size, 0.0), np.append(rate / trials, 1 - rate.sum() / trials)
        order = np.argsort(value)
        trial = Law(value[order] - value @ mass, mass[order], np.append(spread, 0.0)[order])
        return trial.times(trials, precision)


def jumps_of(
    classes: Classes, statistic: Statistic, alphabets: Alphabets, smallest: float
) -> Jumps:
    table, moments = scratch_table_for(classes.tables), np.zeros(len(classes), _MOMENTS)
    histogram = _Histogram(smallest, np.zeros(2 * _BINS, _BIN))
    formulas, groups = estimator.formulas_of([statistic]), np.zeros((2, _MOST_GROUPS), _LEVEL_GROUP)
    strata = classes.tables.arrays
    _find_jumps(strata, classes.members, formulas, alphabets, table, groups, histogram, moments)
    return Jumps(moments, histogram.bins[histogram.bins["rate"] > 0])


@subroutine
def _group_levels(margin: np.void, levels: np.ndarray, tolerance: float, groups: np.ndarray) -> int:
    """Group neighbouring levels that are similar. Return the number of groups, or −1 if too many.

    The level with most of the rows is left out, since the other levels' counts determine its
    counts.
    """
    total, mean_diagonal = margin["rows"], 0.0
    for i in range(len(levels)):
        share = levels[i]["count"] / total
        mean_diagonal += levels[i]["weight"] * share * (1 - share)
    typical = math.sqrt(margin["diagonal_squares"] / total)
    found, first = 0, levels[0]
    for i in range(len(levels)):
        if i == margin["big"]:
            continue
        level = levels[i]
        if not (
            found
            and abs(level["count"] - first["count"]) < tolerance * first["count"]
            and abs(level["weight"] - first["weight"]) <= tolerance * first["weight"]
            and abs(level["diagonal"] - first["diagonal"])
            <= tolerance * (abs(first["diagonal"]) + typical)
        ):
            if found == len(groups):
                return -1
            group, first, found = groups[found], level, found + 1
            group["levels"] = group["count"] = group["dof"] = 0.0
            group["on_square"] = group["on_excess"] = 0.0
        group, rest = groups[found - 1], 1 - level["count"] / total
        group["levels"] += 1
        group["dof"] += rest if margin["big"] < 0 else 1.0  # These add up to levels − 1.
        on_square = (level["diagonal"] + mean_diagonal) / rest**2
        group["count"] += (level["count"] - group["count"]) / group["levels"]
        group["on_square"] += (on_square - group["on_square"]) / group["levels"]
        group["on_excess"] += (level["diagonal"] / rest - group["on_excess"]) / group["levels"]
    return found


@subroutine
def _record(histogram: _Histogram, size: float, rate: float) -> None:
    place = min(int(_BINS_PER_OCTAVE * math.log2(abs(size) / histogram.smallest)), _BINS - 1)
    sums = histogram.bins[place + _BINS * (size > 0)]
    sums["rate"] += rate
    sums["first"] += rate * size
    sums["second"] += rate * size * size


@subroutine
def _add_cells(
    row: np.void,
    column: np.void,
    total: int,
    factors: tuple[float, float],
    members: float,
    histogram: _Histogram,
    moments: np.void,
) -> None:
    """Add the jumps and moments of the cells in one group of rows and one group of columns."""
    r, c = int(row["count"] + 0.5), int(column["count"] + 0.5)
    cells, dof = row["levels"] * column["levels"], row["dof"] * column["dof"]
    mean, variance, third = hypergeometric_moments(float(r), float(c), float(total))
    on_pairs, on_rows = factors
    on_square = on_pairs * row["on_square"] * column["on_square"]
    on_excess = on_rows * row["on_excess"] * column["on_excess"]
    deviation = math.sqrt(variance)
    is_thin = variance < _NEARLY_NORMAL
    count, stride = 0, max(int(deviation / 4), 1)
    if not is_thin:
        moments["body_variance"] += dof * variance * (2 * on_square**2 * variance + on_excess**2)
        moments["body_third"] += dof * 8 * (on_square * variance) ** 3
        if third * third < _SYMMETRIC * variance**3:
            return
        count = int(mean + _FIRST_DEVIATION * deviation) + 1
    chance = 0.0
    while count <= min(r, c):
        if chance == 0 or stride > 1:
            chance = math.exp(log_hypergeometric(count, r, c, total))
        excess = count - mean
        if excess > 0 and chance < _LEAST_CHANCE:
            break
        # The term's expectation given this count, written in the count's orthogonal polynomials.
        size = on_square * (excess * (excess - third / variance) - variance) + on_excess * excess
        rate = surplus = 0.0
        if excess > _FIRST_DEVIATION * deviation and abs(size) >= histogram.smallest:
            normal = math.exp(-excess * excess / (2 * variance)) / math.sqrt(math.tau * variance)
            if normal < chance:
                # This count's probability in excess of the normal density, minus the shortfall at
                # the count equally far below the mean.
                surplus = chance * (1 - normal / chance) ** 2
                # A count occurs at most once, so its variance is p·(1 − p), not the Poisson's p.
                rate = stride * surplus * (1 - chance)
                _record(histogram, size, members * cells * rate)
                moments["jump_variance"] += cells * rate * size**2
                moments["jump_third"] += cells * rate * size**3
        if is_thin:
            moments["body_variance"] += dof * (chance - surplus) * size**2
            moments["body_third"] += dof * (chance - surplus) * size**3
        chance *= float(r - count) * (c - count) / ((count + 1.0) * (total - r - c + count + 1))
        count += stride


@numeric_kernel
def _find_jumps(
    strata: CellArrays,
    members: np.ndarray,
    formulas: np.ndarray,
    alphabets: Alphabets,
    table: Table,
    groups: np.ndarray,
    histogram: _Histogram,
    moments: np.ndarray,
) -> None:
    """Fill in `histogram` and `moments`. The margins must be sorted, as those of classes are."""
    for t in range(len(members)):
        load(strata, t, table)
        total, rows, columns = table.margins[X]["rows"], 0, 0
        for side in range(2):
            estimator.prepare(formulas[0]["weighting"], table, side, alphabets)
            levels, tolerance, found = table.levels[side, : table.shape[side]], _SIMILAR, -1
            while found < 0:
                found = _group_levels(table.margins[side], levels, tolerance, groups[side])
                tolerance *= 1.5
            rows, columns = columns, found
        factors, weight = estimator.factors(formulas[0], total, alphabets), float(members[t])
        for i in range(rows):
            for j in range(columns):
                _add_cells(
                    groups[X, i], groups[Y, j], int(total), factors, weight, histogram, moments[t]
                )
