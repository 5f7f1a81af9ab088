"""Convert between Arrow's arrays and numpy's. Arrow's own conversions would import pandas."""

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding.keys import Texts

_VALIDITY_BUFFER, _VALUES_BUFFER = range(2)  # positions in an Arrow array's list of buffers


def validity(array: pa.Array) -> np.ndarray | None:
    """A mask that is True where the array is not null, or None if the array has no nulls."""
    if not array.null_count:
        return None
    if pa.types.is_null(array.type):
        return np.zeros(len(array), np.bool_)
    return _unpacked_bits(array, _VALIDITY_BUFFER)


def _unpacked_bits(array: pa.Array, buffer: int) -> np.ndarray:
    bits = np.frombuffer(array.buffers()[buffer] or b"", np.uint8)[array.offset // 8 :]
    skipped = array.offset % 8
    unpacked = np.unpackbits(bits, count=skipped + len(array), bitorder="little")
    return unpacked[skipped:].view(np.bool_)


def as_numbers(array: pa.Array) -> np.ndarray:
    """The array's stored numbers as int64 or floats, with 0 for null."""
    values = stored_numbers(array)
    if values.dtype.kind == "f":
        return values
    if values.itemsize == 8:
        return values.astype(np.int64, copy=False)
    # Arrow's allocator reuses freed pages. With many columns, numpy's would fault them in afresh.
    wide = np.frombuffer(pa.allocate_buffer(8 * len(values)), np.int64)
    wide[:] = values
    return wide


def stored_numbers(array: pa.Array) -> np.ndarray:
    """The array's stored numbers in their own width, with 0 for null."""
    kind = array.type
    if pa.types.is_floating(kind):
        letter = "f"
    elif pa.types.is_unsigned_integer(kind):
        letter = "u"
    else:
        letter = "i"
    width = kind.bit_width // 8
    buffer = array.buffers()[_VALUES_BUFFER] or b""
    values = np.frombuffer(buffer, f"{letter}{width}", len(array), array.offset * width)
    if (valid := validity(array)) is None:
        return values
    return np.where(valid, values, 0) if letter == "f" else values * valid


def as_flags(array: pa.Array) -> np.ndarray:
    """The array as booleans, with False for null."""
    if not pa.types.is_boolean(array.type):
        array = array.cast(pa.bool_())
    flags, valid = _unpacked_bits(array, _VALUES_BUFFER), validity(array)
    return flags if valid is None else flags & valid


def as_arrow(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """Make an Arrow array of numbers or booleans, which is null where `valid` is False."""
    bits = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    stored = np.packbits(values, bitorder="little") if values.dtype == np.bool_ else values
    buffers = [bits, pa.py_buffer(np.ascontiguousarray(stored))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def texts_of(array: pa.Array) -> Texts:
    if array.type not in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary()):
        array = array.cast(pa.large_binary())
    _, offsets, data = array.buffers()
    width = 4 if array.type in (pa.string(), pa.binary()) else 8
    starts = np.frombuffer(offsets, f"i{width}", len(array) + 1, array.offset * width)
    return Texts(starts.astype(np.int64), np.frombuffer(data or b"", np.uint8))


def texts_as_arrow(texts: Texts, valid: np.ndarray | None = None) -> pa.Array:
    bits = None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))
    buffers = [bits, pa.py_buffer(texts.starts), pa.py_buffer(texts.data)]
    return pa.Array.from_buffers(pa.large_string(), len(texts), buffers)
