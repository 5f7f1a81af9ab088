"""Keep long labels once for a run, instead of in every key that has them.

An abbreviated key has, in place of such a label, the byte 3 and the label's number in eight bytes.
Keys are spelled out before they are merged or stored, so this is no part of the stored format.
"""

from typing import NamedTuple

import numpy as np

from streamcit.counts.counts import Packed, narrow
from streamcit.counts.keys import INTEGER_BYTES, NULL, TEXT, Fragments, Texts, encoded
from streamcit.counts.memory import copy_bytes, load_word
from streamcit.jit import kernel
from streamcit.stats.strata import starts_of

_REFERENCE = 3


class Glossary(NamedTuple):
    labels: Texts  # as they stand in a key
    stretch: float = 1.0  # about how many times longer the keys are in full


def references(numbers: np.ndarray) -> Fragments:
    texts = encoded(numbers, None)
    texts.data[::INTEGER_BYTES] = _REFERENCE
    return Fragments(texts)


def expanded(packed: Packed, glossary: Glossary | None) -> Packed:
    if glossary is None:
        return packed
    given = *Texts(starts_of(packed.key_sizes), packed.key_bytes).arrays, *glossary.labels.arrays
    starts = np.zeros(len(packed.hashes) + 1, np.int64)
    _expand(*given, starts, np.empty(0, np.uint8))
    data = np.empty(starts[-1], np.uint8)
    _expand(*given, starts, data)
    return packed._replace(key_sizes=narrow(np.diff(starts)), key_bytes=data)


@kernel
def _expand(
    starts: np.ndarray,
    data: np.ndarray,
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
                    length |= (np.int64(data[at + size]) & 127) << 7 * (size - 1)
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
