"""Hold runs of counts until they are merged: in memory, and past the budget on disk."""

import os
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from streamcit.counts.counts import Packed
from streamcit.counts.partition import BUCKET_BITS, Run, Shard, read_part
from streamcit.errors import StorageError


class Scratch:
    """Memory first, then one file without a name, which vanishes however the process ends."""

    def __init__(self, held_bytes: int, folder: str | None) -> None:
        self._held_bytes, self._folder = held_bytes, folder
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._held = self._end = 0

    def keep(self, run: Run) -> "Run | SpilledRun":
        size = run.nbytes
        try:
            with self._lock:
                if self._held + size <= self._held_bytes:
                    self._held += size
                    return run
                if self._file is None:
                    self._file = tempfile.TemporaryFile(prefix="streamcit-", dir=self._folder)  # noqa: SIM115
                descriptor, at, self._end = self._file.fileno(), self._end, self._end + size
            places = []
            for array in run.arrays:
                places.append((at, array.dtype, array.size))
                unwritten = array.reshape(-1).view(np.uint8).data
                while unwritten:
                    written = os.pwrite(descriptor, unwritten, at)
                    at, unwritten = at + written, unwritten[written:]
        except OSError as error:
            raise StorageError(
                "Cannot spill counts to the scratch folder "
                f"{self._folder or tempfile.gettempdir()}: "
                f"{error.strerror}. Free disk space there, choose another folder with --scratch, "
                "or raise --memory-limit."
            ) from error
        return SpilledRun(descriptor, places)

    def clear(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._held, self._end = None, 0, 0


@dataclass(frozen=True)
class SpilledRun:
    descriptor: int
    places: list[tuple[int, np.dtype, int]]  # each array's offset, type and length

    def part(self, span: range) -> Run:
        return read_part(self._read, len(self.places), span)

    def buckets(self, span: range) -> Packed:
        return self.part(span).counts

    def _read(self, field: int, start: int, end: int) -> np.ndarray:
        at, dtype, length = self.places[field]
        start, end = min(start, length), min(end, length)
        size = (end - start) * dtype.itemsize
        # Not mmap: mapped pages would count towards the resident memory.
        data = os.pread(self.descriptor, size, at + start * dtype.itemsize) if size else b""
        return np.frombuffer(data, dtype, end - start)


class Spool:
    """The runs of one question."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._lock = threading.Lock()
        self.runs: list[Run | SpilledRun] = []
        self.load = 0

    def add(self, run: Run) -> None:
        kept = self._scratch.keep(run)
        with self._lock:
            self.runs.append(kept)
            self.load += run.load

    def parts(self, shard: Shard) -> Iterator[Packed]:
        span = shard.span(BUCKET_BITS)
        for run in self.runs:
            part = run.buckets(span)
            if shard.bits > BUCKET_BITS:
                part = part.take(np.flatnonzero(shard.holds(part.hashes)))
            yield part
