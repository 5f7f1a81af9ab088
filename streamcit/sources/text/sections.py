"""Track the headers within a delimited file, since `cat` repeats them and loggers write new ones.

Parsing every line to find a header would be slow. So each block is searched for a few of the column
names, and only the lines that hold one are parsed.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamcit.sources.columns.names import folded
from streamcit.sources.text import tokenizer
from streamcit.sources.text.header import (
    Header,
    directive_names,
    header_for_rows,
    read_records,
)
from streamcit.sources.text.resemblance import shares_names
from streamcit.sources.text.stream import Block, TextStream, count_bytes

_SEARCH_TERMS = 3  # A new header is likely to keep at least one of three names.
_MOST_OCCURRENCES = 8  # A name that is in the first rows more often is a poor search term.
_LAYOUT_BYTES = 8 << 10
_TOTAL = re.compile(rb'(?i)[,;|\t" ]*((?:grand )?totals?|sum|summe|gesamt):?"? *[,;|\t]')
_RULE = re.compile(rb"[-=+|:,;\t ]*[-=]{2}[-=+|:,;\t ]*(\r\n|\n|\r)")
_THIN_RULE = re.compile(rb"-([|,;\t ]-)+ *(\r\n|\n|\r)")


class Sections:
    """Yields a file's blocks without headers or comments, each with the header that applies."""

    def __init__(self, stream: TextStream, header: Header, wanted: Sequence[str]) -> None:
        self._stream, self._header, self._wanted = stream, header, set(map(folded, wanted))
        self._line_end = bytes([stream.line_end])
        title_end = stream.sample.rfind(self._line_end, 0, max(header.end - 1, 0)) + 1
        self._title = b"" if header.has_comments else stream.sample[:title_end]
        self.warnings = dict(header.warnings)

    def __iter__(self) -> Iterator[tuple[Block, Header]]:
        stream, start, dialect = self._stream, self._header.end, self._header.dialect
        start += self._rule_length(stream.sample, start)
        last = b""
        for block in stream.blocks(start, lambda data, _: tokenizer.whole_records(data, dialect)):
            for section, header in self._divided(block):
                if not block.is_before_span:
                    last = section.data
                    yield section, header
        self._warn_of_total(last)

    def _warn_of_total(self, data: bytes) -> None:
        above, _, last = data[-_LAYOUT_BYTES:].rstrip().rpartition(self._line_end)
        if (found := _TOTAL.match(last)) and found[1] not in above:
            self.warnings["total_row"] = (
                f"The last row of {self._stream.origin} starts with {found[1].decode()!r}, and was "
                "counted like any other. If it is a sum, remove it."
            )

    def _divided(self, block: Block) -> Iterator[tuple[Block, Header]]:
        """Remove the header lines from a block, and split the block where the names change."""
        data, parts, copied = block.data, [], 0
        for start, end in self._candidate_lines(data):
            if (header := self._header_at(data, start, end, block)) is None:
                continue
            end += self._rule_length(data, end)
            start -= len(self._title) if data.endswith(self._title, copied, start) else 0
            parts.append(data[copied:start])
            if header.names != self._header.names:
                rows = b"".join(parts)
                yield block._replace(data=rows, progress=0, is_unterminated=False), self._header
                lines = count_bytes(np.frombuffer(rows, np.uint8), self._stream.line_end)
                block, parts = block._replace(first_line=block.first_line + lines), []
                self._header = header
            # Blank lines replace the header, so that later lines keep their numbers.
            parts.append(self._line_end * data.count(self._line_end, start, end))
            copied = end
        yield (
            block._replace(data=b"".join([*parts, data[copied:]])) if parts else block,
            self._header,
        )

    def _candidate_lines(self, data: bytes) -> Iterator[tuple[int, int]]:
        """Yield the start and end of each line that may be a header.

        Such a line starts a record, and is a comment or holds a column's name.
        """
        dialect, at, record_start = self._header.dialect, 0, 0
        places = dict.fromkeys(self._search_terms(), -1)
        while places and at < len(data):
            for term, place in places.items():
                if place < at:
                    places[term] = self._find(data, term, at)
            if (found := min(places.values())) == len(data):
                return
            start = max(data.rfind(self._line_end, at, found) + 1, at)
            at = data.find(self._line_end, found) + 1 or len(data)
            record_start += tokenizer.whole_records(data[record_start:start], dialect)
            if record_start == start:
                yield start, at

    def _search_terms(self) -> list[bytes]:
        """Choose the bytes to search for: `#`, or a few of the column names."""
        header = self._header
        if header.has_comments:
            return [b"#"]
        names = [name for name in header.names if folded(name) in header.distinctive_names]
        # A name that is also part of many values would make the search slow.
        rows = self._stream.sample[:_LAYOUT_BYTES].decode(errors="replace").casefold()
        names.sort(
            key=lambda name: (
                not name.isascii(),
                rows.count(folded(name)) > _MOST_OCCURRENCES,
                folded(name) not in self._wanted,
                -len(name),
            )
        )
        spelled = (name.encode(errors="replace") for name in names[:_SEARCH_TERMS])
        return [
            own if own in self._stream.sample else name.encode("cp1252", "replace")
            for own, name in zip(spelled, names, strict=False)
        ]

    def _find(self, data: bytes, term: bytes, start: int) -> int:
        if not self._header.has_comments:
            return tokenizer.find_field(data, term, start, self._header.dialect)
        if data.startswith(term, start):
            return start
        return data.find(self._line_end + term, start) + 1 or len(data)

    def _header_at(self, data: bytes, start: int, end: int, block: Block) -> Header | None:
        """Return the header that applies after this line, or None if the line is a row."""
        header, origin = self._header, self._stream.origin
        if header.has_comments:
            if not (names := directive_names(data[start:end])) or header.is_fixed:
                return header
            new_header = replace(header, names=names, fields=len(names))
        else:
            records = list(read_records(data[start:end].splitlines(True)[:1], header.dialect))
            fields = records[0].fields if records else [""]
            if folded(bare := fields[0].lstrip("# ")) in header.distinctive_names:
                fields[0] = bare
            if not shares_names(fields, header.names):
                if header.distinctive_names & {
                    folded(a) for a, b in zip(fields, header.names, strict=False) if a == b
                }:
                    self.warnings["own_name_as_value"] = (
                        f"A line of {origin} holds a column's own name, and was counted as a row. "
                        "If it is a new header, split the file there."
                    )
                return None
            if list(map(folded, filter(None, fields))) == list(
                map(folded, filter(None, header.names))
            ):
                self.warnings["header_repeated"] = (
                    f"Rows that repeat the header were skipped, as in {origin}."
                )
                return header
            below = read_records(
                data[end : end + _LAYOUT_BYTES].splitlines(True)[:-1], header.dialect
            )
            new_header = header_for_rows(
                fields, [record.fields for record in below], header.dialect, origin
            )
            self.warnings |= new_header.warnings
            new_header = replace(
                new_header,
                distinctive_names=header.distinctive_names | set(map(folded, fields)) - {""},
            )
        if new_header.names != header.names and "new_header" not in self.warnings:
            line = block.first_line + data.count(self._line_end, 0, start)
            self.warnings["new_header"] = (
                f"{origin} has a new header on line {line}. "
                "Each row was read by the header above it."
            )
        return new_header

    def _rule_length(self, data: bytes, start: int) -> int:
        """Return the length of a line of dashes at `start`, or 0 if there is none.

        Database shells draw such a line under the header, with a dash for each letter of a name.
        """
        if self._header.has_comments or (self._header.is_fixed and not start):
            return 0
        if rule := _RULE.match(data, start):
            return len(rule[0])
        if max(map(len, self._header.names)) == 1 and (rule := _THIN_RULE.match(data, start)):
            self.warnings["rule_line_skipped"] = (
                f"The dashes under the header of {self._stream.origin} were skipped."
            )
            return len(rule[0])
        return 0
