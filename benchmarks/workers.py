"""A dask cluster of single-threaded worker processes, on loopback."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, LocalCluster


@contextlib.contextmanager
def workers(count: int, memory_limit: str = "auto") -> Iterator[LocalCluster]:
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        memory_limit=memory_limit,
        silence_logs=40,
        **loopback,
    ) as cluster:
        # dask sets this here for its workers to inherit. It would slow the threaded run too.
        os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)
        yield cluster


def peaks(cluster: LocalCluster) -> dict[int, int]:
    """The most resident bytes that each worker has had, by its process id."""
    with Client(cluster, set_as_default=False) as client:
        ids = client.run(os.getpid).values()
    statuses = {pid: Path(f"/proc/{pid}/status").read_text() for pid in ids}
    return {pid: int(text.split("VmHWM:")[1].split()[0]) * 1024 for pid, text in statuses.items()}
