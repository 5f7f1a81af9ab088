"""Store each long label of Z once for a run of counts, instead of in every key that contains it.

A label is a text value, such as a URL. In an abbreviated key, a long label is replaced by a
reference: the tag 3, and the label's index in a lookup table as eight bytes. Keys are expanded
before they are merged or saved in a state, so references are no part of the stored format.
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
    """The lookup table of long labels for one run."""

    labels: Texts  # encoded as in a key
    key_offsets: np.ndarray  # where each bucket of the run starts in the abbreviated key bytes


def references(indices: np.ndarray) -> Fragments:
    """Encode references to the labels at these indices of the table."""
    texts = encoded(indices, None)
    texts.data[::INTEGER_BYTES] = _REFERENCE
    return Fragments(texts)


def full_starts(packed: Packed, labels: Texts) -> np.ndarray:
    """The offset at which each key would start if the keys were expanded."""
    starts = np.zeros(len(packed.hashes) + 1, np.int64)
    _expand(*_expand_inputs(packed, labels), starts, np.empty(0, np.uint8))
    return starts


def expanded(packed: Packed, labels: Texts, size: int) -> Packed:
    """Return the counts with references replaced by labels. The full keys take `size` bytes."""
    starts, data = np.zeros(len(packed.hashes) + 1, np.int64), np.empty(size, np.uint8)
    _expand(*_expand_inputs(packed, labels), starts, data)
    return packed._replace(key_sizes=narrow(np.diff(starts)), key_bytes=data)


def _expand_inputs(
    packed: Packed, labels: Texts
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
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
    """Write the expanded keys to `out_starts` and `out`, or only the starts if `out` is empty."""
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
            tag = data[at]
            at += size
            if tag == _REFERENCE:
                index = np.int64(load_word(data, start + 1))
                source, start = labels, label_starts[index]
                size = label_starts[index + 1] - start
            if len(out):
                copy_bytes(source, start, size, out, filled)
            filled += size
        out_starts[i + 1] = filled
