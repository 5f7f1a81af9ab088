"""Run a kernel as plain Python, so that a first run on a small input need not wait for numba.

Why this exists
---------------
With an empty cache, compiling the kernels of one test takes about 23 s. On a small file, the same
run takes about 2 s with this module. numba's own switch, NUMBA_DISABLE_JIT, is no substitute: it
holds for a whole process, cannot run intrinsics, and computes in the width of each array.

A kernel's source is Python, so it can simply be called. The work here is to make it give the same
answer as its machine code, to make it quick enough, and to stop when compiling would be quicker.

The same answer
---------------
    @kernel
    def squares(data, out):  # data is uint8, and out is int64
        for k in range(len(data)):
            out[k] = data[k] * data[k]

numba widens integers to 64 bits before arithmetic, so 200 * 200 is 40,000. numpy stays in uint8,
and gives 64. So `run_as_python` passes `data` as a memoryview, whose elements are Python's ints.
Arrays of 64-bit integers stay numpy's, because their scalars wrap around as machine words do.

`as_python` makes a copy of the function with other globals. There, each callee is its own plain
form, `math.log(0)` gives -inf as it does in machine code, and `range` checks a deadline.

Twins
-----
A **twin** is a second implementation, in Python or numpy, of an intrinsic, a subroutine or a
kernel. It is registered with `interpreted_as`, and runs only in place of machine code. An intrinsic
needs a twin, because it has no Python source. A few of the hottest subroutines and kernels have one
for speed: that of `squares` would be `out[:] = data.astype(np.int64) ** 2`. A kernel's twin may
handle only the easy inputs, and decline the others by returning NotImplemented.

Every twin is a duplicate that must be kept in step with its original, so add no more.

The order of attempts
---------------------
`interpret` saves the contents of the writable arrays, and tries up to three ways, quickest first:

1. The kernel's twin, if it has one.
2. The source on Python's own numbers, if it is a `numeric_kernel`. See `unboxing.py`.
3. The source on numpy's scalars, as in the example.

Python raises in some places where machine code goes on. For example, 1.0 / 0.0 raises in way 2,
and gives inf in way 3. When a way raises, the error is logged, the arrays are restored, and the
next way is tried. If no way is left or the deadline passes, `interpret` raises `GaveUp`, and
`first_use.py` compiles the kernel after all.
"""

import builtins
import contextlib
import ctypes
import functools
import inspect
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from streamcit.common.logs import logger, suppress
from streamcit.jit import unboxing
from streamcit.jit.digest import names_in

_log = logger(__name__)

# Larger arrays are refused at once. A Python loop over them takes longer than any compilation,
# and the deadline would not stop a `while` loop.
_MOST_ELEMENTS = 1 << 23
_STEPS_BETWEEN_CHECKS = 2048
_SECONDS_BEFORE_FORECAST = 0.03

# Reasons to give up. Each completes the sentence "The kernel was compiled because ...".
TOO_LARGE = "its input is too large for plain Python"
OUT_OF_TIME = "it ran out of time as plain Python"
FAILED = "it failed as plain Python"

twins: dict[
    Any, Callable[..., Any]
] = {}  # by the intrinsic, subroutine or kernel that each replaces
numeric_kernels: set[Any] = set()  # the kernels that may run on Python's own numbers
_translating = threading.RLock()
_translated: dict[Any, Any] = {}  # the results of `as_python`
# Threads share the timer, so they take turns. Python runs one thread at a time anyway.
_lock = threading.RLock()


class GaveUp(Exception):
    """The kernel must be compiled, for the reason in the message. Its arguments are unchanged."""


class _Way(NamedTuple):
    """One way to run a kernel without machine code."""

    name: str  # for the log
    run: Callable[..., Any]


class _LoopTimer:
    """Provides a `range` that raises TimeoutError when its loop is forecast to pass the deadline.

    It measures processor time, so that a busy machine makes the same choices as an idle one.
    """

    deadline = math.inf
    steps = 0

    @contextlib.contextmanager
    def limited_to(self, seconds: float) -> Iterator[None]:
        """Set a deadline within the block only, so that it cannot stop a later `run_as_python`."""
        self.deadline = time.thread_time() + seconds
        try:
            yield
        finally:
            self.deadline = math.inf

    def range(self, *limits: int) -> Iterable[int]:
        whole = range(*limits)
        self.steps += len(whole) + 1
        if self.steps < _STEPS_BETWEEN_CHECKS:
            return whole
        self.steps = 0
        return itertools.chain.from_iterable(self._timed_parts(whole))

    def _timed_parts(self, whole: Sequence[int]) -> Iterator[Sequence[int]]:
        start = time.thread_time()
        for done in range(0, len(whole) + 1, _STEPS_BETWEEN_CHECKS):
            spent = time.thread_time() - start
            forecast = spent
            if done and spent > _SECONDS_BEFORE_FORECAST:
                forecast = spent * len(whole) / done
            if start + forecast > self.deadline:
                raise TimeoutError
            yield whole[done : done + _STEPS_BETWEEN_CHECKS]


_timer = _LoopTimer()


def interpret(kernel: Any, arguments: Sequence[Any], seconds: float) -> Any:
    """Return the kernel's answer without machine code and within `seconds`, or raise GaveUp."""
    name = kernel_name(kernel)
    with _lock, _timer.limited_to(seconds), np.errstate(all="ignore"):
        saved = [
            (array, array.tobytes()) for array in arrays_in(arguments) if array.flags.writeable
        ]
        last_error = None
        for way in _ways(kernel, arguments):
            try:
                if (answer := way.run(*arguments)) is not NotImplemented:
                    _log.debug("Ran kernel %s as plain Python, by %s.", name, way.name)
                    return _as_returned(answer)
            except TimeoutError as error:
                _restore(saved)
                raise GaveUp(OUT_OF_TIME) from error
            except Exception as error:
                _restore(saved)
                last_error = error
                message = "Kernel %s: %s raised %s: %s. A slower way takes over."
                _log.info(message, name, way.name, type(error).__name__, error)
        raise GaveUp(TOO_LARGE if last_error is None else FAILED) from last_error


def kernel_name(kernel: Any) -> str:
    """The kernel's name in the log. It includes the module, since names repeat."""
    return f"{kernel.__module__.removeprefix('streamcit.')}.{kernel.__name__}"


def _restore(saved: Iterable[tuple[np.ndarray, bytes]]) -> None:
    for array, content in saved:
        if array.tobytes() != content:
            array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)


def _ways(kernel: Any, arguments: Sequence[Any]) -> Iterator[_Way]:
    """The ways in which the kernel may run on these arguments, quickest first."""
    if kernel in twins:
        yield _Way("its twin", twins[kernel])
    if all(array.size <= _MOST_ELEMENTS for array in arrays_in(arguments)):
        source = functools.partial(run_as_python, kernel)
        if kernel in numeric_kernels:
            yield _Way("its unboxed source", functools.partial(source, is_unboxed=True))
        yield _Way("its source", source)


def run_as_python(kernel: Any, *arguments: Any, is_unboxed: bool = False) -> Any:
    """Run the kernel's own source, on the same arguments that its machine code would take."""
    copies: list[tuple[np.ndarray, np.ndarray]] = []
    given = [_plain_argument(each, copies, is_unboxed) for each in arguments]
    answer = as_python(kernel, is_unboxed)(*given)
    for array, copy in copies:
        unboxing.write_back(array, copy)
    return answer


def arrays_in(values: Sequence[Any]) -> Iterator[np.ndarray]:
    """The arrays among the values, including those inside tuples."""
    for value in values:
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, tuple):
            yield from arrays_in(value)


def _plain_argument(
    value: Any, copies: list[tuple[np.ndarray, np.ndarray]], is_unboxed: bool
) -> Any:
    """Convert a value so that Python computes with it as numba would: in at least 64 bits.

    A writable array that has to be copied is appended to `copies`, to be written back.
    """
    if isinstance(value, tuple):
        return _same_tuple_type(
            value, (_plain_argument(each, copies, is_unboxed) for each in value)
        )
    if isinstance(value, np.ndarray) and is_unboxed:
        return unboxing.unboxed(value, copies)
    if (
        isinstance(value, np.ndarray | np.generic)
        and value.dtype.kind in "iu"
        and value.itemsize < 8
    ):
        if isinstance(value, np.ndarray) and value.ndim > 1:  # A memoryview cannot index a row.
            wide = value.astype(np.int64)
            if value.flags.writeable:
                copies.append((value, wide))
            return wide
        return value.data if value.ndim else int(value)
    return np.uint64(value) if isinstance(value, int) and value >= 2**63 else value


def _as_returned(value: Any) -> Any:
    """Turn numpy's scalars into Python's numbers, which is what a compiled kernel returns."""
    if isinstance(value, tuple):
        return _same_tuple_type(value, map(_as_returned, value))
    return value.item() if isinstance(value, np.generic) else value


def _same_tuple_type(model: Any, items: Iterable[Any]) -> Any:
    return model._make(items) if hasattr(model, "_make") else tuple(items)


def _plain_global(value: Any, is_unboxed: bool) -> Any:
    """Return what replaces one of a kernel's globals when the kernel runs as plain Python."""
    if value is math:
        return _MATH
    if value is np and is_unboxed:
        return unboxing.NUMPY
    if isinstance(value, ModuleType) and value.__name__.startswith("streamcit."):
        return _PlainModule(value, is_unboxed)
    if not type(value).__module__.startswith("numba.") or not hasattr(value, "__wrapped__"):
        return _plain_argument(value, [], is_unboxed=False)
    # A kernel's twin may decline, which only `interpret` can handle. So a kernel that another
    # kernel calls runs its own source.
    is_kernel = "_compile_for_args" in vars(value)
    if (value in twins and not is_kernel) or not hasattr(value, "py_func"):
        return twins.get(value, value)  # An intrinsic without a twin raises when it is called.
    return as_python(value, is_unboxed)


def as_python(value: Any, is_unboxed: bool = False) -> Callable[..., Any]:
    """Return a kernel or subroutine as a Python function, whose callees are plain Python too."""
    with _translating:  # A function is listed before its globals are, since it may call itself.
        if (key := (value, is_unboxed)) not in _translated:
            source = inspect.unwrap(value)
            scope = {"__builtins__": vars(builtins) | {"range": _timer.range}}
            code, defaults = source.__code__, source.__defaults__
            _translated[key] = FunctionType(code, scope, None, defaults, source.__closure__)
            named = set(names_in(code)) & source.__globals__.keys()
            scope.update(
                {name: _plain_global(source.__globals__[name], is_unboxed) for name in named}
            )
        return _translated[key]


class _PlainModule:
    """Replaces one of our modules, for a kernel that reaches a callee as `module.name`."""

    def __init__(self, module: ModuleType, is_unboxed: bool) -> None:
        self._module, self._is_unboxed = module, is_unboxed

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, value := _plain_global(getattr(self._module, name), self._is_unboxed))
        return value


def _without_raising(name: str) -> Callable[[float], float]:
    """Wrap a function of `math` to return inf or NaN where it would raise, as machine code does."""
    from_math, from_numpy = getattr(math, name), getattr(np, name)

    def function(value: float) -> float:
        try:
            return from_math(value)
        except (ValueError, OverflowError) as error:  # `suppress` would slow every call.
            _log.debug("math.%s(%r) raised %r, so numpy computes it.", name, value, error)
            return from_numpy(value)

    return function


_MATH = SimpleNamespace(**vars(math))
for _name in ("exp", "expm1", "log", "log1p", "sqrt"):
    setattr(_MATH, _name, _without_raising(_name))
with suppress(OSError, TypeError, AttributeError):
    # Machine code calls the C library's lgamma, whose last digits differ from those of Python's.
    _MATH.lgamma = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.c_double)(
        ("lgamma", ctypes.CDLL(None))
    )
