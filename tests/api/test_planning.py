import math

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.tables import Sample
from streamcit import ci_test, plan, simulate
from streamcit.simulation.scenarios import SCENARIOS, TabulatedWorld, world


@pytest.mark.parametrize(
    ("epsilon", "regime", "bound"),
    [
        (0.5, "n^(6/7) / eps^(8/7)", 10 ** (48 / 7) * 2 ** (8 / 7)),
        (0.01, "n^(7/8) / eps", 1e9),
        (1e-4, "n^(1/2) / eps^2", 1e12),
    ],
)
def test_the_three_regimes_of_theorem_1_1(epsilon, regime, bound):
    found = plan(10**8, epsilon=epsilon)
    assert (found.theorem, found.regime, found.paper_bound) == ("1.1", regime, pytest.approx(bound))


def test_theorem_1_3_gives_the_known_special_cases():
    assert plan(10**4, 10**4, 10**4, epsilon=1).paper_bound == pytest.approx(10**7)  # n^(7/4)
    assert plan(1, 10, 10**7, epsilon=1).paper_bound == pytest.approx(10**5)  # l1^(2/3) l2^(1/3)


@given(
    st.integers(10, 10**9),
    st.integers(2, 50),
    st.floats(1e-4, 0.2),
    st.sampled_from([0.05, 1e-4]),
    st.sampled_from([0.5, 0.95]),
)
def test_rows_and_epsilon_are_inverses(strata, levels, epsilon, alpha, power):
    rows = plan(strata, levels, epsilon=epsilon, alpha=alpha, power=power).rows
    assert plan(strata, levels, rows=rows, alpha=alpha, power=power).epsilon == pytest.approx(
        epsilon, rel=0.02
    )


@given(
    st.integers(0, 10**6), st.sampled_from([(2, 2), (5, 2), (3, 4)]), st.sampled_from([0.05, 1, 20])
)
def test_information_implies_the_planned_distance(seed, shape, concentration):
    rng = np.random.default_rng(seed)
    truth = TabulatedWorld(
        rng.random(3), rng.dirichlet([concentration] * math.prod(shape), 3).reshape(3, *shape)
    ).truth
    assert truth.cmi < 1e-12 or plan(3, *shape, cmi=truth.cmi).epsilon <= truth.distance * (
        1 + 1e-9
    )


@pytest.mark.parametrize(
    ("name", "strata"), [("flip", 100), ("flip", 10_000), ("paper-3-no", 1_000)]
)
def test_planned_rows_give_the_promised_power(name, strata):
    rng = np.random.default_rng(0)
    source = world(name, rng, 0, strata)
    rows = plan(strata, epsilon=source.truth.distance).rows
    assert sum(Sample.of(source.counts(rng, rows)).rejects() for _ in range(40)) >= 32


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_has_the_truth_it_states(name, tmp_path):
    strata = 16 if "cube" in name else 20 if "tail" not in name else 150
    rows = 3_000_000 if name in ("rare-level", "low-canary") else 600_000  # Theirs are rare events.
    truth = simulate(tmp_path, name, rows, strata=strata, files=2)
    assert truth["dependent"] == (not name.endswith(("yes", "confounded")))
    found = ci_test(tmp_path, "x", "y", "z", method="g", calibration="asymptotic", alpha=1e-3)
    assert found.rows == rows and (found.verdict == "dependent") == truth["dependent"]
    assert (found.statistic - found.dof) / (2 * found.rows) == pytest.approx(
        truth["cmi"], rel=0.1, abs=3e-4
    )


def test_simulation_is_seeded(tmp_path):
    tables = [
        pq.read_table(simulate(tmp_path / f"{k}.parquet", "flip", 99, seed=k // 2)["path"])
        for k in range(3)
    ]
    assert tables[0] == tables[1] != tables[2]


def test_the_papers_yes_and_no_strata_agree_in_their_first_three_moments():
    yes, no = (
        world(f"paper-1-{answer}", np.random.default_rng(0), 1, 200_000).tables
        for answer in ("yes", "no")
    )
    for power, agree in ((1, True), (2, True), (3, True), (4, False)):
        gap = np.mean((yes[:, 0, 0] - 0.26) ** power) - np.mean((no[:, 0, 0] - 0.26) ** power)
        assert (abs(gap) < 0.03 * 0.1**power) == agree
