"""Hold runs of counts until they are merged: in memory, and past the budget on disk."""

import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from streamcit.counts.counts import AXES, Packed
from streamcit.counts.glossary import Glossary, expanded
from streamcit.counts.keys import Texts
from streamcit.counts.partition import BUCKET_BITS, Run, Shard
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
            labels = run.glossary.labels.arrays if run.glossary else ()
            for array in (run.bounds, *run.stored, *labels):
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

    def buckets(self, span: range) -> Packed:
        bounds = self._read(0, 3 * span.start, 3 * span.stop + 3)
        low, high = bounds[:3].tolist(), bounds[-3:].tolist()
        part = Packed(*(self._read(k, low[axis], high[axis]) for k, axis in enumerate(AXES, 1)))
        labels = [self._read(k, 0, sys.maxsize) for k in range(1 + len(AXES), len(self.places))]
        return expanded(part, Glossary(Texts(*labels)) if labels else None)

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
