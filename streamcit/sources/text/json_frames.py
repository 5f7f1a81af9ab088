"""Find the objects of a JSON stream, and put each on a line of its own.

They may come one a line, joined without a break, indented, in arrays, or in arrays under one key
of outer objects. Only one block is ever in memory.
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
# What the kernel remembers between blocks: the depth within outer objects, whether it is in an
# array of rows, whether the wrapping key was just passed, and the outer objects and arrays met.
_OUTER_DEPTH, _IN_ARRAY, _AFTER_KEY, _OUTER_OBJECTS, _ARRAYS = range(5)


class Objects(NamedTuple):
    data: bytes  # one a line
    lines: np.ndarray  # where each began in the file
    progress: int


class Framer:
    def __init__(self, stream: TextStream, wrapper: str | None) -> None:
        self._stream = stream
        self._wrapper = np.frombuffer(b"" if wrapper is None else wrapper.encode(), np.uint8)
        self._memory = np.zeros(5, np.int64)

    @property
    def empty_wrappers(self) -> int:
        """How many outer objects lacked the array, at least."""
        return max(int(self._memory[_OUTER_OBJECTS] - self._memory[_ARRAYS]), 0)

    def objects(self) -> Iterator[Objects]:
        stream, line = self._stream, 1
        for block in stream.blocks(0, self._frame):
            line = block.first_line
            if block.is_unterminated and (end := self._frame(block.data, line)) < len(block.data):
                raise self._unclosed(block.data[end:], line + block.data.count(b"\n", 0, end))
            if self._framed and not block.is_before_span:
                yield Objects(self._framed, self._lines, block.progress)
        if self._memory[_OUTER_DEPTH] or self._memory[_IN_ARRAY]:
            raise stream.unfinished(f"{stream.origin} is cut short: its JSON array does not end.")

    def _frame(self, data: bytes, first_line: int) -> int:
        out = np.empty(len(data) * 3 // 2 + 1, np.uint8)
        lines = np.empty(len(data) // 2 + 2, np.int64)
        end, filled, count, fault = _frame(
            np.frombuffer(data, np.uint8),
            self._stream.line_end,
            self._wrapper,
            self._memory,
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
        message = f"{self._stream.origin}, line {line}: this is not a whole JSON object."
        is_lines = (
            not self._memory.any() and self._stream.sample.split(b"\n")[0].rstrip()[-1:] == b"}"
        )
        # Later lines show that the writer has moved on, and will never close it.
        if is_lines and rest.count(b"\n") > 1:
            return DataError(message)
        return self._stream.unfinished(message)


@kernel
def _frame(
    data: np.ndarray,
    line_end: int,
    wrapper: np.ndarray,
    memory: np.ndarray,
    out: np.ndarray,
    lines: np.ndarray,
) -> tuple[int, int, int, int]:
    """Copy the whole objects to `out`, and their line numbers from 0 to `lines`.

    Returns where the rest or the fault starts, the bytes and objects written, and the fault.
    """
    size, at, filled, count, line = len(data), 0, 0, 0, 0
    while at < size:
        byte, start = data[at], at
        is_outer = len(wrapper) > 0 and not memory[_IN_ARRAY]
        if byte == _OPEN_OBJECT and not is_outer:
            lines[count] = line
            depth, quoted, escaped, shift = 0, False, False, filled - start
            while True:
                if at == size:
                    return start, filled, count, _FINE
                byte = data[at]
                out[at + shift] = byte
                if byte == LF or byte == CR:  # noqa: SIM109
                    if quoted:
                        # At the very end, the writer may only have been interrupted.
                        return start, filled, count, _BROKEN_STRING if at + 1 < size else _FINE
                    out[at + shift] = _SPACE
                    line += 1 if byte == line_end else 0
                elif quoted:
                    quoted = escaped or byte != _QUOTE
                    escaped = not escaped and byte == _BACKSLASH
                elif byte == _QUOTE:
                    quoted = True
                elif byte | 32 == _OPEN_OBJECT:  # Either kind of bracket.
                    depth += 1
                    if depth > DEEPEST_NESTING:
                        return start, filled, count, _TOO_DEEP
                elif byte | 32 == _CLOSE_OBJECT:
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
        elif byte == _CLOSE_ARRAY and memory[_IN_ARRAY]:
            memory[_IN_ARRAY] = 0
        elif byte == _OPEN_ARRAY and (
            memory[_AFTER_KEY] == 1 or not (is_outer or memory[_IN_ARRAY])
        ):
            memory[_IN_ARRAY], memory[_AFTER_KEY] = 1, 0
            memory[_ARRAYS] += 1
        elif not is_outer or (memory[_OUTER_DEPTH] == 0 and byte | 32 != _OPEN_OBJECT):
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
            memory[_AFTER_KEY] = 2 if is_key else 0  # It must yet prove a key, by its colon.
        elif byte == _COLON:
            memory[_AFTER_KEY] = memory[_AFTER_KEY] // 2
        else:
            memory[_AFTER_KEY] = 0
            if byte | 32 == _OPEN_OBJECT:
                memory[_OUTER_OBJECTS] += 1 if memory[_OUTER_DEPTH] == 0 else 0
                memory[_OUTER_DEPTH] += 1
            elif byte | 32 == _CLOSE_OBJECT:
                memory[_OUTER_DEPTH] -= 1
        at += 1
    return size, filled, count, _FINE
