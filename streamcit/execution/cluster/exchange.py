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
2. sends one request to each of those workers. A reads a1 and b1 from its disk, and B reads c1;
3. returns a1, b1 and c1 in the order of the scans, whichever answer came first.

When a worker dies. If A dies, dask runs scan-0 and scan-1 again, because the driver still holds
their futures. Meanwhile score-1 finds that they have no holder. It gives up its thread, which the
repeated scans may need, waits until they have finished, and asks dask to reschedule it. Results on
other workers are unaffected. If a scan fails the second time, the run ends with a ClusterError.

When a worker retires. dask moves its results to other workers, so nothing is scanned again. Later
fetches learn the new holder from the scheduler. `results.py` has the holders' side of all this.

Why not ordinary dependencies? dask transfers only whole results. A scoring task that depended on
the scans would receive all of their counts, to use a small part. Making each slice a result of its
own would take a task for every pair of a scan and a scoring task, which overloads the scheduler.

Why not dask's own shuffle? It needs pandas data frames, and it restarts from the beginning when any
worker dies.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import distributed
from distributed.utils import sync

from streamcit.common.logs import logger
from streamcit.counts.merge.partition import Run
from streamcit.errors import ClusterError
from streamcit.execution.cluster import results

_log = logger(__name__)

_WORKERS_AT_ONCE = 8
_ATTEMPTS = 3
_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE = 5.0
_CHECK_SECONDS = 1.0


class Inputs(NamedTuple):
    """The names of a range of tasks: `prefix`-0, `prefix`-1 and so on."""

    prefix: str
    numbers: range

    @property
    def keys(self) -> list[str]:
        return [f"{self.prefix}-{number}" for number in self.numbers]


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
    if holder == worker.address:
        return await results.slices(worker, keys, part)
    answer = asyncio.ensure_future(worker.rpc(holder).streamcit_slices(keys=keys, part=part))
    while not (await asyncio.wait([answer], timeout=_CHECK_SECONDS))[0]:
        if holder not in (await worker.scheduler.who_has(keys=keys[:1])).get(keys[0], ()):
            answer.cancel()
            return {}
    return answer.result().value
