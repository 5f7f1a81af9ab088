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


def _rows_to_name(case: tuple[str, tuple[str, str]]) -> tuple[str, float, float]:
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
    return ", ".join(asked.given), own, theirs


def power() -> bool:
    cases, rng = [], np.random.default_rng(0)
    for name in _NULL_RUNS:
        edges = list(parse(dag_text(_network(name))).edges)
        cases += [(name, edges[k]) for k in rng.permutation(len(edges))[:_EDGES_OF_A_NETWORK]]
    lines, ratios = [], []
    for (name, edge), (given, *rows) in zip(cases, in_parallel(_rows_to_name, cases), strict=True):
        if min(rows) < math.inf:
            ratios.append(rows[0] / rows[1])
            figures = *(f"{each:,.0f}" for each in rows), f"{ratios[-1]:.2f}"
            lines.append([name, " → ".join(edge), given, *figures])
    print_table(["network", "removed edge", "given", "streamcit", "pgmpy", "ratio"], lines)
    print(f"Neither found {len(cases) - len(lines)} more edges in {_MOST_ROWS:,} rows.\n")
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
