"""Find the dialect and the header of a delimited file, which may have a title above it, or none."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from streamcit.errors import DataError
from streamcit.messages import Code, Text, message
from streamcit.sources.columns.names import folded
from streamcit.sources.reading import TextFormat
from streamcit.sources.text import dialects
from streamcit.sources.text.resemblance import (
    FEWEST_SORTED_ROWS,
    NUMBER,
    has_repeats,
    is_sorted_in,
    markers_of,
    recurs,
    seems_data,
    seems_header,
    shares_names,
)
from streamcit.sources.text.stream import SAMPLE_BYTES, lenient_text
from streamcit.sources.text.tokenizer import Dialect

_MOST_TITLE_ROWS = 50
_ROWS_COMPARED = 50
_LINES_READ = 4 * (_MOST_TITLE_ROWS + _ROWS_COMPARED)
_MANY_TITLE_ROWS = 10
_FIELDS_DIRECTIVE = re.compile(rb"(?:\xef\xbb\xbf)?#[Ff]ields[:\t](.*)", re.DOTALL)
NO_HEADER_ADVICE = message("It seems to have no header: name its columns with {--columns:a,b,c}.")


@dataclass(frozen=True)
class Header:
    dialect: Dialect
    names: list[str]
    fields: int  # in a row; it differs from the names only by an empty last field
    end: int  # the byte at which the rows start
    # Folded names that are no values, so that a line with them is another header.
    markers: frozenset[str] = frozenset()
    has_comments: bool = False
    is_fixed: bool = False  # by --columns
    seems_data: bool = False
    later_names: Sequence[str] = ()  # of a header further down
    warnings: dict[Code, Text] = field(default_factory=dict)


class Record(NamedTuple):
    fields: list[str]
    end: int


def find_header(sample: bytes, wanted: Sequence[str], text: TextFormat, origin: str) -> Header:
    lines = sample[:SAMPLE_BYTES].splitlines(keepends=True)
    if len(sample) > SAMPLE_BYTES:
        lines = lines[:-1]
    if not lines:
        raise DataError(
            f"{origin} has no header in its first {SAMPLE_BYTES >> 10} KiB: the first line is "
            "longer than that limit."
        )
    if declared := re.fullmatch(rb'"?sep=([ !#-~\t])"?\s*', lines[0]):  # Excel's own hint
        text = replace(text, delimiter=text.delimiter or declared[1].decode())
    comments = next((k for k, line in enumerate(lines) if line.strip()[:1] not in b"#"), len(lines))
    directed = [names for line in lines[:comments] if (names := directive_names(line))]
    if text.columns or directed:
        # A lone line that starts with # may be a row, such as one of colours.
        skipped = comments if directed or lines[0][:2] in (b"# ", b"##") else int(bool(declared))
        return _given(
            lines, skipped, list(text.columns or directed[-1]), bool(directed), text, origin
        )
    return _found(lines, set(map(folded, wanted)), text, origin)


def directive_names(line: bytes) -> list[str] | None:
    """The names in a `#Fields` line, as CloudFront, IIS and Zeek write it."""
    found = _FIELDS_DIRECTIVE.match(line)
    return re.findall(r"[^\s,]+", lenient_text(found[1])) if found else None


def _given(
    lines: list[bytes],
    skipped: int,
    names: list[str],
    is_directed: bool,
    text: TextFormat,
    origin: str,
) -> Header:
    body = [line for line in lines[skipped:] if not (is_directed and line.startswith(b"#"))]
    rows = _ended(b"".join(body))
    every = (*dialects.USUAL_DELIMITERS, *dialects.OTHER_DELIMITERS)
    first = b"".join(body[:5])
    present = [each for each in every if each.encode() in first and len(names) > 1]
    delimiters = [text.delimiter] if text.delimiter else present or ["\t" if is_directed else ","]
    dialect = dialects.fitting_dialect(rows, delimiters, text, len(names), len(names))
    end = sum(map(len, lines[:skipped]))
    if is_directed:
        return Header(
            dialect, names, len(names), end, has_comments=True, is_fixed=bool(text.columns)
        )
    records = [record.fields for record in read_records(body[:_LINES_READ], dialect)]
    ends_empty = len(records) > 1 and all(row[len(names) :] == [""] for row in records)
    header = Header(
        dialect, names, len(names) + ends_empty, end, markers_of(names, records), is_fixed=True
    )
    if records and not shares_names(records[0], names) and seems_header(records[0], records[1:]):
        header.warnings["first_row_unclear"] = (
            f"The first line of {origin} looks like a header, "
            + message(
                "but with {--columns} it is counted as a row. To rename the columns of a "
                "header, use {--alias:OLD=NEW} instead."
            )
        )
    return header


def _found(lines: list[bytes], targets: set[str], text: TextFormat, origin: str) -> Header:
    """Choose the record with most of the wanted names, and then the one most like a header."""
    top = lines[:_LINES_READ]
    best = _likeliest(top, targets, text, text.delimiter or "".join(dialects.USUAL_DELIMITERS))
    if best is not None and not text.delimiter and not any(best[0][:2]):
        other = _likeliest(top, targets, text, "".join(dialects.OTHER_DELIMITERS))
        best = other if other is not None and other[0][:2] > best[0][:2] else best
    if best is None:
        raise DataError(f"{origin} has no header line that can be read.")
    _, delimiter, records, chosen = best
    dialect = dialects.given_dialect(delimiter, text)
    later_names = records[chosen].fields
    if best[0][0] < len(targets):
        later_names = _named_far_down(lines, targets, best[0][0], dialect) or later_names
    if is_sorted_in(later_names, [record.fields for record in records], targets):
        header = _given(lines, 0, later_names, False, replace(text, delimiter=delimiter), origin)
        header.warnings["title_lines"] = (
            f"The header of {origin} stands among its rows, as after a sort. The lines above it "
            "were counted as rows."
        )
        return replace(header, is_fixed=False)
    # A logger that gains a column writes a new header, and the rows above it count too.
    earlier = (k for k in range(chosen) if _is_earlier_header(records, k, later_names))
    k = next(earlier, chosen)
    names, below = (
        _uncommented(records[k].fields, targets, delimiter == " "),
        [r.fields for r in records[k + 1 :]],
    )
    header = laid_out(names, below, dialect, origin)
    rows = _ended(b"".join(lines)[records[k].end :])
    header = replace(
        header,
        dialect=dialects.fitting_dialect(rows, delimiter, text, len(header.names), header.fields),
        end=records[k].end,
        markers=markers_of(header.names, below),
        seems_data=seems_data(names, below),
        later_names=later_names if shares_names(later_names, names) else (),
    )
    _check_is_no_row(names, [r.fields for r in records[:k]], below, targets, header, origin)
    return header


def _named_far_down(
    lines: list[bytes], targets: set[str], known: int, dialect: Dialect
) -> list[str] | None:
    """A line anywhere in the sample with more than so many of the wanted names, and two or more."""
    lowered = b"".join(lines).lower()
    present = [spelled for name in targets if (spelled := name.encode(errors="replace")) in lowered]
    least = max(known + 1, 2)
    for line in lines if len(present) >= least else ():
        if sum(map(line.lower().__contains__, present)) >= least:
            for record in read_records([line], dialect):
                if len(targets & set(map(folded, record.fields))) >= least:
                    return record.fields
    return None


def _likeliest(
    lines: list[bytes], targets: set[str], text: TextFormat, delimiters: str
) -> tuple[tuple[int, ...], str, list[Record], int] | None:
    best, data = None, b"".join(lines)
    for delimiter in delimiters:
        if best is not None and delimiter.encode() not in data:
            continue
        records = list(read_records(lines, dialects.given_dialect(delimiter, text)))
        widths = [len(record.fields) for record in records]
        for k, record in enumerate(records[:_MOST_TITLE_ROWS]):
            names, below = (
                _uncommented(record.fields, targets, delimiter == " "),
                widths[k + 1 :][:_ROWS_COMPARED],
            )
            named = sum(map(bool, names))
            fitting = sum(map(below.count, {len(names), len(names) - (not names[-1])}))
            fitting = len(below) if len(below) == below.count(len(names) + 1) > 1 else fitting
            fits = 2 * fitting > len(below) if below else k == 0
            score = (
                len(targets & set(map(folded, names))),
                named > 1 and fits and 2 * named > len(names),
                -k,
                len(names),
            )
            if best is None or score > best[0]:
                best = score, delimiter, records, k
            if score[:2] == (len(targets), True):
                break
    return best


def read_records(lines: Sequence[bytes], dialect: Dialect) -> Iterator[Record]:
    end = 0

    def texts() -> Iterator[str]:
        nonlocal end
        for line in lines:
            end += len(line)
            yield lenient_text(line).replace("\0", "").lstrip("\ufeff")

    is_spaced = dialect.delimiter == " "
    try:
        for fields in csv.reader(
            (line.strip() + "\n" for line in texts()) if is_spaced else texts(),
            delimiter=dialect.delimiter,
            quotechar=dialect.quote or None,
            quoting=csv.QUOTE_MINIMAL if dialect.quote else csv.QUOTE_NONE,
            skipinitialspace=True,
        ):
            if any(fields := list(map(str.strip, fields))):
                yield Record(fields, end)
    except (csv.Error, ValueError):
        return  # The tokenizer will name the line.


def laid_out(names: list[str], below: list[list[str]], dialect: Dialect, origin: str) -> Header:
    """Some writers end the header, or every row, with one more delimiter. R names its rows."""
    below = below[:_ROWS_COMPARED]
    if any(len(row) != len(names) for row in below):
        below = below[: next((k for k, r in enumerate(below) if shares_names(r, names)), None)]
    widths = {len(row) for row in below}
    if len(below) > 1 and widths == {len(names) + 1}:
        if not any(row[-1] for row in below):
            return Header(dialect, names, len(names) + 1, 0)
        if len({row[0] for row in below}) == len(below):
            sentence = (
                f"The rows of {origin} have one more field than its header. The first was taken "
                "for a row name, as R writes it."
            )
            return Header(
                dialect, ["", *names], len(names) + 1, 0, warnings={"row_names": sentence}
            )
    names = names[:-1] if not names[-1] and widths == {len(names) - 1} else names
    return Header(dialect, names, len(names), 0)


def _is_earlier_header(records: list[Record], k: int, names: list[str]) -> bool:
    fields = records[k].fields
    is_named = not any(map(NUMBER.fullmatch, fields))
    return is_named and shares_names(fields, names) and len(records[k + 1].fields) == len(fields)


def _check_is_no_row(
    names: list[str],
    above: list[list[str]],
    below: list[list[str]],
    targets: set[str],
    header: Header,
    origin: str,
) -> None:
    """Neither the header nor its title may be data."""
    full = [row for row in above if len(row) == len(names) and 2 * sum(map(bool, row)) > len(row)]
    full = [row for row in full if len(row) > 1 and not row[0].startswith("#")]
    wanted = [k for k, name in enumerate(names) if folded(name) in targets]
    recurring = recurs(names, [*above, *below])
    is_numbered = [name for name in names if name] == list(map(str, range(sum(map(bool, names)))))
    are_numbers = all(NUMBER.fullmatch(names[k]) for k in wanted)
    doubt = (
        f"The first line of {origin} was taken for its header, though it looks like a row. "
        + message("If it is one, name the columns with {--columns:a,b,c}.")
    )
    if wanted and (all(recurring[k] for k in wanted) or (full and are_numbers and any(recurring))):
        if full or (any(map(NUMBER.fullmatch, names)) and not is_numbered):
            raise DataError(
                f"In {origin}, {', '.join(repr(names[k]) for k in wanted)} are values, not names. "
                + NO_HEADER_ADVICE
            )
        header.warnings["first_row_unclear"] = doubt
    elif len(names) > 1 and all(map(NUMBER.fullmatch, names)) and not is_numbered:
        header.warnings["first_row_unclear"] = doubt
    if any(
        "\n" in name and name.count(header.dialect.delimiter) >= len(names) - 1 for name in names
    ):
        header.warnings["quotes_span_rows"] = (
            f"A quoted name in the header of {origin} spans lines that look like whole rows, "
            "and those were not counted. "
            + message("If the quotes are only text, give {--quote:none}.")
        )
    by_width = defaultdict(list)
    for row in above:
        if sum(map(bool, row)) > 1 and not row[0].startswith("#"):
            by_width[len(row)].append(row)
    others = sum(
        len(own)
        for own in by_width.values()
        if len(own) >= _MANY_TITLE_ROWS or (len(own) >= FEWEST_SORTED_ROWS and has_repeats(own))
    )
    if skipped := len(full) or others:
        header.warnings["title_lines"] = (
            f"Lines above the header of {origin} were skipped as a title, though they look like "
            f"rows ({skipped}). If they are, "
            + (
                message("count them with {--columns:{listed!r}}.", listed=",".join(names))
                if full
                else "give them a header."
            )
        )


def _uncommented(names: list[str], targets: set[str], is_spaced: bool) -> list[str]:
    """NumPy and others put a # before the header."""
    if not names[0].startswith("#") or folded(names[0]) in targets:
        return names
    if names[0] == "#" and len(names) > 1 and is_spaced:
        return names[1:]
    bare = names[0].lstrip("# ")
    return [bare, *names[1:]] if folded(bare) in targets else names


def _ended(rows: bytes) -> bytes:
    return rows if rows.endswith((b"\n", b"\r")) else rows + b"\n"
