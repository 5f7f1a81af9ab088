"""Turn a stream of bytes into blocks of UTF-8 that end between records."""

import codecs
import io
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamcit.errors import DataError
from streamcit.jit import kernel
from streamcit.sources.storage import UnfinishedFile

LONGEST_RECORD = 4 << 20
SAMPLE_BYTES = 256 << 10
CR, LF = 13, 10

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh91AY": "bz2"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"Obj\x01": "an Avro file",
    b"ARROW1": "an Arrow IPC file",
    b"PAR1": "a compressed Parquet file",
}


class Block(NamedTuple):
    data: bytes
    first_line: int
    progress: int  # bytes of the stored file
    is_unterminated: bool  # The stream ended without a line end.


class TextStream:
    def __init__(
        self, raw: Any, head: bytes, origin: str, encoding: str | None, block_bytes: int
    ) -> None:
        self.origin = origin
        self._raw = _Rejoined(head, raw)
        self._parts = self._decoded(self._decompressed(head, block_bytes), encoding)
        self.sample = b""
        self.is_exhausted = True
        for part in self._parts:
            self.sample += part
            if len(self.sample) > SAMPLE_BYTES:
                self.is_exhausted = False
                break
        while self.sample.startswith(codecs.BOM_UTF8):
            self.sample = self.sample[3:]
        self.line_end = LF if b"\n" in self.sample or b"\r" not in self.sample else CR

    def blocks(self, skipped: int, last_end: Callable[[bytes], int]) -> Iterator[Block]:
        """The rest of the stream. last_end(data) is the length of its whole records."""
        line = 1 + self.sample.count(self.line_end, 0, skipped)
        carried, reported = b"", 0
        for part in itertools.chain([self.sample[skipped:]], self._parts):
            data = carried + part
            end = last_end(data)
            data, carried = data[:end], data[end:]
            if data:
                yield Block(data, line, self._raw.position - reported, False)
                line += count_bytes(np.frombuffer(data, np.uint8), self.line_end)
                reported = self._raw.position
            if len(carried) > LONGEST_RECORD:
                raise too_long(self.origin, line)
        if carried:
            yield Block(carried + b"\n", line, self._raw.position - reported, True)

    def _decompressed(self, head: bytes, block_bytes: int) -> Iterator[bytes]:
        codec = next((name for mark, name in _COMPRESSIONS.items() if head.startswith(mark)), None)
        stream: Any = self._raw
        if codec:
            buffered = io.BufferedReader(self._raw, 4 << 20)
            stream = pa.CompressedInputStream(pa.PythonFile(buffered, mode="r"), codec)
        try:
            size = SAMPLE_BYTES + 1
            while part := stream.read(size):
                yield part
                size = block_bytes
        except (OSError, pa.ArrowException) as error:
            if not codec or getattr(error, "errno", None):
                raise
            if "runcated" in str(error):
                message = f"{self.origin} is cut short: its {codec} stream does not end."
                raise UnfinishedFile(message, self.origin) from error
            raise DataError(f"{self.origin} is damaged: {error}") from error

    def _decoded(self, parts: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
        first = next(parts, b"")
        for mark, name in _OTHER_FORMATS.items():
            if first.startswith(mark):
                raise DataError(f"{self.origin} is {name}. Save it as Parquet, CSV or JSON Lines.")
        marked = next((name for mark, name in _MARKS.items() if first.startswith(mark)), None)
        encoding = marked or encoding or _unmarked_encoding(first, self.origin)
        parts = itertools.chain([first], parts)
        if encoding is None or marked == "utf-8":
            yield from parts
            return
        try:
            yield from (text.encode() for text in codecs.iterdecode(parts, encoding))
        except UnicodeError as error:
            raise DataError(
                f"{self.origin} is not valid {encoding}: {error}. Name its encoding "
                "with --encoding."
            ) from error


def too_long(origin: str, line: int) -> DataError:
    return DataError(
        f"{origin}, line {line}: the record is longer than the limit of "
        f"{LONGEST_RECORD >> 20} MiB. "
        "Look there for a quote that is never closed, or for missing line ends."
    )


def lenient_text(data: bytes) -> str:
    """UTF-8 if it is, or else the commonest legacy code page."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in data)


def _unmarked_encoding(first: bytes, origin: str) -> str | None:
    start = first[:400]
    if b"\0" not in start:
        return None
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) <= len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    raise DataError(
        f"{origin} holds NUL bytes: it is damaged, or is not Parquet, CSV or JSON Lines."
    )


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes were already read to recognise it."""

    def __init__(self, head: bytes, rest: Any) -> None:
        self._head, self._rest = head, rest
        self.position = 0

    def read(self, size: int = -1) -> bytes:
        head, self._head = self._head[:size], self._head[size:]
        data = head + self._rest.read(size - len(head))
        self.position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readable(self) -> bool:
        return True


@kernel
def count_bytes(data: np.ndarray, byte: int) -> int:
    count, wanted = np.uint32(0), np.uint8(byte)
    for i in range(len(data)):
        count = np.uint32(count + np.uint32(data[i] == wanted))
    return np.int64(count)  # type: ignore[return-value]
