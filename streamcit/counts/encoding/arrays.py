"""Between Arrow's arrays and numpy's. Arrow's own conversions would import pandas."""

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding.keys import Texts


def validity(array: pa.Array) -> np.ndarray | None:
    if not array.null_count:
        return None
    if pa.types.is_null(array.type):
        return np.zeros(len(array), np.bool_)
    return _bits(array, 0)


def _bits(array: pa.Array, buffer: int) -> np.ndarray:
    bits = np.frombuffer(array.buffers()[buffer] or b"", np.uint8)[array.offset // 8 :]
    skipped = array.offset % 8
    return np.unpackbits(bits, count=skipped + len(array), bitorder="little")[skipped:].view(
        np.bool_
    )


def as_numbers(array: pa.Array) -> np.ndarray:
    """The stored numbers as int64 or floats, with 0 for null."""
    values = stored_numbers(array)
    return values if values.dtype.kind == "f" else values.astype(np.int64, copy=False)


def stored_numbers(array: pa.Array) -> np.ndarray:
    """The numbers in their own width, with 0 for null."""
    kind = array.type
    letter = (
        "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    )
    width = kind.bit_width // 8
    buffer = array.buffers()[1] or b""
    values = np.frombuffer(buffer, f"{letter}{width}", len(array), array.offset * width)
    if (valid := validity(array)) is None:
        return values
    return np.where(valid, values, 0) if letter == "f" else values * valid


def as_flags(array: pa.Array) -> np.ndarray:
    """Booleans, with False for null."""
    if not pa.types.is_boolean(array.type):
        array = array.cast(pa.bool_())
    valid = validity(array)
    return _bits(array, 1) if valid is None else _bits(array, 1) & valid


def as_arrow(values: np.ndarray, valid: np.ndarray | None = None) -> pa.Array:
    """The reverse of `as_numbers`."""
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
