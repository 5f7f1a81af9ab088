"""Decide what to do when a kernel is called with types for which no machine code is loaded.

Cached code is loaded. Otherwise the kernel runs as plain Python until that has taken about as long
as compiling would, and is then compiled. So the total time is never much above twice that of the
better choice.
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
from streamcit.jit.interpreter import OUT_OF_TIME, TOO_LARGE, GaveUp, arrays_in, interpret

MODE_VARIABLE = "STREAMCIT_COMPILE"
_MODES = ("auto", "always", "needed")
_MOST_ARGUMENT_BYTES = 1 << 27  # The arguments are copied, in case plain Python gives up.
# Compiling takes a fixed time, plus time in proportion to the bytecode of a kernel and its callees.
_LEAST_SECONDS = 1.0
_SECONDS_PER_BYTE = 4e-4


_overrides: list[str] = []


@contextlib.contextmanager
def in_mode(chosen: str) -> Iterator[None]:
    """Override STREAMCIT_COMPILE within the block, for every thread."""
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
    """Replaces a dispatcher's `_compile_for_args`.

    numba calls that method with arguments for which it has no machine code, and then calls the
    function that the method returns.
    """

    def __init__(self, dispatcher: Any, cache: ContentCache) -> None:
        self._dispatcher, self._cache = dispatcher, cache
        self._compile_for_args = dispatcher._compile_for_args
        self._seconds_spent = 0.0

    def __call__(self, *given: Any) -> Callable[..., Any]:
        if mode() == "always":
            return self._load_or_compile(given, "the compile mode is 'always'")
        if any(isinstance(each, OmittedArg) for each in given):
            return self._load_or_compile(given, "the call omits an optional argument")
        signature = tuple(map(self._dispatcher.typeof_pyval, given))
        if self._cache.has(signature, self._dispatcher.targetctx):
            return self._load_or_compile(given, "its cached code could not be loaded")
        return functools.partial(self._run, signature)

    def _load_or_compile(self, arguments: tuple[Any, ...], reason: str) -> Callable[..., Any]:
        """Return the machine code for these arguments. `reason` is logged if it is compiled."""
        with self._cache.compiling_because(reason):
            return self._compile_for_args(*arguments)

    def _run(self, signature: tuple[Any, ...], *arguments: Any) -> Any:
        try:
            answer = self._interpret(arguments)
        except GaveUp as gave_up:
            reason = str(gave_up)
        else:
            if mode() == "auto":
                background.compile_later(self._dispatcher, signature)
            return answer
        return self._load_or_compile(arguments, reason)(*arguments)

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        """Run the kernel as plain Python within the time that it has left, or raise GaveUp."""
        if sum(array.nbytes for array in arrays_in(arguments)) > _MOST_ARGUMENT_BYTES:
            raise GaveUp(TOO_LARGE)
        compile_seconds = _LEAST_SECONDS + _SECONDS_PER_BYTE * self._cache.digest.code_bytes
        if self._seconds_spent >= compile_seconds:
            raise GaveUp(OUT_OF_TIME)
        start = time.thread_time()
        try:
            return interpret(self._dispatcher, arguments, compile_seconds - self._seconds_spent)
        finally:
            self._seconds_spent += time.thread_time() - start
