"""Bring the counts of each stratum together, on a dask cluster.

dask's own shuffle takes pandas frames and restarts whole when a worker dies. These are ordinary
tasks, so a lost one is simply run again. Each stage splits counts up to 32 ways, which keeps the
number of tasks close to linear in the input.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

from dask.sizeof import sizeof

from streamcit.counts.counts import Counts, merge
from streamcit.counts.partition import Run, Shard, bits_for
from streamcit.engine.allocator import reusing_memory
from streamcit.engine.base import Output, grouped

FAN_IN = 32
SHARD_CELLS = 500_000  # merged and scored at once
_STAGE_BITS = 5
_TASK_BITS = 4  # A task holds up to 16 shards. With _STAGE_BITS, it must fit a scan's buckets.
_TASKS_FOR_A_THREAD = 4

# dask places tasks and spills by size, and would not look inside a Run.
sizeof.register(Run)(lambda run: run.nbytes)


class Held(NamedTuple):
    """A future of counts, and about how many cells they have."""

    future: Any
    load: float
    workers: Sequence[str] = ()  # where they are, if that is known


@dataclass(frozen=True)
class Shuffle:
    submit: Callable[..., Any]
    bits: int  # that name the strata of a last task
    inner_bits: int  # that split those into shards

    @staticmethod
    def of(submit: Callable[..., Any], load: float, scans: int, threads: int) -> "Shuffle":
        # Splitting small scans finely would cost the scheduler more than it spares the workers.
        share = max(load / (_TASKS_FOR_A_THREAD * threads), SHARD_CELLS * max(scans, 8) / 64)
        bits = bits_for(load, min(SHARD_CELLS << _TASK_BITS, share))
        return Shuffle(submit, bits, max(bits_for(load, SHARD_CELLS) - bits, 0))

    def step(self, shard: Shard) -> int:
        """The bits by which the next stage splits these strata."""
        return min(self.bits - shard.bits, _STAGE_BITS)

    def route(self, dealt: list[Held], shard: Shard) -> Iterator[tuple[Shard, list[Any]]]:
        """Send each part of the dealt counts on, until every last task has few enough inputs."""
        step = self.step(shard)
        for k, part in enumerate(shard.split(step)):
            # With few inputs dask would spread these tasks, and move every input whole.
            held = [
                Held(self.submit(partial(_split_stage, k), future, near=workers), load / 2**step)
                for future, load, workers in dealt
            ]
            if part.bits == self.bits and len(held) <= FAN_IN:
                yield part, [each.future for each in held]
                continue
            largest = SHARD_CELLS << _TASK_BITS if self.step(part) else math.inf
            task = partial(_redeal, part.bits, self.step(part), SHARD_CELLS)
            merged = [
                Held(
                    self.submit(task, *(each.future for each in group)),
                    sum(each.load for each in group),
                )
                for group in grouped(held, [each.load for each in held], largest, FAN_IN)
            ]
            yield from self.route(merged, part)


def split(runs: Sequence[Run], bits: int) -> list[list[Run]]:
    """For each of 2**bits shards, its part of every run."""
    parts = [run.split(bits) for run in runs]
    return [[own[k] for own in parts] for k in range(1 << bits)]


@reusing_memory()
def score(
    function: Callable[[Counts, Shard], Output],
    combine: Callable[[Output, Output], Output],
    shard: Shard,
    bits: int,
    *inputs: list[Run],
) -> Output:
    parts = zip(
        split([run for runs in inputs for run in runs], bits), shard.split(bits), strict=True
    )
    return reduce(combine, (function(merge([r.counts for r in runs]), own) for runs, own in parts))


@reusing_memory()
def _redeal(known_bits: int, bits: int, at_once: int, *inputs: list[Run]) -> list[list[Run]]:
    parts = [run.counts for runs in inputs for run in runs]
    # Merging widens the counts, so it takes a few at a time.
    groups = grouped(parts, [part.load for part in parts], at_once, len(parts)) or [[]]
    runs = [Run.of(merge(group), known_bits, bits + _TASK_BITS) for group in groups]
    return split([Run.joined(runs)], bits)


def _split_stage(number: int, dealt: list[list[Run]]) -> list[Run]:
    """dask knows tasks of this name to be instant, and never moves them away from their input."""
    return dealt[number]
