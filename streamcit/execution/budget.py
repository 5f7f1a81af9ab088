"""Divide a memory limit among the threads, the buffered counts, and the process itself."""

import functools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from streamcit.common.logs import suppress
from streamcit.messages import Text, message

# The memory of the interpreter, Arrow and the compiled kernels.
PROCESS_BYTES = 330 << 20
_LEAST_PER_THREAD = 24 << 20
# Peak bytes for each row being sorted, and for each cell being merged and scored.
_BYTES_PER_ROW = 100
_BYTES_PER_CELL = 260
_BYTES_PER_CELL_OF_A_GIANT = 130  # less, since much of the figure above is overhead per stratum
# dask spills results once a worker has 70% of its limit, and kills it at 95%. Tasks get less than
# the difference.
_WORKER_SHARE = 0.2
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

# dask has functions that count cores and memory, but importing it would add a tenth to the start
# of every local run. Tests check that the functions here agree with dask's.


class MergeLimits(NamedTuple):
    cells: int  # the most cells that one task may merge
    giant_cells: int  # the most cells of one stratum, merged while the other threads wait
    is_on_cluster: bool = False


@dataclass(frozen=True)
class Budget:
    threads: int
    per_thread: int
    held: int  # bytes of counts kept in memory before they spill
    warning: Text | None = None
    is_on_cluster: bool = False

    @staticmethod
    def of(limit: int | None, threads: int | None) -> "Budget":
        """The budget of a local run. By default it has half of the memory, and every core."""
        total = limit or _machine_memory() // 2
        usable = max(total - PROCESS_BYTES, 2 * _LEAST_PER_THREAD)
        working = usable * 0.7
        threads = max(min(threads or _cores(), int(working // _LEAST_PER_THREAD)), 1)
        warning = None
        if limit and limit < PROCESS_BYTES + usable:
            warning = (
                f"The process itself needs about {(PROCESS_BYTES + usable) / 1000000.0:.0f} "
                "MB, "
                + message(
                    "which is more than {--memory-limit}. The run kept as little in memory "
                    "as it could."
                )
            )
        return Budget(threads, int(working / threads), min(int(usable * 0.15), total // 8), warning)

    @staticmethod
    def of_worker(limit: int | None, threads: int) -> "Budget":
        """The budget on a dask worker whose memory limit is `limit`, or None or 0 for no limit."""
        per_thread = (limit or _machine_memory()) * _WORKER_SHARE / threads
        return Budget(threads, max(int(per_thread), _LEAST_PER_THREAD), 0, is_on_cluster=True)

    @property
    def release_threshold(self) -> int:
        """The resident size above which the process should release freed memory."""
        return PROCESS_BYTES + self.held + self.threads * self.per_thread // 4

    @property
    def batch_rows(self) -> int:
        return min(self.per_thread // 400, 1 << 20)

    @property
    def ahead_bytes(self) -> int:
        """For remote files. Local threads share one queue of them, and a worker's each have one."""
        return min((1 if self.is_on_cluster else self.threads) * self.per_thread // 4, 512 << 20)

    @property
    def run_rows(self) -> int:
        return min(self.per_thread // _BYTES_PER_ROW, 1 << 25)

    @property
    def level_bytes(self) -> int:
        """The memory for the levels of X or of Y. Sorting them needs about four copies."""
        return self.threads * self.per_thread // 4

    @property
    def merge_limits(self) -> MergeLimits:
        giant_cells = self.threads * self.per_thread // _BYTES_PER_CELL_OF_A_GIANT
        if self.is_on_cluster:  # A worker's other threads may be running other people's tasks.
            giant_cells = min(giant_cells, 4 * self.shard_cells)
        return MergeLimits(self.shard_cells, giant_cells, self.is_on_cluster)

    @property
    def shard_cells(self) -> int:
        return self.per_thread // _BYTES_PER_CELL


def _cores() -> int:
    """The cores that this process may run on, or fewer if its container has a quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [text.split() for text in _cgroup_values("", "cpu.max")]
    version_1 = (_cgroup_values("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period"))
    quotas += map(list, zip(*version_1, strict=False))
    return min([cores or 1, *(math.ceil(int(q) / int(p)) for q, p in quotas if q.isdigit())])


@functools.cache
def _machine_memory() -> int:
    """Physical memory, or the container's share of it."""
    limits = [*_cgroup_values("", "memory.max"), *_cgroup_values("memory", "memory.limit_in_bytes")]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *(int(limit) for limit in limits if limit.isdigit())])


def _cgroup_values(controller: str, name: str) -> Iterator[str]:
    """Yield the file `name` of this process's control group, and of each of its ancestors.

    The limits of all these groups apply. Version 1 of control groups has a tree for each
    controller. Version 2 has one tree, whose controller name is empty.
    """
    own = Path()
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
    for group in (own, *own.parents):
        with suppress(OSError):
            yield (_CGROUPS / controller / group / name).read_text().strip()
