"""Each stratum's term and its null moments, against exact formulas and enumeration."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamcit.stats.independence import terms
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.independence.methods import METHODS, SPLIT
from streamcit.stats.independence.split import split
from streamcit.stats.tables.strata import Strata, starts_of
from streamcit.stats.tables.table import LEVEL_MASK, TAG_SHIFT
from tests.support import known, oracles

STATISTICS = {
    each.name: each
    for method in METHODS.values()
    for each in method.statistics
    if not (method.sets_rows_aside or method.needs_order)
}


def strata_of(tables):
    z, x, y = np.nonzero(tables)
    return Strata(starts_of(np.bincount(z)), x.copy(), y.copy(), np.array(tables)[z, x, y])


def scored(table, method):
    found = terms.score(strata_of([table]), [STATISTICS[method]], Alphabets(np.shape(table)))[1][0]
    return found.take(0)


def tables(counts, most_rows=math.inf):
    rows = st.integers(2, 4).flatmap(
        lambda l2: st.lists(st.lists(counts, min_size=l2, max_size=l2), min_size=2, max_size=3)
    )
    return rows.filter(lambda table: 2 <= sum(map(sum, table)) <= most_rows)


@pytest.mark.parametrize(("table", "plain", "flattened"), known.STRATA)
def test_against_known_strata(table, plain, flattened):
    total = float(np.sum(table))
    omega = math.sqrt(min(total, len(table)) * min(total, len(table[0])))
    for method, (u, variance, third), scale in (
        ("plain", plain, total),
        ("flattened", flattened, total * omega),
    ):
        found = scored(table, method)
        assert abs(found.value / scale - u) <= 1e-3 * math.sqrt(variance)
        assert found.variance / scale**2 == pytest.approx(variance, rel=1e-8, abs=0)
        assert found.third / scale**3 == pytest.approx(third, rel=1e-8, abs=0)


@given(
    tables(st.integers(0, 5) | st.integers(0, 3000) | st.integers(0, 10**10)),
    st.sampled_from(["plain", "flattened"]),
)
def test_against_the_papers_formula_in_fractions(table, method):
    found = scored(table, method)
    assert abs(found.value - oracles.term(table, method)) <= 1e-4 * math.sqrt(found.variance)


@pytest.mark.parametrize("method", STATISTICS)
@given(table=tables(st.sampled_from([0, 0, 1, 1, 2, 4]), most_rows=8))
def test_against_enumerated_permutations(method, table):
    values, chances = np.array(
        [(oracles.term(t, method), float(p)) for t, p in oracles.shuffles(table)]
    ).T
    mean, found = values @ chances, scored(table, method)
    assert found.value == pytest.approx(oracles.term(table, method) - mean, abs=1e-9)
    assert found.variance == pytest.approx((values - mean) ** 2 @ chances, abs=1e-9)
    assert found.third == pytest.approx((values - mean) ** 3 @ chances, abs=1e-8)
    assert (found.variance > 0) == (np.ptp(values) > 1e-9)
    if method not in ("by_stratum", "by_row"):
        assert found.mean == pytest.approx(mean, abs=1e-9)


@pytest.mark.parametrize(
    "joint", [[[0.3, 0.1, 0.05], [0.05, 0.2, 0.3]], np.outer([0.7, 0.3], [0.5, 0.3, 0.2])]
)
def test_split_is_unbiased_for_the_flattened_distance(joint):
    rng, joint, runs, rows = np.random.default_rng(0), np.array(joint), 40_000, 21
    counts = rng.multinomial(rows, joint.ravel(), runs).reshape(runs, 2, 3)
    tested = split(strata_of(counts), np.arange(runs, dtype=np.uint64), Alphabets((2, 3)))
    assert (np.add.reduceat(tested.n, tested.starts[:-1]) == 12).all()  # 2t + 4, with t = 4
    estimates = terms.score(tested, [SPLIT], Alphabets((2, 3)))[1][0].value / (12 * math.sqrt(6))

    # E 1/(1 + b) for b binomial, from min(t, levels) draws of each margin.
    p, q = joint.sum(axis=1), joint.sum(axis=0)
    u, v = ((1 - (1 - m) ** (draws + 1)) / ((draws + 1) * m) for m, draws in ((p, 2), (q, 3)))
    truth = u @ (joint - np.outer(p, q)) ** 2 @ v
    assert abs(estimates.mean() - truth) < 3.5 * estimates.std() / math.sqrt(runs)
    assert estimates.std() / math.sqrt(runs) < 2e-4
    assert (tested.x >> TAG_SHIFT).max() == 2 and (tested.x & LEVEL_MASK).max() == 1


@pytest.mark.parametrize("shape", [(2, 2), (7, 3)])
def test_shared_work_changes_no_term(shape):
    rng, statistics = np.random.default_rng(0), METHODS["auto"].statistics
    chances = rng.dirichlet(np.ones(math.prod(shape)))
    counts = rng.multinomial(rng.integers(1, 60, 300), chances).reshape(-1, *shape)
    together = terms.score(strata_of(counts), statistics, Alphabets(shape))[1]
    for statistic, found in zip(statistics, together, strict=True):
        alone = np.array([scored(table, statistic.name)[:4] for table in counts])
        assert np.transpose(found[:4]) == pytest.approx(alone, rel=1e-9, abs=1e-9)
    backwards = terms.score(strata_of(counts[::-1]), statistics, Alphabets(shape))[1]
    assert np.array_equal(together, np.flip(backwards, axis=-1))  # to the last bit
