"""The joint test of pooled cells, used when there are too many levels for a covariance matrix."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.tables import Sample
from streamcit.simulation.scenarios import world
from streamcit.stats.pooled.levels import LevelSums
from streamcit.stats.pooled.single_cells import SingleCells

ZIPF = 600 // np.arange(1, 201) + 2
# The margins of X and of Y in each stratum.
NULLS = {
    "thin and even": [([5] * 200, [920, 80])],
    "one large level": [([2_000, *[4] * 200], [2_500, 300])],
    "uneven rates": [(ZIPF, [ZIPF.sum() - hits, hits]) for hits in (20, 200, 1_500)],
    "30 by 12": [([24] * 30, [60] * 12)] * 2,
    "rare in some strata, usual in others": [([10] * 150, [1_460, 40]), ([10] * 150, [40, 1_460])],
    "well filled": [([200] * 100, [10_000, 6_000, 4_000])],
}


def pooled(counts):
    sample = Sample.of(counts)
    return LevelSums.of(sample.strata, np.ones(len(counts), np.int64), sample.design())


def null_pvalues(margins, draws):
    rng = np.random.default_rng(0)
    tables = np.array([stats.random_table(r, c).rvs(draws, random_state=rng) for r, c in margins])
    sums = pooled(tables[:, 0].astype(np.int64))
    excesses = tables.sum(axis=0) - sum(np.outer(r, c) / np.sum(r) for r, c in margins)
    return np.exp([SingleCells.of(sums, excess.ravel()).log_pvalue() for excess in excesses])


@pytest.mark.parametrize("name", NULLS)
def test_the_level_holds(name):
    pvalues = null_pvalues(NULLS[name], 3_000)
    assert 0.005 < np.mean(pvalues <= 0.05) < 0.06 and np.mean(pvalues <= 0.005) < 0.008


def test_the_fourth_cumulant_against_scipy():
    counts = np.random.default_rng(0).integers(1, 9, (2, 150, 2))
    cells = SingleCells.of(pooled(counts), np.zeros(300))
    laws = stats.hypergeom(*(counts.sum(axes, keepdims=True) for axes in ((1, 2), 2, 1)))
    variance, kurtosis = laws.stats("vk")
    assert cells.fourth == pytest.approx((kurtosis * variance**2).sum(axis=0).ravel())


def test_small_effects_at_many_thin_levels_add_up():
    rng = np.random.default_rng(0)
    samples = (Sample.of(world("many-levels", rng, 7_000).counts(rng, 7_000)) for _ in range(30))
    assert sum(sample.rejects() for sample in samples) >= 24
