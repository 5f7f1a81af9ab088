"""Sums over strata from which rates, their intervals and their tests are computed.

Each stratum gives a 2×2 table for each pair in the layout. The outcome occurs in a of the level's
n1 rows, and in c of the reference's n0 rows; these are its "hits". b = n1 − a, d = n0 − c and N =
n1 + n0. The stratum's Mantel-Haenszel weight is w = n1·n0/N. The sums of different shards add.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.jit import numeric_kernel, subroutine
from streamcit.stats.distributions.hypergeometric import (
    hypergeometric_fourth,
    hypergeometric_moments,
)
from streamcit.stats.rates.layout import Layout
from streamcit.stats.tables.strata import Strata

# Sums for the rates. HITS is w·a/n1, and BASE_HITS is w·c/n0.
ROWS, WEIGHT, HITS, BASE_HITS = range(4)
SPREAD, BASE_SPREAD = 4, 5  # w²/n1 and w²/n0, which give each rate's effective sample size
BINOMIAL, BASE_BINOMIAL = 6, 7  # the variances of HITS and BASE_HITS, at the stratum's own rates
VAR_HITS, VAR_BASE, VAR_WEIGHT, COV_HITS_BASE, COV_HITS_WEIGHT, COV_BASE_WEIGHT = range(8, 14)
# Sums for the odds ratio, which is CONCORDANT/DISCORDANT: Σ a·d/N over Σ b·c/N.
CONCORDANT, DISCORDANT, VAR_CONCORDANT, VAR_DISCORDANT, COV_CONCORDANT_DISCORDANT = range(14, 19)
# Each of the two terms, times the share of the stratum's rows in its two cells.
CONCORDANT_DIAGONAL, DISCORDANT_DIAGONAL = 19, 20
CONCORDANT_PER_ROW, DISCORDANT_PER_ROW = 21, 22  # each of the two terms, over N
# (a·d·n1 + b·c·n0)/N². If the true ratio is r, r times this estimates the variance of HITS −
# r·BASE_HITS, in strata of any size. "Segments" in docs/rates.md derives it.
RATIO_VARIANCE = 23
_RATE_FIELDS = 24

# Sums for the tests. The excess D is a minus its mean under independence, and v is its variance.
# TABLES counts the tables that can vary. LARGEST_EXCESS is the largest |D| that the margins allow.
TABLES, EXCESS, VARIANCE, THIRD, LARGEST_EXCESS = range(5)
SQUARES, SQUARES_VARIANCE, SQUARES_THIRD = 5, 6, 7  # (D² − v)/(v + 1), and its null moments
SIGNED_SQUARES, NULL_SQUARES = 8, 9  # D·|D|/(v + 1), centred; and v/(v + 1)
_TEST_FIELDS = 10

# A stratum is large if it has this many rows in each arm, and in all. For variances, a large
# stratum counts as a sample of rows, and a small one as a single observation.
_LARGE_ARM, _LARGE = 5, 64
_CAPPED_FROM = 8.0  # A term of SQUARES above this is capped: see `_test_terms`.
_BATCH = 4096
_MEMO_LINES = 2048
# Tables with fewer rows than this in both arms recur often. They are counted in an array, and the
# terms of each are computed once.
_SMALL = 8
_SMALL_ROWS, _SMALL_HITS = np.tril_indices(_SMALL)
_SMALL_ARMS = len(_SMALL_ROWS)  # the number of possible (rows, hits) in one such arm
# The columns of a list of 2×2 tables. A slot is one pair of the layout in one group of strata.
_SLOT, _A, _N1, _C, _N0, _MEMBERS = range(6)
_LIST_COLUMNS = 6
_COUNTS = 4  # a, n1, c and n0


class TwoByTwo(NamedTuple):
    """The outcome occurs in a of the level's n1 rows, and in c of the reference's n0."""

    a: int
    n1: int
    c: int
    n0: int


@dataclass(frozen=True)
class RateSums:
    """The sums for each group of strata, such as a segment.

    `counts` is the group's table with Z ignored, in the rows and columns of `Layout.places`.
    """

    counts: np.ndarray  # (groups, levels + 1, outcomes + 1)
    rates: np.ndarray  # (groups, pairs, fields), without fields if the layout has no baseline
    tests: np.ndarray  # (groups, pairs, fields)

    @staticmethod
    def zeros(layout: Layout, groups: int) -> "RateSums":
        levels, outcomes = layout.shape
        return RateSums(
            np.zeros((groups, levels + 1, outcomes + 1), np.int64),
            np.zeros((groups, layout.pairs, 0 if layout.baseline is None else _RATE_FIELDS)),
            np.zeros((groups, layout.pairs, _TEST_FIELDS)),
        )

    @staticmethod
    def of(
        strata: Strata,
        layout: Layout,
        groups: np.ndarray | None = None,
        count: int = 1,
        members: np.ndarray | None = None,
    ) -> "RateSums":
        """Add up the strata within `count` groups.

        `groups` has each stratum's group, or −1 to leave it out. `members` says how many times each
        stratum counts, by default once.
        """
        sums, slots = RateSums.zeros(layout, count), count * layout.pairs
        groups = np.zeros(len(strata), np.int64) if groups is None else groups
        members = np.ones(len(strata), np.int64) if members is None else members
        rates, tests = (each.reshape(slots, each.shape[2]) for each in (sums.rates, sums.tests))
        is_worth_tallying = slots * _SMALL_ARMS**2 <= 2 * len(strata.n)
        tally = np.zeros((slots if is_worth_tallying else 0, _SMALL_ARMS, _SMALL_ARMS), np.int64)
        tables = np.empty((_BATCH + layout.pairs, _LIST_COLUMNS), np.int64)
        scratch = table_scratch(layout)
        memo_terms = np.empty((_MEMO_LINES, _RATE_FIELDS)), np.empty((_MEMO_LINES, _TEST_FIELDS))
        totals = np.zeros((_MEMO_LINES, _COUNTS), np.int64), *memo_terms, rates, tests
        given = *strata.arrays, groups, members, *layout.places(), layout.baseline is None, *scratch
        done = 0
        while done < len(strata):
            done, filled = _list_tables(*given, done, sums.counts, tally, tables)
            _add_tables(tables[:filled], *totals)
        if len(found := np.flatnonzero(tally)):
            slot, own, other = np.unravel_index(found, tally.shape)
            arms = _SMALL_HITS[own], _SMALL_ROWS[own], _SMALL_HITS[other], _SMALL_ROWS[other]
            _add_tables(np.column_stack([slot, *arms, tally.ravel()[found]]), *totals)
        return sums

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.counts, self.rates, self.tests

    def plus(self, other: "RateSums", sign: int = 1) -> "RateSums":
        return RateSums(*(a + sign * b for a, b in zip(self.arrays, other.arrays, strict=True)))

    def total(self) -> "RateSums":
        """Merge all groups into one."""
        return RateSums(*(each.sum(axis=0, keepdims=True) for each in self.arrays))

    def placed(self, places: np.ndarray, count: int) -> "RateSums":
        """Return `count` groups, with these groups at the indices `places` and the others empty."""
        arrays = [np.zeros((count, *each.shape[1:]), each.dtype) for each in self.arrays]
        for wide, own in zip(arrays, self.arrays, strict=True):
            wide[places] = own
        return RateSums(*arrays)

    def raw_tables(self) -> np.ndarray:
        """Return a, n1, c and n0 with Z ignored, each in the shape (groups, pairs)."""
        hits, rows = self.counts[:, :, :-1], self.counts.sum(axis=2, keepdims=True)
        a, n1, c, n0 = hits[:, :-1], rows[:, :-1], hits[:, -1:], rows[:, -1:]
        if not self.rates.shape[2]:
            c, n0 = hits.sum(axis=1, keepdims=True) - a, rows.sum(axis=1, keepdims=True) - n1
        return np.array(np.broadcast_arrays(a, n1, c, n0)).reshape(_COUNTS, *self.tests.shape[:2])


def table_scratch(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Allocate a table for one stratum, and an array that lists the table's non-empty rows.

    The table has the rows and columns of `Layout.places`, a last row for the reference's counts,
    and a last column for the row totals.
    """
    levels, outcomes = layout.shape
    return np.zeros((levels + 2, outcomes + 2), np.int64), np.zeros(levels + 2, np.int64)


@subroutine
def add_cell(
    table: np.ndarray, rows_seen: np.ndarray, seen: int, row: int, column: int, n: int, value: float
) -> int:
    """Add n·value to a cell, and n to its row's total. Return the new number of `rows_seen`."""
    total = table.shape[1] - 1
    rows_seen[seen] = row
    seen += table[row, total] == 0
    table[row, column] += n * value
    table[row, total] += n
    return seen


@subroutine
def set_reference(table: np.ndarray, rows_seen: np.ndarray, seen: int, against_rest: bool) -> None:
    """Fill the last row with the baseline's counts or, if `against_rest`, the column totals."""
    last = len(table) - 1
    for column in range(table.shape[1]):
        total = 0 if against_rest else table[last - 1, column]
        for k in range(seen if against_rest else 0):
            total += table[rows_seen[k], column]
        table[last, column] = total


@subroutine
def two_by_two(table: np.ndarray, row: int, column: int, against_rest: bool) -> TwoByTwo:
    """Return the 2×2 table of one level and one outcome. Call `set_reference` first."""
    last, total = len(table) - 1, table.shape[1] - 1
    a, n1 = table[row, column], table[row, total]
    return TwoByTwo(
        a, n1, table[last, column] - against_rest * a, table[last, total] - against_rest * n1
    )


@subroutine
def clear(table: np.ndarray, rows_seen: np.ndarray, seen: int) -> None:
    for column in range(table.shape[1]):
        for k in range(seen):
            table[rows_seen[k], column] = 0


@numeric_kernel
def _list_tables(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    groups: np.ndarray,
    members: np.ndarray,
    row_of: np.ndarray,
    column_of: np.ndarray,
    against_rest: bool,
    table: np.ndarray,
    rows_seen: np.ndarray,
    stratum: int,
    counts: np.ndarray,
    tally: np.ndarray,
    tables: np.ndarray,
) -> tuple[int, int]:
    """List the 2×2 tables of the strata from `stratum` on in `tables`, until a batch is full.

    Small tables are counted in `tally` instead, if it is not empty. Return the next stratum, and
    the number of tables listed.
    """
    levels, outcomes, filled = len(table) - 2, table.shape[1] - 2, 0
    small = _SMALL if len(tally) else 0
    while stratum < len(groups) and filled < _BATCH:
        group, times, seen = groups[stratum], members[stratum], 0
        stratum += 1
        if group < 0:
            continue
        for cell in range(starts[stratum - 1], starts[stratum]):
            row, column = row_of[x[cell]], column_of[y[cell]]
            if row >= 0:
                counts[group, row, column] += times * n[cell]
                seen = add_cell(table, rows_seen, seen, row, column, n[cell], 1)
        if seen > 1 and (against_rest or table[levels, outcomes + 1]):
            set_reference(table, rows_seen, seen, against_rest)
            for k in range(seen):
                row = rows_seen[k]
                for column in range(outcomes if row < levels else 0):
                    a, n1, c, n0 = two_by_two(table, row, column, against_rest)
                    slot = (group * levels + row) * outcomes + column
                    if n1 < small and n0 < small:
                        tally[slot, (n1 * (n1 + 1) >> 1) + a, (n0 * (n0 + 1) >> 1) + c] += times
                    elif a + c or not against_rest:
                        tables[filled, _SLOT], tables[filled, _MEMBERS] = slot, times
                        tables[filled, _A], tables[filled, _N1] = a, n1
                        tables[filled, _C], tables[filled, _N0] = c, n0
                        filled += 1
        clear(table, rows_seen, seen)
    return stratum, filled


@numeric_kernel
def _add_tables(
    tables: np.ndarray,
    memo_tables: np.ndarray,
    memo_rates: np.ndarray,
    memo_tests: np.ndarray,
    rates: np.ndarray,
    tests: np.ndarray,
) -> None:
    """Add the terms of each listed table to its slot of `rates` and `tests`.

    Tables recur, so the `memo` arrays cache the terms of the latest table with each hash.
    """
    for t in range(len(tables)):
        slot, times = tables[t, _SLOT], float(tables[t, _MEMBERS])
        line = differ = 0
        for k in range(_COUNTS):
            line = (line * 37 + tables[t, _A + k]) % _MEMO_LINES
        for k in range(_COUNTS):
            differ |= memo_tables[line, k] ^ tables[t, _A + k]
            memo_tables[line, k] = tables[t, _A + k]
        if differ:
            a, n1 = float(tables[t, _A]), float(tables[t, _N1])
            c, n0 = float(tables[t, _C]), float(tables[t, _N0])
            if rates.shape[1]:
                _rate_terms(memo_rates[line], a, n1, c, n0)
            _test_terms(memo_tests[line], a, n1, c, n0)
        for k in range(_RATE_FIELDS if rates.shape[1] else 0):
            rates[slot, k] += times * memo_rates[line, k]
        for k in range(_TEST_FIELDS):
            tests[slot, k] += times * memo_tests[line, k]


@subroutine
def _rate_terms(terms: np.ndarray, a: float, n1: float, c: float, n0: float) -> None:
    """Write one table's terms of the sums for the rates and the odds ratio.

    The VAR and COV sums do not assume that all strata have the same effect. A large stratum adds
    the squared influence of each of its rows, and a small one adds the square of its whole term.
    """
    per_row = 1 / (n1 + n0)
    share, base_share, weight = n1 * per_row, n0 * per_row, n1 * n0 * per_row
    spread, base_spread = n1 * base_share**2, n0 * share**2
    is_large = min(n1, n0) >= _LARGE_ARM and n1 + n0 >= _LARGE
    var_weight = spread * base_share**2 + base_spread * share**2 if is_large else weight**2
    terms[ROWS] = n1 + n0
    terms[WEIGHT] = weight
    terms[SPREAD] = spread
    terms[BASE_SPREAD] = base_spread
    terms[VAR_WEIGHT] = var_weight
    rate, base = a / n1, c / n0
    binomial, base_binomial = spread * rate * (1 - rate), base_spread * base * (1 - base)
    terms[HITS] = weight * rate
    terms[BASE_HITS] = weight * base
    terms[BINOMIAL] = binomial
    terms[BASE_BINOMIAL] = base_binomial
    terms[VAR_HITS] = var_weight * rate**2 + (binomial * n1 / (n1 - 1) if is_large else 0.0)
    terms[VAR_BASE] = var_weight * base**2 + (base_binomial * n0 / (n0 - 1) if is_large else 0.0)
    terms[COV_HITS_BASE] = var_weight * rate * base
    terms[COV_HITS_WEIGHT] = var_weight * rate
    terms[COV_BASE_WEIGHT] = var_weight * base

    pro, contra = a * (n0 - c) * per_row, (n1 - a) * c * per_row
    pro_diagonal, contra_diagonal = pro * (a + n0 - c) * per_row, contra * (n1 - a + c) * per_row
    square = -3 * per_row if is_large else 1.0
    terms[CONCORDANT] = pro
    terms[DISCORDANT] = contra
    terms[VAR_CONCORDANT] = square * pro**2 + (pro_diagonal if is_large else 0.0)
    terms[VAR_DISCORDANT] = square * contra**2 + (contra_diagonal if is_large else 0.0)
    terms[COV_CONCORDANT_DISCORDANT] = square * pro * contra
    terms[CONCORDANT_DIAGONAL] = pro_diagonal
    terms[DISCORDANT_DIAGONAL] = contra_diagonal
    terms[CONCORDANT_PER_ROW] = pro * per_row
    terms[DISCORDANT_PER_ROW] = contra * per_row
    terms[RATIO_VARIANCE] = pro * share + contra * base_share


@subroutine
def _test_terms(terms: np.ndarray, a: float, n1: float, c: float, n0: float) -> None:
    """Write one table's terms of the sums for the tests.

    Under independence, the count a is hypergeometric, with the cumulants v, `third` and `fourth`.
    """
    total, hits = n1 + n0, a + c
    if not 0 < hits < total:
        for k in range(_TEST_FIELDS):
            terms[k] = 0.0
        return
    mean, v, third = hypergeometric_moments(n1, hits, total)
    excess = (a * n0 - c * n1) * (1 / total)  # a − mean, with less cancellation
    fourth = hypergeometric_fourth(n1, hits, total, v)
    scale = 1 / (v + 1)
    term = (excess**2 - v) * scale
    if term > _CAPPED_FROM:
        # The square of a rare count has a heavier tail than chi-squared. Twice the exponent in
        # Bennett's inequality does not, so it caps the term.
        size = abs(excess)
        term = min(term, max(2 * ((v + size) * math.log1p(size / v) - size), _CAPPED_FROM))
    terms[TABLES] = 1
    terms[EXCESS] = excess
    terms[VARIANCE] = v
    terms[THIRD] = third
    terms[LARGEST_EXCESS] = max(min(n1, hits) - mean, mean - max(hits - n0, 0.0))
    terms[SQUARES] = term
    terms[SQUARES_VARIANCE] = (fourth + 2 * v**2) * scale**2
    # A hypergeometric count is a sum of Bernoulli variables, so its sixth cumulant is at most v.
    terms[SQUARES_THIRD] = (v + 12 * fourth * v + 10 * third**2 + 8 * v**3) * scale**3
    # The null mean of D·|D| is `third` for a rare count, and 0.266·third/√v for a common one by the
    # Edgeworth expansion. The term subtracted here interpolates between the two.
    signed = math.copysign(term + v * scale, excess) - third * scale / math.sqrt(1 + 14 * v)
    terms[SIGNED_SQUARES] = signed
    terms[NULL_SQUARES] = v * scale
