"""The input of a format's reader: the bytes of a file, pipe or archive member, with context."""

import contextlib
import functools
import io
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from streamcit.errors import DataError
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.fs.failures import UnfinishedFile, local_errors
from streamcit.sources.fs.file import File
from streamcit.sources.reading import Reading
from streamcit.sources.streams.byte_stream import ByteStream
from streamcit.sources.text.stream import TextStream

_MOST_LAYERS = 4


class RowRange(NamedTuple):
    """A range of a file's rows, as fractions. It selects the row groups whose middle is in it."""

    start: float = 0.0
    end: float = 1.0


class LocalCopy:
    """A copy of a stream in a temporary file, which is removed when this object is collected."""

    def __init__(self, source: Any, scratch: str | None) -> None:
        with local_errors(scratch or tempfile.gettempdir()):
            folder = tempfile.mkdtemp(prefix="streamcit-", dir=scratch)
            self.remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            path = os.path.join(folder, "standard-input")
            with open(path, "wb") as copy:
                shutil.copyfileobj(source, copy, 1 << 20)
            status = os.stat(path)
        self.file = File(path, status.st_size, str(status.st_mtime_ns))


@dataclass(frozen=True)
class Content:
    """Bytes to be parsed, with where they came from and what to read from them."""

    origin: str  # where the bytes came from, as messages show it
    name: str  # the path, whose suffix hints at the format
    reading: Reading
    partition: Partition = field(default_factory=Partition)
    stream: ByteStream = field(default_factory=lambda: ByteStream(io.BytesIO().read))
    file: File | None = None  # set if the bytes are a seekable file, with nothing to unpack
    url: str = ""  # the URL of the stored file that holds the bytes
    share: RowRange = RowRange()  # noqa: RUF009
    start: int = 0  # The rows before this offset were counted by an earlier update.
    occurs_elsewhere: Callable[[str], bool] = lambda _: False  # whether other files have a column
    depth: int = 0  # the number of compressions and archives around the bytes
    copy: LocalCopy | None = None  # keeps the temporary file alive, if `file` is one

    @functools.cached_property
    def text(self) -> TextStream:
        reading = self.reading
        return TextStream(
            self.stream,
            self.origin,
            self.url,
            reading.text.encoding,
            reading.batch_bytes // 2,
            self.start,
            reading.rescans_headers,
        )

    def unpacked(self, read: Callable[[int], bytes], **changes: Any) -> "Content":
        """Return the content one layer further in, whose bytes come from `read`."""
        if self.depth == _MOST_LAYERS:
            raise DataError(
                f"{self.origin} is compressed or archived more than {_MOST_LAYERS} times over. "
                "Unpack it first."
            )
        stream = ByteStream(read, outer=self.stream)
        return replace(self, stream=stream, file=None, depth=self.depth + 1, **changes)

    def seekable(self) -> "Content":
        """Return this content with random access. A stream is first copied to a temporary file."""
        if self.file is not None:
            return self
        copy = LocalCopy(self.stream, self.reading.scratch)
        return replace(self, file=copy.file, copy=copy)

    @property
    def size(self) -> int:
        assert self.file is not None
        return self.file.size

    @contextlib.contextmanager
    def opened(self, for_arrow: bool = True) -> Iterator[Any]:
        """Open the file of a seekable content, either for Arrow or buffered for Python."""
        assert self.file is not None
        filesystem = self.reading.storage.of(self.file.url)
        open_file = filesystem.open_for_arrow if for_arrow else filesystem.open
        with filesystem.unchanged(self.file), open_file(self.file) as raw:
            yield raw if for_arrow else io.BufferedReader(raw, 256 << 10)

    @contextlib.contextmanager
    def explaining_damage(self, format_name: str) -> Iterator[None]:
        """Turn Arrow's errors about the bytes into a DataError that names the file."""
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            if getattr(error, "errno", None):
                raise
            if isinstance(error, MemoryError):
                raise DataError(
                    f"{self.origin} needs more memory than there is ({error}): one of its "
                    f"{format_name} blocks is too large, or its size is damaged."
                ) from error
            raise DataError(
                f"{self.origin} is damaged, or not readable as {format_name}: "
                f"{str(error).strip().rstrip('.')}. Replace it, or move it out of the source."
            ) from error

    def unfinished(self, problem: str) -> UnfinishedFile:
        return UnfinishedFile(f"{self.origin} {problem}", self.url)
