"""Split delimited text into fields.

Arrow's reader cannot say on which line of a block a fault lies, keeps the spaces round a quoted
field, and lets an unclosed quote swallow rows in silence.
"""

from typing import Any, NamedTuple

import numpy as np

from streamcit.counts.keys import Texts
from streamcit.jit import kernel
from streamcit.sources.text.stream import CR, LF, LONGEST_RECORD

FINE, RAGGED, OPEN_QUOTE, STRAY_QUOTE, TOO_LONG = range(5)
_QUOTE, _SPACE, _TAB = 34, 32, 9


class Fault(NamedTuple):
    kind: int
    at: int  # the byte at which the record starts
    fields: int


def whole_records(data: bytes, delimiter: str) -> int:
    """The length of the data up to the last line end outside quotes."""
    if b'"' in data:
        return _last_record_end(np.frombuffer(data, np.uint8), ord(delimiter))
    return data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1


def split_fields(
    data: bytes, delimiter: str, named: int, fields: int, wanted: list[int]
) -> tuple[list[Texts], Fault]:
    """The wanted fields of every record, up to the first fault. `data` ends with a line end."""
    slots = np.full(fields + 1, -1)
    slots[wanted] = np.arange(len(wanted))
    # Only the pages that get written take memory.
    starts = np.empty((len(wanted), len(data) // fields + 2), np.int64)
    starts[:, 0] = 0
    out = np.empty((len(wanted), len(data)), np.uint8)
    rows, *fault = _split(np.frombuffer(data, np.uint8), ord(delimiter), named, slots, starts, out)
    texts = [Texts(starts[k, : rows + 1], out[k, : starts[k, rows]]) for k in range(len(wanted))]
    return texts, Fault(*fault)


@kernel
def _last_record_end(data: np.ndarray, delimiter: int) -> int:
    end, quoted, may_open = 0, False, True
    for at in range(len(data)):
        byte = data[at]
        if quoted:
            quoted, may_open = byte != _QUOTE, True  # A doubled quote opens again.
        elif byte == _QUOTE:
            quoted = may_open
        elif byte == LF or byte == CR:  # noqa: SIM109
            end, may_open = at + 1, True
        elif byte == delimiter:
            may_open = True
        elif byte != _SPACE and byte != _TAB:
            may_open = False
        else:
            may_open = may_open and (at == 0 or data[at - 1] != _QUOTE)
    return end


@kernel
def _split(
    data: np.ndarray,
    delimiter: int,
    named: int,
    slots: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int, Any, int]:
    # Unsigned positions spare numba's check for negative ones.
    one, size, fields = np.uint64(1), np.uint64(len(data)), len(slots) - 1
    tab = _TAB if delimiter != _TAB else _SPACE
    at, rows = np.uint64(0), 0
    while at < size:
        record, field, blank, unnamed = at, 0, True, False
        while True:
            byte = data[at]
            while (byte == _SPACE or byte == tab) and byte != delimiter:  # noqa: SIM109
                at += one
                byte = data[at]
            first, last, quoted, separates = at, at, byte == _QUOTE, False
            if quoted:
                while True:
                    at += one
                    if at + one >= size:
                        return rows, OPEN_QUOTE, np.int64(record), field
                    if data[at] == _QUOTE:
                        at += one
                        if data[at] != _QUOTE:
                            break
                    separates |= (data[at] == delimiter) | (data[at] == LF) | (data[at] == CR)
                last, byte = at, data[at]
            while byte != delimiter and byte != LF and byte != CR:
                at += one
                byte = data[at]
            end = at
            while end > last and (data[end - one] == _SPACE or data[end - one] == _TAB):
                end -= one
            if quoted and end > last:  # As in "Best" shoes: the quotes are part of the text.
                if separates:
                    return rows, STRAY_QUOTE, np.int64(record), field
                quoted = False
            if quoted:
                first, end = first + one, end - one
            blank &= (end == first) & (not quoted)
            slot = slots[min(field, fields)]
            if slot >= 0:
                filled = np.uint64(starts[slot, rows])
                while first < end:
                    out[slot, filled] = data[first]
                    first += one + np.uint64(quoted and data[first] == _QUOTE)
                    filled += one
                starts[slot, rows + 1] = filled
            else:
                unnamed |= bool((field >= named) & (end > first))
            field += 1
            at += one
            if byte != delimiter:
                break
        if at - record > LONGEST_RECORD:
            return rows, TOO_LONG, np.int64(record), field
        if field == fields and not unnamed and not (blank and field == 1):
            rows += 1
        elif not blank:
            return rows, RAGGED, np.int64(record), field
    return rows, FINE, 0, 0
