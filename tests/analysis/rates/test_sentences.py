import numpy as np
import pytest

from streamcit import ci_test, ci_test_table
from tests.analysis.rates.support import QUICK

UP, DOWN = [[600, 400], [400, 600]], [[400, 600], [600, 400]]
CAUTIONS = ("reverses the direction", "signs vary", "Few rows lie", "hides the dependence")


def said(table):
    return str(ci_test_table(table, baseline=0, **QUICK))


def test_the_sentence_follows_the_headline_everywhere():
    table = {"variant": list("AABB"), "clicked": [False, True] * 2, "country": ["se"] * 4}
    table |= {"device": ["tv"] * 4, "n": [96_900, 3_100, 96_600, 3_400]}
    result = ci_test(table, "variant", "clicked", ["country", "device"], count="n", **QUICK)
    sentence = "B: 3.40% against A's 3.10%, a lift of 10% (5% to 15%), given country and device."
    assert str(result).splitlines()[1] == f"Rate of clicked=true. {sentence}"
    assert sentence.replace("'", "&#x27;") in result._repr_html_()


@pytest.mark.parametrize(
    ("table", "caution"),
    [
        ([UP, UP], None),
        ([UP, [[500, 500], [490, 510]], [[900, 100], [100, 900]]], None),
        ([[[6, 81], [36, 234]], [[71, 192], [25, 55]]], "reverses the direction"),
        ([UP, DOWN], "signs vary"),
        ([UP, UP, DOWN], "signs vary"),
        ([UP, [[9_000, 6_000], [0, 0]]], "Few rows lie"),
        ([[[750, 250], [250, 750]]] + [[[500, 500], [500, 500]]] * 200, "hides the dependence"),
    ],
)
def test_cautions(table, caution):
    assert [each for each in CAUTIONS if each in said(table)] == ([caution] if caution else [])


def test_chance_alone_brings_no_caution():
    rng = np.random.default_rng(0)
    rates = [ci_test_table(rng.poisson(300, (30, 2, 2)), **QUICK).rates[0] for _ in range(40)]
    assert not any(rate["reversed"] or rate["signs_vary"] for rate in rates)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            [[[5, 5], [0, 0]], [[0, 0], [1, 9]]],
            "90.0% against 50.0% for x=0, raw. No stratum holds",
        ),
        ([[100, 0], [50, 50]], "a lift of at least"),
        ([[10**12, 10**12], [10**12, 10**12 + 10**8]], "50.002% against 50.000% for x=0"),
    ],
)
def test_extreme_rates_read_well(table, words):
    assert words in said(table)
