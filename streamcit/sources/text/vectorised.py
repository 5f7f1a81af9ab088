"""The tokenizer's kernels in numpy, for a first run. They decline all but well-formed text."""

from typing import Any

import numpy as np

_LF, _CR, _SPACE, _TAB = b"\n\r \t"
_NO_BYTE = 256


def last_record_end(data: np.ndarray, marks: tuple[int, ...]) -> Any:
    if (quotes := _paired_quotes(data, marks)) is None:
        return NotImplemented
    ends = np.flatnonzero((data == _LF) | (data == _CR))
    return int(ends[quotes.searchsorted(ends) % 2 == 0].max(initial=-1)) + 1


def split(
    data: np.ndarray,
    marks: tuple[int, ...],
    layout: tuple[int, int, int],
    slots: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
    longest_record: int,
) -> Any:
    (delimiter, quote, *_), fields = marks, len(slots) - 1
    quotes = _paired_quotes(data, marks)
    if layout != (_NO_BYTE, 0, fields) or fields < 2 or quotes is None or len(quotes) % 2:
        return NotImplemented
    ends = np.flatnonzero((data == delimiter) | (data == _LF) | (data == _CR))
    is_quoted = quotes.searchsorted(ends) % 2 == 1
    if (data[ends[is_quoted]] != delimiter).any():
        return NotImplemented
    ends = ends[~is_quoted]
    firsts, is_last = np.append(0, ends + 1)[:-1], data[ends] != delimiter
    is_field = ~(is_last & np.append(True, is_last)[:-1] & (firsts == ends))  # and no empty line
    firsts, ends, is_last = firsts[is_field], ends[is_field], is_last[is_field]
    rows = len(ends) // fields
    if not rows or not np.array_equal(is_last, np.tile(np.arange(fields) == fields - 1, rows)):
        return NotImplemented
    firsts, ends = firsts.reshape(rows, fields), ends.reshape(rows, fields)
    wanted = np.flatnonzero(slots[:fields] >= 0)
    edges = data[np.append(firsts[:, wanted], ends[:, wanted] - 1)]
    is_padded = ((edges == _SPACE) | (edges == _TAB)) & (edges != delimiter)
    if is_padded.any() or (ends[:, -1] - firsts[:, 0]).max() >= longest_record:
        return NotImplemented
    is_closing = np.zeros(len(data), bool)
    is_closing[quotes[1::2]] = True
    for field in wanted:
        first = firsts[:, field] + (data[firsts[:, field]] == quote)
        bounds = np.append(0, np.cumsum(ends[:, field] - first))
        places = np.repeat(first - bounds[:-1], np.diff(bounds)) + np.arange(bounds[-1])
        is_kept = ~is_closing[places]  # Of a doubled quote, the first counts as closing.
        starts[slots[field], : rows + 1] = np.append(0, np.cumsum(is_kept))[bounds]
        out[slots[field], : is_kept.sum()] = data[places[is_kept]]
    return rows, 0, 0, 0, -1


def _paired_quotes(data: np.ndarray, marks: tuple[int, ...]) -> np.ndarray | None:
    """The quotes' places, if nothing is escaped and each opens or closes a field or is doubled."""
    delimiter, quote, *escapes = marks
    if any((data == escape).any() for escape in escapes if escape != _NO_BYTE):
        return None
    quotes, padded = np.flatnonzero(data == quote), np.append(data, np.uint8(_LF))
    outside = padded[np.append(quotes[::2] - 1, quotes[1::2] + 1)]
    return quotes if np.isin(outside, (delimiter, quote, _LF, _CR)).all() else None


def find_field(data: np.ndarray, name: np.ndarray, start: int, marks: Any, borders: Any) -> int:
    lowered, wanted, at = (data[:-1] | 32).tobytes(), name.tobytes(), start - 1
    while (at := lowered.find(wanted, at + 1)) >= 0:
        if borders(data.data, at + len(name), 1, marks) and borders(data.data, at - 1, -1, marks):
            return at
    return len(data)
