"""Parse dagitty's text and Graphviz's DOT, which differ only in details.

    dag { a -> b -> c; b <-> d; u [latent]; u -> {a "e f"} }
    digraph { a -> b [label="x"]; b -> d [dir=both]; u [observed=no] }

DOT libraries do not accept dagitty's arrows, so one small parser reads both.
"""

import re
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple, NoReturn

from streamcit.errors import UsageError
from streamcit.graphs.graph import Graph

_TOKEN = re.compile(
    r"""(?P<skipped>\s+|//[^\n]*|/\*.*?\*/|\#[^\n]*)
    |(?P<quoted>"(?:[^"\\]|\\.)*")
    |(?P<sign><->|->|<-@|<-|@->|@-@|@--|--@|--|[{}\[\];,=:])
    |(?P<word>[\w.]+|(?<![\w.])-[\d.]+|<(?:[^<>]|<[^<>]*>)*>)""",
    re.VERBOSE | re.DOTALL,
)
_ARROWS = ("->", "<-", "<->")
_UNDIRECTED = ("--", "<-@", "@->", "@-@", "@--", "--@")
_DOT_DIRECTIONS = {"forward": "->", "back": "<-", "both": "<->", "none": "--"}
_DEEPEST = 50


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def parse(text: str) -> Graph:
    return _Parser(list(_tokens(re.sub(r"\r\n?", "\n", text)))).whole()


def _tokens(text: str) -> Iterator[_Token]:
    at, line = 0, 1
    while at < len(text):
        if not (found := _TOKEN.match(text, at)):
            raise UsageError(
                f"Line {line} of the graph cannot be read at {text[at : at + 20]!r}. Put a name "
                'with other signs than letters, digits, _ and . in "double quotes".'
            )
        kind, content = str(found.lastgroup), found[0]
        if kind == "quoted":
            yield _Token(kind, re.sub(r'\\(?:\n|(["\\]))', r"\1", content[1:-1]), line)
        elif kind != "skipped":
            yield _Token(kind, content, line)
        at, line = found.end(), line + content.count("\n")
    yield from [_Token("end", "", line)] * 4  # The parser looks a few tokens ahead.


class _Defaults(NamedTuple):
    """The attributes that `node [...]` and `edge [...]` set, for the rest of their block."""

    node: dict[str, str]
    edge: dict[str, str]


class _Parser:
    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens, self._at, self._graph = tokens, 0, Graph()
        self._is_dot, self._depth = False, 0

    def whole(self) -> Graph:
        self._at += self._word() == "strict"
        kind, defaults = self._word(), _Defaults({}, {})
        has_header = self._sign(1) == "{" or (not self._sign(1) and self._sign(2) == "{")
        if has_header and kind in ("graph", "mag", "pag", "pdag"):
            self._fail(f"a {kind} has edges without a direction. Give a dag or a digraph")
        if has_header and kind in ("dag", "digraph"):
            self._is_dot = kind == "digraph"
            self._at += 1 if self._sign(1) else 2
            self._group(defaults)
            self._takes(";")
        else:
            self._statements(defaults)
        if self._token.kind != "end":
            self._expected("the end")
        return self._graph

    def _statements(self, defaults: _Defaults) -> list[str]:
        """Parse up to a closing brace, and return the nodes that were named."""
        named: list[str] = []
        while self._token.kind != "end" and self._sign() != "}":
            if self._takes(";") or self._takes(","):
                continue
            if self._sign(1) == "=":  # an attribute of the graph, such as dagitty's bb
                self._at += 2
                self._name()
            elif self._is_dot and self._word() in ("graph", "node", "edge"):
                target = defaults._asdict().get(self._name().lower(), {})
                target.update(self._attributes())
            else:
                named += self._chain(defaults)
        return list(dict.fromkeys(named))

    def _chain(self, defaults: _Defaults) -> list[str]:
        groups, arrows = [self._group(defaults)], []
        # In dagitty, attributes directly after a node belong to it, even before an arrow.
        own = self._attributes()
        for name in groups[0]:
            self._graph.add_node(name, own)
        while self._sign() in (*_ARROWS, *_UNDIRECTED):
            arrows.append(self._sign())
            self._at += 1
            groups.append(self._group(defaults))
        of_edges = defaults.edge | self._attributes()
        direction = of_edges.get("dir", "") if self._is_dot else ""
        for left, arrow, right in zip(groups, arrows, groups[1:], strict=False):
            arrow = _DOT_DIRECTIONS.get(direction, arrow) if arrow == "->" else arrow
            for a, b in product(left, right):
                if arrow not in _ARROWS:
                    self._fail(f"the edge of {a!r} and {b!r} has no direction. Write -> or <->")
                self._graph.add_edge(*((b, a) if arrow == "<-" else (a, b)), arrow == "<->")
        return [name for group in groups for name in group]

    def _group(self, defaults: _Defaults) -> list[str]:
        """A node, a block of statements, or in DOT several nodes with commas."""
        if self._is_dot and self._word() == "subgraph":
            self._at += 1 if self._sign(1) else 2
        if self._takes("{"):
            self._depth += 1
            if self._depth > _DEEPEST:
                self._fail("the braces are nested too deeply")
            named = self._statements(_Defaults(dict(defaults.node), dict(defaults.edge)))
            if not self._takes("}"):
                self._expected("}")
            self._depth -= 1
            return named
        names = [self._node(defaults)]
        while self._is_dot and self._takes(","):
            names.append(self._node(defaults))
        return names

    def _node(self, defaults: _Defaults) -> str:
        if (name := self._name()) not in self._graph.nodes:
            self._graph.add_node(name, defaults.node)
        while self._is_dot and self._takes(":"):  # A port says where an edge is drawn.
            self._name()
        return name

    def _attributes(self) -> dict[str, str]:
        found = {}
        while self._takes("["):
            while not self._takes("]"):
                if not (self._takes(",") or self._takes(";")):
                    key = self._name()
                    found[key] = self._name() if self._takes("=") else "yes"
        return found

    @property
    def _token(self) -> _Token:
        return self._tokens[self._at]

    def _sign(self, ahead: int = 0) -> str:
        token = self._tokens[self._at + ahead]
        return token.text if token.kind == "sign" else ""

    def _word(self) -> str:
        return self._token.text.lower() if self._token.kind == "word" else ""

    def _takes(self, sign: str) -> bool:
        is_there = self._sign() == sign
        self._at += is_there
        return is_there

    def _name(self) -> str:
        token = self._token
        if token.kind not in ("word", "quoted"):
            self._expected("a name")
        self._at += 1
        return token.text

    def _expected(self, what: str) -> NoReturn:
        found = "the end" if self._token.kind == "end" else repr(self._token.text[:40])
        self._fail(f"expected {what}, but found {found}")

    def _fail(self, problem: str) -> NoReturn:
        raise UsageError(f"Line {self._token.line} of the graph: {problem}.")
