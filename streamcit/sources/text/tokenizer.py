"""Split delimited text, such as CSV, into fields.

Why not pyarrow's reader
------------------------
After a quote that is never closed, pyarrow's CSV reader takes the following rows as part of that
field and reports no error, so those rows would silently go uncounted. It also cannot say on which
line of a block a fault lies, and it keeps the spaces around a quoted field.

The two passes
--------------
A record is the text of one row. Text arrives in blocks of any size, and a line end inside quotes
does not end a record. So `whole_records` first makes a quick pass to find the end of the last
complete record, and the caller carries the rest over to the next block.

`split_fields` then walks through the records, and copies only the wanted fields. Each wanted column
becomes one buffer with offsets, as in Arrow. Here there are three fields, and the second is wanted:

    >>> data = b'1, "a,b" ,x\\n2,"6"" nail",y\\n3,"oops,z\\n4,c,w\\n'
    >>> (column,), fault = split_fields(data, Dialect(","), named=3, fields=3, wanted=[1])
    >>> column.data.tobytes(), column.starts.tolist()
    (b'a,b6" nail', [0, 3, 10])
    >>> fault.kind == OPEN_QUOTE, data[fault.at :]
    (True, b'3,"oops,z\\n4,c,w\\n')

Reading one field
-----------------
1. Skip leading spaces and tabs, unless they are the delimiter.
2. If the field starts with a quote, go to the closing quote, past doubled and escaped quotes. A
   quote anywhere else is ordinary text. In a web server's log, [brackets] also act as quotes.
3. Go on to the next delimiter or line end that is not escaped, and trim trailing spaces and tabs.
4. If text followed the closing quote, as in `"Best" shoes`, the quotes are part of the value.
5. If the field is wanted, copy it without its enclosing quotes and its escapes.

CR and LF each end a record, and blank records are skipped, which also takes care of CRLF.

Faults
------
Splitting stops at the first fault. It returns the rows so far, and the offset of the bad record.

    RAGGED       The record has the wrong number of fields, or a value in a field with no name.
    OPEN_QUOTE   The data ends inside quotes.
    STRAY_QUOTE  As in step 4, but the quotes enclose a delimiter or a line end.
    TOO_LONG     The record is longer than LONGEST_RECORD.

Two stray quotes in one column can pair up into a valid field that encloses the rows between them.
That is no fault, but `Fault.swallowing` reports a field that looks so, and the caller warns.

The kernels check no bounds. Their twins for a first run are in `vectorised.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamcit.counts.encoding.keys import Texts
from streamcit.jit import as_python, interpreted_as, kernel, subroutine
from streamcit.sources.text import vectorised
from streamcit.sources.text.stream import CR, LF, LONGEST_RECORD

FINE, RAGGED, OPEN_QUOTE, STRAY_QUOTE, TOO_LONG = range(5)
_SPACE, _TAB, _OPEN_BRACKET, _CLOSE_BRACKET, _HASH = b" \t[]#"
_BOM_LAST_BYTE = 0xBF  # of UTF-8's byte-order mark
_NO_BYTE = 256  # equals no byte, so it stands for a character that the dialect lacks
_CASE_BIT = 32  # Setting this bit turns an ASCII letter to lower case.
_LOWER_A, _LOWER_Z = b"az"
_SEARCH_STEP = 1024


class SpecialBytes(NamedTuple):
    """A dialect's special characters in the form that kernels take: each is a byte or _NO_BYTE."""

    delimiter: int
    quote: int
    inner_escape: int  # the escape inside quotes
    outer_escape: int  # the escape outside quotes


class RecordLayout(NamedTuple):
    """What the tokenizer must know about the records, besides their dialect."""

    bracket: int  # the byte that opens a bracketed field, or _NO_BYTE
    is_aligned: int  # 1 or 0
    named: int  # the number of leading fields that have names


class Dialect(NamedTuple):
    """How a file separates, quotes and escapes its fields. An empty quote or escape is unused."""

    delimiter: str
    quote: str = '"'
    escape: str = ""
    escapes_unquoted: bool = True  # Spark escapes only inside quotes.
    has_brackets: bool = False  # A field may be in [brackets], like the time in a web server's log.
    is_aligned: bool = False  # Several spaces in a row count as one delimiter.

    @property
    def special_bytes(self) -> SpecialBytes:
        outside = self.escape if self.escapes_unquoted else ""
        chars = self.delimiter, self.quote, self.escape, outside
        return SpecialBytes(*(ord(char) if char else _NO_BYTE for char in chars))


class Fault(NamedTuple):
    """Why splitting stopped. `kind` is FINE if it reached the end of the data."""

    kind: int
    at: int  # the offset of the bad record
    fields: int  # the number of that record's fields that were read
    # The offset of the first record whose quotes enclose what look like whole rows, or -1.
    swallowing: int


def whole_records(data: bytes, dialect: Dialect) -> int:
    """The length of the data up to the last line end that is neither quoted nor escaped."""
    if any(char and char.encode() in data for char in (dialect.quote, dialect.escape)):
        return _last_record_end(np.frombuffer(data, np.uint8), dialect.special_bytes)
    return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1


def split_fields(
    data: bytes, dialect: Dialect, named: int, fields: int, wanted: list[int]
) -> tuple[list[Texts], Fault]:
    """Return a column for each wanted field, with the records before the first fault.

    Each record must have `fields` fields, and all but the first `named` must be empty.
    """
    if data and data[-1] not in (LF, CR):
        data += b"\n"  # The kernel checks no bounds, and stops only at a line end.
    # Each field's output column, or -1. The last entry serves all surplus fields.
    slots = np.full(fields + 1, -1)
    slots[wanted] = np.arange(len(wanted))
    # The buffers are sized for the worst case, but only the pages that get written take memory.
    starts = np.empty((len(wanted), len(data) // fields + 2), np.int64)
    starts[:, 0] = 0
    out = np.empty((len(wanted), len(data)), np.uint8)
    bracket = _OPEN_BRACKET if dialect.has_brackets else _NO_BYTE
    layout = RecordLayout(bracket, int(dialect.is_aligned), named)
    rows, *fault = _split(
        np.frombuffer(data, np.uint8), dialect.special_bytes, layout, slots, starts, out
    )
    texts = [Texts(starts[k, : rows + 1], out[k, : starts[k, rows]]) for k in range(len(wanted))]
    return texts, Fault(*map(int, fault))


def find_field(data: bytes, name: bytes, start: int, dialect: Dialect) -> int:
    """Find the next field from `start` that equals `name` in any letter case.

    Return its offset, or the data's length if there is none. This finds headers amid the rows.
    """
    lowered = np.frombuffer(bytes(byte | _CASE_BIT for byte in name), np.uint8)
    return _find_field(np.frombuffer(data, np.uint8), lowered, start, dialect.special_bytes)


@interpreted_as(vectorised.last_record_end)
@kernel
def _last_record_end(data: np.ndarray, special: SpecialBytes) -> int:
    delimiter, quote, inner_escape, outer_escape = special
    one, size = np.uint64(1), np.uint64(len(data))
    at, end, field_start = np.uint64(0), np.uint64(0), np.uint64(0)
    while at < size:
        byte = np.int64(data[at])
        at += one
        end = at if (byte == LF) | (byte == CR) else end
        field_start = at if (byte == LF) | (byte == CR) | (byte == delimiter) else field_start
        if byte == outer_escape:
            at += one
        elif byte == quote:
            while data[field_start] == _SPACE or data[field_start] == _TAB:
                field_start += one
            # A quote opens quoted text only at the start of a field, or just after a closing quote.
            if field_start + one == at:
                while at < size and np.int64(data[at]) != quote:
                    if np.int64(data[at]) == inner_escape:
                        at += one
                    at += one
                at += one
                if at < size and np.int64(data[at]) == quote:
                    field_start = at
    return np.int64(end)  # type: ignore[return-value]


@interpreted_as(partial(vectorised.split, longest_record=LONGEST_RECORD))
@kernel
def _split(
    data: np.ndarray,
    special: SpecialBytes,
    layout: RecordLayout,
    slots: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int, Any, int, Any]:
    """Copy field f of each record to out[slots[f]], with its offsets in starts[slots[f]].

    Return the number of rows, followed by the fields of a `Fault`.
    """
    delimiter, quote, inner_escape, outer_escape = special
    bracket, is_aligned, named = layout
    # Unsigned positions spare numba's check for negative ones.
    one, size = np.uint64(1), np.uint64(len(data))
    fields = len(slots) - 1
    # The two bytes to skip before a field. If one is the delimiter, the other takes its place.
    tab = _TAB if delimiter != _TAB else _SPACE
    space = _SPACE if delimiter != _SPACE or is_aligned else _TAB
    at, rows, swallowing = np.uint64(0), 0, np.int64(-1)
    while at < size:
        record_start, field = at, 0
        blank, has_unnamed_value = True, False
        while True:
            byte = np.int64(data[at])
            while byte == space or byte == tab:  # noqa: SIM109
                at += one
                byte = np.int64(data[at])
            if is_aligned and field > 0 and (byte == LF or byte == CR):  # noqa: SIM109
                at += one
                break
            first = quoted_end = at
            quoted = byte == quote
            spans_lines = False
            is_verbatim = True  # The field has no escapes or doubled quotes to remove.
            if quoted:
                while True:
                    at += one
                    if at + one >= size:
                        return rows, OPEN_QUOTE, np.int64(record_start), field, swallowing
                    byte = np.int64(data[at])
                    if byte == quote:
                        at += one
                        if np.int64(data[at]) != quote:
                            break
                        is_verbatim = False
                    elif byte == inner_escape:
                        at += one
                        is_verbatim = False
                    elif byte == LF or byte == CR:  # noqa: SIM109
                        spans_lines = True
                if (
                    spans_lines
                    and swallowing < 0
                    and _encloses_rows(data, first, at, delimiter, fields)
                ):
                    swallowing = np.int64(record_start)
                quoted_end = at
                byte = np.int64(data[at])
            elif byte == bracket:
                while (
                    data[quoted_end] != _CLOSE_BRACKET
                    and data[quoted_end] != LF
                    and data[quoted_end] != CR
                ):
                    quoted_end += one
                quoted = data[quoted_end] == _CLOSE_BRACKET and data[quoted_end + one] <= _SPACE
                at = quoted_end = quoted_end + one if quoted else at
                byte = np.int64(data[at])
            while True:
                while byte != delimiter and byte != LF and byte != CR and byte != outer_escape:
                    at += one
                    byte = np.int64(data[at])
                if byte != outer_escape:
                    break
                at = min(at + one + one, size - one)
                is_verbatim = False
                byte = np.int64(data[at])
            end = at
            while end > quoted_end and (data[end - one] == _SPACE or data[end - one] == _TAB):
                end -= one
            if quoted and end > quoted_end:  # Text follows the closing quote: "Best" shoes.
                if spans_lines or _count_byte(data, first, quoted_end, delimiter) > 0:
                    return rows, STRAY_QUOTE, np.int64(record_start), field, swallowing
                quoted = False
            if quoted:
                first, end = first + one, end - one
            blank &= (end == first) & (not quoted)
            slot = slots[min(field, fields)]
            if slot >= 0:
                filled = np.uint64(starts[slot, rows])
                while is_verbatim and first < end:
                    out[slot, filled] = data[first]
                    first += one
                    filled += one
                while first < end:
                    if first + one < end and _is_escape(data, first, quoted, special):
                        first += one
                    out[slot, filled] = data[first]
                    first += one
                    filled += one
                starts[slot, rows + 1] = filled
            else:
                has_unnamed_value |= bool((field >= named) & (end > first))
            field += 1
            at += one
            if byte != delimiter:
                break
        if at - record_start > LONGEST_RECORD:
            return rows, TOO_LONG, np.int64(record_start), field, swallowing
        if field == fields and not has_unnamed_value and not (blank and field == 1):
            rows += 1
        elif not blank:
            return rows, RAGGED, np.int64(record_start), field, swallowing
    return rows, FINE, np.int64(0), 0, swallowing


@subroutine
def _is_escape(data: np.ndarray, at: np.uint64, quoted: bool, special: SpecialBytes) -> bool:
    """Whether data[at] only escapes the next byte. An escape before a letter is kept, as in \\N."""
    delimiter, quote, inner_escape, outer_escape = special
    byte, following = np.int64(data[at]), np.int64(data[at + np.uint64(1)])
    if quoted and byte == quote:
        return True
    is_letter = _LOWER_A <= following | _CASE_BIT <= _LOWER_Z and following != delimiter
    return byte == (inner_escape if quoted else outer_escape) and not is_letter


@subroutine
def _count_byte(data: np.ndarray, start: np.uint64, end: np.uint64, byte: int) -> int:
    count = 0
    for at in range(start, end):
        count += 1 if np.int64(data[at]) == byte else 0
    return count


@subroutine
def _encloses_rows(
    data: np.ndarray, start: np.uint64, end: np.uint64, delimiter: int, fields: int
) -> bool:
    """Whether the quoted text data[start:end] looks like rows between two stray quotes.

    Stray quotes in the same column enclose fields - 1 delimiters for each line end. The enclosed
    rows may be ragged themselves, so it is also enough that most lines have that many delimiters.
    """
    line_ends, total, on_line, fitting = 0, 0, 0, 0
    for at in range(np.int64(start) + 1, np.int64(end)):
        if np.int64(data[at]) == delimiter:
            total, on_line = total + 1, on_line + 1
        elif (data[at] == LF or data[at] == CR) and data[at - 1] != LF and data[at - 1] != CR:
            fitting += 1 if line_ends > 0 and on_line == fields - 1 else 0
            line_ends, on_line = line_ends + 1, 0
    return total == line_ends * (fields - 1) or (fitting > 1 and 2 * fitting >= line_ends)


def _find_field_twin(data: np.ndarray, name: np.ndarray, start: int, special: SpecialBytes) -> int:
    return vectorised.find_field(data, name, start, special, as_python(_is_field_boundary))


@interpreted_as(_find_field_twin)
@kernel
def _find_field(data: np.ndarray, name: np.ndarray, start: int, special: SpecialBytes) -> int:
    """Search a stretch of the data at a time, for a name that is in lower case.

    A quick loop compares only the name's first, middle and last bytes at every offset. The full
    comparison runs only in a stretch where those three matched somewhere.
    """
    size, bit = len(name), np.uint8(_CASE_BIT)
    for step in range(start, len(data) - size, _SEARCH_STEP):
        stop = min(step + _SEARCH_STEP, len(data) - size)
        firsts, middles, lasts = data[step:stop], data[step + size // 2 :], data[step + size - 1 :]
        first, middle, last = name[0], name[size // 2], name[size - 1]
        least = np.uint8(255)
        for k in range(len(firsts)):  # Without a branch, this compiles to vector instructions.
            mismatch = (
                (firsts[k] | bit) ^ first | (middles[k] | bit) ^ middle | (lasts[k] | bit) ^ last
            )
            least = min(least, np.uint8(mismatch))
        for at in range(step, stop if least == 0 else step):
            matched = 0
            while matched < size and data[at + matched] | bit == name[matched]:
                matched += 1
            if (
                matched == size
                and _is_field_boundary(data, at + size, 1, special)
                and _is_field_boundary(data, at - 1, -1, special)
            ):
                return at
    return len(data)


@subroutine
def _is_field_boundary(data: np.ndarray, at: int, direction: int, special: SpecialBytes) -> bool:
    """Whether only quotes and spaces lie between `at` and a field's edge, going in `direction`.

    A byte-order mark or a # also counts as an edge, since either may come just before a header.
    """
    while 0 <= at < len(data):
        byte = np.int64(data[at])
        if byte == special.delimiter or byte == LF or byte == CR:  # noqa: SIM109
            return True
        if byte == _BOM_LAST_BYTE or byte == _HASH:  # noqa: SIM109
            return True
        if byte != special.quote and byte != _SPACE and byte != _TAB:
            return False
        at += direction
    return True
