"""Which files hold the same rows as which others: copies, moves and compactions.

docs/monitoring.md states the rule for users.
"""

import itertools
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from streamcit.state.fingerprints import Fingerprint, summed
from streamcit.state.ledger import Entry, file_name
from streamcit.state.subset_sums import Equality, Sums

SURE_BITS = 32
LIKELY_BITS = 12
_NOTABLE_BITS = 4
FEW_ROWS = 100
_TRIED = 3
_MOST_TARGETS = 400
_BALANCED_FILES = 16
_SUBSET_FILES = 30


class Place(Enum):
    NEW = auto()  # not in the ledger, or not with this content
    PRESENT = auto()
    MISSING = auto()  # gone or changed since the last update
    EXPIRED = auto()  # gone before that, and its rows were kept


@dataclass(eq=False, slots=True)
class Item:
    """One file's rows in one period."""

    name: str
    entry: Entry
    period: int
    fingerprint: Fingerprint
    place: Place
    twin: int  # as in a Share
    is_stored: bool  # whether the counts hold its rows, or will by what is decided so far
    is_news: bool  # whether an equality may involve it that was not looked for before
    is_listed: bool = True
    is_matched: bool = False

    @property
    def is_absent(self) -> bool:
        return self.place is Place.MISSING or self.place is Place.EXPIRED

    @property
    def may_take_over(self) -> bool:
        """A copy outside the sources, as on an old mount, says nothing of what the logs hold."""
        return self.is_listed and not self.is_absent

    @property
    def folder(self) -> str:
        return file_name(self.name).rpartition("/")[0]

    @property
    def base(self) -> str:
        return self.name.rpartition("/")[2]


class Match(NamedTuple):
    """From now on, the rows of the `copies` count through the `owners`."""

    owners: list[Item]
    copies: list[Item]
    evidence: float  # bits against a coincidence

    @property
    def items(self) -> list[Item]:
        return self.owners + self.copies

    @property
    def has_a_single_side(self) -> bool:
        return 1 in (len(self.owners), len(self.copies))

    @property
    def is_move(self) -> bool:
        """Whether rows left and the same rows came. Then the counts stand in any case."""
        return not any(item.is_stored for item in self.owners) and all(
            item.place is Place.MISSING
            or (item.is_absent and file_name(item.name) == self.owners[0].name)
            for item in self.copies
        )


@dataclass
class Matcher:
    """Calls `accept` on each match, which must give the copies their twin."""

    same_bytes: Callable[[Item, Item], bool]
    accept: Callable[[Match], None]

    def run(self, periods: Mapping[int, list[Item]]) -> tuple[list[Match], list[Match]]:
        """Give the matches that were accepted without being sure, and those that were not."""
        accepted: list[Match] = []
        weak: list[Match] = []
        for items in periods.values():
            doubtful: list[Match] = []
            while found := self._one_round(items, doubtful):
                accepted += found
            weak += doubtful
        # A match too small to trust alone is borne out by those of the same files or folders.
        pooled, refused = _pooled_evidence([*accepted, *weak]), []
        # So is one in a file that is being replaced, as its rows in other periods show.
        replaced = {item.name for match in accepted for item in match.copies}
        for match, evidence in zip(weak, pooled[len(accepted) :], strict=True):
            if any(item.twin and item.is_matched for item in match.items):
                continue
            if evidence >= SURE_BITS or any(
                all(item.name in replaced and len(item.entry.shares or ()) > 1 for item in side)
                for side in (match.owners, match.copies)
            ):
                self.accept(match)
            elif self._is_suspicious(match):
                refused.append(match)
        unsure = [
            match
            for match, evidence in zip(accepted, pooled, strict=False)
            if evidence < (LIKELY_BITS if match.is_move else SURE_BITS)
            and not match.owners[0].entry.table
            and [item.name for item in match.owners] != [item.name for item in match.copies]
        ]
        return unsure, refused

    def _one_round(self, items: list[Item], doubtful: list[Match]) -> list[Match]:
        found = []
        doubtful.clear()
        for match in _candidates(items):
            if self._is_convincing(match):
                self.accept(match)
                found.append(match)
            elif len(doubtful) < len(items):
                doubtful.append(match)
        return found

    def _is_convincing(self, match: Match) -> bool:
        if match.is_move or match.evidence >= SURE_BITS:
            return True
        whole = summed([item.fingerprint for item in min(match.owners, match.copies, key=len)])
        have_gone = all(item.place is Place.MISSING for item in match.copies)
        if len(match.items) > 2:
            # Files of one size and few cells often have equal sums, but not one with several.
            is_plausible = match.has_a_single_side or whole.rows < FEW_ROWS
            enough = 0 if have_gone else LIKELY_BITS
            return whole.is_timed or (is_plausible and match.evidence >= enough)
        if have_gone and whole.is_timed:
            return True
        is_likely = match.evidence >= LIKELY_BITS and whole.rows >= FEW_ROWS
        return is_likely and self.same_bytes(*match.items)

    def _is_suspicious(self, match: Match) -> bool:
        """Among many small files, some sums are bound to be equal."""
        is_small = match.owners[0].fingerprint.rows < FEW_ROWS
        if len(match.items) == 2 and (is_small or self.same_bytes(*match.items)):
            return True
        has_missing = any(item.place is Place.MISSING for item in match.copies)
        return match.evidence >= _NOTABLE_BITS or (has_missing and len(match.items) > 2)


def _candidates(items: list[Item]) -> Iterator[Match]:
    """It sees the effect of each match that is accepted while it runs."""
    yield from _single_candidates(items)
    # Copies take over only from files that are missing.
    has_missing = any(item.place is Place.MISSING and not item.twin for item in items)
    pool = [item for item in items if not item.twin or (has_missing and item.may_take_over)]
    tables = {item.entry.table for item in pool}
    if len(pool) < 3 or (len(tables) == 1 and "" not in tables and not has_missing):
        return
    twins = [item.twin for item in pool]
    # The smallest come first, since a compaction's output may be the input of another.
    found = sorted(_equalities(pool), key=lambda e: sum(pool[k].fingerprint.rows for k in e.left))
    if not found:
        return
    largest = max((item.fingerprint for item in pool), key=lambda each: each.rows)
    for left, right, trials in found:
        if all(pool[k].twin == twins[k] for k in left + right):
            sides = [pool[k] for k in left], [pool[k] for k in right]
            # Equal files on both sides would cancel: that is a smaller match, found by itself.
            contents = [{item.fingerprint.content for item in side} for side in sides]
            if not contents[0] & contents[1] and (match := _oriented(*sides, trials)):
                surprise = largest.surprise_of_few(sum(i.fingerprint.rows for i in match.owners))
                yield match._replace(evidence=max(match.evidence, surprise - trials))


def _single_candidates(items: list[Item]) -> Iterator[Match]:
    alike, sizes = defaultdict(list), Counter(item.fingerprint.rows for item in items)
    for item in items:
        alike[item.fingerprint.content].append(item)
    for (rows, _), group in alike.items():
        if len(group) > 1:
            yield from _pairs(group, math.log2(sizes[rows] - 1))


def _pairs(group: list[Item], trials: float) -> Iterator[Match]:
    """Among equal files, each is tried with a namesake and with a few others, absent ones first."""
    owners = [item for item in group if not item.twin]
    owners.sort(key=lambda item: (not item.is_absent, not item.is_stored))
    queue, namesakes = deque(owners), defaultdict[str, list[Item]](list)
    for item in owners:
        namesakes[item.base].append(item)
    for item in group:
        if not (item.may_take_over if item.twin else item.is_news and not item.is_absent):
            continue
        while queue and queue[0].twin:
            queue.popleft()
        near = [*namesakes[item.base][:_TRIED], *itertools.islice(queue, _TRIED)]
        before = item.twin, item.is_stored
        for other in sorted(dict.fromkeys(near), key=lambda other: not other.is_absent):
            if other is not item and not other.twin and before == (item.twin, item.is_stored):
                yield from filter(None, [_oriented([item], [other], trials)])


def _oriented(left: list[Item], right: list[Item], trials: float) -> Match | None:
    """The side that is likelier to last owns the rows. None if neither side can."""
    tables = [{item.entry.table for item in side if not item.is_absent} for side in (left, right)]
    if (tables[0] & tables[1]) - {""} or not any(item.is_news for item in left + right):
        return None  # A table that lists the same rows twice has them twice.

    def rank(side: list[Item]) -> tuple[bool, bool, int, bool]:
        is_stored = all(item.is_stored for item in side)
        return (
            not any(item.is_absent for item in side),
            all(item.is_listed for item in side),
            -len(side),
            is_stored == (len(side) == 1),
        )

    copies, owners = sorted([left, right], key=rank)
    if any(item.is_absent for item in owners) or any(item.twin for item in copies):
        return None
    if any(item.twin for item in owners) and all(i.place is not Place.MISSING for i in copies):
        return None
    surprise = summed([item.fingerprint for item in min(left, right, key=len)]).surprise()
    return Match(owners, copies, surprise - trials)


def _equalities(pool: list[Item]) -> Iterator[Equality]:
    sums = Sums(*zip(*(item.fingerprint.content for item in pool), strict=True))
    names, ages = [file_name(item.name) for item in pool], [item.entry.modified for item in pool]
    by_name = sorted(range(len(pool)), key=names.__getitem__)
    by_age = sorted(by_name, key=ages.__getitem__)
    changed = [k for k in by_name if pool[k].is_news or pool[k].twin]
    missing = [k for k in changed if pool[k].place is Place.MISSING]
    new = [k for k in changed if not pool[k].is_absent and not pool[k].twin]
    spare = [k for k in changed if pool[k].twin]
    if not missing and not new:
        return
    if targets := sums.reachable(_targets(pool, [new, missing, spare])):
        owners = [k for k in by_name if not pool[k].twin]
        orders = (
            missing,
            [k for k in owners if pool[k].is_stored and pool[k].place is not Place.NEW],
            owners,
            [k for k in by_age if not pool[k].twin],
            new if missing else [],
            spare,
        )
        for order in dict.fromkeys(map(tuple, orders)):
            yield from sums.runs(order, targets)
    likely = list(dict.fromkeys([*sorted(changed, key=ages.__getitem__)[::-1], *by_age[::-1]]))
    yield from sums.balances(likely[:_BALANCED_FILES])
    if len(pool) > _BALANCED_FILES:
        usual = sorted(item.fingerprint.rows for item in pool)[len(pool) // 2]
        for k in sorted(new, key=lambda k: -pool[k].fingerprint.rows)[:8]:
            if (whole := pool[k].fingerprint).rows > 1.5 * usual:
                parts = (j for j in likely if j != k and whole.may_contain(pool[j].fingerprint))
                yield from sums.subsets(list(itertools.islice(parts, _SUBSET_FILES)), [k])


def _targets(pool: list[Item], kinds: Iterable[list[int]]) -> list[list[int]]:
    """Sets of files that a compaction may have written or read."""
    targets: list[list[int]] = []
    for places in filter(None, kinds):
        folders = defaultdict(list)
        for k in places:
            folders[pool[k].folder].append(k)
        largest = sorted(places, key=lambda k: -pool[k].fingerprint.rows)
        targets += [places, *([k] for k in largest[:_MOST_TARGETS])]
        targets += list(folders.values())[-_MOST_TARGETS:]
        if len(places) <= 24:
            targets += [places[a:b] for a, b in itertools.combinations(range(len(places) + 1), 2)]
    return list(map(list, dict.fromkeys(map(tuple, targets))))


def roots_of(first: Item, second: Item) -> tuple[str, str]:
    """Their paths without the end that they have in common."""
    a, b = (file_name(item.name).split("/") for item in (first, second))
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    return "/".join(a), "/".join(b)


def _pooled_evidence(matches: Sequence[Match]) -> list[float]:
    """Each match's evidence, with that of its files in other periods, or of its folder's files."""

    def groups(match: Match) -> set[tuple[str, ...]]:
        roots = {("roots", *sorted(roots_of(*match.items)))} if len(match.items) == 2 else set()
        pairs = itertools.islice(itertools.product(match.owners, match.copies), _MOST_TARGETS)
        return roots | {("files", *sorted([a.name, b.name])) for a, b in pairs}

    totals: dict[tuple[str, ...], float] = defaultdict(float)
    own = [groups(match) for match in matches]
    for match, keys in zip(matches, own, strict=True):
        for key in keys:
            totals[key] += max(match.evidence, 0)
    return [max(totals[key] for key in keys) for keys in own]
