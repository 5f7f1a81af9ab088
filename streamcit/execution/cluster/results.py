"""The results that stay on a worker: how they are served to others, moved and spilled.

Nothing is registered with the scheduler. While a process holds results of ours, its workers have
two more handlers of requests. They are removed when dask has freed the last result, which it also
does after a driver is killed.

dask moves a result as one message, which both workers hold in memory. So the message has only the
first runs, and the receiver fetches the others from the sender, one at a time.
"""

import asyncio
import os
import pickle
import resource
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from types import MethodType
from typing import Any, NamedTuple

import distributed
from dask.sizeof import sizeof
from distributed.protocol import dask_deserialize, dask_serialize, to_serialize

from streamcit.common.logs import suppress
from streamcit.counts.merge.counts import Recoding
from streamcit.counts.merge.partition import Run, Shard, bits_for
from streamcit.execution.spill import Scratch

_IN_MEMORY_BYTES = 1 << 20
# dask unpacks a message of over 10 MiB outside its event loop, so the fetches block nothing.
_MESSAGE_BYTES = 16 << 20
_CHECK_SECONDS = 0.2
_PATIENCE_SECONDS = 60  # for one run of a result that moves


def _workers() -> list[Any]:
    """The workers of this process. Outside a task, dask has no public way to find them."""
    return [w for w in distributed.Worker._instances if w.status != distributed.Status.closed]


def _is_known(task: str) -> bool:
    return any(task in worker.state.tasks for worker in _workers())


class _QuestionRun(NamedTuple):
    """One stored run, and the number of the question whose counts it holds."""

    question: int
    bucket_bits: int
    nbytes: int
    run: Any  # a Run in memory, or a SpilledRun

    def loaded(self) -> tuple[int, Run]:
        return self.question, self.run.part(range(1 << self.bucket_bits))


def _new_scratch() -> Scratch:
    folders = (worker.local_directory for worker in _workers())
    return Scratch(_IN_MEMORY_BYTES, next(filter(os.path.isdir, folders), None))


@dataclass(eq=False)
class StoredRuns:
    """A task's result: runs of counts that stay on the worker.

    Results may share a scratch file, which is deleted when the last of them is freed.
    """

    task: str
    summary: Any = None  # what a scan reports to the driver
    recodings: Sequence[Recoding] = ()  # for each question, applied to every slice
    runs: list[_QuestionRun] = field(default_factory=list)
    scratch: Scratch = field(default_factory=_new_scratch)

    def __post_init__(self) -> None:
        SERVER.add(self)

    @staticmethod
    def of_this_task() -> "StoredRuns":
        return StoredRuns(distributed.get_worker().get_current_task())

    def add(self, question: int, run: Run) -> None:
        bucket_bits = bits_for(len(run.bounds) - 1, 1)
        self.runs.append(_QuestionRun(question, bucket_bits, run.nbytes, self.scratch.keep(run)))

    def recoded(self, recodings: Sequence[Recoding]) -> "StoredRuns":
        """A result for the current task that shares these runs, and recodes their levels."""
        task = distributed.get_worker().get_current_task()
        return replace(self, task=task, summary=None, recodings=recodings)

    def part(self, question: int, number: int, bits: int) -> list[Run]:
        """Split each of the question's runs into 2**bits slices, and return slice `number`."""
        parts = [
            entry.run.part(Shard(bits, number).span(entry.bucket_bits))
            for entry in self.runs
            if entry.question == question
        ]
        if not self.recodings:
            return parts
        return [run.recoded(self.recodings[question]) for run in parts]


async def slices(worker: Any, keys: Sequence[str], part: Sequence[int]) -> dict[str, list[Run]]:
    """A slice of each of these results that the worker holds."""
    found = {key: worker.data[key] for key in keys if key in worker.data}
    return await asyncio.to_thread(lambda: {key: own.part(*part) for key, own in found.items()})


@dataclass
class _Answer:
    """dask would take a dict or a tuple apart. This it pickles, without copying the arrays."""

    value: Any


async def _answer_slices(worker: Any, keys: Sequence[str], part: Sequence[int]) -> Any:
    return to_serialize(_Answer(await slices(worker, keys, part)))


async def _answer_run(worker: Any, key: str, number: int) -> Any:
    return to_serialize(_Answer(await asyncio.to_thread(worker.data[key].runs[number].loaded)))


_HANDLERS: dict[str, Callable[..., Any]] = {
    "streamcit_slices": _answer_slices,
    "streamcit_run": _answer_run,
}


class _Server:
    """Changes this process's workers for as long as it holds results, and then undoes that."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._results: weakref.WeakSet[StoredRuns] = weakref.WeakSet()
        self._is_running = False
        self.spilled: dict[str, StoredRuns] = {}  # by the task's key

    def add(self, result: StoredRuns) -> None:
        with self._lock:
            self._results.add(result)
            for worker in _workers():
                worker.handlers.update({n: MethodType(own, worker) for n, own in _HANDLERS.items()})
            if not self._is_running:
                self._is_running = True
                limits = resource.getrlimit(resource.RLIMIT_NOFILE)
                # Each large result holds a file open.
                with suppress(ValueError, OSError, failing_to="raise the limit on open files"):
                    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
                threading.Thread(target=self._stop_when_idle, args=[limits], daemon=True).start()

    def _stop_when_idle(self, limits: tuple[int, int]) -> None:
        while True:
            time.sleep(_CHECK_SECONDS)
            with self._lock:
                # dask does not say when it frees a result that it has spilled.
                for key in list(self.spilled):
                    if not _is_known(key):
                        del self.spilled[key]
                # A traceback can keep the result of a failed task alive after dask has freed it.
                if any(_is_known(result.task) for result in self._results):
                    continue
                for worker in _workers():
                    for name in _HANDLERS:
                        worker.handlers.pop(name, None)
                self._is_running = False
                resource.setrlimit(resource.RLIMIT_NOFILE, limits)
                return


SERVER = _Server()


def _leading_runs(stored: StoredRuns) -> list[_QuestionRun]:
    """The runs that go in the message that moves a result."""
    size = count = 0
    while count < len(stored.runs) and size < _MESSAGE_BYTES:
        size, count = size + stored.runs[count].nbytes, count + 1
    return stored.runs[:count]


@sizeof.register(StoredRuns)
def _size_of_message(stored: StoredRuns) -> int:
    """dask goes by this size when it chooses how many results to move at once."""
    return sum(entry.nbytes for entry in _leading_runs(stored))


@dask_serialize.register(StoredRuns)
def _serialize(stored: StoredRuns, context: Any = None) -> tuple[dict[str, Any], list[Any]]:
    if not context:  # dask is spilling to disk, where the counts are already.
        SERVER.spilled[stored.task] = stored
        return {"task": stored.task}, []
    sender = next(
        each.contact_address or each.address for each in _workers() if stored.task in each.data
    )
    frames = [pickle.dumps((stored.summary, stored.recodings))]
    frames += [pickle.dumps(entry.loaded()) for entry in _leading_runs(stored)]
    return {"task": stored.task, "sender": sender, "runs": len(stored.runs)}, frames


@dask_deserialize.register(StoredRuns)
def _deserialize(header: dict[str, Any], frames: list[Any]) -> StoredRuns:
    if not frames:
        return SERVER.spilled[header["task"]]
    stored = StoredRuns(header["task"], *pickle.loads(frames[0]))
    for frame in frames[1:]:
        stored.add(*pickle.loads(frame))
    if len(stored.runs) < header["runs"]:
        with ThreadPoolExecutor(1) as pool:  # This thread may already have an event loop.
            pool.submit(asyncio.run, _fetch_rest(stored, header["sender"], header["runs"])).result()
    return stored


async def _fetch_rest(stored: StoredRuns, sender: str, runs: int) -> None:
    comm = await distributed.comm.connect(sender, **_workers()[0].connection_args)
    comm.allow_offload = False  # dask's one thread for that is waiting for this function.
    try:
        for number in range(len(stored.runs), runs):
            request = distributed.core.send_recv(
                comm, op="streamcit_run", key=stored.task, number=number
            )
            stored.add(*(await asyncio.wait_for(request, _PATIENCE_SECONDS)).value)
    finally:
        await comm.close()
