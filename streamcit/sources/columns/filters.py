"""Parse `--where` conditions, and apply them to rows. They are never evaluated as code."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.errors import DataError, UsageError, message_of
from streamcit.messages import message
from streamcit.sources.batch import Batch
from streamcit.sources.columns import spelling, times
from streamcit.sources.notes import Notes

_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*\""""
_COLUMN = rf"\s*(?P<column>{_QUOTED}|`[^`]+`|[^=!<>'\"`]+?)"
_CONDITION = re.compile(
    _COLUMN + r"(?:\s*(?P<sign>==|!=|<>|<=|>=|=|<|>)\s*"
    r"|\s+(?P<not>(?i:not)\s+)?(?i:in)(?:\s+|(?=[(\[])))(?P<value>\S.*?)\s*",
    re.DOTALL,
)
_NULL_CONDITION = re.compile(_COLUMN + r"\s+(?i:is\s+(?P<not>not\s+)?null)\s*", re.DOTALL)
_ITEM = re.compile(rf"\s*({_QUOTED}|[^,'\"\s][^,]*?)\s*(,|\Z)")
_SECOND_CONDITION = re.compile(
    r"^[=<>]|\s(?i:and|or)\s.*([=<>]|\s(?i:in\s|is\s+(not\s+)?null))", re.DOTALL
)
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARROW_ORDER = {"<": pc.less, "<=": pc.less_equal, ">": pc.greater, ">=": pc.greater_equal}
_TICKS_PER_SECOND: dict[str, int | Fraction] = {"D": Fraction(1, 86_400), **times.EPOCH_UNITS}
# These two match dates and times of day that would sort wrongly as text, such as 01/2026 and 9:30.
_PART_OF_A_DATE = (
    r"\d\d\.\d\d\.\d\d|\d\d?[/-]\d{4}|\d\d?/\d\d?"
    r"|(\d\d?[ /-]?)?(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"[a-z]*([ /-]\d.*|(?<=\d[ /-]...))"
)
_UNORDERED_CLOCK = r"(\d:\d\d(:\d\d)?|\d\d?(:\d\d){0,2} ?[AaPp][Mm])"
_LONGEST_CONDITION = 100_000


class Literal(NamedTuple):
    """A value in a condition, as the user typed it but without its quotes."""

    text: str
    is_quoted: bool

    def looks_like(self, pattern: str) -> bool:
        return len(self.text) < 400 and bool(re.fullmatch(pattern, self.text, re.ASCII))


@dataclass(frozen=True)
class Filter:
    """One condition of the form COLUMN OP VALUE."""

    column: str
    # "in", "not in", "<", "<=", ">", ">=", "is null" or "is not null". An "=" is stored as "in"
    # with one value, and a "!=" as "not in".
    sign: str
    literals: tuple[Literal, ...]

    @staticmethod
    def parse(condition: str) -> "Filter":
        usage = (
            "Write COLUMN OP VALUE, with OP one of = != < <= > >= in, not in, as in "
            "'country in US,DE'. Or write COLUMN is null, or COLUMN is not null."
        )
        if len(condition) > _LONGEST_CONDITION:
            raise UsageError(
                message(
                    "A {--where} condition may have up to {longest:,} characters.",
                    longest=_LONGEST_CONDITION,
                )
            )
        found = _CONDITION.fullmatch(condition)
        if (
            not found
            and (found := _NULL_CONDITION.fullmatch(condition))
            and found["column"].strip()
        ):
            sign = "is not null" if found["not"] else "is null"
            return Filter(_literal(found["column"], "'\"`").text, sign, ())
        if not found or not found["column"].strip():
            raise UsageError(
                message(
                    "Cannot read {--where:{condition!r}}. {usage}",
                    condition=condition,
                    usage=usage,
                )
            )
        text, sign = found["value"], found["sign"]
        if _SECOND_CONDITION.search(re.sub(_QUOTED, "''", text)):
            raise UsageError(
                message(
                    "{--where:{condition!r}} is not one condition. Repeat {--where} for each, or "
                    "put the value in quotes.",
                    condition=condition,
                )
            )
        items = [text] if sign else _items(text)
        if not items or any(i[0] in "'\"" and not re.fullmatch(_QUOTED, i) for i in items):
            raise UsageError(
                message(
                    "Cannot read the value in {--where:{condition!r}}. {usage}",
                    condition=condition,
                    usage=usage,
                )
            )
        if sign not in _ORDER:
            sign = "not in" if found["not"] or sign in ("!=", "<>") else "in"
        return Filter(_literal(found["column"], "'\"`").text, sign, tuple(map(_literal, items)))

    def __str__(self) -> str:
        """Return a condition that parses to the same filter."""
        items = (_quote(text) if is_quoted else text for text, is_quoted in self.literals)
        column = self.column if re.fullmatch(r"[\w.]+", self.column) else _quote(self.column)
        if len(self.literals) > 1:
            return f"{column} {self.sign} ({', '.join(items)})"
        return " ".join([column, {"in": "=", "not in": "!="}.get(self.sign, self.sign), *items])

    def in_time_format(self, time_format: str | None) -> "Filter":
        """Return the filter with its values converted from the column's time format to ISO.

        Without a format, refuse an inequality on a date or time that would sort wrongly as text.
        """
        if not self.literals:
            return self
        if time_format is not None:
            try:
                spelled = (_as_iso(literal.text, time_format) for literal in self.literals)
                return replace(self, literals=tuple(Literal(text, False) for text in spelled))
            except DataError as error:
                raise UsageError(
                    message(
                        '{--where:"{condition}"} {error}.', condition=self, error=message_of(error)
                    )
                ) from None
        first = self.literals[0]
        may_be_date = first.looks_like(_PART_OF_A_DATE) and not times.is_known(first.text)
        is_date = first.looks_like(times.DAY_AND_MONTH) or (may_be_date and not first.is_quoted)
        if self.sign in _ORDER and is_date:
            raise UsageError(
                message(
                    '{--where:"{condition}"} would compare dates as text, in the wrong order. '
                    "Say how they are spelled, as in {--time-format:'{column}=%d/%m/%Y'}, or use "
                    "an ISO date.",
                    condition=self,
                    column=self.column,
                )
            )
        if self.sign in _ORDER and first.looks_like(_UNORDERED_CLOCK):
            raise UsageError(
                message(
                    '{--where:"{condition}"} would compare times as text, in the wrong order. '
                    "Say how they are spelled, as in {--time-format:'{column}=%H:%M'}.",
                    condition=self,
                    column=self.column,
                )
            )
        return self

    def passes(self, batch: Batch, notes: Notes) -> np.ndarray:
        """Return a mask of the rows that pass. As in SQL, a null passes no comparison."""
        array = batch.columns[self.column]
        if not self.literals:
            return _is_null(array) == (self.sign == "is null")
        if self.column in batch.untyped and self.sign not in _ORDER:
            self._warn_of_leading_zeros(array, notes)
        try:
            passing = self._test(self._comparable(array, batch), self.sign)
        except DataError as error:
            problem = times.naming_column(error, self.column)
            raise DataError(
                message(
                    '{--where:"{condition}"}: column {column!r} of {origin} {problem}.',
                    condition=self,
                    column=self.column,
                    origin=batch.origin,
                    problem=problem,
                )
            ) from None
        if self.sign == "not in" and (failing := len(passing) - np.count_nonzero(passing)):
            nulls = int(np.count_nonzero(_is_null(array)))
            notes.filtered_nulls[str(self)] += nulls
            notes.filtered_values[str(self)] += int(failing) - nulls
        return passing

    def may_pass(self, kind: pa.DataType, low: Any, high: Any) -> bool:
        """Whether any value between two bounds from Parquet's statistics could pass."""
        if self.sign != "in" and self.sign not in _ORDER:
            return True
        if values.is_text(kind) and self._text_compared_as(untyped=False):
            return True
        with suppress(DataError, pa.ArrowException, TypeError, ValueError):
            bounds = pa.array([low, high], kind)
            if self.sign in _ORDER:
                return bool(self._test(bounds, self.sign).any())
            alone = (Filter(self.column, "in", (literal,)) for literal in self.literals)
            return any(f._test(bounds, "<=")[0] and f._test(bounds, ">=")[1] for f in alone)
        return True  # Reading the rows will say what is wrong.

    def _warn_of_leading_zeros(self, array: pa.Array, notes: Notes) -> None:
        texts = {literal.text for literal in self.literals}
        whole = [v.text for v in self.literals if not v.is_quoted and v.looks_like("0|[1-9][0-9]*")]
        if whole and pa.types.is_dictionary(array.type):
            padded = spelling.matches(array.dictionary, f"^0+({'|'.join(whole[:1000])})$")
            for label in set(array.dictionary.filter(values.as_arrow(padded)).to_pylist()) - texts:
                notes.warn(
                    "zero_padded_label",
                    message(
                        '{--where:"{condition}"} does not match {label!r}: labels keep their '
                        "leading zeros.",
                        condition=self,
                        label=label,
                    ),
                    subject=str(self),
                )

    def _text_compared_as(self, untyped: bool) -> str | None:
        """Return how text is compared: as "numbers", as "instants", or as text (None)."""
        first = self.literals[0]
        numeric = all(not v.is_quoted and v.looks_like(spelling.NUMBER) for v in self.literals)
        if self.sign in _ORDER:
            # Quoted digits may be an id, and 2026.1.10 a version.
            is_time = times.is_known(first.text) and not first.looks_like(r"[\d.]+")
            if numeric:
                return "numbers"
            return "instants" if is_time else None
        has_fraction = any("." in v.text for v in self.literals)
        return "numbers" if untyped and numeric and has_fraction else None

    def _comparable(self, array: pa.Array, batch: Batch) -> pa.Array:
        """Convert a column to the type in which it is compared with the literals."""
        kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        untyped = self.column in batch.untyped
        if pa.types.is_integer(kind) and all(v.looks_like(spelling.INSTANT) for v in self.literals):
            return spelling.instants(array)
        if not untyped and not values.is_text(kind):
            return array
        compared_as = self._text_compared_as(untyped)
        if compared_as == "numbers":
            return spelling.numbers(array, batch.decimal, batch.prefers_comma)
        if compared_as == "instants":
            return spelling.instants(array)
        if not untyped:
            return array
        if self.sign not in _ORDER and all(v.looks_like(spelling.INSTANT) for v in self.literals):
            with suppress(DataError):  # So that 2026-01-31 finds dt=20260131.
                return spelling.instants(array)
        if pa.types.is_integer(kind):
            return array.cast(pa.large_string())
        if self.sign not in _ORDER:
            return self._spelled_like_literals(array, batch.decimal)
        return array

    def _spelled_like_literals(self, array: pa.Array, decimal: str | None) -> pa.Array:
        """Respell each value that means the same as a literal, such as TRUE for true, like it."""
        if not pa.types.is_dictionary(array.type):
            return array
        own = values.string_array(literal.text for literal in self.literals)
        meant = spelling.labels(own.dictionary_encode(), decimal).dictionary_decode()
        places = pc.index_in(spelling.labels(array, decimal).dictionary.cast(own.type), meant)
        entries = pc.coalesce(own.take(places), array.dictionary.cast(own.type))
        return pa.DictionaryArray.from_arrays(array.indices, entries, safe=False)

    def _test(self, array: pa.Array, sign: str) -> np.ndarray:
        kind = array.type
        if array.null_count == len(array):
            return np.zeros(len(array), np.bool_)
        if pa.types.is_dictionary(kind):
            passing = self._test(array.dictionary, sign)[values.as_numbers(array.indices)]
        elif values.is_text(kind):
            passing = self._test_texts(array.cast(pa.large_binary()), sign)
        elif pa.types.is_decimal(kind):
            return self._test(spelling.numbers(array), sign)
        else:
            numbers, bounds = self._as_numbers(array)
            if sign in _ORDER:
                passing = _ORDER[sign](numbers, _integer_bound(bounds[0], sign))
            else:
                passing = np.zeros(len(array), np.bool_)
                for bound in bounds:
                    if not isinstance(bound, Fraction) or bound.denominator == 1:
                        passing |= numbers == _integer_bound(bound, "<")
                passing = passing if sign == "in" else ~passing & (numbers == numbers)
        valid = values.validity(array)
        return passing if valid is None else passing & valid

    def _test_texts(self, array: pa.Array, sign: str) -> np.ndarray:
        texts = values.string_array(literal.text for literal in self.literals).cast(array.type)
        if sign in _ORDER:
            return values.as_flags(_ARROW_ORDER[sign](array, texts[0]))
        return values.as_flags(pc.is_in(array, texts)) == (sign == "in")

    def _as_numbers(self, array: pa.Array) -> tuple[np.ndarray, list[Any]]:
        """Return the stored numbers, and the literals converted to the same scale."""
        kind = array.type
        if pa.types.is_boolean(kind):
            flags = self._parsed(
                "(?i:true|false)|[01]", "booleans", lambda t: t.lower() in ("true", "1")
            )
            return values.as_numbers(array.cast(pa.int8())), flags
        if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
            seconds = self._parsed(None, "dates or times", _seconds)
            return values.as_numbers(array), [
                s * _TICKS_PER_SECOND[values.time_unit(kind)] for s in seconds
            ]
        if not pa.types.is_floating(kind) and not pa.types.is_integer(kind):
            raise DataError(
                message("has the type {kind}, which {--where} cannot compare", kind=kind)
            )
        numbers = values.as_numbers(array)
        if pa.types.is_floating(kind):
            with np.errstate(over="ignore"):
                return numbers, self._parsed(spelling.NUMBER, "numbers", numbers.dtype.type)
        numbers = numbers.view(np.uint64) if kind == pa.uint64() else numbers
        return numbers, self._parsed(spelling.NUMBER, "numbers", Fraction)

    def _parsed(self, pattern: str | None, held: str, parse: Callable[[str], Any]) -> list[Any]:
        """Parse the literals, which must match `pattern`, or be times if the pattern is None."""
        for literal in self.literals:
            if not (literal.looks_like(pattern) if pattern else times.is_known(literal.text)):
                raise DataError(f"holds {held}, and {literal.text!r} is not one")
        return [parse(literal.text) for literal in self.literals]


def _is_null(array: pa.Array) -> np.ndarray:
    """NaN counts as null, as it does in X, Y and Z."""
    if not pa.types.is_dictionary(array.type):
        return values.as_flags(pc.is_null(array, nan_is_null=True))
    entries = np.append(_is_null(array.dictionary), True)
    return entries[values.as_numbers(array.indices.cast(pa.int64()).fill_null(-1))]


def _integer_bound(bound: Any, sign: str) -> Any:
    """Round a Fraction to the equivalent integer bound, since floats are inexact past 2**53."""
    if not isinstance(bound, Fraction):
        return bound
    return math.ceil(bound) if sign in ("<", ">=") else math.floor(bound)


def _seconds(text: str) -> Fraction:
    instant = spelling.instants(values.string_array([text]))
    return Fraction(int(values.as_numbers(instant)[0])) / _TICKS_PER_SECOND[instant.type.unit]


def _as_iso(text: str, time_format: str) -> str:
    instant = spelling.instants(values.string_array([text]), time_format)
    ticks = values.as_numbers(instant).view(f"M8[{instant.type.unit}]")
    return str(np.datetime_as_string(ticks, unit="auto")[0])


def _items(text: str) -> list[str]:
    if text[0] + text[-1] in ("()", "[]"):
        text = text[1:-1]
    items, at = [], 0
    while at < len(text):
        if not (found := _ITEM.match(text, at)):
            return []
        items.append(found[1])
        at = found.end()
    return items


def _literal(text: str, quotes: str = "'\"") -> Literal:
    if text[0] in quotes:
        return Literal(text[1:-1].replace(text[0] * 2, text[0]), True)
    return Literal(text, False)


def _quote(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
