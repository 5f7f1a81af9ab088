"""Serialise nested records and arrays as an Arrow table.

Pickle is not used, because reading a state must never execute code from it.
"""

import dataclasses
import enum
import json
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding.keys import Texts
from streamcit.counts.encoding.values import texts_as_arrow, texts_of

_CONTAINERS: dict[str, Any] = {kind.__name__: kind for kind in (tuple, list, set, frozenset)}


def to_table(root: Any, metadata: Mapping[str, bytes]) -> pa.RecordBatch:
    """Store each array's bytes as a row, and the structure around the arrays as JSON metadata."""
    buffers: list[bytes] = []
    tree = json.dumps(_flatten(root, buffers))
    column = texts_as_arrow(Texts.of(buffers)).view(pa.large_binary())
    return pa.RecordBatch.from_arrays([column], ["bytes"], metadata={**metadata, "tree": tree})


def from_table(table: pa.RecordBatch) -> Any:
    return _restore(json.loads(table.schema.metadata[b"tree"]), texts_of(table["bytes"]))


def _flatten(node: Any, buffers: list[bytes]) -> Any:
    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if kind is bytes:
        buffers.append(node)
        return ["bytes", len(buffers) - 1]
    if isinstance(node, np.ndarray | np.generic) and not node.dtype.hasobject:
        buffers.append(node.tobytes())
        shape = node.shape if isinstance(node, np.ndarray) else None
        return ["array", len(buffers) - 1, node.dtype.str, shape]
    if kind in _CONTAINERS.values():
        name, children = kind.__name__, list(node)
    elif kind is dict:
        name, children = "dict", list(node.items())
    else:
        name = f"{kind.__module__}:{kind.__qualname__}"
        if issubclass(_own_type(name), enum.Enum):
            children = [node.value]
        elif isinstance(node, tuple):
            children = list(node)
        else:
            children = [getattr(node, field.name) for field in dataclasses.fields(node)]
    return [name, *(_flatten(child, buffers) for child in children)]


def _restore(tree: Any, buffers: Texts) -> Any:
    if not isinstance(tree, list):
        return tree
    name, *rest = tree
    if name == "bytes":
        return buffers[rest[0]]
    if name == "array":
        array = np.frombuffer(buffers[rest[0]], rest[1]).copy()
        return array[0] if rest[2] is None else array.reshape(rest[2])
    children = [_restore(child, buffers) for child in rest]
    if name == "dict":
        return dict(children)
    if name in _CONTAINERS:
        return _CONTAINERS[name](children)
    kind = _own_type(name)
    if issubclass(kind, enum.Enum | tuple):
        return kind(*children)
    record = object.__new__(kind)  # The fields are set directly, so no constructor runs.
    for field, child in zip(dataclasses.fields(kind), children, strict=True):
        object.__setattr__(record, field.name, child)
    return record


def _own_type(name: str) -> Any:
    """Look up a type by name. Allow only this package's dataclasses, NamedTuples and enums.

    The type's module must already be imported.
    """
    module, _, own_name = name.partition(":")
    kind = getattr(sys.modules.get(module), own_name, None)
    if isinstance(kind, type) and kind.__module__.startswith("streamcit."):
        is_named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
        if is_named_tuple or dataclasses.is_dataclass(kind) or issubclass(kind, enum.Enum):
            return kind
    raise TypeError(f"{name} is not a record of streamcit")
