"""Count distinct values in fixed memory, with the k-minimum-values sketch.

The sketch is a sorted array of the `keep` smallest distinct 64-bit hashes. Hashes are uniform, so
the more distinct values there are, the smaller is the last hash kept. To merge two sketches, pass
both to `smallest_hashes`.
"""

import numpy as np


def smallest_hashes(hashes: np.ndarray, known: np.ndarray, keep: int) -> np.ndarray:
    """Return the `keep` smallest distinct values of both uint64 arrays, in ascending order.

    `known` is an earlier sketch with the same `keep`, or is empty.
    """
    largest_useful = int(known[-1]) if len(known) == keep else 2**64 - 1
    # Only hashes up to a cutoff are sorted. The first cutoff admits about 1.5·keep of them, and it
    # is raised if too many of those are duplicates.
    cutoff = (keep << 64) // max(len(hashes), 1) * 3 // 2
    while True:
        cutoff = min(cutoff, largest_useful)
        found = np.concatenate([known[known <= cutoff], hashes[np.flatnonzero(hashes <= cutoff)]])
        found.sort()
        found = np.concatenate([found[:1], found[1:][found[1:] != found[:-1]]])
        if len(found) >= keep or cutoff == largest_useful:
            return found[:keep]
        cutoff = cutoff * 2 * keep // max(len(found), 1)


def distinct_count(smallest: np.ndarray, keep: int) -> int:
    """Estimate the number of distinct values from the sketch `smallest`.

    The count is exact below `keep`. Above, its relative standard error is about 1/sqrt(keep).
    """
    if len(smallest) < keep:
        return len(smallest)
    return max(round((keep - 1) * 2.0**64 / int(smallest[-1])), keep)
