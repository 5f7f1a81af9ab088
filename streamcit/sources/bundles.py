"""Read small remote files several at a time, since their cost is mostly network latency."""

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
_READER_THREADS = 8


@dataclass(frozen=True)
class Bundle:
    """A piece made of several small files, which threads read concurrently."""

    pieces: Sequence[Piece]
    is_portable: bool = True

    @property
    def weight(self) -> float:
        return sum(piece.weight for piece in self.pieces)

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        # Together, the threads must stay within the memory of a single reader.
        batch_rows = reading.batch_rows // _READER_THREADS
        yield partial(self._batches, replace(reading, batch_rows=batch_rows))

    def _batches(self, reading: Reading, notes: Notes) -> Iterator[Batch]:
        arrivals: queue.SimpleQueue[Batch | Future[Notes]] = queue.SimpleQueue()
        queue_space = threading.Semaphore()  # Only one batch at a time may wait in the queue.
        has_failed = threading.Event()
        is_closed = threading.Event()  # set when the caller stops iterating

        def read(piece: Piece) -> Notes:
            piece_notes = Notes()
            if has_failed.is_set():
                return piece_notes
            try:
                for batch in batches_of(piece, reading, piece_notes):
                    queue_space.acquire()
                    if is_closed.is_set():
                        break
                    arrivals.put(batch)
            except BaseException:
                has_failed.set()  # Otherwise each later file would wait for the same outage.
                raise
            return piece_notes

        pool = ThreadPoolExecutor(_READER_THREADS, "streamcit-read")
        unread_pieces = len(self.pieces)
        try:
            for piece in self.pieces:
                pool.submit(read, piece).add_done_callback(arrivals.put)
            while unread_pieces:
                if isinstance(arrival := arrivals.get(), Batch):
                    queue_space.release()
                    yield arrival
                else:
                    notes.add(arrival.result())
                    unread_pieces -= 1
        finally:
            is_closed.set()
            queue_space.release(len(self.pieces))
            pool.shutdown(wait=False, cancel_futures=True)


def bundled(pieces: Sequence[Piece]) -> list[Piece]:
    """Return the same input, with its small remote files grouped into bundles."""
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
