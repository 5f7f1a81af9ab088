"""Run a kernel's own source as plain Python, for inputs that are not worth compiling for.

numpy's 64-bit scalars wrap around as machine words do. Narrower arrays are passed as memoryviews,
whose elements are wide, as they are in numba. Where Python differs loudly, as in a division by
zero, or takes too long, the arguments are put back as they were and the caller compiles after all.
"""

import builtins
import contextlib
import ctypes
import inspect
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from streamcit.jit.fingerprint import names_in

_STEPS_BETWEEN_CHECKS = 2048
_SECONDS_BEFORE_FORECAST = 0.03

twins: dict[Any, Callable[..., Any]] = {}  # what runs in place of an intrinsic or a kernel
_translated: dict[Any, Any] = {}
_lock = threading.RLock()  # Python runs one thread at a time anyway.


class GaveUp(Exception):
    """The arguments are unchanged, and the kernel must be compiled."""


class _Clock:
    """Processor time, so that a busy machine makes the same choices as an idle one."""

    deadline = math.inf
    steps = 0

    def range(self, *limits: int) -> Iterable[int]:
        whole = range(*limits)
        self.steps += len(whole) + 1
        if self.steps < _STEPS_BETWEEN_CHECKS:
            return whole
        self.steps = 0
        return itertools.chain.from_iterable(self._in_parts(whole))

    def _in_parts(self, whole: Sequence[int]) -> Iterator[Sequence[int]]:
        start = time.thread_time()
        for done in range(0, len(whole) + 1, _STEPS_BETWEEN_CHECKS):
            spent = time.thread_time() - start
            is_telling = done and spent > _SECONDS_BEFORE_FORECAST
            if start + (spent * len(whole) / done if is_telling else spent) > self.deadline:
                raise TimeoutError
            yield whole[done : done + _STEPS_BETWEEN_CHECKS]


_clock = _Clock()


def interpret(kernel: Any, arguments: Sequence[Any], seconds: float) -> Any:
    with _lock, np.errstate(all="ignore"):
        before = [
            (array, array.tobytes()) for array in arrays_in(arguments) if array.flags.writeable
        ]
        _clock.deadline = time.thread_time() + seconds
        try:
            answer = twins[kernel](*arguments) if kernel in twins else NotImplemented
            return _as_returned(
                run_as_python(kernel, *arguments) if answer is NotImplemented else answer
            )
        except Exception as error:
            for array, content in before:
                if array.tobytes() != content:
                    array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
            raise GaveUp from error


def run_as_python(kernel: Any, *arguments: Any) -> Any:
    """The kernel's own source, on arguments such as its compiled form takes."""
    copies: list[tuple[np.ndarray, np.ndarray]] = []
    answer = as_python(kernel)(*(_widened(each, copies) for each in arguments))
    for narrow, wide in copies:
        if narrow.flags.writeable:
            narrow[...] = wide
    return answer


def arrays_in(values: Sequence[Any]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from arrays_in(value)


def _widened(value: Any, copies: list[tuple[np.ndarray, np.ndarray]]) -> Any:
    if isinstance(value, tuple):
        return _like(value, (_widened(each, copies) for each in value))
    if (
        isinstance(value, np.ndarray | np.generic)
        and value.dtype.kind in "iu"
        and value.itemsize < 8
    ):
        if isinstance(value, np.ndarray) and value.ndim > 1:  # A memoryview has no rows.
            copies.append((value, value.astype(np.int64)))
            return copies[-1][1]
        return value.data if value.ndim else int(value)
    return np.uint64(value) if isinstance(value, int) and value >= 2**63 else value


def _as_returned(value: Any) -> Any:
    if isinstance(value, tuple):
        return _like(value, map(_as_returned, value))
    return value.item() if isinstance(value, np.generic) else value


def _like(model: Any, items: Iterable[Any]) -> Any:
    return model._make(items) if hasattr(model, "_make") else tuple(items)


def _plain(value: Any) -> Any:
    """What a global of a kernel stands for in plain Python."""
    if value is math:
        return _MATH
    if isinstance(value, ModuleType) and value.__name__.startswith("streamcit."):
        return _PlainModule(value)
    if not type(value).__module__.startswith("numba.") or not hasattr(value, "__wrapped__"):
        return _widened(value, [])
    is_kernel = "_compile_for_args" in vars(value)  # Its twin is for calls from Python.
    if (value in twins and not is_kernel) or not hasattr(value, "py_func"):
        return twins.get(value, value)  # An intrinsic without a twin raises when it is called.
    return as_python(value)


def as_python(value: Any) -> Callable[..., Any]:
    """A kernel's or subroutine's own source, calling the plain forms of its callees."""
    if value not in _translated:
        source = inspect.unwrap(value)
        scope = {"__builtins__": vars(builtins) | {"range": _clock.range}}
        code, defaults = source.__code__, source.__defaults__
        _translated[value] = FunctionType(code, scope, None, defaults, source.__closure__)
        named = set(names_in(code)) & source.__globals__.keys()
        scope.update({name: _plain(source.__globals__[name]) for name in named})
    return _translated[value]


class _PlainModule:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := _plain(getattr(self._module, name)))
        return value


def _without_raising(name: str) -> Callable[[float], float]:
    exact, quiet = getattr(math, name), getattr(np, name)

    def function(value: float) -> float:
        try:
            return exact(value)
        except (ValueError, OverflowError):
            return quiet(value)

    return function


_MATH = SimpleNamespace(**vars(math))
for _name in ("exp", "expm1", "log", "log1p", "sqrt"):
    setattr(_MATH, _name, _without_raising(_name))
with contextlib.suppress(OSError, TypeError, AttributeError):
    # Python has its own lgamma, whose last digits differ from the C library's.
    _MATH.lgamma = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.c_double)(
        ("lgamma", ctypes.CDLL(None))
    )
