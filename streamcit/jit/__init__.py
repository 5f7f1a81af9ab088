"""Decorators for compiled kernels, with a cache that survives read-only installs.

Kernels are serial and release the GIL; dask brings the threads. They never allocate, so numba's
reference counting is off, which makes calls between them as cheap as in C.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.core import event

from streamcit.jit.cache import ContentCache
from streamcit.jit.first_use import FirstUse
from streamcit.jit.interpreter import as_python, never_wrapping, run_as_python, twins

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
    """A kernel that runs on Python's own numbers until it is compiled.

    Those do not wrap around: only words read from a uint64 array do. No two of its arguments may
    share memory.
    """
    never_wrapping.add(compiled := kernel(function))
    return compiled


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def interpreted_as(twin: Callable[..., Any]) -> Callable[[Function], Function]:
    """Name what runs in plain Python in place of an intrinsic, a subroutine or a kernel.

    It must do just the same. A kernel's twin may decline, by returning NotImplemented before it
    writes anything. The others get narrow arrays as memoryviews.
    """

    def register(compiled: Function) -> Function:
        twins[compiled] = twin
        return compiled

    return register


@contextlib.contextmanager
def while_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever a kernel has to be compiled, which is slow enough to explain."""

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            notify()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
