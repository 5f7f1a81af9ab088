"""Unbox a kernel's arrays: make their elements Python's own numbers, and their records dicts.

Arithmetic on Python's numbers is four times as quick as on numpy's scalars. But Python's integers
never wrap around, so uint64 arrays are left as they are, and only a `numeric_kernel` is unboxed.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

# What `np` means in an unboxed kernel. Kernels cast indices to unsigned types to spare numba its
# check for negative ones, and in plain Python those casts would only cost time.
NUMPY = SimpleNamespace(**vars(np) | {"int64": int, "uint64": int, "uint16": int})
# A longer writable array is an output buffer, most of which is never touched, so it is not copied.
_MOST_COPIED_RECORDS = 2_048


class _RecordDicts(np.ndarray):
    """An array of dicts that behaves like a structured array: assigning a record copies it."""

    def __setitem__(self, index: Any, record: Any) -> None:
        self[index].update(record)


def unboxed(array: np.ndarray, copies: list[tuple[np.ndarray, np.ndarray]]) -> Any:
    """Return the array's unboxed form: a memoryview if possible, and otherwise a copy.

    The copy of a writable array is appended to `copies`, for `write_back`.
    """
    names, is_flat = array.dtype.names, array.ndim == 1
    if array.dtype == np.uint64:
        return array
    if not names and is_flat:
        return array.data
    if is_flat and array.flags.writeable and len(array) > _MOST_COPIED_RECORDS:
        return array
    if names:
        records = (dict(zip(names, fields, strict=True)) for fields in array.ravel().tolist())
        copy: np.ndarray = np.fromiter(records, object).reshape(array.shape).view(_RecordDicts)
    else:
        copy = array.astype(object)
    if array.flags.writeable:
        copies.append((array, copy))
    return copy


def write_back(array: np.ndarray, copy: np.ndarray) -> None:
    if array.dtype.names:
        copy = np.array([tuple(record.values()) for record in copy.flat], array.dtype)
    array[...] = copy.reshape(array.shape)
