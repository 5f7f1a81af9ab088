"""The options that say how to read, checked and turned into a Reading."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamcit.common.checks import listed, one_of
from streamcit.config.resources import Resources
from streamcit.errors import UsageError
from streamcit.messages import Message, message, option
from streamcit.sources.columns import times
from streamcit.sources.columns.derived.expression import FILENAME, Derived
from streamcit.sources.columns.filters import Filter
from streamcit.sources.columns.names import folded
from streamcit.sources.reading import NULL_SPELLINGS, Reading, TextFormat

_NONE = "none"
_CHARACTER_NAMES = {"\\t": "\t", "tab": "\t", "space": " ", "^a": "\x01", "\\\\": "\\", _NONE: ""}


def parse_reading(options: Mapping[str, Any], resources: Resources) -> Reading:
    """Parse the options that say how to read files. A scan's plan adds the columns to read."""
    missing = options.get("missing_columns")
    time_formats = _pairs(
        options.get("time_format"),
        message("{--time-format:COLUMN=FORMAT} once for each column, as in {--time-format:ts=ms}"),
    )
    reading = Reading(
        (),
        text=_text_format(options),
        derived=_derived(options.get("derive")),
        storage=resources.storage,
        time_formats={name: times.checked_format(spec) for name, spec in time_formats.items()},
        aliases=_pairs(
            options.get("alias"),
            message("{--alias:OLD=NEW} once for each column, as in {--alias:nation=country}"),
        ),
        missing_columns=missing and one_of("missing_columns", missing, ("error", "null")),
        # An empty pattern matches nothing, and lets a user clear a state's list.
        exclude=tuple(sorted(set(listed(options.get("exclude"))) - {""})),
        scratch=resources.scratch,
    )
    filters = map(Filter.parse, listed(options.get("where")))
    return replace(
        reading, filters=tuple(f.in_time_format(reading.time_format(f.column)) for f in filters)
    )


def stored_reading(reading: Reading) -> dict[str, Any]:
    """The reading options as JSON. The optional ones appear only if they are set."""
    text = reading.text
    optional = {
        "columns": text.columns and list(text.columns),
        "quote": text.quote if text.quote != "" else _NONE,
        "escape": text.escape if text.escape != "" else _NONE,
        "time_format": dict(reading.time_formats),
        "missing_columns": reading.missing_columns,
        "alias": dict(reading.aliases),
        "exclude": list(reading.exclude),
        "derive": [f"{each.name}={each.sql}" for each in reading.derived],
    }
    return {
        "where": list(map(str, reading.filters)),
        "null_values": list(text.null_values),
        "encoding": text.encoding,
        "delimiter": text.delimiter,
        "decimal": text.decimal,
        **{name: value for name, value in optional.items() if value},
    }


def _derived(given: Any) -> tuple[Derived, ...]:
    usage = message(
        "{--derive:NAME=SQL} once for each name, as in {--derive:'failed=status >= 500'}"
    )
    pairs = _pairs(given, usage, keeps_order=True)
    stripped = [(name.strip(), sql.strip()) for name, sql in pairs.items()]
    if len({folded(name) for name, _ in stripped} - {"", FILENAME}) < len(stripped):
        raise UsageError("Give " + usage + f". The name {FILENAME!r} is taken.")
    return tuple(Derived.parse(name, sql) for name, sql in stripped)


def _text_format(options: Mapping[str, Any]) -> TextFormat:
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
        raise UsageError(
            message("{--delimiter} must be a character, and differ from {--quote} and {--escape}.")
        )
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


def _character(keyword: str, options: Mapping[str, Any]) -> str | None:
    if (given := options.get(keyword)) is None:
        return None
    text = _CHARACTER_NAMES.get(str(given).lower(), str(given))
    if code := re.fullmatch(r"\\(?:(?:x|u00)([0-7][0-9a-fA-F])|([01]?[0-7]{1,2}))", text):
        text = chr(int(code[1], 16) if code[1] else int(code[2], 8))
    forbidden = "\r\n\0" if keyword == "delimiter" else "\r\n\0\t "
    if len(text) > 1 or not text.isascii() or (text and text in forbidden):
        others = "'tab', 'space' or a code such as \\x01" if keyword == "delimiter" else "'none'"
        raise UsageError(option(keyword) + f" is one ASCII character, or {others}, not {given!r}.")
    return text


def _column_names(given: Any) -> tuple[str, ...] | None:
    spelled = given.split(",") if isinstance(given, str) else listed(given)
    return tuple(name.strip() for name in spelled) or None


def _pairs(given: Any, usage: Message, keeps_order: bool = False) -> dict[str, str]:
    if isinstance(given, Mapping):
        pairs = [(str(name), str(value)) for name, value in given.items()]
    else:
        pairs = [text.partition("=")[::2] for text in listed(given)]
    if not all(map(all, pairs)) or len(dict(pairs)) < len(pairs):
        raise UsageError("Give " + usage + ".")
    return dict(pairs if keeps_order else sorted(pairs))
