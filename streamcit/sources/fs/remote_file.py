"""A seekable file object for a remote file. It fetches only the bytes that are asked for."""

import errno
import io
from collections.abc import Iterable
from typing import Any

from streamcit.sources.fs.base import FileSystem
from streamcit.sources.fs.file import File

_LARGEST_REQUEST = 8 << 20
_LARGEST_MERGED_GAP = 1 << 10  # Ranges this close together are fetched in one request.


class RemoteFile(io.RawIOBase):
    def __init__(self, filesystem: FileSystem, file: File) -> None:
        self._filesystem, self._file = filesystem, file
        self._position = 0
        self._prefetched: list[tuple[int, bytes]] = []  # each range's offset and bytes

    def prefetch(self, ranges: Iterable[tuple[int, int]]) -> None:
        """Fetch these ranges concurrently for later reads, and drop those fetched before."""
        joined: list[tuple[int, int]] = []
        for start, end in sorted(ranges):
            if joined and start - joined[-1][1] <= _LARGEST_MERGED_GAP:
                start, end = joined[-1][0], max(end, joined.pop()[1])
            joined.append((start, min(end, self._file.size)))
        requests = [
            (at, min(at + _LARGEST_REQUEST, end))
            for start, end in joined
            for at in range(start, end, _LARGEST_REQUEST)
        ]
        self._prefetched = []
        parts = self._filesystem.read_ranges(self._file, requests)
        self._prefetched = [(start, part) for (start, _), part in zip(requests, parts, strict=True)]

    def read(self, size: int = -1) -> bytes:
        end = self._file.size if size < 0 else min(self._position + size, self._file.size)
        parts = []
        for start, data in self._prefetched:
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
