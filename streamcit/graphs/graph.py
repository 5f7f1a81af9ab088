"""A causal graph: a directed acyclic graph whose nodes may be unobserved."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from streamcit.errors import UsageError

MOST_NODES = 100  # They imply up to 4,950 questions.
Edge = tuple[str, str]


@dataclass
class Graph:
    nodes: dict[str, None] = field(default_factory=dict)  # an ordered set, as are the edges
    edges: dict[Edge, None] = field(default_factory=dict)
    bidirected: dict[Edge, None] = field(default_factory=dict)  # Each hides a common cause.
    latent: set[str] = field(default_factory=set)
    selected: set[str] = field(default_factory=set)  # They decide which rows the data hold.

    def add_node(self, name: str, attributes: Mapping[str, Any] | None = None) -> None:
        """The attributes have the names that dagitty, pgmpy or DoWhy gives them."""
        if not name:
            raise UsageError("A node of the graph has an empty name.")
        self.nodes[name] = None
        if len(self.nodes) > MOST_NODES:
            raise UsageError(
                f"The graph has more than {MOST_NODES} nodes, which is the limit. Check a part of "
                "it, with the nodes that are left out as <-> edges where they are common causes."
            )
        flags = {str(key).lower(): _is_yes(value) for key, value in (attributes or {}).items()}
        if any(map(flags.get, ("latent", "unobserved", "u"))) or not flags.get("observed", True):
            self.latent.add(name)
        if flags.get("selected"):
            self.selected.add(name)

    def add_edge(self, tail: str, head: str, is_bidirected: bool = False) -> None:
        self.add_node(tail)
        self.add_node(head)
        if tail == head:
            raise _cycle_error([tail])
        if not is_bidirected:
            self.edges[tail, head] = None
        elif (head, tail) not in self.bidirected:
            self.bidirected[tail, head] = None

    @property
    def observed(self) -> list[str]:
        """The nodes that are columns to test."""
        return [name for name in self.nodes if name not in self.latent | self.selected]

    def directed(self) -> nx.DiGraph:
        """The graph without its <-> edges. A cycle is an error."""
        found = nx.DiGraph()
        found.add_nodes_from(self.nodes)
        found.add_edges_from(self.edges)
        if not nx.is_directed_acyclic_graph(found):
            raise _cycle_error(tail for tail, _ in nx.find_cycle(found))
        return found

    def to_dict(self) -> dict[str, Any]:
        return {
            "nodes": list(self.nodes),
            "edges": list(map(list, self.edges)),
            "bidirected": list(map(list, self.bidirected)),
            "latent": [name for name in self.nodes if name in self.latent],
            "selected": [name for name in self.nodes if name in self.selected],
        }


def _is_yes(value: Any) -> bool:
    return str(value).lower() not in ("no", "false", "0", "none")


def _cycle_error(cycle: Iterable[str]) -> UsageError:
    names = list(map(repr, cycle))
    return UsageError(
        f"The graph has a cycle: {' -> '.join([*names, names[0]])}. Remove one of its edges. For "
        "a hidden common cause, write <->."
    )
