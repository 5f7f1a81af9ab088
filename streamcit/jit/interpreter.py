"""Run a kernel's own source as plain Python, for inputs that are not worth compiling for.

numpy's 64-bit scalars wrap around as machine words do. Narrower arrays are passed as memoryviews,
whose elements are wide, as they are in numba. Where Python differs loudly, as in a division by
zero, the arguments are put back as they were and a slower way is tried. If none is left, or time
is up, the caller compiles after all.
"""

import builtins
import ctypes
import functools
import inspect
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from streamcit.common.logs import suppress
from streamcit.jit import unboxing
from streamcit.jit.fingerprint import names_in

# A loop over this many elements outlasts any compilation, and `while` loops are not timed.
_MOST_ELEMENTS = 1 << 23
_STEPS_BETWEEN_CHECKS = 2048
_SECONDS_BEFORE_FORECAST = 0.03

twins: dict[Any, Callable[..., Any]] = {}  # what runs in place of an intrinsic or a kernel
never_wrapping: set[Any] = set()  # kernels that may run on Python's own numbers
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
        _clock.deadline, fault = time.thread_time() + seconds, None
        for way in _ways(kernel, arguments):
            try:
                if (answer := way(*arguments)) is not NotImplemented:
                    return _as_returned(answer)
            except Exception as error:
                fault = error
                for array, content in before:
                    if array.tobytes() != content:
                        array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
                if isinstance(error, TimeoutError):
                    break
        raise GaveUp from fault


def _ways(kernel: Any, arguments: Sequence[Any]) -> Iterator[Callable[..., Any]]:
    """The quickest comes first."""
    if kernel in twins:
        yield twins[kernel]
    if all(array.size <= _MOST_ELEMENTS for array in arrays_in(arguments)):
        if kernel in never_wrapping:
            yield functools.partial(run_as_python, kernel, is_unboxed=True)
        yield functools.partial(run_as_python, kernel)


def run_as_python(kernel: Any, *arguments: Any, is_unboxed: bool = False) -> Any:
    """The kernel's own source, on arguments such as its compiled form takes."""
    copies: list[tuple[np.ndarray, np.ndarray]] = []
    given = [_widened(each, copies, is_unboxed) for each in arguments]
    answer = as_python(kernel, is_unboxed)(*given)
    for array, copy in copies:
        unboxing.write_back(array, copy)
    return answer


def arrays_in(values: Sequence[Any]) -> Iterator[np.ndarray]:
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from arrays_in(value)


def _widened(value: Any, copies: list[tuple[np.ndarray, np.ndarray]], is_unboxed: bool) -> Any:
    if isinstance(value, tuple):
        return _like(value, (_widened(each, copies, is_unboxed) for each in value))
    if isinstance(value, np.ndarray) and is_unboxed:
        return unboxing.unboxed(value, copies)
    if (
        isinstance(value, np.ndarray | np.generic)
        and value.dtype.kind in "iu"
        and value.itemsize < 8
    ):
        if isinstance(value, np.ndarray) and value.ndim > 1:  # A memoryview has no rows.
            wide = value.astype(np.int64)
            copies += [(value, wide)] if value.flags.writeable else []
            return wide
        return value.data if value.ndim else int(value)
    return np.uint64(value) if isinstance(value, int) and value >= 2**63 else value


def _as_returned(value: Any) -> Any:
    if isinstance(value, tuple):
        return _like(value, map(_as_returned, value))
    return value.item() if isinstance(value, np.generic) else value


def _like(model: Any, items: Iterable[Any]) -> Any:
    return model._make(items) if hasattr(model, "_make") else tuple(items)


def _plain(value: Any, is_unboxed: bool) -> Any:
    """What a global of a kernel stands for in plain Python."""
    if value is math:
        return _MATH
    if value is np and is_unboxed:
        return unboxing.NUMPY
    if isinstance(value, ModuleType) and value.__name__.startswith("streamcit."):
        return _PlainModule(value, is_unboxed)
    if not type(value).__module__.startswith("numba.") or not hasattr(value, "__wrapped__"):
        return _widened(value, [], is_unboxed=False)
    is_kernel = "_compile_for_args" in vars(value)  # Its twin is for calls from Python.
    if (value in twins and not is_kernel) or not hasattr(value, "py_func"):
        return twins.get(value, value)  # An intrinsic without a twin raises when it is called.
    return as_python(value, is_unboxed)


def as_python(value: Any, is_unboxed: bool = False) -> Callable[..., Any]:
    """A kernel's or subroutine's own source, calling the plain forms of its callees."""
    if (key := (value, is_unboxed)) not in _translated:
        source = inspect.unwrap(value)
        scope = {"__builtins__": vars(builtins) | {"range": _clock.range}}
        code, defaults = source.__code__, source.__defaults__
        _translated[key] = FunctionType(code, scope, None, defaults, source.__closure__)
        named = set(names_in(code)) & source.__globals__.keys()
        scope.update({name: _plain(source.__globals__[name], is_unboxed) for name in named})
    return _translated[key]


class _PlainModule:
    def __init__(self, module: ModuleType, is_unboxed: bool) -> None:
        self._module, self._is_unboxed = module, is_unboxed

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := _plain(getattr(self._module, name), self._is_unboxed))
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
with suppress(OSError, TypeError, AttributeError):
    # Python has its own lgamma, whose last digits differ from the C library's.
    _MATH.lgamma = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.c_double)(
        ("lgamma", ctypes.CDLL(None))
    )
