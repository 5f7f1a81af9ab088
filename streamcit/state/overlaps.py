"""Files that share rows with others, though no sums are equal."""

import math
from collections import Counter
from collections.abc import Sequence

from streamcit.state.fingerprints import BUCKETS, Fingerprint, summed
from streamcit.state.matching import Item

_SHARED_SAMPLES = 12


def overlapping(items: Sequence[Item]) -> list[Item]:
    """New files that repeat the rows of others, though no sum is equal: half of a compaction.

    Only rows that are unique can show this, which takes times of their own.
    """
    owners = [i for i in items if not i.twin and not i.is_absent and i.fingerprint.is_timed]
    # Equal files were judged as such already.
    alike = Counter(item.fingerprint.content for item in owners)
    suspects = [i for i in owners if not i.is_stored and not i.entry.table]
    suspects = [item for item in suspects if alike[item.fingerprint.content] == 1]
    if not suspects:
        return []
    samples = {item: _sampled(item.fingerprint) for item in owners}
    holders = Counter(sample for own in samples.values() for sample in own)
    found: list[Item] = []
    for as_part in (True, False):
        for item in suspects:
            shared = sum(holders[sample] > 1 for sample in samples[item])
            if shared and item not in found and shared >= _beyond_chance(item.fingerprint):
                others = [o.fingerprint for o in owners if o is not item and o not in found]
                if _repeats(item.fingerprint, others, as_part):
                    found.append(item)
                    holders.subtract(samples[item])
    return found


def _beyond_chance(fingerprint: Fingerprint) -> int:
    """How many sampled rows other files must share. Fewer will do where the times are so fine
    that few rows even have the same one."""
    tick = math.gcd(fingerprint.first, fingerprint.last, 3_600_000)
    density = fingerprint.rows * tick / (fingerprint.last - fingerprint.first)
    counts = range(2, _SHARED_SAMPLES)
    is_rare = (k for k in counts if math.comb(BUCKETS, k) * min(density, 1) ** k < 1e-6)
    return next(is_rare, _SHARED_SAMPLES)


def _sampled(fingerprint: Fingerprint) -> list[tuple[int, int]]:
    buckets = fingerprint.repeats.nonzero()[0]
    return list(zip(buckets.tolist(), fingerprint.least[buckets].tolist(), strict=True))


def _repeats(own: Fingerprint, others: list[Fingerprint], as_part: bool) -> bool:
    """Whether it is part of the others, or else holds some of them, and no row occurs twice."""
    if not as_part:
        others = [other for other in others if own.may_contain(other)]
    if not others:
        return False
    union = summed(others)
    if max(own.repeats.max(), union.repeats.max()) > 1:
        return False
    if as_part:  # Shared rows of a small file are too few to show in the sample of the union.
        return union.may_contain(own)
    return len(set(_sampled(own)) & set(_sampled(union))) >= _beyond_chance(own)
