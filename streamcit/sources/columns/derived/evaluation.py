"""Evaluate a derived column on a batch. A row's value never depends on the batch's other rows."""

from collections.abc import Mapping, Set
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.errors import DataError
from streamcit.sources.batch import Batch
from streamcit.sources.columns.derived import inputs
from streamcit.sources.columns.derived.expression import FILENAME, Derived, described
from streamcit.sources.columns.derived.sandbox import connection
from streamcit.sources.columns.names import folded
from streamcit.sources.notes import IN_EXPRESSION, Notes

_MOST_RETYPED = 2  # columns, in the search for types with which an expression is valid

Inputs = Mapping[str, pa.Array]


def evaluated(derived: Derived, batch: Batch, as_text: Set[str], notes: Notes) -> pa.Array:
    """`as_text` has the folded names of the columns that must stay text."""
    import duckdb

    typed = {name: _input(derived, name, batch, as_text) for name in derived.columns}
    given = _with_valid_types(derived, typed, batch)
    for name, array in given.items():
        # Otherwise one batch might compare a column as numbers, and another as text.
        if kind := inputs.kind_name(array):
            notes.saw_kind(f"{name}{IN_EXPRESSION}{derived.name}", kind, batch.origin)
    try:
        return _by_wholeness(derived, given, batch.size)
    except (duckdb.Error, OSError, pa.ArrowException) as error:
        row = ", ".join(f"{name}={_shown(a)}" for name, a in _failing_row(derived, given).items())
        raise DataError(
            described(derived.name, derived.sql)
            + f" fails on {row or 'the rows'} in {batch.origin}: {str(error).splitlines()[0]}"
        ) from None


def _input(derived: Derived, name: str, batch: Batch, as_text: Set[str]) -> pa.Array:
    if folded(name) == FILENAME:
        indices = values.as_arrow(np.zeros(batch.size, np.int8))
        return pa.DictionaryArray.from_arrays(indices, values.string_array([batch.origin]))
    if folded(name) in as_text:
        return inputs.as_text(name, batch)
    return inputs.typed(name, batch, may_be_number=name not in derived.labels)


def _with_valid_types(derived: Derived, given: Inputs, batch: Batch) -> Inputs:
    """Keep as text the columns that the expression needs as text, as `zip` in `zip LIKE '9%'`."""
    others = [n for n in given if inputs.kind_name(given[n]) not in (None, values.TEXT)]
    for count in range(_MOST_RETYPED + 1):
        for names in combinations(others, count):
            changed = {**given, **{name: inputs.as_text(name, batch) for name in names}}
            if not _fails(derived, {name: array[:0] for name, array in changed.items()}):
                return changed
    return given


def _by_wholeness(derived: Derived, given: Inputs, size: int) -> pa.Array:
    """Evaluate whole numbers as BIGINT even beside fractions, where that changes the result."""
    for name, array in given.items() if derived.tells_whole_numbers else ():
        if array.type == pa.float64() and (is_whole := inputs.is_whole(array)).any():
            places = np.flatnonzero(is_whole), np.flatnonzero(~is_whole)
            whole, others = ({n: a.take(own) for n, a in given.items()} for own in places)
            whole[name] = whole[name].cast(pa.int64())
            parts = zip((whole, others), places, strict=True)
            tables = [pa.table([_by_wholeness(derived, p, len(own))], ["v"]) for p, own in parts]
            both = pa.concat_tables(tables, promote_options="permissive")["v"].combine_chunks()
            return both.take(np.argsort(np.concatenate(places)))
    return _run(derived, given, size)


def _run(derived: Derived, given: Inputs, size: int) -> pa.Array:
    import duckdb

    table = pa.table(_nested(given) or {"row": pa.nulls(size)})
    relation = connection().from_arrow(table).project(duckdb.SQLExpression(derived.sql))
    found = pa.table(relation).column(0).combine_chunks()
    if len(found) != size:
        raise pa.ArrowInvalid("It does not give one value for each row.")
    return found


def _nested(given: Inputs) -> dict[str, pa.Array]:
    """Make a struct `a` of the columns a.b and a.c."""
    fields: dict[str, dict[str, pa.Array]] = {}
    for name, array in given.items():
        if "." in name:
            stem, _, rest = name.partition(".")
            fields.setdefault(folded(stem), {})[rest] = array
    structs = {
        stem: pa.record_batch(_nested(own)).to_struct_array() for stem, own in fields.items()
    }
    return structs | dict(given)  # A quoted name may itself hold a dot.


def _fails(derived: Derived, given: Inputs) -> bool:
    import duckdb

    try:
        _run(derived, given, min(map(len, given.values()), default=1))
    except (duckdb.Error, OSError, pa.ArrowException):
        return True
    return False


def _failing_row(derived: Derived, given: Inputs) -> Inputs:
    """Find the first row on which the expression fails, by halving.

    If its types are at fault, any row fails. A word is then the likeliest cause, so one is chosen.
    """
    if given and _fails(derived, {name: array[:0] for name, array in given.items()}):
        texts = (a for a in given.values() if inputs.kind_name(a) == values.TEXT)
        words = (inputs.first_word(array) for array in texts)
        row = max(words, default=0)
        return {name: array[row : row + 1] for name, array in given.items()}
    while (size := min(map(len, given.values()), default=1)) > 1:
        half = {name: array[: size // 2] for name, array in given.items()}
        given = half if _fails(derived, half) else {n: a[size // 2 :] for n, a in given.items()}
    return given


def _shown(array: pa.Array) -> str:
    value: Any = (
        array.cast(pa.string())[0].as_py()
        if pa.types.is_timestamp(array.type)
        else array[0].as_py()
    )
    return "null" if value is None else repr(value)[:80]
