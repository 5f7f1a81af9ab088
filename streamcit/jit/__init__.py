"""Kernels: the inner loops, which numba compiles to machine code.

Kernels are serial and release the GIL, so their callers can run them in several threads. They
never allocate, so numba's reference counting is off, which makes calls between them as cheap as
in C.

This module has the decorators. Start at `interpreter.py`, which explains how a first run avoids
waiting for the compiler, and what a twin is.

    first_use.py    chooses whether to load a kernel, run it as plain Python, or compile it
    interpreter.py  runs a kernel as plain Python, with the help of `unboxing.py`
    background.py   compiles those kernels in another process, after the run
    cache.py        connects numba to our cache of machine code, which suits read-only installs
    digest.py       computes the digest under which a kernel is cached
    store.py        reads and writes the cache's files
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.core import event

from streamcit.jit.cache import ContentCache
from streamcit.jit.first_use import FirstUse
from streamcit.jit.interpreter import as_python, numeric_kernels, run_as_python, twins

__all__ = [
    "as_python",
    "interpreted_as",
    "kernel",
    "numeric_kernel",
    "run_as_python",
    "subroutine",
    "while_compiling",
]

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code between runs."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = cache = ContentCache(function, _OPTIONS)
        dispatcher._compile_for_args = FirstUse(dispatcher, cache)
    return dispatcher


def numeric_kernel(function: Function) -> Function:
    """Like `kernel`, but until it is compiled the function runs on Python's own ints and floats.

    That is quicker than numpy's scalars, but has two conditions. The function may rely on
    wrap-around only for values read from a uint64 array, since Python's ints never wrap. And no
    two of its arguments may share memory, since some are copied.
    """
    numeric_kernels.add(compiled := kernel(function))
    return compiled


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def interpreted_as(twin: Callable[..., Any]) -> Callable[[Function], Function]:
    """Register a twin, which runs in plain Python in place of an intrinsic, subroutine or kernel.

    The twin must give the same results. A kernel's twin may decline an input, by returning
    NotImplemented before it writes anything. The twin of an intrinsic or a subroutine receives
    memoryviews in place of arrays of integers narrower than 64 bits.
    """

    def register(compiled: Function) -> Function:
        twins[compiled] = twin
        return compiled

    return register


@contextlib.contextmanager
def while_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever numba starts to compile, so that the caller can explain the delay."""

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            notify()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
