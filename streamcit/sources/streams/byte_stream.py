"""A sequential stream of bytes, whose first bytes can be inspected without consuming them."""

import codecs
import io
from collections.abc import Callable
from typing import Any

_HEAD_BYTES = 4096
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# The control bytes that suggest binary data. Text may hold the others: white space, Hive's and
# ASCII's separators, Ctrl-Z, and the escape that starts a terminal's colour codes.
_CONTROL_BYTES = bytes({*range(32)} - {*b"\t\n\v\f\r\x01\x02\x03\x1a\x1b\x1c\x1d\x1e\x1f"})


class ByteStream(io.RawIOBase):
    def __init__(
        self,
        read: Callable[[int], bytes],
        outer: "ByteStream | None" = None,
        seek: Callable[[int], Any] | None = None,
        end: int | None = None,
    ) -> None:
        """Wrap `read(n)`, which returns at most n bytes, and no bytes only at the end.

        `outer` is the stream that this one is unpacked from. `end` is an offset to stop at.
        """
        self._read, self._outer, self._seek, self._end = read, outer, seek, end
        self._position, self._unread = 0, b""
        self.head = self._unread = self.read(_HEAD_BYTES)
        self._position = 0

    @property
    def progress(self) -> int:
        """The position in the stored file, which is the outermost stream."""
        return self._position if self._outer is None else self._outer.progress

    @property
    def marked_encoding(self) -> str | None:
        """The encoding that a byte-order mark declares, if there is a mark."""
        return next(
            (v for mark, v in _BYTE_ORDER_MARKS.items() if self.head.startswith(mark)), None
        )

    @property
    def wide_encoding(self) -> str | None:
        """UTF-16 in either byte order, if about every other byte is NUL. This needs no mark."""
        start = self.head[:400]
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 8 and min(even, odd) <= len(start) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        return None

    @property
    def has_control_bytes(self) -> bool:
        """Whether the first bytes look binary. In compressed data, 1 in 14 is a control byte."""
        controls = len(self.head) - len(self.head.translate(None, _CONTROL_BYTES))
        return controls > max(len(self.head) / 64, 1)

    def read(self, size: int = -1) -> bytes:
        """Read exactly `size` bytes, or fewer if the stream ends."""
        if size < 0:
            return self.readall()
        size = size if self._end is None else min(size, self._end - self._position)
        parts, self._unread = [self._unread[:size]], self._unread[size:]
        left = size - len(parts[0])
        while left > 0 and (part := self._read(left)):
            parts.append(part)
            left -= len(part)
        self._position += size - left
        return b"".join(filter(None, parts))

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def jump(self, position: int) -> None:
        assert self._seek is not None
        self._seek(position)
        self._position, self._unread = position, b""

    def readable(self) -> bool:
        return True
