"""Follow the headers of a delimited file. `cat` repeats them, and loggers write new ones."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamcit.sources.columns.names import folded
from streamcit.sources.text import tokenizer
from streamcit.sources.text.header import (
    Header,
    directive_names,
    laid_out,
    read_records,
)
from streamcit.sources.text.resemblance import shares_names
from streamcit.sources.text.stream import Block, TextStream, count_bytes

_ANCHORS = 3  # Of three names, a new header is likely to keep one.
_RARE = 8
_LAYOUT_BYTES = 8 << 10
_TOTAL = re.compile(rb'(?i)[,;|\t" ]*((?:grand )?totals?|sum|summe|gesamt):?"? *[,;|\t]')
_RULE = re.compile(rb"[-=+|:,;\t ]*[-=]{2}[-=+|:,;\t ]*(\r\n|\n|\r)")
_THIN_RULE = re.compile(rb"-([|,;\t ]-)+ *(\r\n|\n|\r)")


class Sections:
    """The blocks of a file, each with the header in force, and without headers or comments."""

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
        data, parts, copied = block.data, [], 0
        for start, end in self._suspects(data):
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
            # Blank lines keep the numbers of the others.
            parts.append(self._line_end * data.count(self._line_end, start, end))
            copied = end
        yield (
            block._replace(data=b"".join([*parts, data[copied:]])) if parts else block,
            self._header,
        )

    def _suspects(self, data: bytes) -> Iterator[tuple[int, int]]:
        """The lines that start a record, and are comments or hold a column's name."""
        dialect, at, record_start = self._header.dialect, 0, 0
        places = dict.fromkeys(self._anchors(), -1)
        while places and at < len(data):
            for anchor, place in places.items():
                if place < at:
                    places[anchor] = self._find(data, anchor, at)
            if (found := min(places.values())) == len(data):
                return
            start = max(data.rfind(self._line_end, at, found) + 1, at)
            at = data.find(self._line_end, found) + 1 or len(data)
            record_start += tokenizer.whole_records(data[record_start:start], dialect)
            if record_start == start:
                yield start, at

    def _anchors(self) -> list[bytes]:
        header = self._header
        if header.has_comments:
            return [b"#"]
        names = [name for name in header.names if folded(name) in header.markers]
        # A name that is also part of many values would make the search slow.
        rows = self._stream.sample[:_LAYOUT_BYTES].decode(errors="replace").casefold()
        names.sort(
            key=lambda name: (
                not name.isascii(),
                rows.count(folded(name)) > _RARE,
                folded(name) not in self._wanted,
                -len(name),
            )
        )
        spelled = (name.encode(errors="replace") for name in names[:_ANCHORS])
        return [
            own if own in self._stream.sample else name.encode("cp1252", "replace")
            for own, name in zip(spelled, names, strict=False)
        ]

    def _find(self, data: bytes, anchor: bytes, start: int) -> int:
        if not self._header.has_comments:
            return tokenizer.find_field(data, anchor, start, self._header.dialect)
        if data.startswith(anchor, start):
            return start
        return data.find(self._line_end + anchor, start) + 1 or len(data)

    def _header_at(self, data: bytes, start: int, end: int, block: Block) -> Header | None:
        """The header in force after this line, or None if the line is a row."""
        header, origin = self._header, self._stream.origin
        if header.has_comments:
            if not (names := directive_names(data[start:end])) or header.is_fixed:
                return header
            successor = replace(header, names=names, fields=len(names))
        else:
            records = list(read_records(data[start:end].splitlines(True)[:1], header.dialect))
            fields = records[0].fields if records else [""]
            if folded(bare := fields[0].lstrip("# ")) in header.markers:
                fields[0] = bare
            if not shares_names(fields, header.names):
                if header.markers & {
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
            successor = laid_out(
                fields, [record.fields for record in below], header.dialect, origin
            )
            self.warnings |= successor.warnings
            successor = replace(successor, markers=header.markers | set(map(folded, fields)) - {""})
        if successor.names != header.names and "new_header" not in self.warnings:
            line = block.first_line + data.count(self._line_end, 0, start)
            self.warnings["new_header"] = (
                f"{origin} has a new header on line {line}. "
                "Each row was read by the header above it."
            )
        return successor

    def _rule_length(self, data: bytes, start: int) -> int:
        """Database shells draw dashes under the header, as long as each name."""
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
