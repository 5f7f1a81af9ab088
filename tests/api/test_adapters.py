import pickle

import numpy as np
import pandas as pd
import pytest
from causallearn.search.ConstraintBased.PC import pc
from pgmpy.causal_discovery import PC

from streamcit import DataError, UsageError, ci_test
from streamcit.adapters import PgmpyTest, register_causallearn
from streamcit.analysis.search import encoded
from streamcit.analysis.search.questions import unordered

EDGES = {("a", "c"), ("b", "c"), ("c", "d")}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 4_000))
    c = (rng.random(4_000) < 0.1 + 0.4 * (a + b)).astype(int)
    return pd.DataFrame({"a": a, "b": b, "c": c, "d": c ^ (rng.random(4_000) < 0.2)})


@pytest.fixture(params=["frame", "parquet"])
def source(request, frame, tmp_path):
    frame.to_parquet(tmp_path / "log.parquet")
    return frame if request.param == "frame" else tmp_path / "log.parquet"


@pytest.mark.parametrize(
    "options",
    [
        {"variant": "stable"},
        {"variant": "parallel", "n_jobs": 1},
        {"orient_rule": "pvalue", "n_jobs": 1},
    ],
)
def test_pgmpy_finds_the_collider(source, frame, options):
    search = PC(ci_test=PgmpyTest(source), show_progress=False, **options).fit(frame.head(5))
    assert set(search.causal_graph_.edges()) == EDGES


def test_the_pgmpy_test_pickles_and_reports(source, frame):
    test, expected = pickle.loads(pickle.dumps(PgmpyTest(source))), ci_test(frame, "a", "b", "c")
    assert test("b", "a", ("c",), significance_level=0.01) is False
    assert (test.p_value_, test.effect_size_) == pytest.approx(
        (expected.pvalue, expected.effect_size)
    )


def test_only_p_values_far_from_alpha_are_rough():
    rng, close = np.random.default_rng(1), 0
    for copied in np.linspace(0, 0.2, 60):
        x, y = rng.choice(4, size=(2, 400), p=[0.8, 0.12, 0.05, 0.03])
        table = {"x": x, "y": np.where(rng.random(400) < copied, x, y)}
        test, full = PgmpyTest(table), ci_test(table, "x", "y")
        assert test("x", "y") == (full.verdict != "dependent")
        if 0.025 < full.pvalue < 0.1:
            close += 1
            assert test.p_value_ == pytest.approx(full.pvalue, rel=0.25)
    assert close >= 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nulls": "level"},
        {"count": "n", "where": "a != 0"},
        {"bins": {"id": 3}, "method": "chi2"},
    ],
)
def test_encoded_columns_give_the_tables_of_a_scan(options, tmp_path):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({name: rng.integers(4, size=3_000) for name in "an"})
    table["b"] = rng.choice(["7", "x", "10", None], 3_000)
    table["id"] = rng.integers(900, size=3_000)
    table["c"] = np.where(table["b"].isna(), "only beside a null", rng.choice(["u", "v"], 3_000))
    for k in range(3):
        table[k * 1_000 : (k + 1) * 1_000].to_csv(tmp_path / f"{k}.csv", index=False)
    options = {"calibration": "moments", **options}
    test = PgmpyTest(tmp_path, **options)
    for x, y, *z in (["a", "b", "id"], ["b", "c", "id"], ["a", "c", "b", "id"]):
        test(x, y, z)
        assert test.p_value_ == pytest.approx(ci_test(table, x, y, z, **options).pvalue)
    assert not test._questions._encoded.lacks(unordered("a", "b", ["c", "id"]))


def test_many_wide_columns_and_a_source_too_large_to_encode(monkeypatch):
    rng = np.random.default_rng(3)
    groups = {f"z{k}": np.repeat(rng.permutation(500), 6) for k in range(9)}
    table = groups | {name: rng.integers(2, size=3_000) for name in "xy"}
    expected = ci_test(table, "x", "y", list(groups), calibration="moments").pvalue
    for most_rows in (3_000, 2_999):
        monkeypatch.setattr(encoded, "_MOST_ROWS", most_rows)
        test = PgmpyTest(table, calibration="moments")
        test("x", "y", list(groups))
        assert test.p_value_ == pytest.approx(expected) and expected < 1


def test_nulls_may_be_an_error():
    with pytest.raises(DataError, match="has nulls"):
        PgmpyTest({"x": [0, 1, None], "y": [0, 1, 1]}, nulls="error")("x", "y")


def test_the_search_says_whose_level_holds(frame):
    with pytest.warns(UserWarning, match="significance_level=0.01 holds") as caught:
        PC(ci_test=PgmpyTest(frame, alpha=0.2), show_progress=False, n_jobs=1).fit(frame)
    assert sum("holds" in str(each.message) for each in caught) == 1


def test_causal_learn_finds_the_collider(source, frame):
    if source is frame:
        register_causallearn()
        data = frame.to_numpy()
    else:
        register_causallearn(source, list(frame))
        data = np.zeros((4, 4))
    graph = pc(data, 0.05, "streamcit", show_progress=False).G.graph
    assert {("abcd"[i], "abcd"[j]) for i, j in np.argwhere((graph == -1) & (graph.T == 1))} == EDGES


def test_columns_must_match_the_data(tmp_path):
    register_causallearn(tmp_path, ["a"])
    with pytest.raises(UsageError, match="each of the 4 variables"):
        pc(np.zeros((4, 4)), 0.05, "streamcit", show_progress=False)


def test_the_level_holds_on_skewed_tables():
    """Sixty columns, independent given z, make many nulls with rare cells."""
    rng = np.random.default_rng(4)
    z = rng.choice(6, 2_000, p=[0.7, 0.15, 0.1, 0.03, 0.01, 0.01])
    tops = rng.dirichlet([0.3] * 3, (60, 6)).cumsum(axis=2)[:, z, :2]
    columns = {f"v{k}": (rng.random((2_000, 1)) > top).sum(axis=1) for k, top in enumerate(tops)}
    test = PgmpyTest(columns | {"z": z})
    pairs = [(f"v{k}", f"v{(k + step) % 60}") for k in range(60) for step in range(1, 11)]
    alarms = sum(not test(x, y, ["z"], significance_level=0.05) for x, y in pairs)
    assert 10 <= alarms <= 42  # 30 are expected, with a deviation of 5.3.
