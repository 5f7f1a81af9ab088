"""Find the files of a period that hold the same rows as others: moves, copies and compactions.

A move needs no proof: if some files have gone and others with the same fingerprint have appeared,
the counts are right either way. An existing file is left out only if its digest equals that of the
files that are counted in its place. Both sides then form a group, so that the duplicates can be
counted instead if the counted files go.
"""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from streamcit.state.ledger.entries import Role
from streamcit.state.ledger.fingerprints import summed
from streamcit.state.reconcile.candidates import Candidate, equal_files, equal_sums, may_be_copies
from streamcit.state.reconcile.evidence import DigestComparer
from streamcit.state.reconcile.items import Item, PeriodItems, Presence, Situation, describe_files


class Match(NamedTuple):
    """Two sets of files with the same rows, of which only `kept` is counted."""

    kept: list[Item]
    dropped: list[Item]

    def __str__(self) -> str:
        return f"{describe_files(self.kept)} and {describe_files(self.dropped)}"


@dataclass
class Matcher:
    comparer: DigestComparer
    skips_copies: bool = True
    accepted: list[Match] = field(default_factory=list)
    maybe_chance: list[Match] = field(default_factory=list)  # equal, but with few distinct rows
    unproved: list[Match] = field(default_factory=list)  # equal fingerprints, but no digests

    def assign_roles(self, period: PeriodItems) -> None:
        """Find the period's duplicates and moved files, and set their roles."""
        self._search(period, period.items)
        groups = defaultdict(list)
        for item in period.items:
            groups[item.group].append(item)
        is_changed = False
        for number, members in groups.items():
            if number and any(item.is_lost for item in members):
                is_changed |= self._promote(period, members)
        if is_changed:
            self._search(period, period.items)
        # A file that was only moved or compressed keeps its `joined` commit. A file written in a
        # rewrite of its period is new, even if it happens to equal its old version.
        is_rewritten = any(
            i.is_lost or (i.exists and i.role is Role.DUPLICATE) for i in period.items
        )
        for item in period.items:
            if old := item.moved_from:
                is_renamed = old.entry.modified == item.entry.modified
                if is_renamed or not (is_rewritten or old.previous_role is Role.EXPIRED):
                    item.joined = old.joined

    def _promote(self, period: PeriodItems, group: list[Item]) -> bool:
        """Replace a group's counted file, which has gone, by the group's duplicates.

        Return whether they fail to match it, and so must be searched for as new files. A duplicate
        outside the sources, as on an old mount, is not used, because it may not reflect the current
        logs.
        """
        duplicates = [i for i in group if i.role is Role.DUPLICATE and i.exists and i.is_listed]
        for item in duplicates:
            item.role, item.is_unchecked, item.reason = Role.COUNTED, True, "its original has gone"
        self._search(period, [item for item in group if item.counts])
        if any(item.is_lost for item in group):
            return bool(duplicates)
        for item in duplicates:
            if not item.is_stored:
                item.role, item.reason = Role.DUPLICATE, ""
        return False

    def _search(self, period: PeriodItems, items: list[Item]) -> None:
        """Try candidates among the items, first pairs and then sums, until no more match."""
        has_gone = any(item.counts and not item.exists for item in items)
        while any(item.is_unchecked and item.counts for item in items):
            live = {item.group for item in items if item.counts}
            for candidate in equal_files(items, self.comparer, self.skips_copies):
                (item,), (other,) = candidate[:2]
                if other.counts:
                    self._try(period, candidate)
                elif other.group and other.group in live:
                    self._try_joining(item, other, candidate.log2_trials)
            may_match = has_gone or (self.skips_copies and may_be_copies(items))
            if not may_match or self.comparer.awaits(items):
                return
            if not sum(self._try(period, candidate) for candidate in equal_sums(items)):
                return

    def _try(self, period: PeriodItems, candidate: Candidate) -> bool:
        match = _choose_kept_side(candidate.left, candidate.right)
        if match is None or not self._is_proved(match, candidate.log2_trials):
            return False
        self.accepted.append(match)
        replace_with(period, match)
        return True

    def _try_joining(self, item: Item, duplicate: Item, log2_trials: float) -> None:
        """If a file's rows equal those of a known duplicate, leave them out as duplicates too."""
        if item.is_stored or item.entry.table or not self.skips_copies:
            return
        digests = self.comparer.digests([item, duplicate])
        if digests is None:
            is_equal = not duplicate.exists and not self.comparer.awaits([item])
        else:
            is_equal = digests[item].content == digests[duplicate].content
            is_equal &= not duplicate.exists or digests[item].is_distinctive(log2_trials)
        if is_equal:
            item.role = Role.DUPLICATE
            item.group, item.is_proved = duplicate.group, duplicate.is_proved
            item.reason = f"it holds the same rows as the duplicate {duplicate.path}"

    def _is_proved(self, match: Match, log2_trials: float) -> bool:
        """Whether the evidence suffices to treat both sides as the same rows."""
        kept, dropped = match
        left_out = [item for item in dropped if item.exists]
        is_move = not left_out and not any(item.is_stored for item in kept)
        if is_move and {item.path for item in kept} == {item.path for item in dropped}:
            return True
        if not is_move and not self.skips_copies:
            return False
        whole = summed([item.fingerprint for item in kept])
        digests = self.comparer.digests(kept + dropped)
        if digests is not None:
            whole, other = (summed([digests[item] for item in side]) for side in match)
            if whole.content != other.content:
                return False
        elif self.comparer.awaits(kept + dropped) or (
            left_out and not self._are_contained(left_out, match, log2_trials)
        ):
            return False
        if is_move and all(item.is_lost for item in dropped):
            return True
        is_distinctive = whole.is_distinctive(log2_trials)
        if not is_distinctive and len(kept) == len(left_out) == len(dropped) == 1:
            self.maybe_chance.append(match)
        return is_distinctive

    def _are_contained(self, inputs: list[Item], match: Match, log2_trials: float) -> bool:
        """Whether the samples show that a compaction's output contains its remaining inputs.

        Once the compaction has deleted some of its inputs, their digests' sums cannot be compared.
        """
        if (digests := self.comparer.digests(match.kept + inputs)) is not None:
            whole, part = (summed([digests[i] for i in side]) for side in (match.kept, inputs))
            return whole.may_contain(part)
        if summed([item.fingerprint for item in match.kept]).is_distinctive(log2_trials):
            self.unproved.append(match)
        return False


def _choose_kept_side(left: list[Item], right: list[Item]) -> Match | None:
    """Keep the side that is likelier to last. Return None if the sides cannot be matched."""
    if not all(item.counts for item in left + right):
        return None
    if not any(item.is_unchecked for item in left + right):
        return None
    tables = [{item.entry.table for item in side if item.exists} for side in (left, right)]
    if (tables[0] & tables[1]) - {""}:
        return None

    def rank(side: list[Item]) -> tuple[bool, bool, bool, int, bool]:
        is_stored = all(item.is_stored for item in side)
        return (
            all(item.exists for item in side),
            all(item.is_listed for item in side),
            all(item.entry.table for item in side),
            -len(side),
            # Of single files, keep the counted original. Of larger sets, keep the new one, since a
            # compaction deletes its inputs.
            is_stored == (len(side) == 1),
        )

    dropped, kept = sorted([left, right], key=rank)
    return Match(kept, dropped) if all(item.exists for item in kept) else None


def replace_with(period: PeriodItems, match: Match) -> None:
    """Count the rows of the dropped side through the kept side from now on."""
    kept, dropped = match
    if any(item.is_stored for item in dropped) and not any(item.is_stored for item in kept):
        period.additions += [item for item in dropped if not item.is_stored]
        for item in dropped:
            item.is_stored = False
        joined = max(item.joined for item in kept)  # All outputs of a compaction get one commit.
        for item in kept:
            item.is_stored, item.joined = True, joined
        if len(kept) == len(dropped) == 1 and not dropped[0].exists:
            kept[0].moved_from = dropped[0]
    group = _joint_group(period, match)
    kept_names, dropped_names = describe_files(kept), describe_files(dropped)
    for item in kept:
        item.group, item.reason = group, f"it holds the rows of {dropped_names}"
    for item in dropped:
        item.role, item.group = Role.DUPLICATE, group if item.exists else 0
        item.is_moved, item.reason = not item.exists, f"its rows are in {kept_names}"


def _joint_group(period: PeriodItems, match: Match) -> int:
    """The group number for both sides of a match, joining any groups that they are in."""
    groups = {item.group for item in match.kept + match.dropped} - {0}
    if not groups:
        return _new_group(match.kept) if any(item.exists for item in match.dropped) else 0
    for item in period.items if len(groups) > 1 else ():
        if item.group in groups:
            item.group = min(groups)
    return min(groups)


def _new_group(kept: Iterable[Item]) -> int:
    """A number that no other group has, even in a state that is merged with this one."""
    identity = repr([(item.name, item.entry.version) for item in kept])
    return int.from_bytes(hashlib.blake2b(os.fsencode(identity), digest_size=8).digest()) or 1


def follow_growth(period: PeriodItems, situation: Situation) -> None:
    """Replace the earlier version of each grown log by the new one, and add its tail."""
    longer = [i for i in period.items if i.presence is Presence.NEW and i.name in situation.grown]
    known = {i.name: i for i in period.items if i.presence is not Presence.NEW} if longer else {}
    pairs = [(item, known.get(situation.grown[item.name].known)) for item in longer]
    for item, shorter in sorted(pairs, key=lambda pair: bool(pair[1] and not pair[1].counts)):
        tail = situation.grown[item.name].tail.get(period.start)
        if shorter is not None and not shorter.counts:
            shorter = _original_of(shorter, period)
            if shorter is None:
                item.previous_role = Role.DUPLICATE
                continue
        if shorter is not None:
            replace_with(period, Match([item], [shorter]))
            item.joined = shorter.joined
        if tail is not None and (shorter is None or item.is_stored):
            period.additions.append(replace(item, fingerprint=tail))
            item.is_stored, item.reason = True, "it has grown"
        item.is_unchecked = tail is not None or shorter is None


def _original_of(copy: Item, period: PeriodItems) -> Item | None:
    equal = (item for item in period.items if item.fingerprint == copy.fingerprint)
    return next((item for item in equal if item.counts and item.group == copy.group != 0), None)
