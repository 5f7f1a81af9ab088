"""Split delimited text into fields.

Arrow's reader cannot say on which line of a block a fault lies, keeps the spaces round a quoted
field, and lets an unclosed quote swallow rows in silence.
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
_MARK_END = 0xBF  # the last byte of a byte-order mark
_NO_BYTE = 256
_SEARCH_STEP = 1024


class Dialect(NamedTuple):
    delimiter: str
    quote: str = '"'
    escape: str = ""
    escapes_unquoted: bool = True  # Spark escapes only inside quotes.
    has_brackets: bool = False  # as round the time in a web server's log
    is_aligned: bool = False  # Runs of spaces separate as one does.

    @property
    def marks(self) -> tuple[int, ...]:
        """For the kernels: delimiter, quote, and the escapes inside and outside quotes."""
        outside = self.escape if self.escapes_unquoted else ""
        chars = self.delimiter, self.quote, self.escape, outside
        return tuple(ord(char) if char else _NO_BYTE for char in chars)


class Fault(NamedTuple):
    kind: int
    at: int  # the byte at which the record starts
    fields: int
    # Where a record starts whose quotes enclose what look like whole rows, or -1.
    swallowing: int


def whole_records(data: bytes, dialect: Dialect) -> int:
    """The length of the data up to the last line end that is neither quoted nor escaped."""
    if any(char and char.encode() in data for char in (dialect.quote, dialect.escape)):
        return _last_record_end(np.frombuffer(data, np.uint8), dialect.marks)
    return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1


def split_fields(
    data: bytes, dialect: Dialect, named: int, fields: int, wanted: list[int]
) -> tuple[list[Texts], Fault]:
    """The wanted fields of every record, up to the first fault."""
    if data and data[-1] not in (LF, CR):
        data += b"\n"  # The kernel checks no bounds, and stops only at a line end.
    slots = np.full(fields + 1, -1)
    slots[wanted] = np.arange(len(wanted))
    # Only the pages that get written take memory.
    starts = np.empty((len(wanted), len(data) // fields + 2), np.int64)
    starts[:, 0] = 0
    out = np.empty((len(wanted), len(data)), np.uint8)
    layout = _OPEN_BRACKET if dialect.has_brackets else _NO_BYTE, int(dialect.is_aligned), named
    rows, *fault = _split(np.frombuffer(data, np.uint8), dialect.marks, layout, slots, starts, out)
    texts = [Texts(starts[k, : rows + 1], out[k, : starts[k, rows]]) for k in range(len(wanted))]
    return texts, Fault(*map(int, fault))


def find_field(data: bytes, name: bytes, start: int, dialect: Dialect) -> int:
    """Where the name next stands as a whole field, in any letter case, or the data's length."""
    lowered = np.frombuffer(bytes(byte | 32 for byte in name), np.uint8)
    return _find_field(np.frombuffer(data, np.uint8), lowered, start, dialect.marks)


@interpreted_as(vectorised.last_record_end)
@kernel
def _last_record_end(data: np.ndarray, marks: tuple[int, ...]) -> int:
    delimiter, quote, inner_escape, outer_escape = marks
    one, size = np.uint64(1), np.uint64(len(data))
    at, end, field = np.uint64(0), np.uint64(0), np.uint64(0)
    while at < size:
        byte = np.int64(data[at])
        at += one
        end = at if (byte == LF) | (byte == CR) else end
        field = at if (byte == LF) | (byte == CR) | (byte == delimiter) else field
        if byte == outer_escape:
            at += one
        elif byte == quote:
            while data[field] == _SPACE or data[field] == _TAB:
                field += one
            if field + one == at:  # Only a field's first quote opens, or one that is doubled.
                while at < size and np.int64(data[at]) != quote:
                    if np.int64(data[at]) == inner_escape:
                        at += one
                    at += one
                at += one
                if at < size and np.int64(data[at]) == quote:
                    field = at
    return np.int64(end)  # type: ignore[return-value]


@interpreted_as(partial(vectorised.split, longest_record=LONGEST_RECORD))
@kernel
def _split(
    data: np.ndarray,
    marks: tuple[int, ...],
    layout: tuple[int, int, int],
    slots: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int, Any, int, Any]:
    delimiter, quote, inner_escape, outer_escape = marks
    bracket, is_aligned, named = layout
    # Unsigned positions spare numba's check for negative ones.
    one, size, fields = np.uint64(1), np.uint64(len(data)), len(slots) - 1
    tab = _TAB if delimiter != _TAB else _SPACE
    space = _SPACE if delimiter != _SPACE or is_aligned else _TAB
    at, rows, swallowing = np.uint64(0), 0, np.int64(-1)
    while at < size:
        record, field, blank, unnamed = at, 0, True, False
        while True:
            byte = np.int64(data[at])
            while byte == space or byte == tab:  # noqa: SIM109
                at += one
                byte = np.int64(data[at])
            if is_aligned and field > 0 and (byte == LF or byte == CR):  # noqa: SIM109
                at += one
                break
            first, last, quoted, separates, is_literal = at, at, byte == quote, False, True
            if quoted:
                while True:
                    at += one
                    if at + one >= size:
                        return rows, OPEN_QUOTE, np.int64(record), field, swallowing
                    byte = np.int64(data[at])
                    if byte == quote:
                        at += one
                        if np.int64(data[at]) != quote:
                            break
                        is_literal = False
                    elif byte == inner_escape:
                        at, is_literal = at + one, False
                    elif byte == LF or byte == CR:  # noqa: SIM109
                        separates = True
                if separates and swallowing < 0 and _holds_rows(data, first, at, delimiter, fields):
                    swallowing = np.int64(record)
                last, byte = at, np.int64(data[at])
            elif byte == bracket:
                while data[last] != _CLOSE_BRACKET and data[last] != LF and data[last] != CR:
                    last += one
                quoted = data[last] == _CLOSE_BRACKET and data[last + one] <= _SPACE
                at = last = last + one if quoted else at
                byte = np.int64(data[at])
            while True:
                while byte != delimiter and byte != LF and byte != CR and byte != outer_escape:
                    at += one
                    byte = np.int64(data[at])
                if byte != outer_escape:
                    break
                at, is_literal = min(at + one + one, size - one), False
                byte = np.int64(data[at])
            end = at
            while end > last and (data[end - one] == _SPACE or data[end - one] == _TAB):
                end -= one
            if quoted and end > last:  # As in "Best" shoes: the quotes are part of the text.
                if separates or _count(data, first, last, delimiter) > 0:
                    return rows, STRAY_QUOTE, np.int64(record), field, swallowing
                quoted = False
            if quoted:
                first, end = first + one, end - one
            blank &= (end == first) & (not quoted)
            slot = slots[min(field, fields)]
            if slot >= 0:
                filled = np.uint64(starts[slot, rows])
                while is_literal and first < end:
                    out[slot, filled] = data[first]
                    first += one
                    filled += one
                while first < end:
                    if first + one < end and _is_skipped(data, first, quoted, marks):
                        first += one
                    out[slot, filled] = data[first]
                    first += one
                    filled += one
                starts[slot, rows + 1] = filled
            else:
                unnamed |= bool((field >= named) & (end > first))
            field += 1
            at += one
            if byte != delimiter:
                break
        if at - record > LONGEST_RECORD:
            return rows, TOO_LONG, np.int64(record), field, swallowing
        if field == fields and not unnamed and not (blank and field == 1):
            rows += 1
        elif not blank:
            return rows, RAGGED, np.int64(record), field, swallowing
    return rows, FINE, np.int64(0), 0, swallowing


@subroutine
def _is_skipped(data: np.ndarray, at: np.uint64, quoted: bool, marks: tuple[int, ...]) -> bool:
    """Whether this byte only protects the next. Before a letter an escape stays, as in \\N."""
    delimiter, quote, inner_escape, outer_escape = marks
    byte, following = np.int64(data[at]), np.int64(data[at + np.uint64(1)])
    if quoted and byte == quote:
        return True
    is_letter = 97 <= following | 32 <= 122 and following != delimiter
    return byte == (inner_escape if quoted else outer_escape) and not is_letter


@subroutine
def _count(data: np.ndarray, start: np.uint64, end: np.uint64, byte: int) -> int:
    count = 0
    for at in range(start, end):
        count += 1 if np.int64(data[at]) == byte else 0
    return count


@subroutine
def _holds_rows(
    data: np.ndarray, start: np.uint64, end: np.uint64, delimiter: int, fields: int
) -> bool:
    """Two stray quotes in one column enclose a row's worth of delimiters for each line end.

    Where rows have faults of their own, it is enough that most lines are as wide as a row.
    """
    line_ends, total, on_line, fitting = 0, 0, 0, 0
    for at in range(np.int64(start) + 1, np.int64(end)):
        if np.int64(data[at]) == delimiter:
            total, on_line = total + 1, on_line + 1
        elif (data[at] == LF or data[at] == CR) and data[at - 1] != LF and data[at - 1] != CR:
            fitting += 1 if line_ends > 0 and on_line == fields - 1 else 0
            line_ends, on_line = line_ends + 1, 0
    return total == line_ends * (fields - 1) or (fitting > 1 and 2 * fitting >= line_ends)


@interpreted_as(lambda *given: partial(vectorised.find_field, borders=as_python(_borders))(*given))
@kernel
def _find_field(data: np.ndarray, name: np.ndarray, start: int, marks: tuple[int, ...]) -> int:
    size, bit = len(name), np.uint8(32)
    for step in range(start, len(data) - size, _SEARCH_STEP):
        stop = min(step + _SEARCH_STEP, len(data) - size)
        firsts, middles, lasts = data[step:stop], data[step + size // 2 :], data[step + size - 1 :]
        first, middle, last, least = name[0], name[size // 2], name[size - 1], np.uint8(255)
        for k in range(len(firsts)):  # Without a branch, this compiles to vector instructions.
            unlike = (
                (firsts[k] | bit) ^ first | (middles[k] | bit) ^ middle | (lasts[k] | bit) ^ last
            )
            least = min(least, np.uint8(unlike))
        for at in range(step, stop if least == 0 else step):
            same = 0
            while same < size and data[at + same] | bit == name[same]:
                same += 1
            if (
                same == size
                and _borders(data, at + size, 1, marks)
                and _borders(data, at - 1, -1, marks)
            ):
                return at
    return len(data)


@subroutine
def _borders(data: np.ndarray, at: int, direction: int, marks: tuple[int, ...]) -> bool:
    """Whether a field ends here, but for quotes and spaces."""
    while 0 <= at < len(data):
        byte = np.int64(data[at])
        if byte == marks[0] or byte == LF or byte == CR or byte == _MARK_END or byte == _HASH:  # noqa: SIM109
            return True
        if byte != marks[1] and byte != _SPACE and byte != _TAB:
            return False
        at += direction
    return True
