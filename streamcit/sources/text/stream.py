"""Turn a stream of bytes into blocks of UTF-8 that end between records."""

import codecs
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamcit.errors import DataError
from streamcit.jit import interpreted_as, kernel
from streamcit.messages import Text, message
from streamcit.sources.fs.failures import UnfinishedFile
from streamcit.sources.streams.byte_stream import ByteStream

LONGEST_RECORD = 4 << 20
SAMPLE_BYTES = 256 << 10
CR, LF = 13, 10


class Block(NamedTuple):
    """Some whole records, in UTF-8."""

    data: bytes
    first_line: int  # the line number at which the block starts
    progress: int  # the bytes of the stored file that the block covers
    is_unterminated: bool  # The stream ended without a line end.
    is_before_span: bool = False  # An earlier update counted its rows. Only its headers matter.


class TextStream:
    """A file's text in UTF-8. `sample` holds its start, from which the format is detected."""

    def __init__(
        self,
        raw: ByteStream,
        origin: str,
        url: str,
        encoding: str | None,
        block_bytes: int,
        start: int = 0,
        rescans: bool = False,
    ) -> None:
        """Read the sample. The rows before the offset `start` were counted earlier.

        Those rows are skipped by a seek. If they lie within the sample, or with `rescans`, they are
        read instead, and their blocks have `is_before_span` set.
        """
        self.origin, self._url, self._raw = origin, url, raw
        encoding = raw.marked_encoding or encoding or raw.wide_encoding
        self._parts = self._decoded(encoding, block_bytes)
        self.sample = b""
        self.is_exhausted = True  # whether the sample is the whole file
        for part in self._parts:
            self.sample += part
            if len(self.sample) > SAMPLE_BYTES:
                self.is_exhausted = False
                break
        while self.sample.startswith(codecs.BOM_UTF8):
            self.sample, start = self.sample[3:], start - 3
        self.line_end = LF if b"\n" in self.sample or b"\r" not in self.sample else CR
        self._start = start
        self._jumps = start > len(self.sample) and not rescans
        if self._jumps:
            self.origin += f" (from byte {start + raw.progress - len(self.sample):,})"

    def blocks(self, skipped: int, last_end: Callable[[bytes, int], int]) -> Iterator[Block]:
        """Yield the text after the first `skipped` bytes, in blocks.

        `last_end(data, first_line)` must return the offset just past the last whole record.
        """
        line = 1 + self.sample.count(self.line_end, 0, skipped)
        first, position, carried = self.sample[skipped:], skipped, b""
        if self._jumps:
            self._raw.jump(self._start + self._raw.progress - len(self.sample))
            first, position, line = b"", self._start, 1
        reported = self._raw.progress if self._jumps else 0
        for part in itertools.chain([first], self._parts):
            cut = self._start - position
            for own in (part[:cut], part[cut:]) if 0 < cut < len(part) else (part,):
                data, position = carried + own, position + len(own)
                end = last_end(data, line)
                data, carried = data[:end], data[end:]
                if data:
                    progress, reported = self._raw.progress - reported, self._raw.progress
                    yield Block(data, line, progress, False, position <= self._start)
                    line += count_bytes(np.frombuffer(data, np.uint8), self.line_end)
                if position == self._start:
                    carried = b""  # This line was counted earlier, before it had a line end.
                if len(carried) > LONGEST_RECORD:
                    raise self.too_long(line)
        if carried := carried.removesuffix(b"\x1a"):  # DOS ends a file with Ctrl-Z.
            yield Block(carried + b"\n", line, self._raw.progress - reported, True)

    def unfinished(self, problem: Text) -> UnfinishedFile:
        return UnfinishedFile(problem, self._url)

    def too_long(self, line: int) -> DataError:
        return DataError(
            f"{self.origin}, line {line}: the record is longer than the limit of "
            f"{LONGEST_RECORD >> 20} MiB. Look there for a quote or bracket that is never closed, "
            "or for missing line ends."
        )

    def _decoded(self, encoding: str | None, block_bytes: int) -> Iterator[bytes]:
        sizes = itertools.chain([SAMPLE_BYTES + 1], itertools.repeat(block_bytes))
        parts = itertools.takewhile(len, map(self._raw.read, sizes))
        if encoding is None or self._raw.marked_encoding == "utf-8":
            yield from parts
            return
        try:
            yield from (text.encode() for text in codecs.iterdecode(parts, encoding))
        except UnicodeError as error:
            raise DataError(
                f"{self.origin} is not valid {encoding}: {error}. "
                + message("Name its encoding with {--encoding}.")
            ) from error


def lenient_text(data: bytes) -> str:
    """Decode as UTF-8, or failing that as Windows-1252, the commonest legacy code page."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in data)


@interpreted_as(lambda data, byte: np.count_nonzero(data == byte))
@kernel
def count_bytes(data: np.ndarray, byte: int) -> int:
    count, wanted = np.uint32(0), np.uint8(byte)
    for i in range(len(data)):
        count = np.uint32(count + np.uint32(data[i] == wanted))
    return np.int64(count)  # type: ignore[return-value]
