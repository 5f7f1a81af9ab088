"""The options that say how to read, checked and turned into a Reading."""

import codecs
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamcit.common.checks import listed, nearest, one_of
from streamcit.errors import UsageError
from streamcit.sources.columns import names, times
from streamcit.sources.columns.bins import parse_bin
from streamcit.sources.columns.filters import Filter
from streamcit.sources.fs.storage import Storage
from streamcit.sources.reading import NULL_SPELLINGS, Reading, TextFormat

_NONE = "none"
_CHARACTER_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "^a": "\x01", "\\\\": "\\", _NONE: ""}


def reading_of(
    questions: Sequence[tuple[str, ...]],
    labels: list[str],
    options: Mapping[str, Any],
    storage: Storage,
) -> Reading:
    """How to read each question's columns. Only `labels` may be binned or read as text."""
    missing, scratch = options.get("missing_columns"), options.get("scratch")
    time_formats = _pairs(options.get("time_format"), "--time-format COLUMN=FORMAT", "ts=ms")
    reading = Reading(
        tuple(questions),
        bins={
            _among(name, labels, "--bin"): parse_bin(spec)
            for name, spec in bin_specs(options.get("bins"))
        },
        as_text=frozenset(
            _among(name, labels, "--as-text") for name in listed(options.get("as_text"))
        ),
        text=text_format(options),
        storage=storage,
        time_formats={name: times.checked_format(spec) for name, spec in time_formats.items()},
        aliases=_pairs(options.get("alias"), "--alias OLD=NEW", "nation=country"),
        missing_columns=missing and one_of("missing-columns", missing, ("error", "null")),
        exclude=patterns_of(options),
        scratch=None if scratch is None else os.fspath(scratch),
    )
    filters = map(Filter.parse, listed(options.get("where")))
    return replace(
        reading, filters=tuple(f.in_time_format(reading.time_format(f.column)) for f in filters)
    )


def patterns_of(options: Mapping[str, Any]) -> tuple[str, ...]:
    """Those of --exclude. An empty one matches nothing, and lets a state's list be cleared."""
    return tuple(sorted(set(listed(options.get("exclude"))) - {""}))


def stored_settings(reading: Reading) -> dict[str, Any]:
    """The options that say how files are read, as JSON. The later ones only if they were given."""
    text = reading.text
    optional = {
        "columns": text.columns and list(text.columns),
        "quote": text.quote if text.quote != "" else _NONE,
        "escape": text.escape if text.escape != "" else _NONE,
        "time_format": dict(reading.time_formats),
        "missing_columns": reading.missing_columns,
        "alias": dict(reading.aliases),
        "exclude": list(reading.exclude),
    }
    return {
        "null_values": list(text.null_values),
        "encoding": text.encoding,
        "delimiter": text.delimiter,
        "decimal": text.decimal,
        **{name: value for name, value in optional.items() if value},
    }


def text_format(options: Mapping[str, Any]) -> TextFormat:
    encoding, decimal = options.get("encoding"), options.get("decimal")
    if encoding is not None:
        try:
            "".encode(encoding)
            encoding = codecs.lookup(encoding).name
        except (LookupError, TypeError, ValueError):
            raise UsageError(f"There is no encoding {encoding!r}. Try cp1252 or utf-16.") from None
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    delimiter, quote, escape = (_character(n, options) for n in ("delimiter", "quote", "escape"))
    own_quote = '"' if quote is None else quote
    if delimiter is not None and delimiter in ("", own_quote, escape):
        raise UsageError("--delimiter must be a character, and differ from --quote and --escape.")
    spellings = listed(options.get("null_values", NULL_SPELLINGS))
    return TextFormat(
        # An empty field is null whatever else is: no other spelling for it could be meant.
        tuple(sorted({"", *spellings})),
        encoding,
        delimiter,
        decimal,
        _column_names(options.get("columns")),
        quote,
        "" if escape == own_quote else escape,  # A doubled quote is always understood.
    )


def _character(option: str, options: Mapping[str, Any]) -> str | None:
    if (given := options.get(option)) is None:
        return None
    text = _CHARACTER_NAMES.get(str(given).lower(), str(given))
    if code := re.fullmatch(r"\\(?:(?:x|u00)([0-7][0-9a-fA-F])|([01]?[0-7]{1,2}))", text):
        text = chr(int(code[1], 16) if code[1] else int(code[2], 8))
    forbidden = "\r\n\0" if option == "delimiter" else "\r\n\0\t "
    if len(text) > 1 or not text.isascii() or (text and text in forbidden):
        others = "'tab', 'space' or a code such as \\x01" if option == "delimiter" else "'none'"
        raise UsageError(f"--{option} is one ASCII character, or {others}, not {given!r}.")
    return text


def _column_names(given: Any) -> tuple[str, ...] | None:
    spelled = given.split(",") if isinstance(given, str) else listed(given)
    return tuple(name.strip() for name in spelled) or None


def _pairs(given: Any, usage: str, example: str) -> dict[str, str]:
    if isinstance(given, Mapping):
        pairs = [(str(name), str(value)) for name, value in given.items()]
    else:
        pairs = [text.partition("=")[::2] for text in listed(given)]
    if not all(map(all, pairs)) or len(dict(pairs)) < len(pairs):
        raise UsageError(f"Give {usage} once for each column, as in {usage.split()[0]} {example}.")
    return dict(sorted(pairs))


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
