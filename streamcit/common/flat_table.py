"""Turn nested records into a flat Arrow table."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa


def flat_table(records: Iterable[Mapping[str, Any]], fields: Iterable[str] = ()) -> pa.Table:
    """A table with a row for each record. Without records, it has the columns of `fields`."""
    rows = [dict(_flattened(each)) for each in records]
    named = rows or [dict(_flattened(dict.fromkeys(fields)))]
    names = dict.fromkeys(name for row in named for name in row)
    return pa.table({name: _column([row.get(name) for row in rows]) for name in names})


def _flattened(record: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}_{key}", each) for key, each in value.items())
        elif name.endswith("_interval"):
            ends = (name.replace("_interval", end) for end in ("_low", "_high"))
            yield from zip(ends, value or (None, None), strict=True)
        else:
            yield name, value


def _column(values: list[Any]) -> pa.Array:
    """Labels of several types, or too large for an integer, become text."""
    kinds = {type(value) for value in values if value is not None}
    is_huge = any(isinstance(value, int) and abs(value) >= 2**63 for value in values)
    if is_huge or (len(kinds) > 1 and kinds != {int, float}):
        values = [None if value is None else str(value) for value in values]
    # pandas and polars treat a column of the type null poorly.
    return pa.array(values, None if kinds else pa.float64())
