"""Draw a causal graph in layers, with causes above their effects."""

import textwrap
from statistics import fmean

import matplotlib
import networkx as nx
from matplotlib.figure import Figure

from streamcit.report.charts import GREY, RED, STYLE, svg_of
from streamcit.wording.phrases import Facts, label

_NAME_WIDTH = 14  # characters
_COLUMN_INCHES, _LAYER_INCHES = 1.3, 0.9


@matplotlib.rc_context(STYLE)
def graph_chart(check: Facts) -> str:
    """Red dashes join the contradicted pairs."""
    graph = check["graph"]
    places = _places(graph)
    across, down = (max(abs(place[k]) for place in places.values()) for k in (0, 1))
    size = _COLUMN_INCHES * (2 * across + 2), _LAYER_INCHES * (down + 1.2)
    axes = Figure(figsize=size).add_axes((0, 0, 1, 1))
    axes.set(xlim=(-across - 1, across + 1), ylim=(down + 0.6, -0.6))
    axes.set_axis_off()
    boxes = {}
    for name, place in places.items():
        is_hidden = name in graph["latent"] or name in graph["selected"]
        box = {"boxstyle": "round,pad=0.4", "fc": "white", "ec": GREY, "ls": "-:"[is_hidden]}
        text = textwrap.fill(label(name), _NAME_WIDTH)
        boxes[name] = axes.text(*place, text, ha="center", va="center", bbox=box, zorder=3)

    def join(a: str, b: str, bend: float, **style: object) -> None:
        ends = {"patchA": boxes[a].get_bbox_patch(), "patchB": boxes[b].get_bbox_patch()}
        (x, y), (other_x, other_y) = places[a], places[b]
        bend /= max(abs(x - other_x), abs(y - other_y), 2)  # Long lines bend no further.
        arrow = {"connectionstyle": f"arc3,rad={bend}", **ends, **style}
        axes.annotate("", places[b], places[a], arrowprops=arrow, zorder=4)

    for a, b in graph["edges"]:
        # A long edge bends, or it might pass behind a node and look like two edges.
        outwards = 1 if places[a][0] + places[b][0] <= 0 else -1
        join(a, b, outwards * (places[b][1] - places[a][1] > 1), arrowstyle="-|>", color=GREY)
    for a, b in graph["bidirected"]:
        join(a, b, 0.8, arrowstyle="<|-|>", color=GREY)
    for r in check["results"][: check["contradicted"]]:
        join(r["x"], r["y"], -1.1, arrowstyle="-", color=RED, linestyle="--", linewidth=1.8)
    return svg_of(axes)


def _places(graph: Facts) -> dict[str, tuple[float, int]]:
    """Order each layer by the mean position of its nodes' parents, so that few edges cross."""
    dag = nx.DiGraph()
    dag.add_nodes_from(graph["nodes"])
    dag.add_edges_from(graph["edges"])
    places: dict[str, tuple[float, int]] = {}
    for depth, layer in enumerate(nx.topological_generations(dag)):
        layer.sort(key=lambda name: fmean([places[p][0] for p in dag.pred[name]] or [0]))
        places |= {name: (k - (len(layer) - 1) / 2, depth) for k, name in enumerate(layer)}
    return places
