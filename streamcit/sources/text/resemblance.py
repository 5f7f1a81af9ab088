"""Heuristics that tell a line of column names from a line of values."""

import re
from collections import Counter
from collections.abc import Sequence

from streamcit.sources.columns.names import folded

FEWEST_SORTED_ROWS = 3
NUMBER = re.compile(r"[+-]?\d[\d.,:/ TZ+-]*")  # This also matches a date or a time.


def shares_names(fields: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a record has enough of a header's names to be a header too.

    It must repeat the header, or have two of its names, no duplicates and no new number.
    """
    own, known = [folded(each) for each in fields if each], set(map(folded, names)) - {""}
    others = [each for each in own if each not in known]
    if len(known) == 1:
        return list(filter(None, fields)) == list(filter(None, names))
    is_repeat = own == [folded(name) for name in names if name]
    return is_repeat or (
        len(known.intersection(own)) >= 2
        and len(set(own)) == len(own)
        and not any(map(NUMBER.fullmatch, others))
    )


def is_sorted_among_rows(names: list[str], rows: list[list[str]], targets: set[str]) -> bool:
    """Whether a sort seems to have moved the header down among the rows.

    The lines above the header then have its width, and values that repeat as data does.
    """
    above = rows[: rows.index(names)] if names in rows else rows
    if len(above) < FEWEST_SORTED_ROWS or not targets & set(map(folded, names)):
        return False
    if any(len(row) != len(names) or 2 * sum(map(bool, row)) <= len(row) for row in above):
        return False
    are_values = any(map(NUMBER.fullmatch, names)) or shares_names(above[0], names)
    return not are_values and not any(recurs(names, rows)) and has_repeats(above)


def has_repeats(rows: list[list[str]]) -> bool:
    """Whether any column holds a value twice."""
    columns = ([value for value in column if value] for column in zip(*rows, strict=True))
    return any(len(set(column)) < len(column) for column in columns)


def distinctive_names_of(names: list[str], below: list[list[str]]) -> frozenset[str]:
    """Return the folded names that do not look like values of the rows below."""
    spelled = {value for row in below for value in row}
    known = set(map(folded, names)) - {""}
    if known & {value.casefold() for value in spelled}:
        counts = Counter(value for row in below for value in row)
        for row in below:
            is_ordinary = any(counts[value] > 1 or NUMBER.fullmatch(value) for value in row)
            if is_ordinary and not shares_names(row, names):
                known -= set(map(folded, row))
    if any(map(NUMBER.fullmatch, known)) and any(map(NUMBER.fullmatch, spelled - set(names))):
        known = {name for name in known if not NUMBER.fullmatch(name)}
    return frozenset(known)


def recurs(names: list[str], below: list[list[str]]) -> list[bool]:
    """Return, for each name, whether it is also a value in its own column."""
    rows = [row for row in below if len(row) == len(names) and row != names]
    columns = zip(*rows, strict=True) if rows else [()] * len(names)
    return [name in column for name, column in zip(names, columns, strict=True)]


def seems_data(names: list[str], below: list[list[str]]) -> bool:
    """Whether a supposed header looks like a row: it has a number, or half its names recur."""
    return any(map(NUMBER.fullmatch, names)) or 2 * sum(recurs(names, below)) >= len(names)


def seems_header(first: list[str], below: list[list[str]]) -> bool:
    """Whether a supposed row looks like a header, above numbers or above few distinct values."""
    columns = list(zip(*(row for row in below if len(row) == len(first)), strict=True))
    if not columns or not all(first) or seems_data(first, below):
        return False
    are_numbers = any(all(map(NUMBER.fullmatch, column)) for column in columns)
    return are_numbers or all(4 * len(set(column)) <= len(column) for column in columns)
