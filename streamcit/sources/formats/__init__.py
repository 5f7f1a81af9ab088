"""File formats. Each is a module of this package that calls `register`."""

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


class Clue(enum.IntEnum):
    """What a format is recognised by. Formats are asked in this order."""

    MARK = 0  # the first bytes
    HINT = 1  # bytes that are not text, and perhaps a name
    TEXT = 2  # the look of the text
    NONE = 3


@dataclass(frozen=True)
class Format:
    name: str
    evidence: Clue
    recognises: Callable[[Content], bool]
    chunks: Callable[[Content], Iterator[Chunk]]
    # A file so named is not looked into first, and may be divided among workers by `Share`.
    trusted_name: re.Pattern[str] | None = None
    # Whether rows that are appended to this content can be read by themselves.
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


def is_marked(content: Content) -> bool:
    """Whether the first bytes say what this is, whatever its name."""
    head = content.stream.head
    return bool(head) and (bool(compression_of(head)) or format_of(content).evidence == Clue.MARK)


def content_chunks(content: Content) -> Iterator[Chunk]:
    """The rows of any bytes, whatever their compression and format."""
    content, layers = decompressed(content)
    if len(layers) > 1:
        sentence = f"{content.origin} is {' inside '.join(reversed(layers))}. Each was undone."
        yield warning_chunk("compressed_twice", sentence)
    if content.stream.head:
        yield from format_of(content).chunks(content)
