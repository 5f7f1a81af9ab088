"""Find the delimiter and the header of a delimited file, which may have a title above it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from streamcit.errors import DataError
from streamcit.sources.names import folded
from streamcit.sources.text.stream import SAMPLE_BYTES, lenient_text

_DELIMITERS = (",", ";", "\t", "|")
_MOST_TITLE_ROWS = 50
_ROWS_COMPARED = 50


class Header(NamedTuple):
    delimiter: str
    names: list[str]
    fields: int  # in a row; it differs from the names only by an empty last field
    end: int  # the byte at which the rows start


class _Record(NamedTuple):
    fields: list[str]
    end: int


def find_header(sample: bytes, wanted: Sequence[str], delimiter: str | None, origin: str) -> Header:
    """Choose the record with most of the wanted names, and then the one most like a header."""
    lines = sample[:SAMPLE_BYTES].splitlines(keepends=True)
    if len(sample) > SAMPLE_BYTES:
        lines = lines[:-1]
    if not lines:
        raise DataError(
            f"{origin} has no header in its first {SAMPLE_BYTES >> 10} KiB: the first line is "
            "longer than that limit."
        )
    lines = lines[: 4 * (_MOST_TITLE_ROWS + _ROWS_COMPARED)]
    if declared := re.fullmatch(rb'"?sep=([ -~\t])"?\s*', lines[0]):  # Excel's own hint
        delimiter = delimiter or declared[1].decode()
    targets = {folded(name) for name in wanted}
    best: tuple[tuple[float, ...], Header] | None = None
    for candidate in (delimiter,) if delimiter else _DELIMITERS:
        records = list(_records(lines, candidate))
        for k, (fields, end) in enumerate(records[:_MOST_TITLE_ROWS]):
            names = [name.strip() for name in fields]
            below = [record.fields for record in records[k + 1 : k + 1 + _ROWS_COMPARED]]
            width = _width(names, below)
            fitting = (
                sum(len(row) == width for row in below) / len(below) if below else float(k == 0)
            )
            named = sum(map(bool, names))
            score = (
                len(targets & set(map(folded, names))),
                named > 1 and fitting > 0.5 and 2 * named > width,
                -k,
                len(names),
            )
            if best is None or score > best[0]:
                best = score, Header(candidate, names[:width], width, end)
    if best is None:
        raise DataError(f"{origin} has no header line that can be read.")
    return best[1]


def _records(lines: list[bytes], delimiter: str) -> Iterator[_Record]:
    end = 0

    def texts() -> Iterator[str]:
        nonlocal end
        for line in lines:
            end += len(line)
            yield lenient_text(line).replace("\0", "")

    try:
        for fields in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if any(field.strip() for field in fields):
                yield _Record(fields, end)
    except csv.Error:
        return  # The tokenizer will name the line.


def _width(names: list[str], below: list[list[str]]) -> int:
    """Some writers end the header, or every row, with one more delimiter."""
    widths = Counter(map(len, below))
    if (
        len(below) > 1
        and widths[len(names) + 1] == len(below)
        and not any(r[-1].strip() for r in below)
    ):
        return len(names) + 1
    if not names[-1] and below and widths[len(names) - 1] == len(below):
        return len(names) - 1
    return len(names)
