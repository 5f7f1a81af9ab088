"""The sums over units, against their definitions in exact fractions."""

import math
from fractions import Fraction
from itertools import combinations, permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.panels import Panel
from benchmarks.units import cells_of
from streamcit.stats.units import sums as names
from streamcit.stats.units.design import Coding, UnitDesign
from streamcit.stats.units.summing import unit_sums


def sums_of(units, coding=None):
    """One stratum, whose units are lists of (x, y, count)."""
    rows = [(0, g, x, y) for g, cells in enumerate(units) for x, y, _ in cells]
    counts = np.array([n for cells in units for *_, n in cells])
    panel = Panel(*np.array(rows).T)
    hashes = (np.arange(len(units), dtype=np.uint64) + np.uint64(1)) << np.uint64(54)
    strata, cells = cells_of(panel, hashes, counts)
    x, y = coding or [indicators(column.max() + 1) for column in (panel.x, panel.y)]
    return unit_sums(
        strata, cells, UnitDesign(x, y, 64, 64, np.uint64(1), 1.0, 13), [np.arange(1)]
    )[0][0]


def indicators(levels):
    return Coding(np.arange(levels) + 1, np.ones(levels), np.arange(levels + 1.0), 1.0)


def kernel(g, h, f, k):
    """Half the sum, over a row of each unit, of the product of their differences in f and k."""
    return sum(
        Fraction(n * m, 2) * (f(x, y) - f(u, v)) * (k(x, y) - k(u, v))
        for (x, y, n), (u, v, m) in product(g, h)
    )


def is_x(i):
    return lambda x, y: int(x == i)


def is_y(j):
    return lambda x, y: int(y == j)


def over_quadruples(units, first, second):
    pairs = list(permutations(range(len(units)), 2))
    a, b = ({(g, h): kernel(units[g], units[h], *f) for g, h in pairs} for f in (first, second))
    return sum(a[g, h] * b[k, m] for g, h, k, m in permutations(range(len(units)), 4))


def check_stratum(units):
    found, count = sums_of(units), len(units)
    sizes = [sum(n for *_, n in unit) for unit in units]
    quadruples = 24 * sum(map(math.prod, combinations(sizes, 4)))
    levels = [1 + max(cell[side] for unit in units for cell in unit) for side in range(2)]
    weighted = distance = ceiling = 0
    for i, j in product(*map(range, levels)):
        pair = {
            (g, h): 2 * kernel(units[g], units[h], is_x(i), is_y(j)) / count
            for g, h in permutations(range(count), 2)
        }
        at = names.SMALL, i + 1, j + 1
        assert found.pooled[at] == close(sum(pair.values()) / 2)
        assert found.pair_squares[at] == close(sum(v * v for v in pair.values()) / 2)
        by_unit = [sum(v for (own, _), v in pair.items() if own == g) for g in range(count)]
        assert (found.buckets[names.SMALL, :, i + 1, j + 1] ** 2).sum() == close(
            sum(v * v for v in by_unit)
        )
        own = over_quadruples(units, (is_x(i), is_y(j)), (is_x(i), is_y(j)))
        weighted, distance = weighted + (i + 1) * (j + 1) * own, distance + own
        ceiling += over_quadruples(units, (is_x(i), is_x(i)), (is_y(j), is_y(j)))
    scale = math.sqrt(count * (count - 3)) / math.perm(count, 4)
    assert found.quadratic[names.SMALL, names.VALUE] == close(weighted * scale)
    assert found.quadratic[names.EFFECT, names.VALUE] == close(distance * sum(sizes) / quadruples)
    assert found.tallies[names.GINI_PRODUCT] == close(ceiling * sum(sizes) / quadruples)


def close(exact):
    return pytest.approx(float(exact), rel=1e-6, abs=1e-9)


cell = st.tuples(st.integers(0, 2), st.integers(0, 2), st.integers(1, 9))


@settings(max_examples=25)
@given(st.lists(st.lists(cell, min_size=1, max_size=4), min_size=3, max_size=5))
def test_every_sum_equals_the_brute_force_one(units):
    check_stratum([[(0, 0, 1), (1, 1, 2), (2, 2, 1)], *units])


def test_a_unit_of_a_hundred_million_rows_costs_no_digits():
    bot = [(0, 0, 60_000_000), (0, 1, 30_000_000), (1, 1, 10_000_001)]
    check_stratum([bot, [(1, 0, 2)], [(0, 1, 1), (1, 1, 1)], [(1, 1, 3)], [(0, 0, 1)]])


def test_ordered_levels_give_the_covariance_of_their_scores():
    units = [[(0, 1, 2), (2, 2, 1)], [(1, 0, 1)], [(2, 2, 4), (2, 0, 1)], [(0, 0, 3)]]
    x_scores, y_scores = [-1, 0, 5], [2, 3, 7]
    coding = [
        Coding(np.ones(3, np.int64), np.array(scores, float), np.array([0.0, 1.0]), 1.0)
        for scores in (x_scores, y_scores)
    ]
    exact = sum(
        kernel(g, h, lambda x, y: x_scores[x], lambda x, y: y_scores[y])
        for g, h in permutations(units, 2)
    )
    assert sums_of(units, coding).pooled[names.SMALL, 1, 1] == close(exact / 4)


def test_a_large_stratum_is_weighted_by_its_rows():
    rng = np.random.default_rng(0)
    units = [[tuple(map(int, (*rng.integers(2, size=2), rng.integers(1, 9))))] for _ in range(256)]
    rows = sum(n for ((*_, n),) in units)
    boosted = [[(x, y, n * (1 + Fraction(n, rows)))] for ((x, y, n),) in units]
    exact = 2 * sum(kernel(g, h, is_x(1), is_y(1)) for g, h in combinations(boosted, 2))
    total = sum(n for ((*_, n),) in boosted)
    assert sums_of(units).pooled[names.LARGE, 2, 2] == close(exact / total)


def test_both_statistics_are_unbiased_when_size_goes_with_x_and_with_y():
    """An arm doubles its units' rows, and larger units have Y. Row by row, X says nothing of Y."""
    kinds = [[(x, y, (1 + x) * (1 + 2 * y))] for x, y in product(range(2), repeat=2)]
    coding = [indicators(2), indicators(2)]
    every = [sums_of(list(units), coding) for units in product(kinds, repeat=4)]
    for values in (
        [found.pooled[names.SMALL, 2, 2] for found in every],
        [found.quadratic[names.SMALL, names.VALUE] for found in every],
    ):
        assert np.std(values) > 0.1 and np.mean(values) == pytest.approx(0, abs=1e-12)
