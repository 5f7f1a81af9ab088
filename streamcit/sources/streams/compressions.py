"""Recognise and undo compression. Data is streamed, so memory does not grow with a file."""

import bz2
import io
import lzma
import re
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from streamcit.errors import DataError
from streamcit.sources.streams.byte_stream import ByteStream
from streamcit.sources.streams.content import Content

Read = Callable[[int], bytes]

_INPUT_BYTES = 4 << 20
_FED_BYTES = 128 << 10
_XZ_MEMORY = 256 << 20  # Four times what `xz -9` needs.
_SKIPPABLE_FRAME = re.compile(rb"[\x50-\x5f]\x2a\x4d\x18(.{4})", re.DOTALL)


class Compression(NamedTuple):
    name: str
    magic: bytes  # a regular expression for the first bytes
    reader: Callable[[ByteStream], Read]


class _ConcatenatedReader:
    """Decompresses streams that follow one another, as `cat` joins them or a tape pads them.

    Each stream is called a member, and zeros may lie between members. Python's own file classes are
    not used: they read gzip in small steps, and silently ignore damage after the first member of
    bzip2 and xz.
    """

    def __init__(self, decompressor: Callable[[], Any], stream: ByteStream) -> None:
        self._new, self._source = decompressor, io.BufferedReader(stream, _INPUT_BYTES)
        self._member: Any = None
        self._input = b""

    def __call__(self, size: int) -> bytes:
        while True:
            member, is_input_exhausted = self._member, False
            if not self._input and getattr(member, "needs_input", True):
                self._input = self._source.read(_FED_BYTES)
                is_input_exhausted = not self._input
            if member is None:
                if is_input_exhausted:
                    return b""
                self._input = self._input.lstrip(b"\0")
                self._member = self._new() if self._input else None
                continue
            data = member.decompress(self._input, size)
            self._input = getattr(member, "unconsumed_tail", b"")
            if member.eof:
                self._member, self._input = None, member.unused_data
            elif is_input_exhausted and not data:
                raise EOFError
            if data:
                return data


def _arrow_reader(codec: str, stream: ByteStream) -> Read:
    source = pa.PythonFile(io.BufferedReader(stream, _INPUT_BYTES), mode="r")
    return pa.CompressedInputStream(source, codec).read


_GZIP = partial(zlib.decompressobj, 16 + zlib.MAX_WBITS)
_XZ = partial(lzma.LZMADecompressor, memlimit=_XZ_MEMORY)
COMPRESSIONS = (
    Compression("gzip", rb"\x1f\x8b", partial(_ConcatenatedReader, _GZIP)),
    Compression(
        "bzip2",
        rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
        partial(_ConcatenatedReader, bz2.BZ2Decompressor),
    ),
    Compression("xz", rb"\xfd7zXZ\0", partial(_ConcatenatedReader, _XZ)),
    Compression("lzma", rb"\x5d\0\0.{3}(.{5}\0\0|\xff{7})\0", partial(_ConcatenatedReader, _XZ)),
    Compression("lz4", rb"\x04\x22\x4d\x18", partial(_arrow_reader, "lz4")),
    Compression(
        "zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", partial(_arrow_reader, "zstd")
    ),
)


def compression_of(head: bytes) -> Compression | None:
    # Both zstd and lz4 may start with skippable frames, as pzstd's output does. The first frame
    # after those tells the two apart.
    while frame := _SKIPPABLE_FRAME.match(head):
        if len(rest := head[8 + int.from_bytes(frame[1], "little") :]) < 4:
            break
        head = rest
    return next((each for each in COMPRESSIONS if re.match(each.magic, head, re.DOTALL)), None)


def decompressed(content: Content) -> tuple[Content, list[str]]:
    """Return the decompressed content, and the names of its compressions, outermost first."""
    layers = []
    while compression := compression_of(content.stream.head):
        read = compression.reader(content.stream)
        content = content.unpacked(partial(_read_or_explain, read, compression.name, content))
        layers.append(compression.name)
    return content, layers


def _read_or_explain(read: Read, name: str, content: Content, size: int) -> bytes:
    try:
        return read(size)
    except (EOFError, OSError, pa.ArrowException, zlib.error, lzma.LZMAError) as error:
        if getattr(error, "errno", None):
            raise
        if isinstance(error, EOFError) or "runcated" in str(error):
            raise content.unfinished(f"is cut short: its {name} stream does not end.") from error
        if "memory" in str(error).lower():
            raise DataError(
                f"{content.origin} is {name} with a window too large for bounded memory. "
                "Decompress it into a pipe, and give - as the source."
            ) from error
        raise DataError(f"{content.origin} is damaged {name}: {error}") from error
