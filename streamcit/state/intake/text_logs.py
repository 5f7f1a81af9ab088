"""Check that the counted bytes of a growing local text file are unchanged, by sampling them."""

import os
import zlib

from streamcit.sources.fs.failures import local_errors

_BLOCKS, _BLOCK_BYTES = 16, 4096
_LINE_ENDS = (b"\n", b"\r")


def prefix_checksum(path: str, end: int) -> int:
    """A checksum of the file's first `end` bytes, or -1 if the file is shorter or gone.

    Up to 64 KiB it covers every byte. Beyond that it covers evenly spaced blocks, including both
    ends.
    """
    if end <= _BLOCKS * _BLOCK_BYTES:
        starts, size = [0], end
    else:
        starts = [(end - _BLOCK_BYTES) * k // (_BLOCKS - 1) for k in range(_BLOCKS)]
        size = _BLOCK_BYTES
    data = _read(path, starts, size)
    return zlib.crc32(data) if len(data) == len(starts) * size else -1


def is_between_lines(path: str, offset: int) -> bool:
    """Whether `offset` is at a line boundary. False if the old last line has been extended."""
    around = _read(path, [offset - 1], 2)
    return around[:1] in _LINE_ENDS or around[1:] in (b"", *_LINE_ENDS)


def next_line(path: str, offset: int) -> int:
    """Where the next line starts: `offset`, plus any line ending that was appended there."""
    after = _read(path, [offset], 2)
    return offset + len(after) - len(after.lstrip(b"\r\n"))


def _read(path: str, starts: list[int], size: int) -> bytes:
    try:
        with local_errors(path), open(path, "rb", buffering=0) as file:
            return b"".join(os.pread(file.fileno(), size, start) for start in starts)
    except (FileNotFoundError, NotADirectoryError):
        return b""
