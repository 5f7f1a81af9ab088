"""Framing: find the objects that are the rows of a JSON stream, and put each on a line of its own.

Rows may come one a line, joined without a break, indented, or in arrays. Those arrays may be under
one key of outer objects, which is called the wrapper. With the wrapper "Records":

    {"Records": [{"a": 1},        becomes        {"a": 1}
                 {"a": 2}]}                      {"a": 2}

The libraries cannot do this. pyarrow's JSON reader refuses a top-level array, and reads the example
as a single row. Python's `json` needs a whole value in memory, and one array may fill a large file.
Framing holds one block at a time, and leaves lines that either library can parse. It also records
the line on which each row began, for messages, and refuses rows that are too long or too deep.

Framing tracks only strings and the depth of brackets. `json_values.py` parses the rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamcit.errors import DataError
from streamcit.jit import kernel
from streamcit.sources.text.stream import CR, LF, LONGEST_RECORD, TextStream

DEEPEST_NESTING = 64
_FINE, _TOO_DEEP, _TOO_LONG, _NO_OBJECT, _BROKEN_STRING = range(5)
_QUOTE, _BACKSLASH, _COMMA, _COLON, _SPACE = b'"\\,: '
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"
_BYTE_ORDER_MARK = (0xEF, 0xBB, 0xBF)
_BRACE_BIT = 32  # Setting this bit turns [ and ] into { and }, so one comparison finds both.

# The fields of the state that the kernel carries from one block to the next.
_STATE_FIELDS = 5
(
    _OUTER_DEPTH,  # the depth of brackets within outer objects
    _IN_ARRAY,  # 1 inside an array of rows
    _KEY_PROGRESS,  # how much of `"wrapper":` has just been read: one of the values below
    _OUTER_OBJECTS,  # the number of outer objects so far
    _ARRAYS,  # the number of arrays of rows so far
) = range(_STATE_FIELDS)
_NO_KEY, _AFTER_COLON, _AFTER_NAME = range(3)


class Objects(NamedTuple):
    """The rows of one block."""

    data: bytes  # one object on each line
    lines: np.ndarray  # the line of the file on which each object began
    progress: int  # the bytes of the stored file that the block covers


class Framer:
    """Frames one stream. `wrapper` is the key whose arrays hold the rows, if there is one."""

    def __init__(self, stream: TextStream, wrapper: str | None) -> None:
        self._stream = stream
        self._wrapper = np.frombuffer(b"" if wrapper is None else wrapper.encode(), np.uint8)
        self._state = np.zeros(_STATE_FIELDS, np.int64)

    @property
    def empty_wrappers(self) -> int:
        """A lower bound on the number of outer objects that had no array of rows."""
        return max(int(self._state[_OUTER_OBJECTS] - self._state[_ARRAYS]), 0)

    def objects(self) -> Iterator[Objects]:
        stream, line = self._stream, 1
        for block in stream.blocks(0, self._frame_block):
            line = block.first_line
            if block.is_unterminated and (end := self._frame_block(block.data, line)) < len(
                block.data
            ):
                raise self._unclosed(block.data[end:], line + block.data.count(b"\n", 0, end))
            if self._framed and not block.is_before_span:
                yield Objects(self._framed, self._lines, block.progress)
        if self._state[_OUTER_DEPTH] or self._state[_IN_ARRAY]:
            raise stream.unfinished(f"{stream.origin} is cut short: its JSON array does not end.")

    def _frame_block(self, data: bytes, first_line: int) -> int:
        """Keep the block's complete rows in `_framed` and `_lines`, and return the bytes used."""
        out = np.empty(len(data) * 3 // 2 + 1, np.uint8)
        lines = np.empty(len(data) // 2 + 2, np.int64)
        end, filled, count, fault = _copy_objects(
            np.frombuffer(data, np.uint8),
            self._stream.line_end,
            self._wrapper,
            self._state,
            out,
            lines,
        )
        self._framed, self._lines = out[:filled].tobytes(), lines[:count] + first_line
        if fault == _FINE:
            return end
        line = first_line + data.count(self._stream.line_end, 0, end)
        if fault == _TOO_LONG:
            raise self._stream.too_long(line)
        problem = {
            _TOO_DEEP: f"nesting is deeper than the limit of {DEEPEST_NESTING}, or an object is "
            "never closed",
            _NO_OBJECT: f"a row must be a JSON object, and this is {data[end : end + 40]!r}",
            _BROKEN_STRING: "this is not a whole JSON object (a string is never closed)",
        }[fault]
        raise DataError(f"{self._stream.origin}, line {line}: {problem}.")

    def _unclosed(self, rest: bytes, line: int) -> DataError:
        """The error for a stream that ends inside an object, which may still be being written."""
        message = f"{self._stream.origin}, line {line}: this is not a whole JSON object."
        first_line = self._stream.sample.split(b"\n")[0]
        is_json_lines = not self._state.any() and first_line.rstrip().endswith(b"}")
        # Later lines show that the writer has moved on, and will never close the object.
        if is_json_lines and rest.count(b"\n") > 1:
            return DataError(message)
        return self._stream.unfinished(message)


@kernel
def _copy_objects(
    data: np.ndarray,
    line_end: int,
    wrapper: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
    lines: np.ndarray,
) -> tuple[int, int, int, int]:
    """Copy the complete rows to `out`, and their line numbers, counted from 0, to `lines`.

    Return the offset of the unused data or of the fault, the number of bytes written, the number
    of rows written, and the kind of fault.
    """
    size = len(data)
    at = filled = count = line = 0
    while at < size:
        byte, start = data[at], at
        is_outer = len(wrapper) > 0 and not state[_IN_ARRAY]
        if byte == _OPEN_OBJECT and not is_outer:
            lines[count] = line
            depth, quoted, escaped = 0, False, False
            shift = filled - start  # from an offset in `data` to one in `out`
            while True:
                if at == size:
                    return start, filled, count, _FINE
                byte = data[at]
                out[at + shift] = byte
                if byte == LF or byte == CR:  # noqa: SIM109
                    if quoted:
                        # At the end of the data, the string may be unfinished and not broken.
                        return start, filled, count, _BROKEN_STRING if at + 1 < size else _FINE
                    out[at + shift] = _SPACE
                    line += 1 if byte == line_end else 0
                elif quoted:
                    quoted = escaped or byte != _QUOTE
                    escaped = not escaped and byte == _BACKSLASH
                elif byte == _QUOTE:
                    quoted = True
                elif byte | _BRACE_BIT == _OPEN_OBJECT:
                    depth += 1
                    if depth > DEEPEST_NESTING:
                        return start, filled, count, _TOO_DEEP
                elif byte | _BRACE_BIT == _CLOSE_OBJECT:
                    depth -= 1
                    if depth == 0:
                        break
                at += 1
            if at - start > LONGEST_RECORD:
                return start, filled, count, _TOO_LONG
            filled, count = at + shift + 2, count + 1
            out[filled - 1] = LF
        elif byte <= _SPACE or byte == _COMMA or byte in _BYTE_ORDER_MARK:
            line += 1 if byte == line_end else 0
        elif byte == _CLOSE_ARRAY and state[_IN_ARRAY]:
            state[_IN_ARRAY] = 0
        elif byte == _OPEN_ARRAY and (
            state[_KEY_PROGRESS] == _AFTER_COLON or not (is_outer or state[_IN_ARRAY])
        ):
            state[_IN_ARRAY] = 1
            state[_KEY_PROGRESS] = _NO_KEY
            state[_ARRAYS] += 1
        elif not is_outer or (state[_OUTER_DEPTH] == 0 and byte | _BRACE_BIT != _OPEN_OBJECT):
            return start, filled, count, _NO_OBJECT
        elif byte == _QUOTE:
            at += 1
            while at < size and data[at] != _QUOTE:
                at += 2 if data[at] == _BACKSLASH else 1
            if at >= size:
                return start, filled, count, _FINE
            is_key = at - start - 1 == len(wrapper)
            for k in range(len(wrapper)):
                is_key = is_key and data[start + 1 + k] == wrapper[k]
            # The string is a key only if a colon follows.
            state[_KEY_PROGRESS] = _AFTER_NAME if is_key else _NO_KEY
        elif byte == _COLON:
            state[_KEY_PROGRESS] = _AFTER_COLON if state[_KEY_PROGRESS] == _AFTER_NAME else _NO_KEY
        else:
            state[_KEY_PROGRESS] = _NO_KEY
            if byte | _BRACE_BIT == _OPEN_OBJECT:
                state[_OUTER_OBJECTS] += 1 if state[_OUTER_DEPTH] == 0 else 0
                state[_OUTER_DEPTH] += 1
            elif byte | _BRACE_BIT == _CLOSE_OBJECT:
                state[_OUTER_DEPTH] -= 1
        at += 1
    return size, filled, count, _FINE
