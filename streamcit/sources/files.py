"""Files and standard input as pieces of work, whatever their format."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

from streamcit.sources.hive import Partition
from streamcit.sources.notes import Notes
from streamcit.sources.parquet import MAGIC, Share, read_parquet
from streamcit.sources.reading import Batch, Chunk, Piece, Reading
from streamcit.sources.remote_file import RemoteFile
from streamcit.sources.storage import File, Storage, is_remote, local_errors

PARQUET_NAME = re.compile(r"\.(parquet|parq|pq|pqt)$", re.IGNORECASE)
_JSON_NAME = re.compile(r"\.(jsonl?|ndjson)(\.\w+)?$", re.IGNORECASE)
_HEAD_BYTES = 16
_OPENING_COST = 1 << 16  # Opening a file takes about as long as reading so many bytes.


@dataclass(frozen=True)
class FilePiece:
    file: File
    partition: Partition
    share: Share = Share()  # noqa: RUF009
    is_portable: bool = True

    @property
    def weight(self) -> float:
        return self.file.size * (self.share.end - self.share.start)

    def cut(self, places: Sequence[float]) -> list["FilePiece"]:
        """A whole file, cut at these rising shares of it. Text is read from its start, and stays
        whole."""
        if not places or not PARQUET_NAME.search(self.file.url):
            return [self]
        return [replace(self, share=Share(*ends)) for ends in pairwise([0.0, *places, 1.0])]

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        file = self.file
        if not PARQUET_NAME.search(file.url):
            with reading.storage.unchanged(file), self._open(reading.storage) as raw:
                head = raw.read(_HEAD_BYTES)
                if not MAGIC.startswith(head[: len(MAGIC)]):
                    yield from _text_chunks(raw, head, file.url, self.partition, reading)
                    return
        yield partial(read_parquet, file, self.share, self.partition, reading)

    def _open(self, storage: Storage) -> Any:
        if is_remote(self.file.url):
            return RemoteFile(storage, self.file)
        return open(self.file.url, "rb")


def cost_of(piece: Piece) -> float:
    return piece.weight + _OPENING_COST


@dataclass(frozen=True)
class PipePiece:
    """Standard input, or a named pipe: it can be read once, in order."""

    path: str | None
    weight: float = 0
    is_portable: bool = False

    @property
    def origin(self) -> str:
        return self.path or "standard input"

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        with self._open() as raw:
            head = raw.read(_HEAD_BYTES)
            if not head.startswith(MAGIC):
                yield from _text_chunks(raw, head, self.origin, Partition(), reading)
                return
            # Parquet is read from its end, so it needs a copy, which lasts until it is read.
            stack = contextlib.ExitStack()
            piece = stack.enter_context(_saved(raw, head, None))

            def read(notes: Notes) -> Iterator[Batch]:
                with stack:
                    yield from read_parquet(piece.file, Share(), piece.partition, reading, notes)

            yield read

    @contextlib.contextmanager
    def saved(self, scratch: str | None) -> Iterator[FilePiece]:
        """A copy in a file, for work that takes two passes."""
        with self._open() as raw, _saved(raw, b"", scratch) as piece:
            yield piece

    def _open(self) -> Any:
        if self.path is None:
            return contextlib.nullcontext(sys.stdin.buffer)
        with local_errors(self.path):
            return open(self.path, "rb")


@contextlib.contextmanager
def _saved(raw: Any, head: bytes, scratch: str | None) -> Iterator[FilePiece]:
    with tempfile.TemporaryDirectory(prefix="streamcit-", dir=scratch) as folder:
        path = os.path.join(folder, "standard-input")
        with local_errors(path), open(path, "wb") as copy:
            copy.write(head)
            shutil.copyfileobj(raw, copy)
        file = Storage().stat(path)
        assert file is not None
        yield FilePiece(file, Partition(), is_portable=False)


def _text_chunks(
    raw: Any, head: bytes, origin: str, partition: Partition, reading: Reading
) -> Iterator[Chunk]:
    from streamcit.sources.text.delimited import delimited_chunks
    from streamcit.sources.text.json_lines import json_chunks
    from streamcit.sources.text.stream import TextStream

    stream = TextStream(raw, head, origin, reading.text.encoding, reading.batch_bytes // 2)
    start = stream.sample.lstrip()
    if not start and stream.is_exhausted:
        return
    is_json = re.match(rb'(\[\s*)?\{\s*["}]', start) or _JSON_NAME.search(origin)
    yield from (json_chunks if is_json else delimited_chunks)(stream, partition, reading)
