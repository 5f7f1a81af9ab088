"""What a numba dispatcher asks of its cache. Each private name used here has a test."""

import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Mapping
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from streamcit.common.logs import suppress
from streamcit.jit import store
from streamcit.jit.fingerprint import KernelDigest, fingerprint


class ContentCache(NullCache):
    """One file for each kernel, signature and processor, named after its content."""

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self._function, self._options = function, options

    def has(self, signature: Any, target_context: Any) -> bool:
        return store.load(self._file_name(signature, target_context.codegen())) is not None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first set up its whole compiler, which takes a third of a second. Code that
        # does not allocate needs none of it.
        if (content := store.load(self._file_name(sig, target_context.codegen()))) is not None:
            with suppress(Exception):
                return CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:  # Those are addresses in this process.
            store.save(self._file_name(sig, cres.codegen), serialize.dumps(cres._reduce()))

    @functools.cached_property
    def fingerprint(self) -> KernelDigest:
        return fingerprint(self._function)  # Not before the first call: callees may come later.

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = np.__version__, self._options, numba.config.BOUNDSCHECK, numba.config.OPT
        types = list(map(_spelled, signature))
        key = repr((self.fingerprint.digest, types, codegen.magic_tuple(), versions, settings))
        return f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"


def _spelled(kind: Any) -> str:
    """The name of a named tuple's type leaves out the names and order of its fields."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    return f"{kind}{getattr(kind, 'fields', '')}{list(map(_spelled, kind))}"
