"""streamcit beside what its users would otherwise pick. Each column runs the tool that it names."""

import time
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import streamcit
from benchmarks.common import in_parallel, print_table
from benchmarks.panels import Users
from streamcit.simulation.scenarios import world

RUNS = 100
ALPHA = 0.05


def with_streamcit(frame: pd.DataFrame) -> float:
    return streamcit.ci_test(frame, "x", "y", "z", unit="user" if "user" in frame else None).pvalue


def with_duckdb(frame: pd.DataFrame) -> float:
    """The G statistic, with degrees of freedom from the levels present in each stratum."""
    import duckdb

    query = """
        with cells as (select z, x, y, count(*)::double as n from frame group by all),
        terms as (
            select *, 2 * n * ln(n * sum(n) over (partition by z)
                / (sum(n) over (partition by z, x) * sum(n) over (partition by z, y))) as g
            from cells)
        select sum(g), sum(dof) from (
            select sum(g) as g, (count(distinct x) - 1) * (count(distinct y) - 1) as dof
            from terms group by z)
    """
    return stats.chi2.sf(*duckdb.execute(query).fetchone())


def with_tea_tasting(frame: pd.DataFrame) -> float:
    """The delta method over users, or a test of two means. It has no place for Z."""
    import tea_tasting

    metric = tea_tasting.Mean("y")
    if "user" in frame:
        frame = frame.groupby("user").agg(x=("x", "max"), y=("y", "sum"), rows=("y", "size"))
        metric = tea_tasting.RatioOfMeans("y", "rows")
    return tea_tasting.Experiment({"rate": metric}, variant="x").analyze(frame)["rate"].pvalue


def with_pgmpy(frame: pd.DataFrame) -> float:
    from pgmpy.ci_tests import ChiSquare

    test = ChiSquare(frame[["x", "y", "z"]])
    test("x", "y", ["z"], significance_level=ALPHA)
    return test.p_value_


def with_causal_learn(frame: pd.DataFrame) -> float:
    from causallearn.utils.cit import CIT

    return CIT(frame[["x", "y", "z"]].to_numpy(), "chisq")(0, 1, [2])


TOOLS = {
    "streamcit": with_streamcit,
    "DuckDB, G test": with_duckdb,
    "tea-tasting": with_tea_tasting,
    "pgmpy": with_pgmpy,
    "causal-learn": with_causal_learn,
}


def simulated(scenario: str, rows: int, rng: np.random.Generator, **settings) -> pd.DataFrame:
    return pd.DataFrame(world(scenario, rng, rows, **settings).draw(rng, rows)).astype(np.int64)


def of_users(users: Users, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(users(rng).columns())


CASES = {
    "False alarms: X and Y both follow Z, strata of 6 rows": partial(
        simulated, "confounded", 1_200, strata=200
    ),
    "False alarms: users repeat": partial(of_users, Users(strata=50)),
    "Found: a lift of 23%, users repeat": partial(of_users, Users(strata=50, lift=0.23)),
    "Found: one sign, 50 strata": partial(simulated, "same", 2_000, strata=50),
    "Found: signs vary, 50 strata": partial(simulated, "flip", 2_000, strata=50, effect=0.15),
}


def rejections(case: str) -> list[int]:
    rng = np.random.default_rng(0)
    frames = (CASES[case](rng) for _ in range(RUNS))
    found = [[tool(frame) <= ALPHA for tool in TOOLS.values()] for frame in frames]
    return np.sum(found, axis=0).tolist()


def milliseconds(tool, frame: pd.DataFrame) -> float:
    times = []
    for _ in range(12):
        start = time.perf_counter()
        tool(frame)
        times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times))


def main() -> bool:
    counts = in_parallel(rejections, CASES)
    frame = simulated("same", 20_000, np.random.default_rng(0), strata=50)
    times = [f"{milliseconds(tool, frame):.2g} ms" for tool in TOOLS.values()]
    rows = [(case, *found) for case, found in zip(CASES, counts, strict=True)]
    print_table((f"in {RUNS} runs", *TOOLS), [*rows, ("One test of 20,000 rows in memory", *times)])
    most = stats.binom.isf(0.01, RUNS, ALPHA)
    return all(own <= most for case, own, *_ in rows if case.startswith("False"))
