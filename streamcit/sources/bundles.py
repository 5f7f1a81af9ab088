"""Read small remote files several at a time, since each costs a few round trips and little else."""

import queue
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.urls import is_remote
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece, Reading, batches_of

_SMALL_FILE = 2 << 20
_BUNDLE_BYTES = 16 << 20
_MOST_FILES = 64
_AT_ONCE = 8


@dataclass(frozen=True)
class Bundle:
    pieces: Sequence[Piece]
    is_portable: bool = True

    @property
    def weight(self) -> float:
        return sum(piece.weight for piece in self.pieces)

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        # The readers share the memory of one.
        yield partial(self._batches, replace(reading, batch_rows=reading.batch_rows // _AT_ONCE))

    def _batches(self, reading: Reading, notes: Notes) -> Iterator[Batch]:
        arrivals: queue.SimpleQueue[Batch | Future[Notes]] = queue.SimpleQueue()
        room, is_stopped, is_closed = threading.Semaphore(), threading.Event(), threading.Event()

        def read(piece: Piece) -> Notes:
            own = Notes()
            if is_stopped.is_set():
                return own
            try:
                for batch in batches_of(piece, reading, own):
                    room.acquire()
                    if is_closed.is_set():
                        break
                    arrivals.put(batch)
            except BaseException:
                is_stopped.set()  # Or this thread would wait out the same outage on its next file.
                raise
            return own

        pool, left = ThreadPoolExecutor(_AT_ONCE, "streamcit-read"), len(self.pieces)
        try:
            for piece in self.pieces:
                pool.submit(read, piece).add_done_callback(arrivals.put)
            while left:
                if isinstance(arrival := arrivals.get(), Batch):
                    room.release()
                    yield arrival
                else:
                    notes.add(arrival.result())
                    left -= 1
        finally:
            is_closed.set()
            room.release(len(self.pieces))
            pool.shutdown(wait=False, cancel_futures=True)


def bundled(pieces: Sequence[Piece]) -> list[Piece]:
    """The same input, with its small remote files in bundles."""
    others: list[Piece] = []
    groups: list[list[Piece]] = []
    size = 0
    for piece in pieces:
        file = piece.file if isinstance(piece, FilePiece) else None
        if file is None or file.size > _SMALL_FILE or not is_remote(file.url):
            others.append(piece)
            continue
        if not groups or size >= _BUNDLE_BYTES or len(groups[-1]) == _MOST_FILES:
            groups.append([])
            size = 0
        groups[-1].append(piece)
        size += file.size
    return [*others, *(Bundle(group) if len(group) > 1 else group[0] for group in groups)]
