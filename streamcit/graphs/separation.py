"""Find the conditional independences that a graph implies, by d-separation."""

from itertools import combinations
from typing import NamedTuple

import networkx as nx

from streamcit.graphs.graph import Edge, Graph


class Independence(NamedTuple):
    earlier: str  # in a causal order
    later: str
    given: list[str]


class Implications(NamedTuple):
    independences: list[Independence]
    untestable: list[Edge]  # pairs without an edge, which no observed nodes separate


def implications(graph: Graph) -> Implications:
    """One independence for each pair of observed nodes that some observed nodes separate."""
    dag = graph.directed()
    place = {name: k for k, name in enumerate(graph.nodes)}
    observed = set(graph.observed)
    order = [n for n in nx.lexicographical_topological_sort(dag, place.get) if n in observed]
    adjacent = set(map(frozenset, (*graph.edges, *graph.bidirected)))
    # A <-> edge stands for a latent parent of both ends. The pair itself serves as its node.
    dag.add_edges_from((pair, end) for pair in graph.bidirected for end in pair)
    allowed = {"included": graph.selected, "restricted": observed | graph.selected}
    found = Implications([], [])
    for a, b in combinations(order, 2):
        if {a, b} in adjacent:
            continue
        if (separator := nx.find_minimal_d_separator(dag, b, a, **allowed)) is None:
            found.untestable.append((a, b))
            continue
        # No node can be left out of a minimal separator, but the one nearest to the other end may
        # be smaller. Fewer nodes make fuller strata.
        if len(separator - graph.selected) > 1:
            separator = min(separator, nx.find_minimal_d_separator(dag, a, b, **allowed), key=len)
        found.independences.append(Independence(a, b, [n for n in order if n in separator]))
    return found
