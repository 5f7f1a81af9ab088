"""Writers in their own processes. They fork from a server that has loaded everything once."""

import itertools
import multiprocessing
import os
import signal
import tempfile

import s3fs  # noqa: F401  Imported before the fork, but never used there: it is not fork-safe.

import streamcit
from streamcit.state.intake import files
from streamcit.state.storage.store import Store
from tests.support.logs import log, put

QUESTION = {"x": "x", "y": "y", "z": "z", "calibration": "moments", "workers": 1}
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.support.warm_writers"])


def warm_up():
    with tempfile.TemporaryDirectory() as folder:
        for k in range(6):
            path = put(f"{folder}/{k}.parquet", log(3_000 if k == 0 else 20, 500))
            streamcit.Monitor(f"{folder}/state", **QUESTION).update(path)
        batch = {
            "x": ["a", "b"],
            "y": [0.5, 1],
            "z": ["c", "d"],
            "ts": ["2025-01-01", "2025-01-02"],
        }
        streamcit.Monitor(f"{folder}/days", "x", "y", "z", period="ts=1d", workers=1).update(batch)


def run_job(monitor, data, batch_id):
    if isinstance(data, str) and data == "reset":
        return monitor.reset()
    return monitor.update(data, batch_id=batch_id)


def die_before_write(number):
    writes = itertools.count()

    def deadly(write):
        def attempt(*arguments, **keywords):
            if next(writes) == number:
                os.kill(os.getpid(), signal.SIGKILL)
            return write(*arguments, **keywords)

        return attempt

    for name in ("write", "create", "delete"):
        setattr(Store, name, deadly(getattr(Store, name)))


def write(state, options, jobs, started, start, killed_at):
    """Run each (data, batch_id) as an update. A first load commits after every file."""
    files._STEP_BYTES = (1, 1)
    die_before_write(killed_at)
    try:
        monitor = streamcit.Monitor(state, workers=1, storage_options=options)
    except streamcit.StateError:
        monitor = streamcit.Monitor(state, **QUESTION, storage_options=options)
    started.release()
    start.wait()
    for data, batch_id in jobs:
        run_job(monitor, data, batch_id)


def start_writers(state, options, jobs_of_each, killed_at=None):
    started, start = CONTEXT.Semaphore(0), CONTEXT.Event()
    writers = [
        CONTEXT.Process(target=write, args=(state, options, jobs, started, start, killed_at))
        for jobs in jobs_of_each
    ]
    for writer in writers:
        writer.start()
    for _ in writers:
        assert started.acquire(timeout=200)
    start.set()
    return writers
