"""Move counts between dask workers: each task fetches just its slice of earlier tasks' results.

The problem. Every scan task counts some files, and so has counts from the whole range of Z's hash.
Every scoring task needs one range of that hash, from all the scans. This is an all-to-all exchange,
and `shuffle.py` plans it. This module does the transfers.

Who holds what. A task's result is a `StoredRuns`: runs of counts sorted by hash bucket, so that any
range of buckets is a contiguous slice. Beyond the first megabyte, the runs are in a temporary file
on the worker that ran the task. The scheduler knows which worker holds each result. The driver
holds the futures, which keeps the results alive, but it never receives their counts.

For example, with three scans on two workers, and two scoring tasks:

    worker   result   hashes that start with 0   hashes that start with 1
    A        scan-0   a0                         a1
    A        scan-1   b0                         b1
    B        scan-2   c0                         c1
                      all read by score-0        all read by score-1

How a task finds its slices. The task score-1 has no dask dependency on the scans. The driver waits
until they have finished, and gives it only their names and "part 1 of 2". Suppose that score-1 runs
on B. It calls `fetch`, which:

1. asks the scheduler which workers hold scan-0, scan-1 and scan-2;
2. sends one request to each of those workers. A's `SliceServer` reads a1 and b1 from its disk, and
   B's reads c1;
3. returns a1, b1 and c1 in the order of the scans, whichever answer came first.

When a worker dies. If A dies, dask runs scan-0 and scan-1 again, because the driver still holds
their futures. Meanwhile score-1 finds that they have no holder. It gives up its thread, which the
repeated scans may need, waits until they have finished, and asks dask to reschedule it. Results on
other workers are unaffected. If a scan fails the second time, the run ends with a ClusterError.

When a worker retires. dask copies its results to other workers, through `_serialize` and
`_deserialize` below, so nothing is scanned again. Later fetches learn the new holder from the
scheduler. dask uses the same two functions to spill a result when a worker is short of memory. The
counts are on disk already, so in that case the object is only set aside.

Why not ordinary dependencies? dask transfers only whole results. A scoring task that depended on
the scans would receive all of their counts, to use a small part. Making each slice a result of its
own would take a task for every pair of a scan and a scoring task, which overloads the scheduler.

Why not dask's own shuffle? It needs pandas data frames, and it restarts from the beginning when any
worker dies.
"""

import asyncio
import os
import pickle
import resource
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import distributed
from dask.sizeof import sizeof
from distributed.protocol import dask_deserialize, dask_serialize, to_serialize
from distributed.utils import sync

from streamcit.common.logs import logger, suppress
from streamcit.counts.merge.counts import Recoding
from streamcit.counts.merge.partition import Run, Shard, bits_for
from streamcit.errors import ClusterError
from streamcit.execution.spill import Scratch

_log = logger(__name__)

_IN_MEMORY_BYTES = 1 << 20
_WORKERS_AT_ONCE = 8
_ATTEMPTS = 3
_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE = 5.0
_CHECK_SECONDS = 1.0

_worker_folders: list[str] = []  # the local directories of the workers in this process
_spilled_by_dask: dict[str, "StoredRuns"] = {}  # by the task's key


class Inputs(NamedTuple):
    """The names of a range of tasks: `prefix`-0, `prefix`-1 and so on."""

    prefix: str
    numbers: range

    @property
    def keys(self) -> list[str]:
        return [f"{self.prefix}-{number}" for number in self.numbers]


class _QuestionRun(NamedTuple):
    """One stored run, and the number of the question whose counts it holds."""

    question: int
    bucket_bits: int
    run: Any  # a Run in memory, or a SpilledRun


def _new_scratch() -> Scratch:
    return Scratch(_IN_MEMORY_BYTES, next(filter(os.path.isdir, _worker_folders), None))


@dataclass
class StoredRuns:
    """A task's result: runs of counts that stay on the worker.

    Results may share a scratch file, which is deleted when the last of them is freed.
    """

    task: str
    summary: Any = None  # what a scan reports to the driver
    recodings: Sequence[Recoding] = ()  # for each question, applied to every slice
    runs: list[_QuestionRun] = field(default_factory=list)
    scratch: Scratch = field(default_factory=_new_scratch)

    @staticmethod
    def of_this_task() -> "StoredRuns":
        return StoredRuns(distributed.get_worker().get_current_task())

    def add(self, question: int, run: Run) -> None:
        bucket_bits = bits_for(len(run.bounds) - 1, 1)
        self.runs.append(_QuestionRun(question, bucket_bits, self.scratch.keep(run)))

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


@sizeof.register(StoredRuns)
def _size_in_memory(stored: StoredRuns) -> int:
    return sum(entry.run.nbytes for entry in stored.runs if isinstance(entry.run, Run))


@dask_serialize.register(StoredRuns)
def _serialize(stored: StoredRuns, context: Any = None) -> tuple[dict[str, Any], list[Any]]:
    if not context:  # dask is spilling to disk, where the counts are already.
        _spilled_by_dask[stored.task] = stored
        return {"task": stored.task}, []
    # The result is moving to another worker, as when its holder retires.
    frames = [pickle.dumps((stored.summary, stored.recodings))]
    for question, bucket_bits, run in stored.runs:
        frames.append(pickle.dumps((question, run.part(range(1 << bucket_bits)))))
    return {"task": stored.task}, frames


@dask_deserialize.register(StoredRuns)
def _deserialize(header: dict[str, Any], frames: list[Any]) -> StoredRuns:
    if not frames:
        return _spilled_by_dask[header["task"]]
    stored = StoredRuns(header["task"], *pickle.loads(frames[0]))
    for frame in frames[1:]:
        stored.add(*pickle.loads(frame))
    return stored


class SliceServer(distributed.WorkerPlugin):
    """Adds a handler to each worker that answers requests for slices of its results."""

    name = "streamcit-slices"
    idempotent = True

    def setup(self, worker: Any) -> None:
        async def slices(keys: Sequence[str], part: Sequence[int]) -> Any:
            found = {key: worker.data[key] for key in keys if key in worker.data}
            return to_serialize(await asyncio.to_thread(_pickled_parts, found, part))

        worker.handlers["streamcit_slices"] = slices
        _worker_folders.append(worker.local_directory)
        # Each large result holds a file open.
        with suppress(ValueError, OSError, failing_to="raise the limit on open files"):
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def transition(self, key: Any, start: str, finish: str, **_: Any) -> None:
        """Forget a spilled result when dask frees it."""
        if start == "memory":
            _spilled_by_dask.pop(key, None)


def _pickled_parts(found: dict[str, StoredRuns], part: Sequence[int]) -> bytes:
    return pickle.dumps({key: stored.part(*part) for key, stored in found.items()}, protocol=5)


def fetch(inputs: Inputs, question: int, number: int, bits: int) -> list[Run]:
    """From within a task, fetch slice `number` of 2**bits from each input, in input order."""
    worker = distributed.get_worker()
    for _ in range(_ATTEMPTS):
        try:
            parts = sync(worker.loop, _gather, worker, inputs.keys, (question, number, bits))
        except OSError as error:
            failure = error
            _log.info("Retrying to fetch counts from another worker, after: %s", error)
            time.sleep(_PAUSE_SECONDS)
            continue
        if parts is None:
            _log.info("Counts were lost with their worker. Waiting until dask has made them again.")
            _wait_until_remade(worker, inputs.keys)
            raise distributed.Reschedule
        return [run for key in inputs.keys for run in parts[key]]
    raise ClusterError(
        f"The worker {worker.address} cannot fetch counts from another: {failure}. Workers must "
        "be able to reach each other."
    ) from failure


def _wait_until_remade(worker: Any, keys: list[str]) -> None:
    """Wait until dask has recomputed lost results, without occupying a task slot.

    The task that recomputes them may need this slot. Rescheduling at once would not free it,
    because dask gives the slot straight back to the rescheduled task, ahead of its queue.
    """
    time.sleep(pause := _PAUSE_SECONDS)  # This keeps the number of waiting threads down.
    distributed.secede()
    while keys:
        states = sync(worker.loop, worker.scheduler.get_task_status, keys=keys)
        if {"erred", None} & set(states.values()):
            raise ClusterError(
                "A worker was lost, and its counts could not be made again. A file may have "
                "changed meanwhile, or workers may be short of memory. Run again."
            )
        if keys := [key for key, state in states.items() if state != "memory"]:
            time.sleep(pause := min(1.5 * pause, _LONGEST_PAUSE))


async def _gather(worker: Any, keys: list[str], part: Sequence[int]) -> dict[str, list[Run]] | None:
    """Fetch a slice of each result from its holder. Return None if any result is lost."""
    holders = await worker.scheduler.who_has(keys=keys)
    if not all(map(holders.get, keys)):
        return None
    by_holder = defaultdict(list)
    for key in keys:
        by_holder[worker.address if worker.address in holders[key] else holders[key][0]].append(key)
    request_slots, parts = asyncio.Semaphore(_WORKERS_AT_ONCE), {}

    async def ask(holder: str, own: list[str]) -> None:
        async with request_slots:
            parts.update(await _from_holder(worker, holder, own, part))

    await asyncio.gather(*(ask(*each) for each in by_holder.items()))
    return parts if len(parts) == len(keys) else None


async def _from_holder(
    worker: Any, holder: str, keys: list[str], part: Sequence[int]
) -> dict[str, list[Run]]:
    """Request slices from one worker. Return {} if the worker no longer holds the results.

    A dead worker may never answer, so the scheduler is polled while the request is open.
    """
    answer = asyncio.ensure_future(worker.rpc(holder).streamcit_slices(keys=keys, part=part))
    while not (await asyncio.wait([answer], timeout=_CHECK_SECONDS))[0]:
        if holder not in (await worker.scheduler.who_has(keys=keys[:1])).get(keys[0], ()):
            answer.cancel()
            return {}
    return pickle.loads(answer.result())
