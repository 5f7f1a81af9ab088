"""Bring the counts of each stratum together, on a dask cluster.

dask's own shuffle takes pandas frames and restarts whole when a worker dies. These are ordinary
tasks, so a lost one is simply run again. Each fetches its slice of up to 512 earlier results (see
`exchange`), so a stage takes one task for each 8 million cells, and two stages serve 1e12.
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
from streamcit.execution.cluster.exchange import Inputs, StoredRuns, fetch
from streamcit.execution.engine import Reduction, grouped
from streamcit.execution.merging import BoundedMerge, parts_within

FAN_IN = 512
SHARD_CELLS = 500_000  # merged and scored at once, where workers have the memory
_STAGE_BITS = 9
_TASK_BITS = 4  # A task holds up to 16 shards.
_TASKS_FOR_A_THREAD = 4

# Runs the tasks to their end, numbered in order, and returns the prefix of their names.
RunStage = Callable[[Sequence[Callable[[], StoredRuns]]], str]


class Slice(NamedTuple):
    """What one task reads: the part with this number among 2**bits, of each input."""

    inputs: Inputs
    question: int
    number: int
    bits: int

    def runs(self) -> list[Run]:
        return fetch(*self)


class _ShardInputs(NamedTuple):
    """Where the counts of a shard are, and about how many cells each input has of them."""

    shard: Shard
    source: Slice
    loads: np.ndarray


@dataclass(frozen=True)
class Shuffle:
    bits: int  # that name the strata of a last task
    inner_bits: int  # that split those into shards
    shard_cells: int

    @staticmethod
    def of(load: float, scans: int, threads: int, shard_cells: int) -> "Shuffle":
        # Splitting small scans finely would cost more in requests than it spares the workers.
        share = max(load / (_TASKS_FOR_A_THREAD * threads), shard_cells * max(scans, 8) / 64)
        bits = bits_for(load, min(shard_cells << _TASK_BITS, share))
        return Shuffle(bits, max(bits_for(load, shard_cells) - bits, 0), shard_cells)

    def route(
        self, scans: Inputs, question: int, loads: Sequence[float], run_stage: RunStage
    ) -> dict[Shard, Slice]:
        """Merge and split the counts in stages, until each last task has few enough inputs."""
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
                        _with_inputs(s.source, group),
                        known_bits,
                        bucket_bits,
                        self.shard_cells,
                    )
                    for s, own in zip(targets, groups, strict=True)
                    for group in own
                ]
            )
            before, targets, first = targets, [], 0
            for target, own in zip(before, groups, strict=True):
                source = Slice(Inputs(prefix, range(first, first := first + len(own))), 0, 0, 0)
                merged = np.add.reduceat(target.loads, [group.start for group in own])
                targets += self._split(_ShardInputs(target.shard, source, merged))
        return {target.shard: target.source for target in targets}

    def _step(self, known_bits: int) -> int:
        return min(self.bits - known_bits, _STAGE_BITS)

    def _split(self, target: _ShardInputs) -> Iterator[_ShardInputs]:
        step = self._step(target.shard.bits)
        loads = target.loads / 2**step
        for number, part in enumerate(target.shard.split(step)):
            yield _ShardInputs(part, target.source._replace(number=number, bits=step), loads)

    def _needs_no_stage(self, targets: Sequence[_ShardInputs], bucket_bits: int) -> bool:
        shard, source, _ = targets[0]
        has_buckets = source.bits + self.inner_bits <= bucket_bits
        has_few_inputs = all(len(target.loads) <= FAN_IN for target in targets)
        return shard.bits == self.bits and has_buckets and has_few_inputs


def _groups(loads: np.ndarray, largest: float, step: int) -> list[range]:
    # With no bits left to split by, the whole fits a task, and only the inputs must get fewer.
    groups = grouped(range(len(loads)), loads.tolist(), largest if step else math.inf, FAN_IN)
    return [range(group[0], group[-1] + 1) for group in groups]


def _with_inputs(source: Slice, places: range) -> Slice:
    prefix, numbers = source.inputs
    return source._replace(inputs=Inputs(prefix, numbers[places.start : places.stop]))


@reusing_memory()
def score(shard: Shard, bits: int, source: Slice, scoring: bytes) -> Any:
    reduction: Reduction[Any] = pickle.loads(scoring)
    parts, limits = (
        [run.split(bits) for run in source.runs()],
        worker_budget(get_worker()).merge_limits,
    )
    outputs = (
        BoundedMerge(partial(_parts_in, [own[k] for own in parts], inner), limits).reduce(
            reduction, inner
        )
        for k, inner in enumerate(shard.split(bits))
    )
    return reduce(reduction.combine, outputs)


def _parts_in(runs: Sequence[Run], whole: Shard, shard: Shard) -> Iterator[Packed]:
    return parts_within((run.counts for run in runs), whole, shard)


def worker_budget(dask_worker: Any) -> Budget:
    return Budget.of_worker(dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads)


@reusing_memory()
def _repartition(source: Slice, known_bits: int, bucket_bits: int, at_once: int) -> StoredRuns:
    runs = source.runs()
    # Merging widens the counts, so it takes a few at a time.
    groups = grouped(runs, [run.load for run in runs], at_once, len(runs)) or [[]]
    merged = (merge(run.counts for run in group) for group in groups)
    stored = StoredRuns.of_this_task()
    stored.add(0, Run.joined([Run.of(counts, known_bits, bucket_bits) for counts in merged]))
    return stored
