"""Take a graph as text, a file, a networkx or pgmpy object, or a list of edges."""

import codecs
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx

from streamcit.common.safe_text import public
from streamcit.errors import UsageError
from streamcit.graphs.graph import Graph
from streamcit.graphs.text import parse
from streamcit.sources.fs.storage import Storage
from streamcit.sources.fs.urls import normalise

_MOST_BYTES = 1 << 20
_FORMS = (
    "Give text such as 'dag { a -> b }', a dagitty or DOT file, a networkx or pgmpy graph, or a "
    "list of (cause, effect) pairs."
)


def graph_of(given: Any, storage: Storage) -> Graph:
    if isinstance(given, str) and re.search(r"[{\n]|->|<-", given) and not os.path.isfile(given):
        graph = parse(given)
    elif isinstance(given, str | os.PathLike) and os.fspath(given):
        graph = parse(_read(normalise(given), storage))
    elif isinstance(given, nx.Graph):
        graph = _of_networkx(given)
    elif isinstance(given, Iterable) and not isinstance(given, Mapping | bytes):
        graph = _of_edges(given)
    else:
        raise UsageError(f"A {type(given).__name__} is not a graph. {_FORMS}")
    if len(graph.observed) < 2:
        raise UsageError(f"The graph has fewer than two observed nodes. {_FORMS}")
    return graph


def _read(url: str, storage: Storage) -> str:
    if (file := storage.stat(url)) is None:
        raise UsageError(f"There is no graph file {public(url)}. {_FORMS}")
    if file.size > _MOST_BYTES:
        raise UsageError(f"{public(url)} is over 1 MB, which is too large for a graph.")
    content = storage.of(url).read(url)
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise UsageError(f"The graph file {public(url)} is not UTF-8 text.") from error


def _of_networkx(given: nx.Graph) -> Graph:
    """pgmpy's graphs are networkx's. Its ADMG, which has <-> edges, gives each edge a type."""
    if not given.is_directed() or getattr(given, "undirected_edges", None):
        raise UsageError(f"This {type(given).__name__} has edges without a direction. Give a DAG.")
    graph = Graph()
    for node, attributes in given.nodes(data=True):
        graph.add_node(str(node), attributes)
    if len(graph.nodes) < len(given):
        raise UsageError("Two nodes of the graph have the same name.")
    graph.latent.update(map(str, getattr(given, "latents", ())))
    for tail, head, attributes in given.edges(data=True):
        is_bidirected = attributes.get("type") == "bidirected" or attributes.get("dir") == "both"
        graph.add_edge(str(tail), str(head), is_bidirected)
    return graph


def _of_edges(edges: Iterable[Any]) -> Graph:
    graph = Graph()
    for edge in edges:
        ends = list(edge) if isinstance(edge, Iterable) and not isinstance(edge, str) else []
        if len(ends) != 2:
            raise UsageError(f"The edge {edge!r} is not a pair. {_FORMS}")
        graph.add_edge(str(ends[0]), str(ends[1]))
    return graph
