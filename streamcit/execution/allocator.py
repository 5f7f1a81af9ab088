"""Return freed memory to the system between stages, but not while a dask worker runs tasks.

dask starts workers with MALLOC_TRIM_THRESHOLD_ set, so that idle workers look small. glibc then
returns every freed large array to the system and page-faults the memory in again, which doubles the
time of a task.
"""

import contextlib
import ctypes
import mmap
import os
import sys
import threading
import time
from collections.abc import Iterator

import pyarrow as pa

from streamcit.common.logs import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # parameter numbers of mallopt
_USUAL_MMAP_THRESHOLD = 128 << 10
_IDLE_SECONDS = 1.0


class _Allocator:
    """Raises glibc's thresholds while tasks run, and restores them once the worker is idle."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._started = self._finished = 0
        self._has_high_thresholds = False

    @contextlib.contextmanager
    def task(self, library: ctypes.CDLL, usual_trim: int) -> Iterator[None]:
        with self._lock:
            self._started += 1
            if not self._has_high_thresholds:
                self._has_high_thresholds = True
                library.mallopt(_MMAP_THRESHOLD, 32 << 20)
                library.mallopt(_TRIM_THRESHOLD, 256 << 20)
                arguments = library, usual_trim
                threading.Thread(
                    target=self._restore_when_idle, args=arguments, daemon=True
                ).start()
        try:
            yield
        finally:
            with self._lock:
                self._finished += 1

    def _restore_when_idle(self, library: ctypes.CDLL, usual_trim: int) -> None:
        while True:
            finished = self._finished
            time.sleep(_IDLE_SECONDS)
            with self._lock:
                if self._started == finished:
                    library.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP_THRESHOLD)
                    library.mallopt(_TRIM_THRESHOLD, usual_trim)
                    library.malloc_trim(0)
                    self._has_high_thresholds = False
                    return


_ALLOCATOR = _Allocator()


def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None


def release_memory() -> None:
    """Return freed memory to the system, since one thread cannot reuse another's."""
    pa.default_memory_pool().release_unused()
    if library := _glibc():
        library.malloc_trim(0)


def release_memory_above(limit: int) -> None:
    """Release freed memory if the process's resident size exceeds `limit` bytes.

    Released memory must be page-faulted in again, so releasing it sooner would only cost time.
    """
    with suppress(OSError), open("/proc/self/statm") as sizes:
        if int(sizes.read().split()[1]) * mmap.PAGESIZE > limit:
            release_memory()


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Let glibc reuse freed memory during a dask task. Elsewhere this does nothing."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or (library := _glibc()) is None:
        yield
        return
    with _ALLOCATOR.task(library, int(trim)):
        yield
