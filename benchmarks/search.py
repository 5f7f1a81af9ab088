"""causal-learn's PC on 20,000 rows: our time over that of its own chi-squared."""

import itertools
import logging
import time
import warnings

import numpy as np
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from benchmarks.common import print_table
from benchmarks.discovery import causal_learn_edges, distance, sample, shipped_network
from streamcit.adapters import register_causallearn

_ROWS = 20_000
_MOST_RATIO = 5


def skewed_network(nodes: int = 25, seed: int = 0) -> DiscreteBayesianNetwork:
    """Two to four levels, up to three parents, and rows of chances from a Dirichlet(0.3)."""
    draw, names = np.random.default_rng(seed), [f"v{k:02}" for k in range(nodes)]
    levels, network = draw.integers(2, 5, nodes), DiscreteBayesianNetwork()
    network.add_nodes_from(names)
    for k, name in enumerate(names):
        parents = draw.choice(k, min(k, draw.choice(4, p=[0.1, 0.45, 0.35, 0.1])), replace=False)
        chances = draw.dirichlet([0.3] * levels[k], levels[parents].prod()).T
        network.add_edges_from((names[parent], name) for parent in parents)
        given = [names[parent] for parent in parents], levels[parents].tolist()
        network.add_cpds(TabularCPD(name, levels[k], chances, *given))
    return network


def main() -> bool:
    warnings.simplefilter("ignore")
    logging.getLogger("pgmpy").setLevel(logging.ERROR)
    register_causallearn()
    lines, is_fine = [], True
    for name, network in (("alarm", shipped_network("alarm")), ("skewed", skewed_network())):
        frame, truth = sample(network, _ROWS, 0), set(network.to_pdag().edges())
        causal_learn_edges(frame.iloc[:, :10], "streamcit")  # The kernels load.
        line, seconds = [name], []
        for test in ("chisq", "streamcit"):
            start = time.perf_counter()
            found = causal_learn_edges(frame, test)
            seconds.append(time.perf_counter() - start)
            wrong = sum(
                bool({pair, pair[::-1]} & found) != bool({pair, pair[::-1]} & truth)
                for pair in itertools.combinations(frame, 2)
            )
            line.append(f"{wrong}, {distance(found, truth, list(frame))}, {seconds[-1]:.1f} s")
        lines.append([*line, f"{seconds[1] / seconds[0]:.1f}"])
        is_fine &= seconds[1] <= _MOST_RATIO * seconds[0]
    print("Edges missing or extra; the same with those turned differently; and the time.\n")
    print_table(["network", "its chi-squared", "streamcit", "time ratio"], lines)
    return is_fine
