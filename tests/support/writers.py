"""Writers in their own processes. They fork from a server that has loaded everything once."""

import multiprocessing
import tempfile

import s3fs  # noqa: F401  Imported before the fork, but never used there: it is not fork-safe.

import streamcit
from streamcit.state import intake
from tests.support.logs import log, put

QUESTION = {"x": "x", "y": "y", "z": "z", "calibration": "moments", "workers": 1}
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.support.warm_writers"])


def warm_up():
    with tempfile.TemporaryDirectory() as folder:
        for k in range(6):
            path = put(f"{folder}/{k}.parquet", log(3_000 if k == 0 else 20, 500))
            streamcit.Monitor(f"{folder}/state", **QUESTION).update(path)


def write(state, options, jobs, started, start):
    """Run each (data, batch_id) as an update that commits after every file."""
    intake._STEP_BYTES = (1, 1)
    monitor = streamcit.Monitor(state, **QUESTION, storage_options=options)
    started.release()
    start.wait()
    for data, batch_id in jobs:
        monitor.update(data, batch_id=batch_id)


def start_writers(state, options, jobs_of_each):
    started, start = CONTEXT.Semaphore(0), CONTEXT.Event()
    writers = [
        CONTEXT.Process(target=write, args=(state, options, jobs, started, start))
        for jobs in jobs_of_each
    ]
    for writer in writers:
        writer.start()
    for _ in writers:
        assert started.acquire(timeout=200)
    start.set()
    return writers
