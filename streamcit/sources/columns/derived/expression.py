"""Check an expression of `--derive` by its syntax tree, which DuckDB's own parser gives."""

import functools
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamcit.errors import UsageError
from streamcit.messages import Message, message
from streamcit.sources.columns.derived.sandbox import connection
from streamcit.sources.columns.names import folded

FILENAME = "filename"  # This name stands for the file that a row came from.

Node = dict[str, Any]

_SEVERAL_ROWS = "uses more than one row"
_NOT_REPEATABLE = "depends on chance, the clock or the session"
_REFUSED_CLASSES = {
    "SUBQUERY": "has a subquery",
    "WINDOW": _SEVERAL_ROWS,
    "STAR": "does not name its columns",
    "POSITIONAL_REFERENCE": "does not name its columns",
    "PARAMETER": "has a parameter",
}
# The parser takes these for columns.
_CLOCK_WORDS = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
_SESSION_FUNCTIONS = {"current_setting", "getvariable", "in_search_path"}
_JOINING = {"||", "concat", "concat_ws"}
# These functions give 3 and 3.0 different results.
_TELLING_WHOLE_NUMBERS = _JOINING | {"//", "divide", "format", "printf", "hash", "typeof"}
_EQUALITIES = {"COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN"}


@dataclass(frozen=True)
class Derived:
    """A column that is a function of each row."""

    name: str
    sql: str
    columns: tuple[str, ...]  # that the expression names
    labels: frozenset[str]  # those of them that it only joins to texts, or compares with texts
    tells_whole_numbers: bool

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def parse(name: str, sql: str) -> "Derived":
        try:
            uses = list(_nodes(_tree(sql)))
            for use in uses:
                _check(use.node)
        except _Refusal as refusal:
            raise UsageError(described(name, sql) + f" {refusal}.") from None
        parents = defaultdict(list)
        for node, parent, variables in uses:
            if node["class"] == "COLUMN_REF" and folded(node["column_names"][0]) not in variables:
                parents[".".join(node["column_names"])].append(parent)
        # DuckDB ignores case, and finds the field a.b in the column a by itself.
        spellings = {folded(column): column for column in parents}
        columns = [
            column
            for key, column in spellings.items()
            if not any(key.startswith(other + ".") for other in spellings)
        ]
        labels = {c for c in columns if all(map(_takes_label, parents[c]))}
        tells = any(_tells_whole_numbers(use.node) for use in uses)
        return Derived(name, sql, tuple(columns), frozenset(labels), tells)


def described(name: str, sql: str) -> Message:
    return message("{--derive:{given!r}}", given=f"{name}={sql}")


class _Refusal(Exception):
    """Its text goes on from the expression's name."""


class _Use(NamedTuple):
    node: Node
    parent: Node | None
    variables: frozenset[str]  # of the lambdas around the node


def _tree(sql: str) -> Node:
    query = connection().execute("SELECT json_serialize_sql(?::VARCHAR)", [f"SELECT {sql}"])
    parsed = json.loads(query.fetchall()[0][0])
    if parsed["error"]:
        raise _Refusal(f"cannot be read: {parsed['error_message'].splitlines()[0]}")
    first, *others = (statement["node"] for statement in parsed["statements"])
    clauses = ("modifiers", "where_clause", "group_expressions", "having", "qualify", "sample")
    is_bare = len(first.get("select_list", ())) == 1 and first["from_table"]["type"] == "EMPTY"
    if others or not is_bare or any(map(first.get, clauses)):
        raise _Refusal("is not one expression")
    return first["select_list"][0]


def _nodes(
    tree: Any, parent: Node | None = None, variables: frozenset[str] = frozenset()
) -> Iterator[_Use]:
    """Every expression in the tree, except those inside a subquery."""
    if isinstance(tree, dict) and "class" in tree:
        yield _Use(tree, parent, variables)
        # The parser also takes the JSON operator of `payload -> 'key'` for a lambda.
        if tree["class"] == "LAMBDA" and tree["expr"]["class"] != "CONSTANT":
            named = (use.node.get("column_names", [""])[0] for use in _nodes(tree["lhs"]))
            variables |= set(map(folded, named))
        parent, tree = tree, None if tree["class"] == "SUBQUERY" else tree
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(child, parent, variables)


def _operands(node: Node) -> list[Node]:
    return [use.node for use in _nodes(node) if use.parent is node]


def _check(node: Node) -> None:
    if node["class"] in _REFUSED_CLASSES:
        raise _Refusal(_REFUSED_CLASSES[node["class"]])
    if node["class"] == "COLUMN_REF" and folded(node["column_names"][0]) in _CLOCK_WORDS:
        raise _Refusal(_NOT_REPEATABLE)
    if node["class"] == "FUNCTION" and (fault := _fault_of_call(node)):
        raise _Refusal(f"calls {node['function_name']}, which {fault}")


def _fault_of_call(node: Node) -> str | None:
    name, arguments = node["function_name"].lower(), len(_operands(node))
    overloads = _functions().get(name, [])
    kinds = {kind for kind, _, _ in overloads}
    if "aggregate" in kinds or name in ("unnest", "unlist"):
        return _SEVERAL_ROWS
    if overloads and not kinds & {"scalar", "macro"}:
        return "gives a table"
    # With one argument, `age` counts from today.
    if name in _SESSION_FUNCTIONS or (name == "age" and arguments == 1):
        return _NOT_REPEATABLE
    for kind, stability, definition in overloads:
        # Functions of a time are marked as unstable too, for the time zone. Ours is fixed.
        is_unstable = stability == "VOLATILE" or (stability != "CONSISTENT" and not arguments)
        if kind == "scalar" and is_unstable and name != "error":
            return _NOT_REPEATABLE
        for inner, _, _ in _nodes(_tree(definition)) if kind == "macro" else ():
            if folded(inner.get("column_names", [""])[0]) in _CLOCK_WORDS:
                return _NOT_REPEATABLE
            is_call = inner["class"] == "FUNCTION" and inner["function_name"].lower() != name
            if is_call and (fault := _fault_of_call(inner)):
                return fault
    return None


@functools.cache
def _functions() -> dict[str, list[tuple[str, str, str]]]:
    """By name, the kind, stability and any definition of each of a function's overloads."""
    found = defaultdict(list)
    columns = "function_name, function_type, stability, macro_definition"
    rows = connection().execute(f"SELECT DISTINCT {columns} FROM duckdb_functions()").fetchall()
    for name, kind, stability, definition in rows:
        found[name].append((kind, stability, definition))
    return dict(found)


def _takes_label(parent: Node | None) -> bool:
    if parent is None:
        return False
    if parent["type"] in _EQUALITIES:
        others = [each for each in _operands(parent) if each["class"] != "COLUMN_REF"]
        return bool(others) and all(map(_is_text, others))
    return parent.get("function_name", "").lower() in _JOINING


def _is_text(node: Node) -> bool:
    """Whether a node is a quoted constant. DuckDB's versions spell that in two ways."""
    kind = node.get("literal", {}).get("kind") or node.get("value", {}).get("type", {}).get("id")
    return node["class"] == "CONSTANT" and kind in ("STRING", "VARCHAR")


def _tells_whole_numbers(node: Node) -> bool:
    return (
        node["class"] == "CAST" or node.get("function_name", "").lower() in _TELLING_WHOLE_NUMBERS
    )
