"""Counts that stay on a worker's disk, and that other workers fetch a slice at a time.

dask moves only whole results, so sending each slice on would take a task of its own. Here a result
is an ordinary one, which dask makes again if its worker dies, but its readers do not depend on it:
they ask the scheduler where it is, and ask that worker for their slices.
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

_worker_folders: list[str] = []  # of the workers in this process
_spilled_by_dask: dict[str, "StoredRuns"] = {}  # by task


class Inputs(NamedTuple):
    """The results of the tasks named `prefix`-0, `prefix`-1 and so on."""

    prefix: str
    numbers: range

    @property
    def keys(self) -> list[str]:
        return [f"{self.prefix}-{number}" for number in self.numbers]


class _QuestionRun(NamedTuple):
    question: int
    bucket_bits: int
    run: Any  # as the scratch keeps it


def _new_scratch() -> Scratch:
    return Scratch(_IN_MEMORY_BYTES, next(filter(os.path.isdir, _worker_folders), None))


@dataclass
class StoredRuns:
    """A task's result. Its file goes when the last result that shares it does."""

    task: str
    summary: Any = None  # whatever else the task found
    recodings: Sequence[Recoding] = ()  # for each question, applied to every slice
    entries: list[_QuestionRun] = field(default_factory=list)
    scratch: Scratch = field(default_factory=_new_scratch)

    @staticmethod
    def of_this_task() -> "StoredRuns":
        return StoredRuns(distributed.get_worker().get_current_task())

    def add(self, question: int, run: Run) -> None:
        bucket_bits = bits_for(len(run.bounds) - 1, 1)
        self.entries.append(_QuestionRun(question, bucket_bits, self.scratch.keep(run)))

    def recoded(self, recodings: Sequence[Recoding]) -> "StoredRuns":
        task = distributed.get_worker().get_current_task()
        return replace(self, task=task, summary=None, recodings=recodings)

    def part(self, question: int, number: int, bits: int) -> list[Run]:
        """Of every run, the part with this number among 2**bits."""
        runs = [
            entry.run.part(Shard(bits, number).span(entry.bucket_bits))
            for entry in self.entries
            if entry.question == question
        ]
        return [run.recoded(self.recodings[question]) for run in runs] if self.recodings else runs


@sizeof.register(StoredRuns)
def _size_in_memory(stored: StoredRuns) -> int:
    return sum(entry.run.nbytes for entry in stored.entries if isinstance(entry.run, Run))


@dask_serialize.register(StoredRuns)
def _serialize(stored: StoredRuns, context: Any = None) -> tuple[dict[str, Any], list[Any]]:
    if not context:  # dask is spilling to disk, where the counts are already.
        _spilled_by_dask[stored.task] = stored
        return {"task": stored.task}, []
    # It moves to another worker, as when its own retires.
    frames = [pickle.dumps((stored.summary, stored.recodings))]
    for question, bucket_bits, run in stored.entries:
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
        if start == "memory":
            _spilled_by_dask.pop(key, None)


def _pickled_parts(found: dict[str, StoredRuns], part: Sequence[int]) -> bytes:
    return pickle.dumps({key: stored.part(*part) for key, stored in found.items()}, protocol=5)


def fetch(inputs: Inputs, question: int, number: int, bits: int) -> list[Run]:
    """Within a task: one part of each input, in order."""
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
    """Give up this task's place, which the task that makes the lost counts again may need.

    Rescheduling at once would not do: dask hands the place straight back, ahead of its queue.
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
    """None if any of the results is lost."""
    holders = await worker.scheduler.who_has(keys=keys)
    if not all(map(holders.get, keys)):
        return None
    by_holder = defaultdict(list)
    for key in keys:
        by_holder[worker.address if worker.address in holders[key] else holders[key][0]].append(key)
    room, parts = asyncio.Semaphore(_WORKERS_AT_ONCE), {}

    async def ask(holder: str, own: list[str]) -> None:
        async with room:
            parts.update(await _from_holder(worker, holder, own, part))

    await asyncio.gather(*(ask(*each) for each in by_holder.items()))
    return parts if len(parts) == len(keys) else None


async def _from_holder(
    worker: Any, holder: str, keys: list[str], part: Sequence[int]
) -> dict[str, list[Run]]:
    """A dead worker may never answer, so the scheduler is asked now and then if it still counts."""
    answer = asyncio.ensure_future(worker.rpc(holder).streamcit_slices(keys=keys, part=part))
    while not (await asyncio.wait([answer], timeout=_CHECK_SECONDS))[0]:
        if holder not in (await worker.scheduler.who_has(keys=keys[:1])).get(keys[0], ()):
            answer.cancel()
            return {}
    return pickle.loads(answer.result())
