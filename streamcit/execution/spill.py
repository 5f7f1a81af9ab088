"""Hold runs of counts until they are merged: in memory up to a limit, and then on disk."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from streamcit.common.logs import logger
from streamcit.counts.encoding.keys import Keys, Texts
from streamcit.counts.merge.counts import CELL, KEY_BYTE, KEY_BYTES_PER_CELL, Counts, Packed, narrow
from streamcit.counts.merge.partition import BUCKET_BITS, Run, Shard, read_part
from streamcit.errors import StorageError
from streamcit.messages import message
from streamcit.stats.tables.strata import Strata
from streamcit.stats.units.cells import UnitCells

_log = logger(__name__)


class Scratch:
    """Stores arrays in memory up to `held_bytes`, and the rest in one temporary file.

    The file has no name, so it disappears however the process ends.
    """

    def __init__(self, held_bytes: int, folder: str | None) -> None:
        self._held_bytes, self._folder = held_bytes, folder
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._held = self._end = 0

    def keep(self, run: Run) -> "Run | SpilledRun":
        spilled = self._spill(run.arrays)
        return run if spilled is None else SpilledRun(spilled)

    def keep_merged(self, counts: Counts) -> Callable[[], Counts]:
        """Store merged counts with units in narrow types. Return a function that loads them."""
        assert counts.units is not None
        texts, bits = counts.keys.texts, counts.unit_bits
        starts, unit, cell, n, smallest = counts.units
        numbers = texts.starts, *counts.strata.arrays, starts, unit, cell, n
        arrays = [counts.keys.hashes, texts.data, smallest, *map(narrow, numbers)]
        spilled = self._spill(arrays)
        return partial(_merged, arrays.copy if spilled is None else spilled.whole, bits)

    def _spill(self, arrays: Sequence[np.ndarray]) -> "_Spilled | None":
        """Write the arrays to the file, or return None if they may stay in memory."""
        size = sum(array.nbytes for array in arrays)
        try:
            with self._lock:
                if self._held + size <= self._held_bytes:
                    self._held += size
                    return None
                if self._file is None:
                    folder = self._folder or tempfile.gettempdir()
                    _log.info("Counts pass %d bytes, and spill to %s.", self._held_bytes, folder)
                    self._file = tempfile.TemporaryFile(prefix="streamcit-", dir=self._folder)  # noqa: SIM115
                descriptor, at, self._end = self._file.fileno(), self._end, self._end + size
            places = []
            for array in arrays:
                places.append((at, array.dtype, array.size))
                unwritten = array.reshape(-1).view(np.uint8).data
                while unwritten:
                    written = os.pwrite(descriptor, unwritten, at)
                    at, unwritten = at + written, unwritten[written:]
        except OSError as error:
            raise StorageError(
                "Cannot spill counts to the scratch folder "
                f"{self._folder or tempfile.gettempdir()}: {error.strerror}. "
                + message(
                    "Free disk space there, choose another folder with {--scratch}, or raise "
                    "{--memory-limit}."
                )
            ) from error
        return _Spilled(descriptor, places)

    def clear(self) -> None:
        if self._file is not None:
            _log.info("In all, %d bytes of counts were spilled.", self._end)
            self._file.close()
        self._file, self._held, self._end = None, 0, 0


def _merged(read: Callable[[], list[np.ndarray]], unit_bits: int) -> Counts:
    hashes, key_bytes, smallest, *numbers = read()
    key_starts, *strata, starts, unit, cell, n = (array.astype(np.int64) for array in numbers)
    units = UnitCells(starts, unit.view(np.uint64), cell, n, smallest.copy())
    keys = Keys(hashes.copy(), Texts(key_starts, key_bytes))
    return Counts(keys, Strata(*strata), units, unit_bits)


@dataclass(frozen=True)
class _Spilled:
    """The location of some arrays in the scratch file."""

    descriptor: int
    places: list[tuple[int, np.dtype, int]]  # each array's offset, type and length

    def whole(self) -> list[np.ndarray]:
        return [self.read(k, 0, length) for k, (*_, length) in enumerate(self.places)]

    def read(self, field: int, start: int, end: int) -> np.ndarray:
        at, dtype, length = self.places[field]
        start, end = min(start, length), min(end, length)
        size = (end - start) * dtype.itemsize
        # Not mmap: mapped pages would count towards the resident memory.
        data = os.pread(self.descriptor, size, at + start * dtype.itemsize) if size else b""
        return np.frombuffer(data, dtype, end - start)


@dataclass(frozen=True)
class SpilledRun:
    arrays: _Spilled

    def part(self, span: range) -> Run:
        return read_part(self.arrays.read, len(self.arrays.places), span)

    def buckets(self, span: range) -> Packed:
        return self.part(span).counts


class RunStore:
    """Collects the runs of one question, and reads them back by shard."""

    def __init__(self, scratch: Scratch) -> None:
        self.scratch = scratch
        self._lock = threading.Lock()
        self.runs: list[Run | SpilledRun] = []
        self.has_units = False
        self._bounds: np.ndarray | None = None  # the sum of the runs' bucket bounds

    def add(self, run: Run) -> None:
        kept = self.scratch.keep(run)
        with self._lock:
            self.runs.append(kept)
            self.has_units |= len(run.stored.unit) > 0
            self._bounds = run.bounds if self._bounds is None else self._bounds + run.bounds

    def load(self, shard: Shard) -> int:
        """The total load, in cells, of the buckets that the shard overlaps."""
        if self._bounds is None:
            return 0
        span = shard.span(BUCKET_BITS)
        sizes = (self._bounds[span.stop] - self._bounds[span.start]).tolist()
        return sizes[CELL] + sizes[KEY_BYTE] // KEY_BYTES_PER_CELL

    def parts(self, shard: Shard, runs: slice = slice(None)) -> Iterator[Packed]:
        """Yield the shard's counts from each of the chosen runs."""
        span = shard.span(BUCKET_BITS)
        for run in self.runs[runs] if self.load(shard) else ():
            part = run.buckets(span)
            if shard.bits > BUCKET_BITS:
                part = part.take(np.flatnonzero(shard.holds(part.hashes)))
            yield part
