"""Decorators for compiled kernels, with a cache that survives read-only installs.

Kernels are serial and release the GIL; dask brings the threads. They never allocate, so numba's
reference counting is off, which makes calls between them as cheap as in C.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code between runs."""
    folder = _cache_folder(Path(inspect.getfile(function)).resolve().parent)
    if folder is None:
        return numba.njit(**_OPTIONS)(function)
    # numba reads this setting once, when it decorates; other packages keep their own.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = theirs
    _load_lightly(getattr(dispatcher, "_cache", None))
    return dispatcher


def _load_lightly(cache: Any) -> None:
    """Before it loads cached code, numba sets up its whole compiler, which takes a third of a
    second. Code that does not allocate needs none of it. With another numba, this does nothing."""
    if not hasattr(cache, "_load_overload") or not hasattr(cache, "load_overload"):
        return
    usual = cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if (loaded := cache._load_overload(signature, context)) is not None:
                return loaded
        return usual(signature, context)

    cache.load_overload = load


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


@functools.cache
def _cache_folder(source_folder: Path) -> Path | None:
    # numba misses edits to callees in other files, so the folder is named after all of them.
    package = Path(__file__).resolve().parent
    layer = package / source_folder.relative_to(package).parts[0]
    sources = (path.read_bytes() for path in sorted(layer.rglob("*.py")))
    compiled = b"".join(source for source in sources if b"from streamcit.jit " in source)
    name = hashlib.sha256(compiled + repr(_OPTIONS).encode()).hexdigest()[:16]
    for root in _cache_roots():
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(root):
                (root / name).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root / name).close()
                return root / name
        except OSError:
            continue
    return None


def _cache_roots() -> Iterator[Path]:
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if os.environ.get(variable):
            yield Path(os.environ[variable], "streamcit")
    home = os.path.expanduser("~")
    if os.path.isabs(home):
        yield Path(home, ".cache", "streamcit")
    try:
        yield Path(tempfile.gettempdir(), f"streamcit-kernels-{_user_id()}")
    except FileNotFoundError:
        return


def _user_id() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _is_private(folder: Path) -> bool:
    """Cached code is run, so nobody else may be able to plant it."""
    status = folder.lstat()
    return os.name == "nt" or (status.st_uid == _user_id() and not status.st_mode & stat.S_IWOTH)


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
