"""Find new files that repeat some rows of others, such as half of a compaction or a rewritten day.

Hash sums cannot show a partial overlap, but the samples in fingerprints can, if rows have exact
times. As with duplicates, fingerprints only select candidates, and digests decide.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from streamcit.state.ledger.entries import Role
from streamcit.state.ledger.fingerprints import BUCKETS, Fingerprint, summed
from streamcit.state.reconcile.evidence import DigestComparer
from streamcit.state.reconcile.items import Item, PeriodItems

_MOST_SHARED_SAMPLES = 12
_SHARERS_TRIED = 3

Sample = tuple[int, int]
FingerprintsByItem = Mapping[Item, Fingerprint]


def overlapping(period: PeriodItems, comparer: DigestComparer) -> list[Item]:
    """The period's new files that repeat some rows of other files."""
    counted = [i for i in period.items if i.exists and i.counts and i.fingerprint.is_timed]
    suspects = [item for item in counted if not item.is_stored and not item.entry.table]
    if not suspects:
        return []
    span = summed([item.fingerprint for item in suspects])
    by_item = {item: item.fingerprint for item in counted if _times_overlap(item.fingerprint, span)}
    # Where files are often equal in the question's columns, only digests show which rows repeat.
    if any(item.entry.digests for item in by_item):
        suspects = _sharing_samples(suspects, by_item)
    else:
        suspects = _repeating(suspects, by_item)
    if not suspects:
        return []
    span = summed([item.fingerprint for item in suspects])
    digests = comparer.digests([item for item in counted if _times_overlap(item.fingerprint, span)])
    if digests is None:
        return [] if comparer.awaits(counted) else _repeating(suspects, by_item)
    return _repeating(suspects, digests)


def share_rows(items: Iterable[Item], others: Iterable[Item]) -> bool:
    """Whether any of `items` shares rows that have exact times with any of `others`."""
    holders = _index_by_sample(
        {item: item.fingerprint for item in items if item.fingerprint.is_timed}
    )
    for other in others:
        if not holders or not other.fingerprint.is_timed:
            continue
        for item in _sharers(other.fingerprint, holders):
            known = item.entry.digests.keys() & other.entry.digests.keys()
            pairs = [
                (item.entry.digests[key], other.entry.digests[key])
                for key in known
                if key[1] == item.period
            ]
            if all(first.sampled & second.sampled for first, second in pairs):
                return True
    return False


def _index_by_sample(by_item: FingerprintsByItem) -> dict[Sample, set[Item]]:
    holders = defaultdict(set)
    for item, fingerprint in by_item.items():
        for sample in fingerprint.sampled:
            holders[sample].add(item)
    return holders


def _sharers(own: Fingerprint, holders: Mapping[Sample, set[Item]]) -> list[Item]:
    """The files that share more sampled rows with `own` than chance would explain."""
    shared = Counter(item for sample in own.sampled for item in holders.get(sample, ()))
    fewest = _fewest_shared_samples(own)
    return [item for item, count in shared.items() if count >= fewest]


def _sharing_samples(suspects: list[Item], by_item: FingerprintsByItem) -> list[Item]:
    holders = _index_by_sample(by_item)
    return [item for item in suspects if _shares_enough(item, by_item[item], holders)]


def _shares_enough(item: Item, own: Fingerprint, holders: Mapping[Sample, set[Item]]) -> bool:
    shared = sum(len(holders[sample]) > 1 for sample in own.sampled)
    return shared > 0 and (
        item.previous_role is Role.PENDING or shared >= _fewest_shared_samples(own)
    )


def _repeating(suspects: list[Item], by_item: FingerprintsByItem) -> list[Item]:
    """The suspects that repeat rows of other files.

    Files that are contained in others are found first, so that a file which contains them can
    count.
    """
    holders, rest, found = _index_by_sample(by_item), dict(by_item), []
    # A file stays pending while it shares any row, since the others may go one at a time.
    pending_first = sorted(suspects, key=lambda item: item.previous_role is not Role.PENDING)
    for as_part in (True, False):
        for item in pending_first:
            own = by_item[item]
            if item not in rest or not _shares_enough(item, own, holders):
                continue
            originals = _possible_originals(item, rest, holders)
            if item.previous_role is Role.PENDING or any(
                _repeats(own, each, as_part) for each in originals
            ):
                found.append(item)
                for sample in rest.pop(item).sampled:
                    holders[sample].remove(item)
    return found


def _possible_originals(
    item: Item, by_item: FingerprintsByItem, holders: Mapping[Sample, set[Item]]
) -> Iterator[list[Fingerprint]]:
    """Yield sets of files whose rows the item may repeat.

    First come single files, as in a rewrite. Then come all stored files, and all other files, as in
    a compaction.
    """
    own = by_item[item]
    sharers = (other for other in _sharers(own, holders) if other is not item)
    yield from ([by_item[other]] for other in itertools.islice(sharers, _SHARERS_TRIED))
    others = [
        other for other in by_item if other is not item and _times_overlap(own, by_item[other])
    ]
    if 0 < len(stored := [other for other in others if other.is_stored]) < len(others):
        yield [by_item[other] for other in stored]
    yield [by_item[other] for other in others]


def _repeats(own: Fingerprint, others: list[Fingerprint], as_part: bool) -> bool:
    """Whether `own` is contained in the others (`as_part`), or else contains some of them.

    The answer is False if a sampled row occurs twice on either side, since rows may then match by
    chance.
    """
    if not as_part:
        others = [other for other in others if own.may_contain(other)]
    if not others or own.repeats.max() > 1:
        return False
    union = summed(others)
    if union.repeats.max() > 1:
        return False
    # Two hosts that report at the same regular times have equal rows whenever both are healthy.
    if own.rows == union.rows and _fewest_shared_samples(own) == _MOST_SHARED_SAMPLES:
        return False
    # Shared rows of a small file are too few to show in the sample of the union.
    if as_part:
        return union.may_contain(own)
    return len(own.sampled & union.sampled) >= _fewest_shared_samples(own)


def _times_overlap(first: Fingerprint, second: Fingerprint) -> bool:
    return first.first <= second.last and second.first <= first.last


def _fewest_shared_samples(fingerprint: Fingerprint) -> int:
    """How many sampled rows another file must share for chance to be ruled out.

    Fewer are needed if the times are so precise that few rows have the same time.
    """
    tick = math.gcd(fingerprint.first, fingerprint.last, 3_600_000)
    density = fingerprint.rows * tick / (fingerprint.last - fingerprint.first)
    counts = range(2, _MOST_SHARED_SAMPLES)
    is_rare = (k for k in counts if math.comb(BUCKETS, k) * min(density, 1) ** k < 1e-6)
    return next(is_rare, _MOST_SHARED_SAMPLES)
