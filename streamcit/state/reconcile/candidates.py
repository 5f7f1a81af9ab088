"""Find candidates for duplicates: two sets of files whose fingerprints have equal sums."""

import itertools
import math
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

from streamcit.state.ledger.entries import Columns, Role
from streamcit.state.ledger.fingerprints import Fingerprint, summed
from streamcit.state.reconcile.evidence import DigestComparer
from streamcit.state.reconcile.items import Item, Presence
from streamcit.state.reconcile.subset_sums import Equality, Sums

_PARTNERS_TRIED = 3
_MOST_TARGETS = 400
_EQUAL_SUBSET_FILES = 16
_SUBSET_FILES = 30
_MOST_OUTPUTS = 8
_TARGET_BITS = 6  # added to log2_trials, since a search of sums tries some dozens of targets


class Candidate(NamedTuple):
    left: list[Item]
    right: list[Item]
    log2_trials: float  # log2 of the number of other choices that could have been equal by chance


def equal_files(
    items: list[Item], comparer: DigestComparer, skips_copies: bool
) -> Iterator[Candidate]:
    """Yield pairs of files with equal fingerprints. The caller may change roles meanwhile."""
    buckets = defaultdict(list)
    for item in items:
        if item.fingerprint.rows and (item.counts or item.group):
            buckets[item.fingerprint.content].append(item)
    sizes = Counter(item.fingerprint.rows for item in items)
    for (rows, _), bucket in buckets.items():
        if len(bucket) < 2 or not any(item.is_unchecked and item.exists for item in bucket):
            continue
        column_sets = {item.entry.columns for item in bucket}
        existing = [item for item in bucket if item.exists]
        if skips_copies and may_be_copies(existing):
            for item, columns in itertools.product(existing, column_sets):
                comparer.digest(item, [] if columns is None else [columns])
        elif any(item.entry.columns and not item.exists for item in bucket):
            for item, columns in itertools.product(existing, filter(None, column_sets)):
                comparer.digest(item, [columns])
        if not comparer.awaits(existing):
            log2_trials = math.log2(sizes[rows] - 1)
            for item, other in _partners(bucket, column_sets, comparer):
                yield Candidate([item], [other], log2_trials)


def may_be_copies(items: Iterable[Item]) -> bool:
    """Whether some of these files could be copies. Files of one table never are.

    If a table lists the same rows twice, it really contains them twice.
    """
    tables = [item.entry.table for item in items]
    return len(tables) > 1 and (len(set(tables)) > 1 or not tables[0])


def _partners(
    bucket: list[Item], column_sets: set[Columns | None], comparer: DigestComparer
) -> Iterator[tuple[Item, Item]]:
    """Yield the pairs worth comparing, among files that have the same fingerprint.

    Thousands of unrelated files may share a fingerprint, so partners are looked up by digest.
    """

    def digest_keys(item: Item) -> list[Hashable]:
        found = ((own, item.entry.digests.get((own, item.period))) for own in digested(item))
        return [(columns, digest.content) for columns, digest in found if digest]

    index: dict[Hashable, deque[Item]] = defaultdict(deque)
    for item in sorted(bucket, key=lambda item: (item.exists, not item.is_stored)):
        keys = [*digest_keys(item), "any"]
        if not comparer.can_read(item):
            keys += [("name", item.path), ("unreadable", item.entry.columns)]
        for key in keys:
            index[key, item.counts].append(item)
    for item in bucket:
        if not (item.is_unchecked and item.exists):
            continue
        keys = [("name", item.path), *digest_keys(item)]
        if (own := item.entry.columns) is None:
            keys.append("any")
        else:  # Add the files that can no longer be digested over the columns shared with this one.
            keys += [("unreadable", each) for each in column_sets if not each or not each <= own]
        for counts, key in itertools.product((True, False), keys):
            queue = index.get((key, counts), deque())
            while queue and queue[0].counts != counts:
                queue.popleft()
            for other in list(itertools.islice(queue, _PARTNERS_TRIED + 1)):
                if other is not item and item.counts:
                    yield item, other


def digested(item: Item) -> set[Columns]:
    """The sets of columns over which the item's file has digests."""
    return {columns for columns, _ in item.entry.digests}


def equal_sums(items: list[Item]) -> Iterator[Candidate]:
    """Yield candidates that involve three files or more, as in a compaction.

    Digests are searched too, where files have them. Among many files with equal fingerprints, too
    many sets would have the same sum as the true inputs of a compaction.
    """
    pool = [item for item in items if item.counts and item.fingerprint.rows]
    by_columns: dict[Columns, dict[Item, Fingerprint]] = defaultdict(dict)
    for item in pool:
        for columns in digested(item):
            if digest := item.entry.digests.get((columns, item.period)):
                by_columns[columns][item] = digest
    for by_item in (*by_columns.values(), {item: item.fingerprint for item in pool}):
        by_item = {item: each for item, each in by_item.items() if item.counts}
        if len(by_item) < 3:
            continue
        members, found = list(by_item), []
        for left, right, log2_trials in _equalities(by_item):
            sides = [members[k] for k in left], [members[k] for k in right]
            # Equal files on both sides cancel out, and the smaller match is found separately.
            first, second = ({by_item[item].content for item in side} for side in sides)
            if not first & second:
                found.append(Candidate(*sides, log2_trials + _TARGET_BITS))
        # The smallest come first, since a compaction's output may be the input of another.
        yield from sorted(found, key=lambda each: sum(by_item[item].rows for item in each.left))


def _equalities(by_item: Mapping[Item, Fingerprint]) -> Iterator[Equality]:
    """Search for equal sums: first among consecutive files, then among a few likely files."""
    pool, fingerprints = list(by_item), list(by_item.values())
    sums = Sums(*zip(*(each.content for each in fingerprints), strict=True))
    names, ages = [item.path for item in pool], [item.entry.modified for item in pool]
    by_name = sorted(range(len(pool)), key=names.__getitem__)
    by_age = sorted(by_name, key=ages.__getitem__)
    changed = [k for k in by_name if pool[k].is_unchecked]
    lost = [k for k in changed if pool[k].is_lost]
    new = [k for k in changed if pool[k].exists]
    if not changed:
        return
    usual = sorted(each.rows for each in fingerprints)[len(pool) // 2]
    outputs = _possible_outputs(
        [k for k in by_age[::-1] if fingerprints[k].rows > 1.5 * usual], new
    )
    if targets := sums.reachable(_targets(pool, [new, lost]) + outputs):
        stored = [k for k in by_name if pool[k].is_stored and pool[k].presence is not Presence.NEW]
        expired = [k for k in by_name if pool[k].role is Role.EXPIRED]
        by_time = sorted(stored, key=lambda k: fingerprints[k].first)
        orders = (lost, stored, by_time, expired, by_name, by_age, new if lost else [])
        for order in dict.fromkeys(map(tuple, orders)):
            yield from sums.consecutive(order, targets)
    likely = list(dict.fromkeys([*sorted(changed, key=ages.__getitem__)[::-1], *by_age[::-1]]))
    yield from sums.equal_subsets(likely[:_EQUAL_SUBSET_FILES])
    for target in outputs if len(pool) > _EQUAL_SUBSET_FILES else ():
        whole = summed([fingerprints[k] for k in target])
        parts = (k for k in likely if k not in target and whole.may_contain(fingerprints[k]))
        yield from sums.subsets(list(itertools.islice(parts, _SUBSET_FILES)), target)


def _possible_outputs(large: list[int], new: list[int]) -> list[list[int]]:
    """Sets of files that may be a compaction's output.

    These are each large new file, and the latest few large files together, since an earlier update
    may have seen only some of the outputs.
    """
    is_new = set(new).__contains__
    singles = [[k] for k in filter(is_new, large)][:_MOST_OUTPUTS]
    latest = (large[:count] for count in range(2, min(len(large), _MOST_OUTPUTS) + 1))
    return singles + [files for files in latest if any(map(is_new, files))]


def _targets(pool: list[Item], kinds: Iterable[list[int]]) -> list[list[int]]:
    """Sets of files that a compaction may have written or read."""
    targets: list[list[int]] = []
    for places in filter(None, kinds):
        folders = defaultdict(list)
        for k in places:
            folders[pool[k].path.rpartition("/")[0]].append(k)
        largest = sorted(places, key=lambda k: -pool[k].fingerprint.rows)
        targets += [places, *([k] for k in largest[:_MOST_TARGETS])]
        targets += list(folders.values())[-_MOST_TARGETS:]
        if len(places) <= 24:
            targets += [places[a:b] for a, b in itertools.combinations(range(len(places) + 1), 2)]
    return list(map(list, dict.fromkeys(map(tuple, targets))))
