"""Machine operations that numba does not offer, each with its twin for plain Python.

A word is 64 bits. Words are little-endian, as on every platform that numba supports.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamcit.jit import interpreted_as, subroutine


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), kind)


def _load_bytes(data: Any, at: int, end: int) -> np.uint64:
    return np.uint64(int.from_bytes(data[at : max(min(at + 8, end), at)], "little"))


def _store_bytes(data: Any, at: int, value: np.uint64) -> None:
    data[at : at + 8] = int(value).to_bytes(8, "little")


def _copy_slice(data: Any, start: int, size: int, out: Any, at: int) -> None:
    """The twin of `copy_bytes`. It overwrites the same bytes after the copy."""
    if start + size + 16 <= len(data) and at + size + 16 <= len(out):
        size = -(-size // 16) * 16
    out[at : at + size] = data[start : start + size]


@interpreted_as(lambda data, at: _load_bytes(data, at, at + 8))
@intrinsic
def load_word(_typing: Any, data: Any, at: Any) -> Any:
    """Read data[at:at + 8] as a uint64, without checking bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _address(context, builder, signature, arguments, ir.IntType(64).as_pointer())
        return builder.load(word, align=1)

    return types.uint64(data, types.int64), generate


@interpreted_as(_store_bytes)
@intrinsic
def store_word(_typing: Any, data: Any, at: Any, value: Any) -> Any:
    """Write a uint64 to data[at:at + 8], without checking bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _address(context, builder, signature, arguments, ir.IntType(64).as_pointer())
        builder.store(arguments[2], word, align=1)
        return context.get_dummy_value()

    return types.void(data, types.int64, types.uint64), generate


@interpreted_as(lambda array, at: None)
@intrinsic
def prefetch(_typing: Any, array: Any, at: Any) -> Any:
    """Start to load array.flat[at] into the processor's cache. `at` may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, high_locality, data_cache = map(cgutils.int32_t, (0, 3, 1))
        builder.call(function, [address, for_reading, high_locality, data_cache])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@interpreted_as(lambda word: (int(word) % 2**64).bit_count())
@intrinsic
def bit_count(_typing: Any, word: Any) -> Any:
    """The number of set bits in an int64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@interpreted_as(_load_bytes)
@subroutine
def word_at(data: np.ndarray, at: int, end: int) -> np.uint64:
    """Read data[at:at + 8] as a uint64, with zeros in place of the bytes from `end` on."""
    size = min(max(end - at, 0), 8)
    if at + 8 <= len(data):
        half = np.uint64(4 * size)  # Shift twice, since a shift by 64 bits is undefined.
        return load_word(data, at) & ((np.uint64(1) << half << half) - np.uint64(1))
    word = np.uint64(0)
    for i in range(size):
        word |= np.uint64(data[at + i]) << np.uint64(8 * i)
    return word


@interpreted_as(_copy_slice)
@subroutine
def copy_bytes(data: np.ndarray, start: int, size: int, out: np.ndarray, at: int) -> None:
    """Copy data[start:start + size] to out[at:].

    Up to 15 bytes after the copy may be overwritten, so callers must fill `out` from left to right.
    """
    if start + size + 16 <= len(data) and at + size + 16 <= len(out):
        for k in range(0, size, 16):
            store_word(out, at + k, load_word(data, start + k))
            store_word(out, at + k + 8, load_word(data, start + k + 8))
    else:
        for k in range(size):
            out[at + k] = data[start + k]
