import numpy as np
import pytest

from benchmarks.findings import SENTENCES
from benchmarks.panels import Users
from streamcit import ci_test, ci_test_table
from streamcit.wording import plain_text
from tests.analysis.rates.support import QUICK, clicks, experiment

UP, DOWN = [[600, 400], [400, 600]], [[400, 600], [600, 400]]
KIDNEY_STONES = np.array([[[6, 81], [36, 234]], [[71, 192], [25, 55]]])
CAUTIONS = (
    "reverses the direction",
    "signs vary",
    "Few rows lie",
    "hides the dependence",
    "that gap",
)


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
        (KIDNEY_STONES, None),  # Neither the raw nor the adjusted gap is clear.
        (20 * KIDNEY_STONES, "reverses the direction"),
        ([[[810, 90], [90, 10]], [[60, 40], [540, 360]]], "that gap"),
        ([[400, 600], [5, 1]], None),
        ([UP, DOWN], "signs vary"),
        ([UP, UP, DOWN], "signs vary"),
        ([UP, [[9_000, 6_000], [0, 0]]], "Few rows lie"),
        ([[[750, 250], [250, 750]]] + [[[500, 500], [500, 500]]] * 200, "hides the dependence"),
    ],
)
def test_cautions(table, caution):
    assert [each for each in CAUTIONS if each in said(table)] == ([caution] if caution else [])


@pytest.mark.parametrize("name", ["reverses; the gap only vanishes", "hides; one weak lift"])
def test_a_false_sentence_is_seldom_printed(name):
    assert SENTENCES[name].share(60) <= 0.1


def test_the_text_gives_each_arms_rows_and_keeps_the_statistic_out_of_the_way():
    text = said([[5_000, 888], [4_200, 574]])
    assert text.splitlines()[2] == "Rows: 4,774 for x=1 (44.8%), 5,888 for x=0 (55.2%)."
    assert not any(word in text for word in ("threshold", "calibration", "per row"))
    assert "Rate of clicked=true per row" in str(clicks(experiment(), unit="user"))


def test_a_segment_shows_every_arm():
    table = str(clicks(experiment(), by="country", baseline="A")).split("Segments\n")[1]
    assert [table.split("Strata")[0].count(f"variant={arm}") for arm in "BC"] == [3, 3]


@pytest.mark.parametrize(("order", "way"), [(1, "rising"), (-1, "falling")])
def test_a_trend_gives_its_direction(order, way):
    table = [[500 - 6 * k, 500 + 6 * k] for k in range(8)][::order]
    found = ci_test_table(table, method="trend")
    assert found.trend == way and f"The trend is {way}" in str(found) and "hides" not in str(found)
    panel = Users(600, 1, arms=4, lift=1.5 if order > 0 else -0.8)(np.random.default_rng(0))
    assert panel.test(unit="user", method="trend").trend == way


def test_a_finding_is_never_shown_with_an_effect_of_0():
    facts = ci_test_table([UP]).to_dict() | {"effect_size": 0.0, "effect_interval": [0.0, 0.01]}
    assert "Effect size below 0.01 on a scale" in plain_text(facts)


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
