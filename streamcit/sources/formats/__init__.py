"""The readers of file formats: Parquet, ORC, Arrow, delimited text, JSON and zip archives.

Start at `content_chunks` below, which decompresses a file, recognises its format and calls the
reader. Each format is a module of this package that calls `register`; `arrow_ipc.py` is a short
example. `unread.py` lists the formats that are recognised only to be refused. The parsers behind
the two text formats are in `sources/text/`.
"""

import enum
import functools
import importlib
import pkgutil
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from streamcit.sources.batch import Chunk, warning_chunk
from streamcit.sources.streams.compressions import compression_of, decompressed
from streamcit.sources.streams.content import Content


class Recognition(enum.IntEnum):
    """What a format is recognised by. Formats are tried in this order, the surest first."""

    MAGIC = 0  # a magic number in the first bytes
    BINARY = 1  # bytes that are not text, and perhaps the file's suffix
    TEXT = 2  # how the text starts, or the file's suffix
    NONE = 3  # The format accepts anything.


@dataclass(frozen=True)
class Format:
    name: str
    evidence: Recognition
    recognises: Callable[[Content], bool]
    chunks: Callable[[Content], Iterator[Chunk]]
    # A file whose name matches is taken to have this format, without a look at its first bytes. It
    # may be divided among workers by `RowRange`.
    trusted_name: re.Pattern[str] | None = None
    # For such a file, given its last bytes: the ranges that `chunks` will read.
    ranges: Callable[[Content], list[tuple[int, int]]] = lambda _: []
    # Whether rows that are appended to this content can be read without the earlier rows.
    may_grow: Callable[[Content], bool] = lambda _: False


_REGISTERED: dict[str, Format] = {}


def register(file_format: Format) -> None:
    _REGISTERED[file_format.name] = file_format


@functools.cache
def _formats() -> list[Format]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return sorted(_REGISTERED.values(), key=lambda each: (each.evidence, each.name))


def format_by_name(name: str) -> Format | None:
    named = (each for each in _formats() if each.trusted_name and each.trusted_name.search(name))
    return next(named, None)


def format_of(content: Content) -> Format:
    return next(each for each in _formats() if each.recognises(content))


def has_magic_number(content: Content) -> bool:
    """Whether the first bytes identify a compression or a format, whatever the file's name."""
    head = content.stream.head
    if not head:
        return False
    return bool(compression_of(head)) or format_of(content).evidence == Recognition.MAGIC


def content_chunks(content: Content) -> Iterator[Chunk]:
    """Yield the chunks of a content, whatever its compression and format."""
    content, layers = decompressed(content)
    if len(layers) > 1:
        sentence = f"{content.origin} is {' inside '.join(reversed(layers))}. Each was undone."
        yield warning_chunk("compressed_twice", sentence)
    if content.stream.head:
        yield from format_of(content).chunks(content)
