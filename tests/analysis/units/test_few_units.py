"""--unit on few, paired and blocked units, against the t test and the analysis of variance."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.few_units import AGREEMENT, agreement, paired_t
from benchmarks.panels import FEW_UNITS, Cities
from benchmarks.units import pvalues, with_units


def rates_by_arm(panel):
    rows, events = np.bincount(panel.user, panel.n), np.bincount(panel.user, panel.n * panel.y)
    arms = np.bincount(panel.user, panel.n * panel.x) / rows
    return [(events / rows)[arms == arm] for arm in range(panel.x.max() + 1)]


@pytest.mark.parametrize("seed", range(4))
def test_pairs_get_about_the_paired_t_test(seed):
    panel = Cities(20, lift=0.1)(np.random.default_rng(seed))
    found = panel.test(unit="user").log10_pvalue
    assert found == pytest.approx(np.log10(paired_t(panel, None)), rel=0.12)


@pytest.mark.parametrize("arms", [2, 4])
def test_equal_arms_get_about_the_analysis_of_variance(arms):
    panel = Cities(arms=tuple(range(arms)) * 12, lift=0.3)(np.random.default_rng(1))
    expected = np.log10(stats.f_oneway(*rates_by_arm(panel)).pvalue)
    assert expected < -1 and panel.test(unit="user").log10_pvalue == pytest.approx(
        expected, rel=0.2
    )


def test_the_interval_of_twelve_cities_is_about_the_t_interval():
    panel = Cities(arms=(0, 1) * 6, lift=0.4)(np.random.default_rng(0))
    (rate,) = panel.test(unit="user", baseline=0).rates
    low, high = stats.ttest_ind(*rates_by_arm(panel)[::-1]).confidence_interval()
    assert rate["difference_interval"] == pytest.approx([low, high], abs=(high - low) / 10)


@pytest.mark.parametrize("pairs", [5, 6, 8])
def test_no_pvalue_is_below_that_of_the_signs(pairs):
    found = Cities(pairs, lift=2, spread=0.01)(np.random.default_rng(0)).test(unit="user")
    assert found.pvalue >= 0.999 * 2.0 ** (1 - pairs)
    assert found.verdict == ("inconclusive" if pairs == 5 else "dependent")


@pytest.mark.parametrize(
    "name", ["8 pairs", "5 blocks of 3", "3 blocks of 4", "24 cities in 4 arms"]
)
def test_the_level_holds(name):
    assert (pvalues(FEW_UNITS[name], with_units, 300) <= 0.05).sum() <= 23


def test_the_verdict_and_the_interval_agree():
    found, agrees, covers = agreement(AGREEMENT["12 cities"], 60)
    assert 0.3 < found < 0.7 and agrees == 1 and covers > 0.88


@pytest.mark.parametrize("method", ["auto", "cmh"])
def test_a_segment_gets_the_pvalue_of_its_rows(method):
    panel = Cities(6, (0, 1) * 8, lift=0.2)(np.random.default_rng(0))
    for segment in panel.test(2, unit="user", method=method).segments:
        own = panel.take(panel.z % 2 == segment["by"]["segment"])
        assert segment["pvalue"] == pytest.approx(own.test(unit="user", method=method).pvalue)
