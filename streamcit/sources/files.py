"""The pieces that read a file or a pipe, in any format."""

import contextlib
import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from typing import Any

from streamcit.common.logs import suppress
from streamcit.common.safe_text import public
from streamcit.errors import DataError
from streamcit.sources import formats
from streamcit.sources.batch import Chunk
from streamcit.sources.discovery.partitions import Partition
from streamcit.sources.fs import urls
from streamcit.sources.fs.base import FileSystem
from streamcit.sources.fs.failures import local_errors
from streamcit.sources.fs.file import File
from streamcit.sources.fs.remote_file import SMALL_FILE, Range
from streamcit.sources.reading import Piece, Reading, batches_of
from streamcit.sources.streams.byte_stream import ByteStream
from streamcit.sources.streams.compressions import compression_of
from streamcit.sources.streams.content import Content, LocalCopy, RowRange

_OPENING_COST = 1 << 16  # Opening a file takes about as long as reading this many bytes.
_TAIL_BYTES = 64 << 10
_FIRST_BYTES = 32 << 10
_PROBED_ROWS = 1 << 16
_PROBED_BATCHES = 4


@dataclass(frozen=True)
class FilePiece:
    """A whole file, some of its row groups, or a range of its bytes."""

    file: File
    partition: Partition
    # The row groups to read, if the file is divided among workers.
    share: RowRange = RowRange()  # noqa: RUF009
    is_portable: bool = True
    span: tuple[int, int] | None = None  # the start and end offsets to read, in a growing text file
    sample_files: "SampleFiles | None" = field(default=None, compare=False, repr=False)

    @property
    def weight(self) -> float:
        if self.span:
            return self.span[1] - self.span[0]
        return self.file.size * (self.share.end - self.share.start)

    @property
    def is_read_by_column(self) -> bool:
        return self._format_by_name() is not None

    def cut(self, places: Sequence[float]) -> list["FilePiece"]:
        """Divide the piece at `places`, which are increasing fractions of its rows.

        Only a format that is known by the file's name (Parquet) can be divided. Others stay whole.
        """
        if not places or self._format_by_name() is None:
            return [self]
        start, end = self.share
        borders = [start, *(start + place * (end - start) for place in places), end]
        return [replace(self, share=RowRange(*ends)) for ends in pairwise(borders)]

    def filesystem(self, reading: Reading) -> FileSystem:
        return self.own_reading(reading).storage.of(self.file.url)

    def own_reading(self, reading: Reading) -> Reading:
        """The reading, with anything that this piece needs to reach its file."""
        return reading

    def first_range(self) -> Range:
        """The bytes that tell which others are needed: a footer, or the start of other formats."""
        size = self.file.size
        if size <= SMALL_FILE:
            return 0, size
        return (size - _FIRST_BYTES, size) if self._format_by_name() else (0, _FIRST_BYTES)

    def later_ranges(self, reading: Reading) -> list[Range]:
        """The other bytes that `chunks` will read, if that is known from the first range."""
        if self.file.whole is not None:
            return []
        content = self._content(self.own_reading(reading))
        if named := self._format_by_name():
            return named.ranges(content)
        content = replace(content, stream=ByteStream(io.BytesIO(self.file.fetched[0][1]).read))
        is_sequential = compression_of(content.stream.head) or not formats.has_magic_number(content)
        return [(0, self.file.size)] if is_sequential else []

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        if named := self._format_by_name():
            yield from named.chunks(self._content(reading))
            return
        file, span, filesystem = self.file, self.span, reading.storage.of(self.file.url)
        with filesystem.unchanged(file, may_grow=span is not None), filesystem.open(file) as raw:
            stream = (
                ByteStream(raw.read, seek=raw.seek, end=span[1]) if span else ByteStream(raw.read)
            )
            yield from formats.content_chunks(replace(self._content(reading), stream=stream))

    def has_values(self, column: str, reading: Reading) -> bool:
        """Whether the file's first rows have a value in this column, ignoring its partition."""
        probe = replace(
            reading,
            questions=((column,),),
            filters=(),
            batch_rows=_PROBED_ROWS,
            missing_columns="error",
            header_hints=tuple(reading.columns),
        )
        batches = batches_of(
            replace(self, partition=Partition(), sample_files=None, span=None), probe
        )
        with suppress(DataError):
            arrays = (batch.columns[column] for batch in islice(batches, _PROBED_BATCHES))
            return any(array.null_count < len(array) for array in arrays)
        return False

    def whole_lines_end(self, reading: Reading) -> int | None:
        """Return the offset just past the last complete line.

        Return None if rows that are appended to this file could not be read without the earlier
        bytes, as in a compressed file.
        """
        file, filesystem = self.file, reading.storage.of(self.file.url)
        if self._format_by_name() or not file.is_seekable:
            return None
        with filesystem.unchanged(file, may_grow=True), filesystem.open(file) as raw:
            stream = ByteStream(raw.read, end=file.size)
            encoding = stream.marked_encoding or reading.text.encoding or stream.wide_encoding
            has_one_byte_line_ends = not encoding or "\n".encode(encoding) == b"\n"
            if compression_of(stream.head) or not has_one_byte_line_ends:
                return None
            content = replace(self._content(reading), stream=stream)
            if not formats.format_of(content).may_grow(content):
                return None
            for end in range(file.size, 0, -_TAIL_BYTES):
                raw.seek(start := max(end - _TAIL_BYTES, 0))
                if (found := raw.read(end - start).rfind(content.text.line_end)) >= 0:
                    return start + found + 1
        return 0

    def _format_by_name(self) -> formats.Format | None:
        name = urls.path_of(self.file.url)
        return formats.format_by_name(name) if self.file.is_seekable else None

    def _content(self, reading: Reading) -> Content:
        file, sample_files = self.file, self.sample_files
        return Content(
            public(file.url),
            urls.path_of(file.url),
            reading,
            self.partition,
            file=file if file.is_seekable else None,
            url=file.url,
            share=self.share,
            start=self.span[0] if self.span else 0,
            occurs_elsewhere=lambda name: (
                sample_files is not None and sample_files.have_column(name, reading)
            ),
        )


@dataclass
class SampleFiles:
    """A few files of a source, which are probed to tell a rare JSON key from a mistyped one."""

    pieces: list[FilePiece] = field(default_factory=list)
    _answers: dict[str, bool] = field(default_factory=dict)

    def have_column(self, column: str, reading: Reading) -> bool:
        if column not in self._answers:
            self._answers[column] = any(p.has_values(column, reading) for p in self.pieces)
        return self._answers[column]


def cost_of(piece: Piece) -> float:
    """Estimate the time to open and read a piece, as an equivalent number of bytes."""
    return piece.weight + _OPENING_COST


@dataclass(frozen=True)
class PipePiece:
    """Standard input or a named pipe, which can be read only once and in order."""

    path: str | None  # None for standard input
    weight: float = 0
    is_portable: bool = False

    @property
    def origin(self) -> str:
        return self.path or "standard input"

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        with self._open() as raw:
            content = Content(self.origin, self.origin, reading, stream=ByteStream(raw.read))
            yield from formats.content_chunks(content)

    @contextlib.contextmanager
    def saved(self, scratch: str | None) -> Iterator[FilePiece]:
        """Copy the pipe to a temporary file, for work that takes two passes."""
        with self._open() as raw:
            copy = LocalCopy(raw, scratch)
        try:
            yield FilePiece(copy.file, Partition(), is_portable=False)
        finally:
            copy.remove()

    def _open(self) -> Any:
        if self.path is None:
            return contextlib.nullcontext(sys.stdin.buffer)
        with local_errors(self.path):
            return open(self.path, "rb")
