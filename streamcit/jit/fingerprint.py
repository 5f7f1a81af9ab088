"""A digest of everything that decides a kernel's machine code, wherever the package is installed.

numba's own cache looks at one source file, so it misses edits to callees and constants elsewhere.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np


class KernelDigest(NamedTuple):
    digest: str
    code_bytes: int


def fingerprint(function: Callable[..., Any]) -> KernelDigest:
    """It covers the function's bytecode, and all that it reaches by name within its package."""
    package = function.__module__.partition(".")[0]
    walk = _Walk({package, "streamcit"})
    digest = hashlib.sha256("\0".join(walk.words(function)).encode()).hexdigest()
    return KernelDigest(digest, walk.code_bytes)


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that a function names, in its inner functions too."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in names_in(each))]


class _Walk:
    def __init__(self, packages: set[str]) -> None:
        self._packages = packages
        self._seen: dict[int, int] = {}
        self.code_bytes = 0

    def words(self, value: Any) -> Iterator[str]:
        if callable(value) and not isinstance(value, type):
            value = inspect.unwrap(value)  # Kernels, subroutines and intrinsics wrap a function.
        if isinstance(value, FunctionType) and self._is_ours(value.__module__):
            yield from self._function(value)
        elif isinstance(value, CodeType):
            self.code_bytes += len(value.co_code)
            yield repr((value.co_code, value.co_names, value.co_argcount, value.co_exceptiontable))
            yield from self.words(value.co_consts)
        elif isinstance(value, tuple | list):
            yield f"{len(value)} {getattr(value, '_fields', '')}"
            for each in value:
                yield from self.words(each)
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, frozenset):
            yield repr(sorted(map(repr, value)))
        elif isinstance(value, type):
            yield f"{value.__module__}.{value.__qualname__}"
            for part in ("_fields", "_field_defaults", "__members__"):
                yield repr(getattr(value, part, None))
        elif isinstance(value, FunctionType | ModuleType):
            yield f"{getattr(value, '__module__', '')}.{value.__name__}"
        else:
            yield repr(value)

    def _function(self, function: FunctionType) -> Iterator[str]:
        if id(function) in self._seen:
            yield f"again {self._seen[id(function)]}"
            return
        self._seen[id(function)] = len(self._seen)
        code = function.__code__
        constants = tuple(None if each is function.__doc__ else each for each in code.co_consts)
        yield f"{function.__module__}.{function.__qualname__}"
        yield from self.words(code.replace(co_consts=constants))
        yield from self.words(function.__defaults__)
        yield from self.words([cell.cell_contents for cell in function.__closure__ or ()])
        yield from self._named(function.__globals__, names_in(code), set())

    def _named(self, scope: dict[str, Any], names: list[str], above: set[str]) -> Iterator[str]:
        for name in names:
            if name not in scope:
                continue
            yield from self.words(value := scope[name])
            is_module = isinstance(value, ModuleType) and value.__name__ not in above
            if is_module and self._is_ours(value.__name__):
                yield from self._named(vars(value), names, above | {value.__name__})

    def _is_ours(self, module: str | None) -> bool:
        return (module or "").partition(".")[0] in self._packages
