"""Twins in numpy of the tokenizer's kernels, for a first run. `jit/interpreter.py` explains twins.

In well-formed text without escapes, a byte is inside quotes exactly when an odd number of quotes
come before it, and numpy can count those without a loop. The twins that rely on this decline any
other text, and the kernel's own source then runs.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from streamcit.sources.text.tokenizer import RecordLayout, SpecialBytes

_LF, _CR, _SPACE, _TAB = b"\n\r \t"
# These repeat the tokenizer's values, since the tokenizer imports this module.
_NO_BYTE = 256
_CASE_BIT = 32
_NO_FAULT = 0, 0, 0, -1  # Fault(kind=FINE, at=0, fields=0, swallowing=-1)


def last_record_end(data: np.ndarray, special: "SpecialBytes") -> Any:
    if (quotes := _paired_quotes(data, special)) is None:
        return NotImplemented
    ends = np.flatnonzero((data == _LF) | (data == _CR))
    return int(ends[quotes.searchsorted(ends) % 2 == 0].max(initial=-1)) + 1


def split(
    data: np.ndarray,
    special: "SpecialBytes",
    layout: "RecordLayout",
    slots: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
    longest_record: int,
) -> Any:
    """The twin of `_split`. It also declines any fault, quoted line end or padded wanted field."""
    delimiter, quote = special.delimiter, special.quote
    fields = len(slots) - 1
    quotes = _paired_quotes(data, special)
    is_plain = layout.bracket == _NO_BYTE and not layout.is_aligned and layout.named == fields
    if not is_plain or fields < 2 or quotes is None or len(quotes) % 2:
        return NotImplemented
    ends = np.flatnonzero((data == delimiter) | (data == _LF) | (data == _CR))
    is_quoted = quotes.searchsorted(ends) % 2 == 1
    if (data[ends[is_quoted]] != delimiter).any():
        return NotImplemented
    ends = ends[~is_quoted]
    firsts = np.append(0, ends + 1)[:-1]
    is_last = data[ends] != delimiter  # in its record
    is_field = ~(is_last & np.append(True, is_last)[:-1] & (firsts == ends))  # not an empty line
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
        offsets = np.append(0, np.cumsum(ends[:, field] - first))
        sources = np.repeat(first - offsets[:-1], np.diff(offsets)) + np.arange(offsets[-1])
        is_kept = ~is_closing[sources]  # This also drops the first of two doubled quotes.
        starts[slots[field], : rows + 1] = np.append(0, np.cumsum(is_kept))[offsets]
        out[slots[field], : is_kept.sum()] = data[sources[is_kept]]
    return rows, *_NO_FAULT


def _paired_quotes(data: np.ndarray, special: "SpecialBytes") -> np.ndarray | None:
    """Return the offsets of the quotes, or None if counting them would not show what is quoted.

    The data must have no escapes, and each quote must open a field, close one, or be doubled.
    """
    delimiter, quote = special.delimiter, special.quote
    escapes = special.inner_escape, special.outer_escape
    if any((data == escape).any() for escape in escapes if escape != _NO_BYTE):
        return None
    quotes, padded = np.flatnonzero(data == quote), np.append(data, np.uint8(_LF))
    outside = padded[np.append(quotes[::2] - 1, quotes[1::2] + 1)]
    return quotes if np.isin(outside, (delimiter, quote, _LF, _CR)).all() else None


def find_field(
    data: np.ndarray,
    name: np.ndarray,
    start: int,
    special: "SpecialBytes",
    is_boundary: Callable[..., bool],
) -> int:
    lowered, wanted = (data[:-1] | _CASE_BIT).tobytes(), name.tobytes()
    at = start - 1
    while (at := lowered.find(wanted, at + 1)) >= 0:
        ends_field = is_boundary(data.data, at + len(name), 1, special)
        if ends_field and is_boundary(data.data, at - 1, -1, special):
            return at
    return len(data)
