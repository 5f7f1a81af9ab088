"""A kernel's arrays with Python's own numbers in them, and dicts for records.

Arithmetic on those is four times as quick as on numpy's scalars. But Python's integers never wrap,
so arrays of unsigned words stay numpy's, and only a `numeric_kernel` is run this way.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

# Kernels cast positions to spare numba a check for negative ones. Here that would only cost time.
NUMPY = SimpleNamespace(**vars(np) | {"int64": int, "uint64": int, "uint16": int})
_MOST_SPARE_RECORDS = 2_048  # A longer list that is to be filled is mostly never touched.


class _Records(np.ndarray):
    def __setitem__(self, place: Any, record: Any) -> None:
        self[place].update(record)  # A record is copied, not shared.


def unboxed(array: np.ndarray, copies: list[tuple[np.ndarray, np.ndarray]]) -> Any:
    """A view if there can be one. Otherwise a copy, which is listed for `write_back`."""
    names, is_flat = array.dtype.names, array.ndim == 1
    if array.dtype == np.uint64:
        return array
    if not names and is_flat:
        return array.data
    if is_flat and array.flags.writeable and len(array) > _MOST_SPARE_RECORDS:
        return array
    if names:
        records = (dict(zip(names, fields, strict=True)) for fields in array.ravel().tolist())
        copy: np.ndarray = np.fromiter(records, object).reshape(array.shape).view(_Records)
    else:
        copy = array.astype(object)
    if array.flags.writeable:
        copies.append((array, copy))
    return copy


def write_back(array: np.ndarray, copy: np.ndarray) -> None:
    if array.dtype.names:
        copy = np.array([tuple(record.values()) for record in copy.flat], array.dtype)
    array[...] = copy.reshape(array.shape)
