"""Bayesian networks with a known graph, and samples from them."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Node(NamedTuple):
    parents: list[str]
    chances: np.ndarray  # by each parent's level, and last by the node's own


def random_network(count, seed, concentration=1.0):
    """Each node has 2 to 4 levels and up to 3 parents. The nodes are in a causal order."""
    rng, network = np.random.default_rng(seed), {}
    for k in range(count):
        parents = [f"n{p}" for p in rng.choice(k, min(k, rng.integers(4)), replace=False)]
        shape = [network[p].chances.shape[-1] for p in parents]
        levels = np.full(rng.integers(2, 5), concentration)
        network[f"n{k}"] = Node(parents, rng.dirichlet(levels, shape))
    return network


def sample(network, rows, seed):
    rng, columns = np.random.default_rng(seed), {}
    for name, (parents, chances) in network.items():
        below = chances.cumsum(-1)[..., :-1][tuple(columns[p] for p in parents)]
        columns[name] = (rng.random((rows, 1)) > below).sum(-1, np.int8)
    return pa.table(columns)


def dag_text(network, without=None):
    edges = [(p, name) for name, node in network.items() for p in node.parents]
    return "dag { " + "; ".join([*network, *(" -> ".join(e) for e in edges if e != without)]) + " }"
