"""The interface of an engine, and helpers that divide the input into tasks."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import Generic, Protocol, TypeVar

import numpy as np

from streamcit.counts.encoding.levels import Levels
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.budget import MergeLimits
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport
from streamcit.sources.files import FilePiece, cost_of
from streamcit.sources.reading import Piece

Item = TypeVar("Item")
Output = TypeVar("Output")

# Called with the name of a stage, and the share of it that is done, or None if unknown.
Progress = Callable[[str, float | None], None]


@dataclass(frozen=True)
class Reduction(Generic[Output]):
    """Apply `function` to the merged counts of each shard, and `combine` the outputs."""

    function: Callable[[Counts, Shard], Output]
    combine: Callable[[Output, Output], Output]
    unit_bits: int = 64  # Units whose hashes share this many leading bits are merged into one.
    # Whether a stratum that is too large for memory may be passed to `function` in several parts.
    in_pieces: bool = False
    y_codes: np.ndarray | None = None  # If given, the levels of Y are first merged into these.


class Shards(Protocol):
    """The counts of one question, partitioned so that each stratum is whole in one shard."""

    def reduce(self, reduction: Reduction[Output]) -> Output: ...


@dataclass(frozen=True)
class RecodedShards:
    """The same counts with fewer levels of Y."""

    shards: Shards
    y_codes: np.ndarray

    def reduce(self, reduction: Reduction[Output]) -> Output:
        codes = self.y_codes if reduction.y_codes is None else reduction.y_codes[self.y_codes]
        return self.shards.reduce(replace(reduction, y_codes=codes))


@dataclass(frozen=True)
class Counted:
    levels: tuple[Levels, Levels]  # of X and Y, in the order of the shards' codes
    shards: Shards


class Engine(Protocol):
    @property
    def threads(self) -> int: ...

    @property
    def shard_cells(self) -> int:
        """The most cells that one task should hold."""

    @property
    def merge_limits(self) -> MergeLimits: ...

    def count(self, pieces: Sequence[Piece], plan: ScanPlan) -> tuple[ScanReport, list[Counted]]:
        """Scan the pieces once. Return the report, and a Counted for each question of the plan."""

    def reduce(
        self,
        function: Callable[[Item], Output],
        items: Sequence[Item],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        """Apply the function to each item, and combine the results in order."""

    def read(
        self,
        function: Callable[[Sequence[Piece]], Output],
        pieces: Sequence[Piece],
        combine: Callable[[Output, Output], Output],
    ) -> Output:
        """Like `reduce`, but the engine groups the pieces into tasks."""

    def release(self) -> None:
        """Free the counts made so far."""


def map_on(
    engine: Engine, function: Callable[[Item], Output], items: Sequence[Item]
) -> list[Output]:
    """Apply the function to each item on the engine, and return the results in order."""
    if len(items) <= 1:
        return [function(item) for item in items]
    return engine.reduce(partial(_listed, function), items, operator.add)


def _listed(function: Callable[[Item], Output], item: Item) -> list[Output]:
    return [function(item)]


def fold(combine: Callable[[Output, Output], Output], *outputs: Output) -> Output:
    return reduce(combine, outputs)


def grouped(
    items: Sequence[Item], sizes: Sequence[float], largest: float, most: int
) -> list[list[Item]]:
    """Split items into consecutive groups, each ending at `most` items or a size of `largest`."""
    groups: list[list[Item]] = []
    size = largest
    for item, own in zip(items, sizes, strict=True):
        if size >= largest or len(groups[-1]) == most:
            groups.append([])
            size = 0
        groups[-1].append(item)
        size += own
    return groups


def split_pieces(pieces: Sequence[Piece], largest: float) -> list[Piece]:
    """Cut files larger than `largest` bytes into parts."""
    parts: list[Piece] = []
    for piece in pieces:
        count = math.ceil(piece.weight / largest)
        parts += _cut(piece, [k / count for k in range(1, count)])
    return parts


def split_into_tasks(pieces: Sequence[Piece], size: float) -> list[list[Piece]]:
    """Split the pieces into equal tasks of about `size` bytes. There is always at least one."""
    total = sum(map(cost_of, pieces))
    count = max(round(total / size), 1)
    tasks: list[list[Piece]] = [[] for _ in range(count)]
    start = 0.0  # where the next piece starts, in units of one task
    for piece in pieces:
        length = cost_of(piece) / total * count
        borders = range(math.floor(start) + 1, min(math.ceil(start + length), count))
        # A part under 2% of a task is not worth opening the file again.
        places = [(k - start) / length for k in borders if start + 0.02 < k < start + length - 0.02]
        parts = _cut(piece, places)
        ends = [0.0, *places, 1.0] if len(parts) > 1 else [0.0, 1.0]
        for part, (low, high) in zip(parts, pairwise(ends), strict=True):
            tasks[min(int(start + length * (low + high) / 2), count - 1)].append(part)
        start += length
    return [task for task in tasks if task] or [[]]


def _cut(piece: Piece, places: Sequence[float]) -> Sequence[Piece]:
    return piece.cut(places) if isinstance(piece, FilePiece) else [piece]
