"""Once a run has ended, compile in another process the kernels that it ran as plain Python."""

import atexit
import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

from streamcit.common.logs import suppress
from streamcit.jit import store

_LOCK = "compiling.lock"
_START = "import sys; sys.path[:] = sys.argv[1:]; from streamcit.jit.background import main; main()"

_wanted: dict[tuple[Any, tuple[Any, ...]], None] = {}


def want(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    _wanted[dispatcher, signature] = None


@atexit.register
def start() -> None:
    """The process holds none of our streams, so nothing that waits for us waits for it."""
    jobs = [
        (kernel.__module__, kernel.__name__, signature)
        for kernel, signature in _wanted
        if signature not in kernel.overloads and kernel.__module__.startswith("streamcit.")
    ]
    _wanted.clear()
    if not jobs or (folder := store.writable_folder()) is None or getattr(sys, "frozen", False):
        return
    import fcntl
    import tempfile

    with (
        suppress(OSError, RuntimeError),
        open(folder / _LOCK, "wb") as lock,
        tempfile.TemporaryFile(dir=folder) as orders,
    ):
        # The child inherits the lock. While one is at work, later runs start no other.
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        pickle.dump((folder, jobs), orders)
        orders.seek(0)
        paths = [str(Path(__file__).resolve().parents[2]), *filter(os.path.isabs, sys.path)]
        child = subprocess.Popen(
            [sys.executable, "-c", _START, *paths],
            stdin=orders,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[lock.fileno()],
            cwd="/",
            process_group=0,
        )
        child.returncode = 0  # Nobody will wait for it, and Popen need not warn of that.
        os.setpriority(os.PRIO_PROCESS, child.pid, 19)


def main() -> None:
    folder, jobs = pickle.load(sys.stdin.buffer)
    store.write_to(folder)
    for module, name, signature in jobs:
        if (folder / _LOCK).exists():  # Else the cache was deleted, and nobody wants it.
            getattr(importlib.import_module(module), name).compile(signature)
