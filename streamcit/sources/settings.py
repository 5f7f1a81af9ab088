"""The options that say how to read, checked and turned into a Reading."""

import codecs
from collections.abc import Mapping, Sequence
from typing import Any

from streamcit.checks import listed, nearest, one_of
from streamcit.errors import UsageError
from streamcit.sources import names
from streamcit.sources.bins import parse_bin
from streamcit.sources.filters import Filter
from streamcit.sources.reading import NULL_SPELLINGS, Reading, TextFormat
from streamcit.sources.storage import Storage


def reading_of(
    questions: Sequence[tuple[str, ...]],
    labels: list[str],
    options: Mapping[str, Any],
    storage: Storage,
) -> Reading:
    """How to read each question's columns. Only `labels` may be binned or read as text."""
    return Reading(
        tuple(questions),
        tuple(map(Filter.parse, listed(options.get("where")))),
        {
            _among(name, labels, "--bin"): parse_bin(spec)
            for name, spec in bin_specs(options.get("bins"))
        },
        frozenset(_among(name, labels, "--as-text") for name in listed(options.get("as_text"))),
        text_format(options),
        storage,
    )


def text_format(options: Mapping[str, Any]) -> TextFormat:
    encoding, delimiter, decimal = map(options.get, ("encoding", "delimiter", "decimal"))
    if encoding is not None:
        try:
            "".encode(encoding)
            encoding = codecs.lookup(encoding).name
        except (LookupError, TypeError, ValueError):
            raise UsageError(f"There is no encoding {encoding!r}. Try cp1252 or utf-16.") from None
    if delimiter is not None:
        delimiter = "\t" if delimiter in ("\\t", "tab") else str(delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise UsageError(f"--delimiter is one ASCII character, or 'tab', not {delimiter!r}.")
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    spellings = listed(options.get("null_values", NULL_SPELLINGS))
    # An empty field is null whatever else is: no other spelling for it could be meant.
    return TextFormat(tuple(sorted({"", *spellings})), encoding, delimiter, decimal)


def bin_specs(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return [(str(name), spec) for name, spec in given.items()]
    specs = [text.rpartition("=")[::2] for text in listed(given)]
    if not all(name for name, _ in specs) or len(dict(specs)) < len(specs):
        raise UsageError("Give --bin COLUMN=SPEC once for each column, as in --bin age=10.")
    return specs


def _among(name: str, labels: list[str], option: str) -> str:
    if places := names.positions(name, labels):
        return labels[places[0]]
    raise UsageError(
        f"{option} names {name!r}, which is not x, y or among z.{nearest(name, labels)}"
    )
