import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pgmpy.base import ADMG, DAG, PDAG

from streamcit import UsageError
from streamcit.graphs.inputs import graph_of
from streamcit.sources.fs.storage import Storage
from tests.support.logs import put


def described(given, options=None):
    graph = graph_of(given, Storage(options or {}))
    graph.directed()
    edges = {f"{a}>{b}" for a, b in graph.edges} | {"~".join(sorted(e)) for e in graph.bidirected}
    marked = {name + "?" * (name in graph.latent) for name in graph.nodes}
    return " ".join([*sorted(marked), *sorted(edges)])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dag { a -> b; c }", "a b c a>b"),
        ("a -> b // old Macs end lines so\rc", "a b c a>b"),
        ("a->b<-c", "a b c a>b c>b"),
        ("dag{a->b, c->d}", "a b c d a>b c>d"),
        ("dag G { {a b} -> {c <-> d} }", "a b c d a>c a>d b>c b>d c~d"),
        (
            'dag {\nbb="0,0,1,1"\n"p.q r" [exposure,pos="-2.2,1.5"]\nu [latent]\nv [unobserved]\n'
            'y [outcome]\n"p.q r" -> y [pos="0,1"]\nu -> y\n}',
            "p.q r u? v? y p.q r>y u>y",
        ),
        ("dag { u [latent] -> a -> größe }", "a größe u? a>größe u>a"),
        ('dag { dag -> node -> "a \\" -> b" }', 'a " -> b dag node dag>node node>a " -> b'),
        ("graph -> dag", "dag graph graph>dag"),
        (
            '// a comment\nstrict DiGraph "g" { rankdir=LR; node [shape=box] /* c -> a */\n'
            "a:n, b -> c [label=<<b>x</b>>, weight=-0.5]; u [observed=no]; w [latent=false] }",
            "a b c u? w a>c b>c",
        ),
        ("digraph { a -> b [dir=both]; c -> a [dir=back] }", "a b c a>c a~b"),
        (
            "digraph { a; subgraph s { node [latent=true]; edge [dir=both]; u -> a } a -> b }",
            "a b u? a>b a~u",
        ),
    ],
)
def test_texts(text, expected):
    assert described(text) == expected


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("dag { a -> b -> c -> a }", "cycle: 'a' -> 'b' -> 'c' -> 'a'"),
        ("dag { a -> a; b }", "cycle: 'a' -> 'a'"),
        ("dag { a -- b }", "'a' and 'b' has no direction"),
        ("digraph { a -> b [dir=none] }", "no direction"),
        ("pag { a @-> b }", "a pag has edges without a direction"),
        ("dag {\na ->\n}", "Line 3 of the graph: expected a name, but found '}'"),
        ("dag { a -> b", "expected }"),
        ("dag { a -> b } c", "expected the end"),
        ("dag { a-b -> c }", "double quotes"),
        ("{" * 500, "nested too deeply"),
        ("dag { a; u [latent] }", "fewer than two observed"),
        ("absent.dot", "There is no graph file"),
        ([(k, k + 1) for k in range(100)], "more than 100 nodes"),
        (["ab"], "not a pair"),
        ({"a": ["b"]}, "A dict is not a graph"),
        (nx.Graph([("a", "b")]), "without a direction"),
        (PDAG(undirected_ebunch=[("a", "b")]), "without a direction"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(UsageError) as raised:
        described(given)
    assert words in str(raised.value)


def test_objects_and_files(tmp_path, s3):
    edges, expected = [("u", "a"), ("a", "b")], "a b u? a>b u>a"
    marked = nx.DiGraph(edges)
    marked.nodes["u"]["latent"] = True
    assert described(marked) == described(DAG(edges, latents={"u"})) == expected
    assert described(iter(edges)) == expected.replace("?", "")
    assert described(ADMG([("a", "b")], [("b", "c")])) == "a b c a>b b~c"
    for encoding in ("utf-8-sig", "utf-16"):
        content = "dag {\r\nu [latent]\r\nu -> a -> b\r\n}".encode(encoding)
        assert described(put(tmp_path / "{a}.txt", content)) == expected
    assert described(put(f"{s3[0]}/g.dot", content, s3[1]), s3[1]) == expected


TOKENS = 'dag digraph subgraph node a b -> <-> { } [ ] = , ; : "'


@given(st.lists(st.sampled_from(TOKENS.split())))
def test_any_text_is_a_graph_or_a_clear_error(tokens):
    try:
        assert described(" ".join(tokens) + "\n")
    except UsageError as error:
        assert "graph" in str(error)
