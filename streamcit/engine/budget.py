"""Share a memory limit among the threads, the counts held, and the process itself."""

import functools
import os
import re
from dataclasses import dataclass
from pathlib import Path

from streamcit.errors import UsageError

# The interpreter, Arrow and the compiled kernels.
PROCESS_BYTES = 330 << 20
_LEAST_PER_THREAD = 24 << 20
# Peak bytes for each row being sorted, and for each cell being merged and scored.
_BYTES_PER_ROW = 100
_BYTES_PER_CELL = 260
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_size(size: str | int | float) -> int:
    found = re.fullmatch(
        r"\s*([0-9]{1,18}(?:\.[0-9]{0,18})?) ?(?:([kmgt])(i?))?b?\s*", str(size), re.I | re.A
    )
    if found:
        base = 1024 if found[3] else 1000
        if count := int(float(found[1]) * base ** _UNITS[(found[2] or "").lower()]):
            return count
    raise UsageError(f"Cannot read the memory limit {size!r}. Write it like 2GB, 512MB or 1.5GiB.")


@dataclass(frozen=True)
class Budget:
    threads: int
    per_thread: int
    held: int  # bytes of counts kept in memory before they spill
    warning: str | None = None

    @staticmethod
    def of(limit: int | None, threads: int | None) -> "Budget":
        total = limit or _machine_memory() // 2
        usable = max(total - PROCESS_BYTES, 2 * _LEAST_PER_THREAD)
        working = usable * 0.7
        threads = max(min(threads or _cores(), int(working // _LEAST_PER_THREAD)), 1)
        warning = None
        if limit and limit < PROCESS_BYTES + usable:
            warning = (
                f"The process itself needs about {(PROCESS_BYTES + usable) / 1e6:.0f} MB, which is "
                "more than --memory-limit. The run kept as little in memory as it could."
            )
        return Budget(threads, int(working / threads), min(int(usable * 0.15), total // 8), warning)

    @property
    def batch_rows(self) -> int:
        return min(self.per_thread // 400, 1 << 20)

    @property
    def run_rows(self) -> int:
        return min(self.per_thread // _BYTES_PER_ROW, 1 << 25)

    @property
    def shard_cells(self) -> int:
        return self.per_thread // _BYTES_PER_CELL


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _machine_memory() -> int:
    """Physical memory, or the container's share of it."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            memory = min(memory, int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return memory
