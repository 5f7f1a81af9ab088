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

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code between runs."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = ContentCache(function, _OPTIONS)
    return dispatcher


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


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
