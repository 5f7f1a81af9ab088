"""Fingerprints against their definition in docs/state-format.md, in Python's own integers."""

import math
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from streamcit.counts.encoding.values import canonical
from streamcit.state.ledger.fingerprints import of_groups
from streamcit.state.reconcile.subset_sums import Sums

WORD, GOLDEN = 2**64, 0x9E3779B97F4A7C15


def mix(word):
    for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        word = (word ^ word >> 33) * multiplier % WORD
    return word ^ word >> 33


def word_of(value):
    if value is None:
        return 0x6A09E667F3BCC909
    if isinstance(value, int) or value == "-7":
        return int(value)
    data = value.encode()
    state = len(data) * GOLDEN % WORD
    for at in range(0, len(data), 8):
        state = mix(state ^ int.from_bytes(data[at : at + 8], "little"))
    return state


def hash_of(row):
    state = 1
    for value in row:
        state = (state * GOLDEN + word_of(value)) % WORD
    return mix(state)


def fingerprint_of(*arrays, weights=None):
    return of_groups(list(map(canonical, arrays)), len(arrays[0]), weights, None, None)[0]


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_sum_and_the_sample(is_weighted):
    rng, labels = np.random.default_rng(0), ["a", "-7", "007", None, "é and a long tail", ""]
    rows = [(labels[k % 6], k // 6 - 9) for k in rng.integers(200, size=3_000).tolist()]
    weights = rng.integers(3, size=len(rows)) if is_weighted else np.ones(len(rows), int)
    hashes = Counter(
        map(hash_of, (row for row, n in zip(rows, weights, strict=True) for _ in range(n)))
    )
    least = [min((h for h in hashes if h % 32 == bucket), default=WORD - 1) for bucket in range(32)]
    texts, numbers = map(pa.array, zip(*rows, strict=True))
    found = [
        fingerprint_of(own[part], numbers[part], weights=weights[part] if is_weighted else None)
        for own, part in ((texts, slice(2_500)), (texts.dictionary_encode(), slice(2_500, None)))
    ]
    whole = found[0] + found[1]
    assert whole.content == (hashes.total(), sum(h * n for h, n in hashes.items()) % WORD)
    assert whole.least.tolist() == [h >> 32 for h in least]
    assert whole.repeats.tolist() == [hashes[h] for h in least]


@pytest.mark.parametrize(("cells", "rows"), [(4, 2_000), (12, 500), (100, 5_000)])
def test_the_surprise_is_near_the_multinomial_chance(cells, rows):
    values = np.random.default_rng(0).integers(cells, size=rows)
    counts = np.bincount(values)
    bits = -stats.multinomial.logpmf(counts, rows, counts / rows) / math.log(2)
    assert 0.5 * bits < fingerprint_of(pa.array(values)).information_bits() < 1.5 * bits


def test_equal_sums_are_found():
    totals = np.random.default_rng(0).integers(WORD, size=12, dtype=np.uint64).tolist()
    totals += [sum(totals[3:6]) % WORD, (totals[0] + totals[7] + totals[9] - totals[1]) % WORD]
    sums = Sums([1] * 12 + [3, 2], totals)
    assert [found.right for found in sums.consecutive(range(12), [[12], [13]])] == [[3, 4, 5]]
    assert [found.right for found in sums.subsets(range(2, 12), [12])] == [[3, 4, 5]]
    assert [found[:2] for found in sums.equal_subsets([*range(12), 13])] == [([0, 7, 9], [1, 13])]
