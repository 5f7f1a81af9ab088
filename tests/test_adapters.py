import pickle

import numpy as np
import pandas as pd
import pytest
from causallearn.search.ConstraintBased.PC import pc
from pgmpy.causal_discovery import PC

from streamcit import UsageError, ci_test
from streamcit.adapters import PgmpyTest, register_causallearn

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


def test_fewer_draws_are_taken_only_far_from_alpha():
    rng, close, rough = np.random.default_rng(1), 0, 0
    for copied in np.linspace(0, 0.2, 40):
        x, y = rng.choice(4, size=(2, 400), p=[0.8, 0.12, 0.05, 0.03])
        table = {"x": x, "y": np.where(rng.random(400) < copied, x, y)}
        test, full = PgmpyTest(table), ci_test(table, "x", "y")
        assert test("x", "y") == (full.verdict != "dependent")
        if 0.003 < full.pvalue < 0.1:
            close += 1
            assert test.p_value_ == full.pvalue
        else:
            rough += test.p_value_ != full.pvalue
            assert test.p_value_ == pytest.approx(full.pvalue, abs=0.08)
    assert min(close, rough) >= 3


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
