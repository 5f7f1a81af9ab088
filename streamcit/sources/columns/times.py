"""Parse dates and times: ISO 8601, common log formats, strftime patterns and epoch numbers.

Arrow's strptime is not used, because it turns February 30 into March 1 (in a leap year) instead of
failing, and it lacks %f. So a pattern is translated to a regular expression, Arrow extracts the
fields, and numpy checks and combines them. A pattern with a rare directive falls back to Python's
strptime, which parses one value at a time.

An error here describes only the value. The caller adds the column's name.
"""

import functools
import re
from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.errors import DataError, UsageError, message_of
from streamcit.messages import Message, Text, message

EPOCH_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DIRECTIVES = {
    "Y": r"(?P<year>\d{4})",
    "y": r"(?P<short_year>\d\d)",
    "m": r"(?P<month>\d\d?)",
    "b": r"(?P<month_name>[A-Za-z]{3})[A-Za-z]*",
    "d": r" ?(?P<day>\d\d?)",
    "H": r" ?(?P<hour>\d\d?)",
    "M": r"(?P<minute>\d\d?)",
    "S": r"(?P<second>\d\d?)",
    "f": r"(?P<fraction>\d{1,12})",
    "p": r"(?P<half>[AaPp])[Mm]",
    "z": r"(?:Z|UTC|(?P<sign>[+-])(?P<offset_hours>\d\d):?(?P<offset_minutes>\d\d)?)",
    "Z": r"(?P<zone>[A-Za-z][\w/+-]*)",
    "a": r"[A-Za-z]{3,9}",
    "%": "%",
}
_SYNONYMS = {"F": "%Y-%m-%d", "T": "%H:%M:%S", "R": "%H:%M", "D": "%m/%d/%y"} | {
    letter: f"%{same}" for letter, same in zip("BhekIlA", "bbdHHHa", strict=True)
}
_CLOCK = r"%H(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,:]%f)?)?)?(?: ?%p)?"
_ZONE = r"(?: ?(?:GMT|UTC)?%z)?(?:[ \[]%Z\]?)?"
_TIME = rf"(?:(?:[T_:/-]|,? +){_CLOCK}{_ZONE}|Z)?"
# The formats that need no --time-format. Each has the year first or the month by name, so the order
# of day and month is never guessed.
_KNOWN_FORMATS = (
    rf"%Y[-/.]%m[-/.]%d{_TIME}",
    rf"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)(?:[T_ -]{_CLOCK}{_ZONE})?",
    rf"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)%M%S(?:[.,]%f)?{_ZONE}",
    rf"\[?(?:%a,? )?%d[-/ ]%b[-/ ]%Y{_TIME}\]?",  # web servers, mail, Oracle
    rf"%d-%b-%y{_TIME}",
    rf"(?:%a,? )?%b %d,? %Y{_TIME}",
    rf"\[?%a %b %d {_CLOCK}{_ZONE} %Y\]?",  # C's ctime, Java's Date
)
# The offset in hours of each zone abbreviation that is unambiguous. CST, IST and BST are ambiguous.
_ABBREVIATIONS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
DAY_AND_MONTH = r"\d\d?([/-]\d\d?[/-]\d\d(\d\d)?|\.\d\d?\.\d{4})([ T,].*)?"


def checked_format(pattern: str) -> str:
    """Validate a --time-format, and return it with `%s` changed to `s`."""
    if pattern not in EPOCH_UNITS and pattern != "%s":
        try:
            if not pattern.isprintable():
                raise ValueError("it holds bytes that are not text")
            if "%" not in pattern:
                raise ValueError("it has no % directive")
            if _regex_of(pattern) is None:
                datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
        except (ValueError, re.error) as error:
            raise UsageError(
                message(
                    "{--time-format} takes a strftime pattern, such as %d/%m/%Y, or s, ms, us or "
                    "ns. {pattern!r} is neither: {error}.",
                    pattern=pattern,
                    error=error,
                )
            ) from None
    return "s" if pattern == "%s" else pattern


def is_known(text: str) -> bool:
    """Whether this text is a date or time in a format that needs no --time-format."""
    return len(text) < 80 and any(
        (found := re.fullmatch(_expanded(known), text, re.ASCII))
        and (found.groupdict().get("month_name") or "jan").lower() in _MONTHS
        for known in _KNOWN_FORMATS
    )


def from_spellings(texts: pa.Array, pattern: str | None = None) -> pa.Array:
    """Parse text as UTC timestamps, by a strftime pattern or else by the known formats."""
    if pattern is None:
        for unit in ("us", "ns"):
            for zone in (None, "UTC"):
                with suppress(pa.ArrowInvalid):
                    return texts.cast(pa.timestamp(unit, zone))
        regexes = list(map(_expanded, _KNOWN_FORMATS))
    else:
        # ISO is accepted as well as the pattern, since other files and filters may use it.
        regexes = [_expanded(_KNOWN_FORMATS[0])]
        if pattern_regex := _regex_of(pattern):
            regexes.insert(0, pattern_regex)
        else:
            texts = _by_strptime(texts, pattern)
    valid = values.validity(texts)
    is_unparsed = np.ones(len(texts), np.bool_) if valid is None else valid.copy()
    seconds, nanoseconds = np.zeros((2, len(texts)), np.int64)
    for regex in regexes:
        if not is_unparsed.any():
            break
        found = pc.extract_regex(texts, f"^(?:{regex})$")
        chosen = np.flatnonzero(is_unparsed & values.as_flags(found.is_valid()))
        found = found.take(values.as_arrow(chosen))
        parts = {field.name: part for field, part in zip(found.type, found.flatten(), strict=True)}
        seconds[chosen], nanoseconds[chosen], exists = _from_parts(parts, len(chosen))
        is_unparsed[chosen] = ~exists
    if is_unparsed.any():
        raise DataError(_parse_failure(texts[int(is_unparsed.argmax())].as_py()[:80], pattern))
    if (nanoseconds % 1000).any() and np.abs(seconds).max() < 2**63 // 10**9:
        return values.as_arrow(seconds * 10**9 + nanoseconds, valid).view(pa.timestamp("ns", "UTC"))
    ticks = seconds * 10**6 + nanoseconds // 1000
    return values.as_arrow(ticks, valid).view(pa.timestamp("us", "UTC"))


def from_epoch(numbers: pa.Array, unit: str) -> pa.Array:
    """Convert numbers of `unit` since 1970 to UTC timestamps."""
    counts, valid = values.as_numbers(numbers), values.validity(numbers)
    if counts.dtype.kind == "f":
        valid = ~np.isnan(counts) if valid is None else valid & ~np.isnan(counts)
        counts = np.where(valid, counts, 0).astype(np.float64)
    # 2.5e11 seconds is about the year 10000. A recent time in a finer unit is a larger number than
    # that, so this limit catches a unit that is too coarse.
    largest = max(counts.max(initial=0), -float(counts.min(initial=0)))
    if largest >= min(2.5e11 * EPOCH_UNITS[unit], 2.0**63):
        raise DataError(
            f"holds {largest:.0f}, which is too large for a time in {unit}" + _unit_advice(largest)
        )
    if counts.dtype.kind == "f":
        scale = max(10**6 // EPOCH_UNITS[unit], 1)
        counts, unit = np.round(counts * scale).astype(np.int64), "ns" if unit == "ns" else "us"
    return values.as_arrow(counts, valid).view(pa.timestamp(unit, "UTC"))


def naming_column(error: DataError, column: str) -> Message:
    """Return a conversion's error, with the column's name for the placeholder in `COLUMN=`."""
    return message_of(error).edited(lambda text: text.replace("COLUMN=", f"{column}="))


def _unit_advice(number: float) -> Message:
    unit = next((u for u, scale in EPOCH_UNITS.items() if abs(number) < 1e11 * scale), "ns")
    return message(". If these are epoch numbers, give {--time-format:COLUMN={unit}}", unit=unit)


def _parse_failure(text: str, pattern: str | None) -> Text:
    if pattern is not None:
        return message(
            "holds {text!r}, which is no date or time in the {--time-format} {pattern}",
            text=text,
            pattern=pattern,
        )
    if re.fullmatch(r"-?\d+(\.\d*)?([eE]\+?\d\d?)?", text, re.ASCII):
        advice = _unit_advice(float(text))
        return f"holds numbers such as {text}, which are not dates or times" + advice
    if re.fullmatch(DAY_AND_MONTH, text):
        advice = message("Say which with {--time-format}, as in COLUMN=%d/%m/%Y")
        return f"holds {text!r}, where the day or the month may come first. " + advice
    if is_known(text):
        return f"holds {text!r}, a date or time that does not exist, or whose zone is unclear"
    return (
        f"holds {text!r}, which is not an ISO date or time, such as 2026-01-31 14:00. "
        + message("Give its pattern with {--time-format:COLUMN=PATTERN}")
    )


@functools.cache
def _expanded(regex: str) -> str:
    return re.sub("%(.)", lambda found: _DIRECTIVES[found[1]], regex)


@functools.cache
def _regex_of(pattern: str) -> str | None:
    """Translate a strftime pattern to a regular expression, or None if it has a rare directive."""
    pattern = re.sub("%-?(.)", lambda found: _SYNONYMS.get(found[1], f"%{found[1]}"), pattern)
    parts = re.findall("%.?|[^%]", pattern, re.DOTALL)
    directives = [part[1:] for part in parts if part[0] == "%" and part != "%%"]
    if not set(directives) <= _DIRECTIVES.keys() or not set(directives) - {"a"}:
        return None
    regex = "".join(
        _DIRECTIVES[part[1]] if part[0] == "%" else " +" if part == " " else re.escape(part)
        for part in parts
    )
    re.compile(regex)  # This raises if a directive is repeated.
    return regex


def _by_strptime(texts: pa.Array, pattern: str) -> pa.Array:
    """Respell the texts as ISO with Python's strptime. Texts that do not match are unchanged."""

    def as_iso(text: str | None) -> str | None:
        try:
            return text and datetime.strptime(text, pattern).isoformat()
        except ValueError:
            return text

    return values.spelled_objects(map(as_iso, texts.to_pylist()))


def _from_parts(parts: Mapping[str, pa.Array], size: int) -> tuple[np.ndarray, ...]:
    """Return seconds since 1970, nanoseconds, and a mask of the times that exist."""

    def number(name: str, default: int = 0) -> np.ndarray:
        if name not in parts:
            return np.full(size, default)
        return values.as_numbers(pc.utf8_lpad(parts[name], 1, "0").cast(pa.int64()))

    def choice_number(name: str, choices: tuple[str, ...]) -> np.ndarray:
        """Return which of the choices each row has, counting from 1, or 0 for none."""
        if name not in parts:
            return np.zeros(size, np.int64)
        known = values.string_array(("?", *choices)).cast(parts[name].type)
        return values.as_numbers(pc.index_in(pc.ascii_lower(parts[name]), known))

    year, short_year = number("year", 1900), number("short_year")
    if "short_year" in parts:  # POSIX's rule for two-digit years
        year = short_year + np.where(short_year < 69, 2000, 1900)
    month = choice_number("month_name", _MONTHS) if "month_name" in parts else number("month", 1)
    day, hour, minute, second = number("day", 1), number("hour"), number("minute"), number("second")
    half = choice_number("half", ("a", "p"))
    months = (year - 1970) * 12 + month - 1
    first, following = (
        m.view("M8[M]").astype("M8[D]").view(np.int64) for m in (months, months + 1)
    )
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    exists &= (hour <= np.where(half, 12, 23)) & (minute < 60) & (second <= 60)
    hour = np.where(half, hour % 12 + 12 * (half - 1), hour)
    seconds = (first + day - 1) * 86_400 + hour * 3_600 + minute * 60 + second
    sign = choice_number("sign", ("+", "-"))
    offset = number("offset_hours") * 3_600 + number("offset_minutes") * 60
    seconds -= np.where(sign == 2, -offset, offset)
    if "zone" in parts:
        zones = parts["zone"].dictionary_encode()
        for code, zone in enumerate(zones.dictionary.to_pylist()):
            if zone and (own := (values.as_numbers(zones.indices) == code) & (sign == 0)).any():
                if (moved := _in_utc(seconds[own], zone)) is None:
                    exists &= ~own
                    break
                seconds[own] = moved
    nanoseconds = np.zeros(size, np.int64)
    if "fraction" in parts:
        digits = pc.utf8_slice_codeunits(pc.utf8_rpad(parts["fraction"], 9, "0"), 0, 9)
        nanoseconds = values.as_numbers(digits.cast(pa.int64()))
    return seconds, nanoseconds, exists


def _in_utc(seconds: np.ndarray, zone: str) -> np.ndarray | None:
    """Convert local times in a named zone to UTC. Return None if the zone is unknown."""
    if zone in _ABBREVIATIONS:
        return seconds - 3_600 * _ABBREVIATIONS[zone]
    local = values.as_arrow(seconds).view(pa.timestamp("s"))
    try:
        zoned = pc.assume_timezone(local, zone, ambiguous="earliest", nonexistent="latest")
    except pa.ArrowInvalid:
        return None
    return values.as_numbers(zoned)
