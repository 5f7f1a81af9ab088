"""Keep long labels once for a run, instead of in every key that has them.

An abbreviated key has, in place of such a label, the byte 3 and the label's number in eight bytes.
Keys are spelled out before they are merged or stored, so this is no part of the stored format.
"""

from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.intrinsics import copy_bytes, load_word
from streamcit.counts.encoding.keys import (
    INTEGER_BYTES,
    NULL,
    TEXT,
    Fragments,
    Texts,
    encoded,
    read_only,
)
from streamcit.counts.merge.counts import Packed, narrow
from streamcit.jit import kernel
from streamcit.stats.tables.strata import starts_of

_REFERENCE = 3


class LabelTable(NamedTuple):
    labels: Texts  # as they stand in a key
    bounds: np.ndarray  # the abbreviated key byte at which each bucket of the run starts


def references(numbers: np.ndarray) -> Fragments:
    texts = encoded(numbers, None)
    texts.data[::INTEGER_BYTES] = _REFERENCE
    return Fragments(texts)


def full_starts(packed: Packed, labels: Texts) -> np.ndarray:
    """Where each key would start, once they are spelled out."""
    starts = np.zeros(len(packed.hashes) + 1, np.int64)
    _expand(*_given(packed, labels), starts, np.empty(0, np.uint8))
    return starts


def expanded(packed: Packed, labels: Texts, size: int) -> Packed:
    """With the keys in full, which take `size` bytes."""
    starts, data = np.zeros(len(packed.hashes) + 1, np.int64), np.empty(size, np.uint8)
    _expand(*_given(packed, labels), starts, data)
    return packed._replace(key_sizes=narrow(np.diff(starts)), key_bytes=data)


def _given(packed: Packed, labels: Texts) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    return read_only(packed.key_bytes), starts_of(packed.key_sizes), *labels.arrays


@kernel
def _expand(
    data: np.ndarray,
    starts: np.ndarray,
    label_starts: np.ndarray,
    labels: np.ndarray,
    out_starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """With an empty `out`, only find where the keys start."""
    at = filled = 0
    for i in range(len(starts) - 1):
        while at < starts[i + 1]:
            source, start, size = data, at, INTEGER_BYTES
            if data[at] == NULL:
                size = 1
            elif data[at] == TEXT:
                size, length = 1, 0
                while size == 1 or data[at + size - 1] > 127:
                    length |= (np.int64(data[at + size]) & 127) << 7 * (size - 1)  # type: ignore[assignment]
                    size += 1
                size += length
            tag, at = data[at], at + size
            if tag == _REFERENCE:
                number = np.int64(load_word(data, start + 1))
                source, start = labels, label_starts[number]
                size = label_starts[number + 1] - start
            if len(out):
                copy_bytes(source, start, size, out, filled)
            filled += size
        out_starts[i + 1] = filled
