"""The k-minimum-values sketch, against a full sort."""

import numpy as np
import pytest

from streamcit.stats.distinct_values import distinct_count, smallest_hashes

KEEP = 256
EMPTY = np.empty(0, np.uint64)


@pytest.mark.parametrize("count", [0, 1, KEEP - 1, KEEP, 20_000])
@pytest.mark.parametrize("copies", [1, 30])
def test_adding_and_merging_give_the_smallest_distinct_hashes(count, copies):
    rng = np.random.default_rng(0)
    distinct = rng.integers(2**64, size=count, dtype=np.uint64)
    first, second = np.array_split(rng.permutation(np.repeat(distinct, copies)), 2)
    known = smallest_hashes(first, EMPTY, KEEP)
    added = smallest_hashes(second, known, KEEP)
    merged = smallest_hashes(smallest_hashes(second, EMPTY, KEEP), known, KEEP)
    assert added.tolist() == merged.tolist() == sorted(distinct.tolist())[:KEEP]
    tolerance = 0 if count < KEEP else 3 / KEEP**0.5
    assert distinct_count(added, KEEP) == pytest.approx(count, rel=tolerance)
