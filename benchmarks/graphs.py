"""`streamcit graph` beside pgmpy's chi-squared tests: false alarms, power, time and memory.

`python -m benchmarks.graphs PART...` runs some of false_alarms, power and speed.
"""

import functools
import json
import math
import sys
import warnings
from collections.abc import Callable, Sequence

import networkx as nx
import numpy as np
import pandas as pd
from pgmpy.ci_tests import ChiSquare
from scipy import stats

import streamcit
from benchmarks.common import DATA, STREAMCIT, in_parallel, measure, print_table
from benchmarks.discovery import shipped_network
from benchmarks.workloads import Columns, Workload
from streamcit.graphs.separation import Independence, implications
from streamcit.graphs.text import parse
from tests.support.networks import Node, dag_text, random_network, sample

_ALPHA = 0.05
_RANDOM = {"random": (12, 1, 1.0), "skewed": (12, 2, 0.3), "twenty": (20, 4, 1.0)}
_NULL_RUNS = {"asia": 200, "random": 100, "skewed": 100, "alarm": 20}
_EDGES_OF_A_NETWORK, _POWER_RUNS, _MOST_ROWS = 6, 50, 40_000
_MOST_EXCESS = 1.2  # Beyond this, a test does not hold its level.
_PGMPY = """
import json, sys
import pandas as pd
from pgmpy.ci_tests import ChiSquare
test = ChiSquare(pd.read_parquet(sys.argv[1]))
print([test.run_test(*question)[1] for question in json.loads(sys.argv[2])])
"""


@functools.cache
def _network(name: str) -> dict[str, Node]:
    if name in _RANDOM:
        return random_network(*_RANDOM[name])
    model = shipped_network(name)
    tables = map(model.get_cpds, nx.topological_sort(model))
    return {t.variable: Node(t.variables[1:], np.moveaxis(t.values, 0, -1)) for t in tables}


@functools.cache
def _questions(dag: str) -> list[Independence]:
    return implications(parse(dag)).independences


def _pgmpy_pvalues(frame: pd.DataFrame, questions: Sequence[Independence]) -> list[float]:
    with warnings.catch_warnings(action="ignore"):
        test = ChiSquare(frame)
        return [np.nan_to_num(test.run_test(*each)[1], nan=1.0) for each in questions]


def _contradicts(case: tuple[str, int, int]) -> tuple[bool, bool]:
    """Holm's rule rejects something exactly when Bonferroni's does."""
    name, rows, seed = case
    table, dag = sample(_network(name), rows, seed), dag_text(_network(name))
    pvalues = _pgmpy_pvalues(table.to_pandas(), _questions(dag))
    own = streamcit.check_graph(table, dag, workers=1).verdict == "contradicted"
    return own, min(pvalues) * len(pvalues) <= _ALPHA


def false_alarms() -> bool:
    lines, holds = [], True
    for name, runs in _NULL_RUNS.items():
        for rows in (500, 20_000):
            own, theirs = np.sum(
                in_parallel(_contradicts, [(name, rows, k) for k in range(runs)]), 0
            )
            holds &= stats.binomtest(own, runs, _ALPHA, "greater").pvalue > 0.01
            count = len(_questions(dag_text(_network(name))))
            lines.append(
                [name, count, f"{rows:,}", runs, f"{own / runs:.1%}", f"{theirs / runs:.1%}"]
            )
    print_table(["true graph", "questions", "rows", "runs", "streamcit", "pgmpy"], lines)
    return holds


def _rows_to_reject(pvalue_at: Callable[[int], float], level: float) -> float:
    """Bisect over the length of one sample."""
    low, high = 10.0, float(_MOST_ROWS)
    if pvalue_at(_MOST_ROWS) > level:
        return math.inf
    while high > 1.04 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if pvalue_at(round(middle)) <= level else (middle, high)
    return high


def _pearson(tables: np.ndarray) -> np.ndarray:
    """The p-value of each (strata, x, y) table, with Yates's correction where pgmpy has it."""
    x, y = tables.sum(-1, keepdims=True), tables.sum(-2, keepdims=True)
    expected = x * y / np.maximum(x.sum(-2, keepdims=True), 1)
    dof = ((x > 0).sum(-2, keepdims=True) - 1).clip(0) * ((y > 0).sum(-1, keepdims=True) - 1).clip(
        0
    )
    gaps = (np.abs(tables - expected) - 0.5 * (dof == 1)).clip(0)
    axes = -3, -2, -1
    return stats.chi2.sf((gaps**2 / np.maximum(expected, 1e-300)).sum(axes), dof.sum(axes))


def _excess_of_pgmpy(frame: pd.DataFrame, asked: Independence, rows: int, level: float) -> float:
    """Its rate of false alarms over `level`, with these margins but under independence.

    pgmpy is too slow for so many draws. So `_pearson` stands in, once they agree on a sample.
    """
    strata = frame.groupby(asked.given).ngroup() if asked.given else 0 * frame[asked.later]
    codes = strata, frame[asked.earlier], frame[asked.later]
    table = stats.contingency.crosstab(*codes).count
    head = stats.contingency.crosstab(*(each[:rows] for each in codes)).count
    assert math.isclose(_pearson(head), _pgmpy_pvalues(frame[:rows], [asked])[0], rel_tol=1e-6)
    null = (
        table.sum(1, keepdims=True) * table.sum(2, keepdims=True) / table.sum((1, 2), keepdims=True)
    )
    draws = np.random.default_rng(0).multinomial(rows, null.ravel() / null.sum(), 200_000)
    return float(np.mean(_pearson(draws.reshape(-1, *null.shape)) <= level)) / level


def _rows_to_name(case: tuple[str, tuple[str, str]]) -> tuple[str, float, float, float]:
    """The rows for 80% power, at Holm's first level. A graph's p-values are those of ci_test."""
    name, edge = case
    questions = _questions(dag_text(_network(name), without=edge))
    asked = next(each for each in questions if set(each[:2]) == set(edge))

    def needed(seed: int) -> list[float]:
        table = sample(_network(name), _MOST_ROWS, seed).select([*edge, *asked.given])
        frame = table.to_pandas()
        tests = (
            lambda rows: streamcit.ci_test(table[:rows], *asked, workers=1).pvalue,
            lambda rows: _pgmpy_pvalues(frame[:rows], [asked])[0],
        )
        return [_rows_to_reject(test, _ALPHA / len(questions)) for test in tests]

    own, theirs = np.sort(list(map(needed, range(_POWER_RUNS))), axis=0)[int(0.8 * _POWER_RUNS) - 1]
    frame, level = sample(_network(name), _MOST_ROWS, 0).to_pandas(), _ALPHA / len(questions)
    excess = _excess_of_pgmpy(frame, asked, round(min(theirs, _MOST_ROWS)), level)
    return ", ".join(asked.given), own, theirs, excess


def power() -> bool:
    cases, rng = [], np.random.default_rng(0)
    for name in _NULL_RUNS:
        edges = list(parse(dag_text(_network(name))).edges)
        cases += [(name, edges[k]) for k in rng.permutation(len(edges))[:_EDGES_OF_A_NETWORK]]
    lines, ratios = [], []
    for (name, edge), found in zip(cases, in_parallel(_rows_to_name, cases), strict=True):
        given, own, theirs, excess = found
        ratios += [own / theirs] * (excess <= _MOST_EXCESS)
        figures = f"{own:,.0f}", f"{theirs:,.0f}", f"{own / theirs:.2f}", f"{excess:.1f}"
        lines.append([name, " → ".join(edge), given, *figures])
    header = ["network", "removed edge", "given", "streamcit", "pgmpy", "ratio"]
    print_table([*header, "pgmpy's false alarms over the level"], lines)
    return max(ratios) <= 1.3


def speed() -> bool:
    network = _network("twenty")
    dag = dag_text(network)

    def draw(rng: np.random.Generator, rows: int) -> Columns:
        table = sample(network, rows, rng.integers(1 << 30))
        return {name: table[name].chunk(0) for name in network}

    small, large = (Workload(f"graph-{k}m", draw, k * 10**6, k // 2).write(DATA) for k in (10, 100))
    own = [*STREAMCIT, "graph", "--dag", dag, "--memory-limit", "1GB"]
    measure([*own, next(small.iterdir())])  # Fills the kernel cache.
    runs = {
        "streamcit, 10 million rows": measure([*own, small]),
        "pgmpy, 10 million rows": measure(
            [sys.executable, "-c", _PGMPY, small, json.dumps(_questions(dag))]
        ),
        "streamcit, 100 million rows": measure([*own, large]),
    }
    lines = ([n, f"{r.seconds:.1f} s", f"{r.peak_bytes / 1e9:.2f} GB"] for n, r in runs.items())
    print_table([f"20 nodes, {len(_questions(dag))} questions", "time", "peak memory"], lines)
    first, theirs, tenfold = runs.values()
    is_fast = 3 * first.seconds <= theirs.seconds and tenfold.seconds <= 12 * first.seconds
    return is_fast and tenfold.peak_bytes <= 1e9


def main(names: Sequence[str] = ()) -> bool:
    parts = [part for part in (false_alarms, power, speed) if not names or part.__name__ in names]
    return all([part() for part in parts])  # noqa: C419


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
