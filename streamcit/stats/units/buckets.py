"""Estimate a sum of squares over units, when a unit's rows are spread over many shards.

A cluster-robust variance needs Σ s², where s is one unit's total over all its strata. No shard
knows s, and a total for each unit would take too much memory. So each unit adds to one of a fixed
number of buckets, chosen by its hash. Buckets add over shards. A bucket's square also holds the
products of different units, and there are two ways to remove them:

- Signed buckets (a count sketch). Each unit adds ±s, with a hashed sign, so the products have
  mean 0. The intervals of the rates use these.
- Unsigned buckets. Each unit adds s, and centring the buckets removes the products on average. The
  test of independence uses these, and also reads their plain totals, such as rows.

The two estimates differ by chance, so a change from one to the other would change results.
"""

import numpy as np

from streamcit.jit import as_python, subroutine
from streamcit.stats.distributions.sampling import GOLDEN_GAMMA, scramble

_scramble_array = as_python(scramble)


def mixed_hashes(units: np.ndarray) -> np.ndarray:
    """Hash each unit to 63 random bits, as an int64, for `signed_bucket`.

    `UnitCells.unit` may keep only a few bits of the hash, which make small consecutive numbers.
    """
    words = _scramble_array((units + np.uint64(1)) * GOLDEN_GAMMA)
    return (words >> np.uint64(1)).astype(np.int64)


@subroutine
def signed_bucket(mixed_hash: int, buckets: int) -> tuple[int, float]:
    """Return a unit's bucket, and its sign as 1.0 or −1.0."""
    return (mixed_hash >> 32) % buckets, 1.0 - 2 * (mixed_hash >> 62)


def signed_sum_of_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Estimate Σ s·t over units, without bias, from signed buckets on the second-last axis."""
    return np.einsum("...bk,...bk->...k", first, second)


@subroutine
def unsigned_bucket(unit: np.uint64, shift: np.uint64) -> np.int64:
    """Return a unit's bucket: its hash without the last `shift` bits."""
    return np.int64(unit >> shift)


def unsigned_sum_of_squares(buckets: np.ndarray) -> np.ndarray:
    """Estimate Σ s² over units, without bias, from unsigned buckets on the first axis."""
    return buckets.var(axis=0, ddof=1) * len(buckets)
