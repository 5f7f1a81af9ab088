"""Fetch remote files ahead of their readers, since a request spends most of its time waiting.

Files pass through two stages, and each keeps many requests in flight. The first fetches a small
file whole, or a large one's footer. The second fetches the columns that the footer points to.
Pieces come out in their order, and carry the bytes with them. What does not fit in the memory
limit is left for the reader to fetch.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain
from typing import NamedTuple, TypeGuard, TypeVar

from streamcit.common.logs import suppress
from streamcit.errors import DataError
from streamcit.sources.batch import Chunk
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.remote_file import SMALL_FILE, Range, with_fetched
from streamcit.sources.fs.urls import is_remote
from streamcit.sources.reading import Piece, Reading

Output = TypeVar("Output")

_FILES_AT_ONCE = 64  # in each stage
_FEWEST_PIECES = 4  # that fit in the second stage together


class _Wanted(NamedTuple):
    piece: Piece
    ranges: list[Range]


def chunks_of(pieces: Sequence[Piece], reading: Reading) -> Generator[Chunk, None, None]:
    with contextlib.closing(read_ahead(pieces, reading)) as fetched:
        for piece in fetched:
            yield from piece.chunks(reading)


def read_ahead(pieces: Sequence[Piece], reading: Reading) -> Generator[Piece, None, None]:
    """Yield pieces with the same rows. Each stage holds up to half of `reading.ahead_bytes`."""
    if not any(map(_is_fetchable, pieces)):
        yield from pieces
        return
    most = reading.ahead_bytes // 2
    pool = ThreadPoolExecutor(2 * _FILES_AT_ONCE, "streamcit-request")
    try:
        first = ((partial(_opened, p, reading, most), _size(_first_ranges(p))) for p in pieces)
        wanted = chain.from_iterable(_in_order(first, most, pool))
        second = (
            (partial(_fetched, p, ranges, reading), _size(ranges) + _held(p))
            for p, ranges in wanted
        )
        yield from _in_order(second, most, pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def with_first_range(piece: Piece, reading: Reading) -> Piece:
    """A remote file with its first request made, for a piece that will be read more than once."""
    return _fetched(piece, _first_ranges(piece), reading)


def _is_fetchable(piece: Piece) -> TypeGuard[FilePiece]:
    return isinstance(piece, FilePiece) and is_remote(piece.file.url) and piece.file.is_seekable


def _first_ranges(piece: Piece) -> list[Range]:
    return [piece.first_range()] if _is_fetchable(piece) and not piece.file.fetched else []


def _size(ranges: Iterable[Range]) -> int:
    return sum(end - start for start, end in ranges)


def _held(piece: Piece) -> int:
    return sum(len(data) for _, data in piece.file.fetched) if _is_fetchable(piece) else 0


def _fetched(piece: Piece, ranges: list[Range], reading: Reading) -> Piece:
    """An error in the data is left for the reader, which may have a way to go on."""
    if ranges and _is_fetchable(piece):
        filesystem = piece.filesystem(reading)
        with suppress(DataError), filesystem.unchanged(piece.file):
            return replace(piece, file=with_fetched(filesystem, piece.file, ranges))
    return piece


def _opened(piece: Piece, reading: Reading, most: int) -> list[_Wanted]:
    """Fetch the first range, and divide the piece so that several of its parts fit in `most`."""
    piece, largest = with_first_range(piece, reading), max(most // _FEWEST_PIECES, SMALL_FILE)
    if _is_fetchable(piece) and piece.file.fetched:
        with suppress(DataError):
            count = math.ceil(_size(ranges := piece.later_ranges(reading)) / largest)
            if len(parts := piece.cut([k / count for k in range(1, count)])) == 1:
                return [_Wanted(piece, _leading(ranges, most // 2))]
            return [_Wanted(p, _leading(p.later_ranges(reading), most // 2)) for p in parts]
    return [_Wanted(piece, [])]


def _leading(ranges: list[Range], size: int) -> list[Range]:
    """The first `size` bytes of the ranges."""
    befores = accumulate((end - start for start, end in ranges), initial=0)
    pairs = zip(ranges, befores, strict=False)
    return [
        (start, min(end, start + size - before)) for (start, end), before in pairs if before < size
    ]


def _in_order(
    tasks: Iterable[tuple[Callable[[], Output], int]], most: int, pool: ThreadPoolExecutor
) -> Iterator[Output]:
    """Yield the tasks' results. Each task has a size, and those begun stay within `most`."""
    begun: deque[tuple[Future[Output], int]] = deque()
    for task, size in tasks:
        while begun and (
            len(begun) == _FILES_AT_ONCE or size + sum(own for _, own in begun) > most
        ):
            yield begun.popleft()[0].result()
        begun.append((pool.submit(task), size))
    while begun:
        yield begun.popleft()[0].result()
