"""A seekable file object for a remote file. It fetches little more than is asked for."""

import errno
import io
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from streamcit.sources.fs.base import FileSystem
from streamcit.sources.fs.file import File

Range = tuple[int, int]  # the offsets of its first byte, and past its last

# A request takes about as long as a transfer of this size, so such a file is fetched whole.
SMALL_FILE = 1 << 20
_LARGEST_JOINED_GAP = 256 << 10
_LARGEST_REQUEST = 8 << 20


def with_fetched(filesystem: FileSystem, file: File, ranges: Iterable[Range]) -> File:
    """Return the file with these ranges among its fetched bytes. The requests are concurrent."""
    joined: list[Range] = []
    for start, end in sorted([(0, file.size)] if file.size <= SMALL_FILE else ranges):
        for at, data in file.fetched:
            start = at + len(data) if at <= start < at + len(data) else start
        if start >= (end := min(end, file.size)):
            continue
        if joined and start - joined[-1][1] <= _LARGEST_JOINED_GAP:
            start, end = joined[-1][0], max(end, joined.pop()[1])
        joined.append((start, end))
    requests = [
        (at, min(at + _LARGEST_REQUEST, end))
        for start, end in joined
        for at in range(start, end, _LARGEST_REQUEST)
    ]
    parts = zip(
        (start for start, _ in requests), filesystem.read_ranges(file, requests), strict=True
    )
    return replace(file, fetched=tuple(sorted([*file.fetched, *parts], key=lambda part: part[0])))


class RemoteFile(io.RawIOBase):
    def __init__(self, filesystem: FileSystem, file: File) -> None:
        self._filesystem, self._opened, self._file = filesystem, file, file
        self._position = 0

    def prefetch(self, ranges: Iterable[Range]) -> None:
        """Fetch these ranges for later reads, and drop those of the last call."""
        if self._file.whole is None:
            self._file = self._opened
            self._file = with_fetched(self._filesystem, self._file, ranges)

    def read(self, size: int = -1) -> bytes:
        if self._file.size <= SMALL_FILE:
            self.prefetch(())
        end = self._file.size if size < 0 else min(self._position + size, self._file.size)
        parts = []
        for start, data in self._file.fetched:
            if start <= self._position < min(end, start + len(data)):
                parts.append(data[self._position - start : end - start])
                self._position += len(parts[-1])
        if self._position < end:
            parts += self._filesystem.read_ranges(self._file, [(self._position, end)])
            self._position = end
        return b"".join(parts)

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._file.size)[whence]) < 0:
            raise OSError(errno.EINVAL, "a seek before the start")
        self._position = position
        return self._position

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
