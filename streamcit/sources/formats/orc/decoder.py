"""The program that decodes ORC in a child process, which `isolation.py` starts.

It imports only Arrow, so that it starts quickly. It reads pickled jobs from standard input. It
answers each job with (VALUE, item) for every item and then (END, None), or with (ERROR, exception).
It asks the parent for the file's bytes with (READ, (position, size)).
"""

import io
import os
import pickle
import select
import sys
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO

import pyarrow as pa

READ, VALUE, END, ERROR = range(4)
IDLE_SECONDS = 30


def description(file: pa.NativeFile) -> Iterator[Any]:
    """Yield the schema, and then the number of rows."""
    import pyarrow.orc

    orc = pyarrow.orc.ORCFile(file)
    yield from (orc.schema, orc.nrows)


def records(file: pa.NativeFile, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
    import pyarrow.orc

    orc = pyarrow.orc.ORCFile(file)
    if orc.nrows <= orc.nstripes * rows:
        found = (orc.read_stripe(k, columns) for k in range(orc.nstripes))
    else:
        found = _in_parts(file, columns, rows)
    for record in found:
        record.validate(full=True)  # A bad offset would crash the parent when it uses the arrays.
        yield record


def _in_parts(file: pa.NativeFile, columns: list[str], rows: int) -> Any:
    """Read large stripes in parts. Only pyarrow.dataset can do so, and it is slow to import."""
    import pyarrow.dataset

    fragment = pyarrow.dataset.OrcFileFormat().make_fragment(file)
    return fragment.to_batches(
        columns=columns,
        batch_size=max(rows // 4, 1),
        use_threads=False,
        batch_readahead=1,
        fragment_readahead=1,
    )


class _Parent:
    def __init__(self, answers: BinaryIO) -> None:
        self._answers, self._lock = answers, threading.Lock()  # Arrow reads ahead on a thread.

    def send(self, kind: int, content: Any) -> None:
        with self._lock:
            pickle.dump((kind, content), self._answers, pickle.HIGHEST_PROTOCOL)
            self._answers.flush()


class _ParentsFile(io.RawIOBase):
    """A file whose bytes are requested from the parent process."""

    def __init__(self, parent: _Parent, size: int) -> None:
        self._parent, self._size, self._position = parent, size, 0

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._position, 0)
        self._parent.send(READ, (self._position, left if size < 0 else min(size, left)))
        data = pickle.load(sys.stdin.buffer)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def _serve() -> None:
    parent = _Parent(os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)  # Anything that a library prints must not be mistaken for an answer.
    while select.select([sys.stdin], [], [], IDLE_SECONDS)[0]:
        job, size, arguments = pickle.load(sys.stdin.buffer)
        try:
            for item in globals()[job](pa.PythonFile(_ParentsFile(parent, size), "r"), *arguments):
                parent.send(VALUE, item)
        except Exception as error:
            parent.send(ERROR, error)
            return
        parent.send(END, None)


if __name__ == "__main__":
    try:
        _serve()
    finally:
        os._exit(0)  # A normal exit could hang, if Arrow's threads wait for a parent that is gone.
