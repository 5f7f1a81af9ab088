"""The cache of machine code, with the interface that a numba dispatcher expects.

Each of numba's private names that is used here has a test.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from streamcit.common.logs import logger, suppress
from streamcit.jit import store
from streamcit.jit.digest import KernelDigest, kernel_digest
from streamcit.jit.interpreter import kernel_name

_log = logger(__name__)

_FORMAT = 2  # of a cached file. It is part of the name, so files of other formats are not read.


class ContentCache(NullCache):
    """One kernel's cache: a file for each signature and processor, named by a digest of the code.

    numba calls `load_overload` before it compiles and `save_overload` afterwards, and holds its
    compiler's lock throughout. So this class sees every compilation, and logs it.
    """

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self._function, self._options = function, options
        self._name = kernel_name(function)
        self._compile_start = 0.0
        self._per_thread = threading.local()

    @contextlib.contextmanager
    def compiling_because(self, reason: str) -> Iterator[None]:
        """Give the reason to log if this thread compiles the kernel within the block."""
        self._per_thread.reason = reason
        try:
            yield
        finally:
            del self._per_thread.reason

    def has(self, signature: Any, target_context: Any) -> bool:
        return store.load(self._file_name(signature, target_context.codegen())) is not None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first set up its whole compiler, which takes a third of a second. Code that
        # does not allocate needs none of it.
        if (content := store.load(self._file_name(sig, target_context.codegen()))) is not None:
            with suppress(Exception, failing_to=f"load the cached code of kernel {self._name}"):
                compiled = _rebuilt(target_context, *pickle.loads(content))
                _log.debug("Loaded kernel %s from the cache.", self._name)
                return compiled
        self._compile_start = time.perf_counter()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        seconds = time.perf_counter() - self._compile_start
        reason = getattr(self._per_thread, "reason", "another kernel or a later run needs it")
        _log.info("Compiled kernel %s in %.2f s, because %s.", self._name, seconds, reason)
        # Dynamic globals are addresses in this process, which no other process could use.
        if not cres.library.has_dynamic_globals:
            module = cres.library._get_module_for_linking()
            defined = (*module.functions, *module.global_variables)
            symbols = {each.name for each in defined if not each.is_declaration}
            content = serialize.dumps((symbols, *cres._reduce()))
            store.save(self._file_name(sig, cres.codegen), content)

    @functools.cached_property
    def digest(self) -> KernelDigest:
        # This waits for the first call, since callees may be defined after the kernel.
        return kernel_digest(self._function)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = np.__version__, self._options, numba.config.BOUNDSCHECK, numba.config.OPT
        types = list(map(_describe_type, signature))
        key = repr((_FORMAT, self.digest.sha256, types, codegen.magic_tuple(), versions, settings))
        return f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"


def _rebuilt(target_context: Any, symbols: set[str], library: Any, *rest: Any) -> Any:
    """Load machine code, but leave its LLVM bitcode until another kernel is compiled with it.

    numba would parse the bitcode at once, which takes half of the time, to learn the symbols.
    """
    name, kind, (machine_code, bitcode) = library
    target_context.codegen()._engine._defined_symbols.update(symbols)
    without_bitcode = name, kind, (machine_code, llvm.parse_assembly("").as_bitcode())
    compiled = CompileResult._rebuild(target_context, without_bitcode, *rest)
    compiled.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
    return compiled


def _describe_type(kind: Any) -> str:
    """Describe a numba type, with the fields of named tuples, which `str` leaves out."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    return f"{kind}{getattr(kind, 'fields', '')}{list(map(_describe_type, kind))}"
