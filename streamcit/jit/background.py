"""After a run, start another process to compile the kernels that ran as plain Python."""

import atexit
import importlib
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

from streamcit.common.logs import logger, suppress
from streamcit.jit import store

_log = logger(__name__)

_LOCK = "compiling.lock"
_CHILD_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; from streamcit.jit.background import main; main()"
)

# An ordered set of (dispatcher, signature).
_pending: dict[tuple[Any, tuple[Any, ...]], None] = {}


def compile_later(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    _pending[dispatcher, signature] = None


@atexit.register
def start() -> None:
    """Start a process of the lowest priority that compiles the pending kernels.

    The child inherits none of our standard streams, so a program that reads our output to its
    end does not wait for the child.
    """
    jobs = [
        (kernel.__module__, kernel.__name__, signature)
        for kernel, signature in _pending
        if signature not in kernel.overloads and kernel.__module__.startswith("streamcit.")
    ]
    _pending.clear()
    if not jobs or (folder := store.writable_folder()) is None or getattr(sys, "frozen", False):
        return
    import fcntl
    import tempfile

    with (
        suppress(OSError, RuntimeError, failing_to="start compiling in the background"),
        open(folder / _LOCK, "wb") as lock,
        tempfile.TemporaryFile(dir=folder) as job_file,
    ):
        try:
            # The child inherits the lock, so later runs start no second child while it works.
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            _log.debug("Another process is already compiling in the background.")
            return
        pickle.dump((folder, jobs), job_file)
        job_file.seek(0)
        paths = [str(Path(__file__).resolve().parents[2]), *filter(os.path.isabs, sys.path)]
        child = subprocess.Popen(
            [sys.executable, "-c", _CHILD_PROGRAM, *paths],
            stdin=job_file,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[lock.fileno()],
            cwd="/",
            process_group=0,
        )
        child.returncode = 0  # Nobody will wait for it, and Popen need not warn of that.
        _log.info(
            "Started a background compile of %d kernel(s), in process %d.", len(jobs), child.pid
        )
        with suppress(OSError, failing_to="lower the priority of the background compile"):
            os.setpriority(os.PRIO_PROCESS, child.pid, 19)


def main() -> None:
    """Run in the child: compile the kernels that are listed on standard input."""
    folder, jobs = pickle.load(sys.stdin.buffer)
    store.write_to(folder)
    for module, name, signature in jobs:
        if (folder / _LOCK).exists():  # If the cache has been deleted, do not fill it again.
            getattr(importlib.import_module(module), name).compile(signature)
