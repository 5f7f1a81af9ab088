"""What happens when a kernel is called with types for which no machine code is loaded.

Cached code is loaded. Otherwise the kernel runs as plain Python until that has cost about as much
as compiling would, and is then compiled. So the total is never much above twice the better choice.
"""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core.dispatcher import OmittedArg

from streamcit.errors import UsageError
from streamcit.jit import background
from streamcit.jit.cache import ContentCache
from streamcit.jit.interpreter import GaveUp, arrays_in, interpret

MODE_VARIABLE = "STREAMCIT_COMPILE"
_MODES = ("auto", "always", "needed")
_MOST_BYTES = 1 << 27  # of arguments, which are copied in case plain Python gives up
# Compiling takes time in proportion to the bytecode of a kernel and its callees.
_LEAST_SECONDS = 1.0
_SECONDS_PER_BYTE = 4e-4


_overrides: list[str] = []


@contextlib.contextmanager
def in_mode(chosen: str) -> Iterator[None]:
    _overrides.append(chosen)
    try:
        yield
    finally:
        _overrides.pop()


def mode() -> str:
    if _overrides:
        return _overrides[-1]
    if (chosen := os.environ.get(MODE_VARIABLE) or "auto") not in _MODES:
        raise UsageError(f"{MODE_VARIABLE} must be one of {', '.join(_MODES)}, not {chosen!r}.")
    return chosen


class FirstUse:
    """It stands in for a dispatcher's `_compile_for_args`, whose answer numba then calls."""

    def __init__(self, dispatcher: Any, cache: ContentCache) -> None:
        self._dispatcher, self._cache = dispatcher, cache
        self._compile = dispatcher._compile_for_args
        self._seconds_spent = 0.0

    def __call__(self, *given: Any) -> Callable[..., Any]:
        if mode() == "always" or any(isinstance(each, OmittedArg) for each in given):
            return self._compile(*given)
        signature = tuple(map(self._dispatcher.typeof_pyval, given))
        if self._cache.has(signature, self._dispatcher.targetctx):
            return self._compile(*given)
        return functools.partial(self._run, signature)

    def _run(self, signature: tuple[Any, ...], *arguments: Any) -> Any:
        worth = _LEAST_SECONDS + _SECONDS_PER_BYTE * self._cache.fingerprint.code_bytes
        is_small = sum(array.nbytes for array in arrays_in(arguments)) <= _MOST_BYTES
        if is_small and self._seconds_spent < worth:
            start = time.thread_time()
            try:
                answer = interpret(self._dispatcher, arguments, worth - self._seconds_spent)
            except GaveUp:
                pass
            else:
                if mode() == "auto":
                    background.want(self._dispatcher, signature)
                return answer
            finally:
                self._seconds_spent += time.thread_time() - start
        return self._compile(*arguments)(*arguments)
