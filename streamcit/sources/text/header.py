"""Find the dialect and the header of a delimited file.

The header may follow the lines of a title, or be missing. Its names come from `--columns`, from a
`#Fields` directive, or else from the record that looks most like a header.
"""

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
    distinctive_names_of,
    has_repeats,
    is_sorted_among_rows,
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
    """The names of a file's columns, and the layout of the rows under them."""

    dialect: Dialect
    names: list[str]
    fields: int  # in each row: one for each name, and perhaps an empty last one
    end: int  # the offset at which the rows start
    # The folded names that do not occur as values. A later line that has them may be a header.
    distinctive_names: frozenset[str] = frozenset()
    has_comments: bool = False  # whether lines that start with # are comments or directives
    is_fixed: bool = False  # whether the names come from --columns
    seems_data: bool = False  # whether the header line looks like a row
    later_names: Sequence[str] = ()  # the names in a header further down
    warnings: dict[Code, Text] = field(default_factory=dict)


class Record(NamedTuple):
    fields: list[str]
    end: int  # the offset just past the record


class _Score(NamedTuple):
    """How much a record looks like the header. Earlier fields matter more, and higher is better."""

    wanted_names: int
    fits_rows: bool  # whether most of its fields are filled, and most rows below have its width
    earliness: int  # minus the record's index
    width: int

    @property
    def evidence(self) -> tuple[int, bool]:
        """The score without its tie-breakers."""
        return self.wanted_names, self.fits_rows


class _HeaderCandidate(NamedTuple):
    """A record that may be the header, if the file has this delimiter."""

    score: _Score
    delimiter: str
    records: list[Record]  # the file's first records
    position: int  # of the candidate among those records


def find_header(sample: bytes, wanted: Sequence[str], text: TextFormat, origin: str) -> Header:
    """Find the header in a file's first bytes. The `wanted` column names help to identify it."""
    lines = sample[:SAMPLE_BYTES].splitlines(keepends=True)
    if len(sample) > SAMPLE_BYTES:
        lines = lines[:-1]
    if not lines:
        raise DataError(
            f"{origin} has no header in its first {SAMPLE_BYTES >> 10} KiB: the first line is "
            "longer than that limit."
        )
    if declared := re.fullmatch(rb'"?sep=([ !#-~\t])"?\s*', lines[0]):  # Excel's sep= line
        text = replace(text, delimiter=text.delimiter or declared[1].decode())
    comments = next((k for k, line in enumerate(lines) if line.strip()[:1] not in b"#"), len(lines))
    directives = [names for line in lines[:comments] if (names := directive_names(line))]
    if text.columns or directives:
        # Without other signs of comments, a line that starts with # may be a row, as in #ff0000.
        has_comments = directives or lines[0][:2] in (b"# ", b"##")
        skipped = comments if has_comments else int(bool(declared))
        return _header_from_names(
            lines, skipped, list(text.columns or directives[-1]), bool(directives), text, origin
        )
    return _detected_header(lines, set(map(folded, wanted)), text, origin)


def directive_names(line: bytes) -> list[str] | None:
    """Return the names in a `#Fields` line of CloudFront, IIS or Zeek, or None for another line."""
    found = _FIELDS_DIRECTIVE.match(line)
    return re.findall(r"[^\s,]+", lenient_text(found[1])) if found else None


def _header_from_names(
    lines: list[bytes],
    skipped: int,
    names: list[str],
    has_directive: bool,
    text: TextFormat,
    origin: str,
) -> Header:
    """Make the header for names that are known, with rows that start after `skipped` lines."""
    body = [line for line in lines[skipped:] if not (has_directive and line.startswith(b"#"))]
    rows = _with_line_end(b"".join(body))
    every = (*dialects.USUAL_DELIMITERS, *dialects.OTHER_DELIMITERS)
    first = b"".join(body[:5])
    present = [each for each in every if each.encode() in first and len(names) > 1]
    delimiters = [text.delimiter] if text.delimiter else present or ["\t" if has_directive else ","]
    dialect = dialects.fitting_dialect(rows, delimiters, text, len(names), len(names))
    end = sum(map(len, lines[:skipped]))
    if has_directive:
        return Header(
            dialect, names, len(names), end, has_comments=True, is_fixed=bool(text.columns)
        )
    records = [record.fields for record in read_records(body[:_LINES_READ], dialect)]
    ends_empty = len(records) > 1 and all(row[len(names) :] == [""] for row in records)
    header = Header(
        dialect,
        names,
        len(names) + ends_empty,
        end,
        distinctive_names_of(names, records),
        is_fixed=True,
    )
    if records and not shares_names(records[0], names) and seems_header(records[0], records[1:]):
        header.warnings["first_row_unclear"] = message(
            "The first line of {origin} looks like a header, but with {--columns} it is "
            "counted as a row. To rename the columns of a header, use {--alias:OLD=NEW} "
            "instead.",
            origin=origin,
        )
    return header


def _detected_header(
    lines: list[bytes], targets: set[str], text: TextFormat, origin: str
) -> Header:
    """Choose the header among the first records, and detect the dialect of the rows below it."""
    top = lines[:_LINES_READ]
    best = _best_candidate(top, targets, text, text.delimiter or "".join(dialects.USUAL_DELIMITERS))
    if best is not None and not text.delimiter and not any(best.score.evidence):
        other = _best_candidate(top, targets, text, "".join(dialects.OTHER_DELIMITERS))
        if other is not None and other.score.evidence > best.score.evidence:
            best = other
    if best is None:
        raise DataError(f"{origin} has no header line that can be read.")
    score, delimiter, records, chosen = best
    dialect = dialects.given_dialect(delimiter, text)
    later_names = records[chosen].fields
    if score.wanted_names < len(targets):
        later_names = _named_far_down(lines, targets, score.wanted_names, dialect) or later_names
    if is_sorted_among_rows(later_names, [record.fields for record in records], targets):
        header = _header_from_names(
            lines, 0, later_names, False, replace(text, delimiter=delimiter), origin
        )
        header.warnings["title_lines"] = (
            f"The header of {origin} stands among its rows, as after a sort. The lines above it "
            "were counted as rows."
        )
        return replace(header, is_fixed=False)
    # A logger that gains a column writes a new header, and the rows above it count too.
    earlier = (k for k in range(chosen) if _is_earlier_header(records, k, later_names))
    k = next(earlier, chosen)
    names = _uncommented(records[k].fields, targets, delimiter == " ")
    below = [r.fields for r in records[k + 1 :]]
    header = header_for_rows(names, below, dialect, origin)
    rows = _with_line_end(b"".join(lines)[records[k].end :])
    header = replace(
        header,
        dialect=dialects.fitting_dialect(rows, delimiter, text, len(header.names), header.fields),
        end=records[k].end,
        distinctive_names=distinctive_names_of(header.names, below),
        seems_data=seems_data(names, below),
        later_names=later_names if shares_names(later_names, names) else (),
    )
    _check_not_data(names, [r.fields for r in records[:k]], below, targets, header, origin)
    return header


def _named_far_down(
    lines: list[bytes], targets: set[str], known: int, dialect: Dialect
) -> list[str] | None:
    """Search the whole sample for a line with more than `known` wanted names, and at least two."""
    lowered = b"".join(lines).lower()
    present = [spelled for name in targets if (spelled := name.encode(errors="replace")) in lowered]
    least = max(known + 1, 2)
    for line in lines if len(present) >= least else ():
        if sum(map(line.lower().__contains__, present)) >= least:
            for record in read_records([line], dialect):
                if len(targets & set(map(folded, record.fields))) >= least:
                    return record.fields
    return None


def _best_candidate(
    lines: list[bytes], targets: set[str], text: TextFormat, delimiters: str
) -> _HeaderCandidate | None:
    best: _HeaderCandidate | None = None
    data = b"".join(lines)
    for delimiter in delimiters:
        if best is not None and delimiter.encode() not in data:
            continue
        records = list(read_records(lines, dialects.given_dialect(delimiter, text)))
        widths = [len(record.fields) for record in records]
        for k, record in enumerate(records[:_MOST_TITLE_ROWS]):
            names = _uncommented(record.fields, targets, delimiter == " ")
            below = widths[k + 1 :][:_ROWS_COMPARED]
            named = sum(map(bool, names))
            fitting = sum(map(below.count, {len(names), len(names) - (not names[-1])}))
            if len(below) == below.count(len(names) + 1) > 1:  # Every row has one more field.
                fitting = len(below)
            fits = 2 * fitting > len(below) if below else k == 0
            score = _Score(
                wanted_names=len(targets & set(map(folded, names))),
                fits_rows=named > 1 and fits and 2 * named > len(names),
                earliness=-k,
                width=len(names),
            )
            if best is None or score > best.score:
                best = _HeaderCandidate(score, delimiter, records, k)
            if score.wanted_names == len(targets) and score.fits_rows:
                break
    return best


def read_records(lines: Sequence[bytes], dialect: Dialect) -> Iterator[Record]:
    """Parse a few lines with Python's csv module. Skip blank records, and stop at an error."""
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
        return  # The tokenizer will report the fault, with its line number.


def header_for_rows(
    names: list[str], below: list[list[str]], dialect: Dialect, origin: str
) -> Header:
    """Make a header from these names, allowing for rows with one field more or less.

    Some writers end the header, or every row, with an extra delimiter. R starts each row with a row
    name, for which the header has no field.
    """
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


def _check_not_data(
    names: list[str],
    above: list[list[str]],
    below: list[list[str]],
    targets: set[str],
    header: Header,
    origin: str,
) -> None:
    """Raise, or add a warning to `header`, if the header or its title looks like rows of data."""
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
    """Remove the # that NumPy and others put before the header, unless it is part of a name."""
    if not names[0].startswith("#") or folded(names[0]) in targets:
        return names
    if names[0] == "#" and len(names) > 1 and is_spaced:
        return names[1:]
    bare = names[0].lstrip("# ")
    return [bare, *names[1:]] if folded(bare) in targets else names


def _with_line_end(rows: bytes) -> bytes:
    return rows if rows.endswith((b"\n", b"\r")) else rows + b"\n"
