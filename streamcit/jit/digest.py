"""Compute a digest of all the code and constants that decide a kernel's machine code.

numba's own cache looks at one source file, so it misses edits to callees and constants elsewhere.
The digest leaves out paths, line numbers and docstrings, so it is the same in every install.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np


class KernelDigest(NamedTuple):
    sha256: str
    code_bytes: int  # the size of the bytecode of the kernel and its callees


def kernel_digest(function: Callable[..., Any]) -> KernelDigest:
    """Hash a function's bytecode, and everything in its package that it reaches by name."""
    package = function.__module__.partition(".")[0]
    walker = _DependencyWalker({package, "streamcit"})
    digest = hashlib.sha256("\0".join(walker.describe(function)).encode()).hexdigest()
    return KernelDigest(digest, walker.code_bytes)


def names_in(code: CodeType) -> list[str]:
    """The names of the globals and attributes that a function or its inner functions use."""
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in inner for name in names_in(each))]


class _DependencyWalker:
    """Describes a value and its dependencies, in strings that are the same in every process."""

    def __init__(self, packages: set[str]) -> None:
        self._packages = packages
        self._visit_order: dict[int, int] = {}
        self.code_bytes = 0

    def describe(self, value: Any) -> Iterator[str]:
        if callable(value) and not isinstance(value, type):
            value = inspect.unwrap(value)  # Kernels, subroutines and intrinsics wrap a function.
        if isinstance(value, FunctionType) and self._is_ours(value.__module__):
            yield from self._describe_function(value)
        elif isinstance(value, CodeType):
            self.code_bytes += len(value.co_code)
            yield repr((value.co_code, value.co_names, value.co_argcount, value.co_exceptiontable))
            yield from self.describe(value.co_consts)
        elif isinstance(value, tuple | list):
            yield f"{len(value)} {getattr(value, '_fields', '')}"
            for each in value:
                yield from self.describe(each)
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

    def _describe_function(self, function: FunctionType) -> Iterator[str]:
        if id(function) in self._visit_order:
            yield f"again {self._visit_order[id(function)]}"
            return
        self._visit_order[id(function)] = len(self._visit_order)
        code = function.__code__
        constants = tuple(None if each is function.__doc__ else each for each in code.co_consts)
        yield f"{function.__module__}.{function.__qualname__}"
        yield from self.describe(code.replace(co_consts=constants))
        yield from self.describe(function.__defaults__)
        yield from self.describe([cell.cell_contents for cell in function.__closure__ or ()])
        yield from self._describe_globals(function.__globals__, names_in(code), set())

    def _describe_globals(
        self, scope: dict[str, Any], names: list[str], enclosing_modules: set[str]
    ) -> Iterator[str]:
        for name in names:
            if name not in scope:
                continue
            yield from self.describe(value := scope[name])
            is_module = isinstance(value, ModuleType) and value.__name__ not in enclosing_modules
            if is_module and self._is_ours(value.__name__):
                yield from self._describe_globals(
                    vars(value), names, enclosing_modules | {value.__name__}
                )

    def _is_ours(self, module: str | None) -> bool:
        return (module or "").partition(".")[0] in self._packages
