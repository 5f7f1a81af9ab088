"""d-separation, against its definition by paths."""

from itertools import combinations

import numpy as np
import pytest

from streamcit.graphs.separation import implications
from streamcit.graphs.text import parse


def is_separated(graph, a, b, given):
    """Each path is blocked: at a given non-collider, or a collider with nothing given below."""
    steps = [(t, h, False, True) for t, h in graph.edges]
    steps += [(t, h, True, True) for t, h in graph.bidirected]
    steps += [(h, t, at_h, at_t) for t, h, at_t, at_h in steps]
    above = set(given)
    for _ in graph.nodes:
        above |= {tail for tail, head in graph.edges if head in above}

    def is_open(path, came_by_a_head):
        here = path[-1]
        return here == b or any(
            is_open([*path, there], has_head_there)
            for start, there, has_head_here, has_head_there in steps
            if start == here and there not in path
            if here == a
            or (here in above if came_by_a_head and has_head_here else here not in given)
        )

    return not is_open([a], False)


@pytest.mark.parametrize("seed", range(40))
def test_each_separable_pair_is_asked_once_given_a_minimal_set(seed):
    rng = np.random.default_rng(seed)
    names = rng.permutation(list("abcdefgh")).tolist()
    marks = rng.choice(["", "[latent]", "[selected]"], 8, p=[0.78, 0.16, 0.06])
    arrows = rng.choice([";", "->", "<->"], 28, p=[0.65, 0.27, 0.08])
    lines = [*map(" ".join, zip(sorted(names), marks, strict=True))]
    lines += [f"{a} {w} {b}" for (a, b), w in zip(combinations(names, 2), arrows, strict=True)]
    graph = parse(";".join(lines))
    independences, untestable = implications(graph)
    asked = {frozenset((a, b)): set(given) for a, b, given in independences}
    assert len(asked) == len(independences)
    adjacent = set(map(frozenset, [*graph.edges, *graph.bidirected]))
    for a, b in combinations(graph.observed, 2):
        others = set(graph.observed) - {a, b}
        if (given := asked.get(frozenset((a, b)))) is not None:
            assert given <= others and is_separated(graph, a, b, given | graph.selected)
            assert not any(is_separated(graph, a, b, given - {n} | graph.selected) for n in given)
        else:
            subsets = (s for k in range(len(others) + 1) for s in combinations(others, k))
            assert not any(is_separated(graph, a, b, {*s, *graph.selected}) for s in subsets)
            assert ({a, b} in map(set, untestable)) == ({a, b} not in adjacent)
