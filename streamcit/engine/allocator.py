"""Keep freed memory at hand while a task runs on a dask worker.

dask starts workers with MALLOC_TRIM_THRESHOLD_, so that idle ones look small. glibc then hands
every large array back to the system and faults it in again, which doubles the time of a task.
"""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_USUAL_MMAP_THRESHOLD = 128 << 10


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    library = ctypes.CDLL(None) if trim.isdigit() and sys.platform == "linux" else None
    if library is None or not hasattr(library, "malloc_trim"):
        yield
        return
    library.mallopt(_MMAP_THRESHOLD, 32 << 20)
    library.mallopt(_TRIM_THRESHOLD, 256 << 20)
    try:
        yield
    finally:
        library.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP_THRESHOLD)
        library.mallopt(_TRIM_THRESHOLD, int(trim))
        library.malloc_trim(0)
