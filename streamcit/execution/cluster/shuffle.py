"""Plan the stages that bring all counts of each stratum to one task, on a dask cluster.

The hash of Z is split into 2**bits ranges, and each range gets one scoring task of up to 8 million
cells. In a small run, each scoring task fetches its slice directly from every scan (`exchange.py`).
That stops working when there are too many scans or too many ranges, because a task reads at most
512 inputs, and a result is split at most 512 ways.

So a large run has intermediate stages. A repartition task fetches one range's slices from a group
of earlier results, merges them, and sorts the counts by the next bits of the hash. For example,
with 2,000 scans and 4,096 ranges:

    stage         a task reads                                     and sorts its counts by
    scan          some files                                       the first 9 bits
    repartition   one of 512 ranges, from up to 512 of the scans   the next 3 bits
    score         one of 4,096 ranges, from the few repartition    (nothing: it returns a summary)
                  tasks that cover it

Results are also sorted by a few further bits, with which a scoring task splits its range into
shards that it merges one at a time. Each stage takes about one task for every 8 million cells, and
two stages are enough for 1e12 cells. All are ordinary dask tasks, so a lost one is run again.
"""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker

from streamcit.counts.merge.counts import Packed, merge
from streamcit.counts.merge.partition import BUCKET_BITS, Run, Shard, bits_for
from streamcit.execution.allocator import reusing_memory
from streamcit.execution.budget import Budget
from streamcit.execution.cluster.exchange import Inputs, fetch
from streamcit.execution.cluster.results import StoredRuns
from streamcit.execution.engine import Reduction, grouped
from streamcit.execution.merging import BoundedMerge, parts_within

FAN_IN = 512  # the most results that one task reads
SHARD_CELLS = 500_000  # cells merged and scored at once, if workers have the memory
_STAGE_BITS = 9  # One stage splits by at most this many bits of the hash.
_TASK_BITS = 4  # A task holds up to 16 shards.
_TASKS_FOR_A_THREAD = 4
FETCHED_BYTES = 32 << 20  # about the most that a task fetches at one time

# Submits the tasks as PREFIX-0, PREFIX-1 and so on, waits for all of them, and returns PREFIX.
RunStage = Callable[[Sequence[Callable[[], StoredRuns]]], str]


class Slice(NamedTuple):
    """What one task reads: slice `number` of 2**bits, from each of the inputs."""

    inputs: Inputs
    question: int
    number: int
    bits: int

    def runs(self) -> list[Run]:
        return fetch(*self)

    def split(self, bits: int) -> list["Slice"]:
        parts = Shard(self.bits, self.number).split(bits)
        return [self._replace(number=part.prefix, bits=part.bits) for part in parts]


class _ShardInputs(NamedTuple):
    """The results that hold a shard's counts, and about how many of its cells each has."""

    shard: Shard
    source: Slice
    loads: np.ndarray


@dataclass(frozen=True)
class Shuffle:
    bits: int  # the leading hash bits that assign a stratum to a scoring task
    inner_bits: int  # the further bits that split one task's strata into shards
    shard_cells: int
    fetched_cells: float  # as many as take FETCHED_BYTES
    round_bits: int  # those of the inner bits that split a scoring task's input into fetches

    @staticmethod
    def of(load: float, nbytes: float, scans: int, threads: int, shard_cells: int) -> "Shuffle":
        """Choose the number of scoring tasks and of shards, for `load` cells in `nbytes`."""
        # Splitting small scans finely would cost more in requests than parallelism saves.
        share = max(load / (_TASKS_FOR_A_THREAD * threads), shard_cells * max(scans, 8) / 64)
        bits = bits_for(load, min(shard_cells << _TASK_BITS, share))
        inner_bits = max(bits_for(load, shard_cells) - bits, 0)
        fetched_cells = FETCHED_BYTES * max(load, 1) / max(nbytes, 1)
        round_bits = min(bits_for(load / 2**bits, fetched_cells), inner_bits)
        return Shuffle(bits, inner_bits, shard_cells, fetched_cells, round_bits)

    def route(
        self, scans: Inputs, question: int, loads: Sequence[float], run_stage: RunStage
    ) -> dict[Shard, Slice]:
        """Run any repartition stages that are needed, and return each scoring task's input."""
        whole = _ShardInputs(Shard(), Slice(scans, question, 0, 0), np.asarray(loads))
        targets, bucket_bits = list(self._split(whole)), BUCKET_BITS
        while not self._needs_no_stage(targets, bucket_bits):
            known_bits = targets[0].shard.bits
            step = self._step(known_bits)
            bucket_bits = max(step + (self.inner_bits if known_bits + step == self.bits else 0), 1)
            largest = self.shard_cells << _TASK_BITS
            groups = [_groups(target.loads, largest, step) for target in targets]
            prefix = run_stage(
                [
                    partial(
                        _repartition,
                        self._fetches(s, group),
                        known_bits,
                        bucket_bits,
                        self.shard_cells,
                    )
                    for s, own in zip(targets, groups, strict=True)
                    for group in own
                ]
            )
            before, targets = targets, []
            first = 0  # the number of the first task that holds the next shard
            for target, own in zip(before, groups, strict=True):
                source = Slice(Inputs(prefix, range(first, first + len(own))), 0, 0, 0)
                first += len(own)
                merged = np.add.reduceat(target.loads, [group.start for group in own])
                targets += self._split(_ShardInputs(target.shard, source, merged))
        return {target.shard: target.source for target in targets}

    def _fetches(self, target: _ShardInputs, group: range) -> list[Slice]:
        """Divide a repartition task's inputs into those that it fetches together."""
        loads = target.loads[group.start : group.stop].tolist()
        parts = grouped(group, loads, self.fetched_cells, FAN_IN)
        return [_with_inputs(target.source, range(part[0], part[-1] + 1)) for part in parts]

    def _step(self, known_bits: int) -> int:
        """The number of further hash bits by which the next stage splits."""
        return min(self.bits - known_bits, _STAGE_BITS)

    def _split(self, target: _ShardInputs) -> Iterator[_ShardInputs]:
        step = self._step(target.shard.bits)
        loads = target.loads / 2**step
        for number, part in enumerate(target.shard.split(step)):
            yield _ShardInputs(part, target.source._replace(number=number, bits=step), loads)

    def _needs_no_stage(self, targets: Sequence[_ShardInputs], bucket_bits: int) -> bool:
        """Whether scoring tasks can read these inputs directly."""
        shard, source, _ = targets[0]
        has_buckets = source.bits + self.inner_bits <= bucket_bits
        has_few_inputs = all(len(target.loads) <= FAN_IN for target in targets)
        return shard.bits == self.bits and has_buckets and has_few_inputs


def _groups(loads: np.ndarray, largest: float, step: int) -> list[range]:
    """Group consecutive inputs, one group for each repartition task."""
    # With no bits left to split by, the counts fit one task. Only the number of inputs must fall.
    groups = grouped(range(len(loads)), loads.tolist(), largest if step else math.inf, FAN_IN)
    return [range(group[0], group[-1] + 1) for group in groups]


def _with_inputs(source: Slice, places: range) -> Slice:
    """The same slice, from only the inputs at these positions."""
    prefix, numbers = source.inputs
    return source._replace(inputs=Inputs(prefix, numbers[places.start : places.stop]))


@reusing_memory()
def score(shard: Shard, plan: Shuffle, source: Slice, scoring: bytes) -> Any:
    """A scoring task: fetch a range of strata in rounds, and reduce it shard by shard."""
    reduction: Reduction[Any] = pickle.loads(scoring)
    limits, bits = worker_budget(get_worker()).merge_limits, plan.inner_bits - plan.round_bits

    def scored(whole: Shard, own: Slice) -> Any:
        parts = [run.split(bits) for run in own.runs()]
        outputs = (
            BoundedMerge(partial(_parts_in, [each[k] for each in parts], inner), limits).reduce(
                reduction, inner
            )
            for k, inner in enumerate(whole.split(bits))
        )
        return reduce(reduction.combine, outputs)

    rounds = map(scored, shard.split(plan.round_bits), source.split(plan.round_bits))
    return reduce(reduction.combine, rounds)


def _parts_in(runs: Sequence[Run], whole: Shard, shard: Shard) -> Iterator[Packed]:
    return parts_within((run.counts for run in runs), whole, shard)


def worker_budget(dask_worker: Any) -> Budget:
    return Budget.of_worker(dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads)


@reusing_memory()
def _repartition(
    sources: Sequence[Slice], known_bits: int, bucket_bits: int, at_once: int
) -> StoredRuns:
    """A repartition task: fetch and merge slices, and sort them by the next hash bits."""
    stored = StoredRuns.of_this_task()
    for runs in map(Slice.runs, sources):
        # Merging converts the counts to int64, so only a few runs are merged at a time.
        groups = grouped(runs, [run.load for run in runs], at_once, len(runs)) or [[]]
        merged = (merge(run.counts for run in group) for group in groups)
        stored.add(0, Run.joined([Run.of(counts, known_bits, bucket_bits) for counts in merged]))
    return stored
