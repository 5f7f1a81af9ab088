"""Find new files that repeat some rows of others: half of a compaction, or a rewritten day.

Sums cannot show that, but the samples in fingerprints can, if rows have exact times. As with
duplicates, fingerprints only nominate a file, and digests decide.
"""

import math
from collections import Counter
from collections.abc import Mapping

from streamcit.state.ledger.entries import Role
from streamcit.state.ledger.fingerprints import BUCKETS, Fingerprint, summed
from streamcit.state.reconcile.evidence import Evidence
from streamcit.state.reconcile.items import Item, Period

_MOST_SHARED_SAMPLES = 12

Prints = Mapping[Item, Fingerprint]


def overlapping(period: Period, evidence: Evidence) -> list[Item]:
    counted = [i for i in period.items if i.exists and i.counts and i.fingerprint.is_timed]
    suspects = [item for item in counted if not item.is_stored and not item.entry.table]
    if not suspects:
        return []
    span = summed([item.fingerprint for item in suspects])
    prints = {item: item.fingerprint for item in counted if _meet(item.fingerprint, span)}
    # Where files are often equal in the question's columns, only digests show which rows repeat.
    if any(item.entry.digests for item in counted):
        suspects = _sharing_samples(suspects, prints)
    else:
        suspects = _repeating(suspects, prints)
    if not suspects:
        return []
    span = summed([item.fingerprint for item in suspects])
    digests = evidence.digests([item for item in counted if _meet(item.fingerprint, span)])
    if digests is None:
        return [] if evidence.awaits(counted) else _repeating(suspects, prints)
    return _repeating(suspects, digests)


def share_rows(first: Fingerprint, second: Fingerprint) -> bool:
    """Whether more of their sampled rows are the same than chance would explain."""
    if not first.is_timed or not second.is_timed:
        return False
    return len(first.sampled & second.sampled) >= _beyond_chance(first)


def _sharing_samples(suspects: list[Item], prints: Prints) -> list[Item]:
    holders = Counter(sample for each in prints.values() for sample in each.sampled)
    return [item for item in suspects if _shares_enough(item, prints[item], holders)]


def _shares_enough(item: Item, own: Fingerprint, holders: Counter[tuple[int, int]]) -> bool:
    shared = sum(holders[sample] > 1 for sample in own.sampled)
    return shared > 0 and (item.was is Role.PENDING or shared >= _beyond_chance(own))


def _repeating(suspects: list[Item], prints: Prints) -> list[Item]:
    """Parts of other files are taken first, so that a file which holds them can be counted."""
    holders = Counter(sample for each in prints.values() for sample in each.sampled)
    rest, found = dict(prints), []
    # A file stays pending while it shares any row, since the others may go one at a time.
    pending_first = sorted(suspects, key=lambda item: item.was is not Role.PENDING)
    for as_part in (True, False):
        for item in pending_first:
            own = prints[item]
            if item not in rest or not _shares_enough(item, own, holders):
                continue
            others = [
                each for other, each in rest.items() if other is not item and _meet(own, each)
            ]
            if item.was is Role.PENDING or _repeats(own, others, as_part):
                found.append(item)
                holders.subtract(rest.pop(item).sampled)
    return found


def _repeats(own: Fingerprint, others: list[Fingerprint], as_part: bool) -> bool:
    """Whether it is part of the others, or else holds some of them, and no row occurs twice."""
    if not as_part:
        others = [other for other in others if own.may_contain(other)]
    if not others or own.repeats.max() > 1:
        return False
    union = summed(others)
    if union.repeats.max() > 1:
        return False
    # Two hosts that report at the same regular times share all their healthy rows.
    if own.rows == union.rows and _beyond_chance(own) == _MOST_SHARED_SAMPLES:
        return False
    # Shared rows of a small file are too few to show in the sample of the union.
    return union.may_contain(own) if as_part else share_rows(own, union)


def _meet(first: Fingerprint, second: Fingerprint) -> bool:
    return first.first <= second.last and second.first <= first.last


def _beyond_chance(fingerprint: Fingerprint) -> int:
    """How many sampled rows other files must share. Fewer will do where the times are so fine
    that few rows even have the same one."""
    tick = math.gcd(fingerprint.first, fingerprint.last, 3_600_000)
    density = fingerprint.rows * tick / (fingerprint.last - fingerprint.first)
    counts = range(2, _MOST_SHARED_SAMPLES)
    is_rare = (k for k in counts if math.comb(BUCKETS, k) * min(density, 1) ** k < 1e-6)
    return next(is_rare, _MOST_SHARED_SAMPLES)
