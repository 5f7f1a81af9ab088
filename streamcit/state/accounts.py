"""The books of one update: through which file each row counts, and what must be read.

In each period, the counts are the sum of the files that own rows there, of the expired files, and
of the batches. Every change here keeps that true, or is a stop. Nothing is read or written.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field

from streamcit.errors import DataError, StateError
from streamcit.state.ledger import (
    BATCH_PREFIX,
    COUNTED,
    FORGET,
    GONE,
    KEPT,
    VANISHED,
    Entry,
    Ledger,
    Share,
    file_name,
    gone_name,
)
from streamcit.state.matching import SURE_BITS, Item, Match, Matcher, Place, roots_of
from streamcit.state.periods import ALL_TIME, start_text

_MOST_MOUNTS = 8


@dataclass
class Situation:
    known: Ledger
    new: Ledger  # files that were read and are not known, or not with this content
    missing: set[str]  # known, and gone or changed
    listed: Container[str]
    tables: Container[str]  # those that were listed
    has_periods: bool
    on_missing: str
    young: Container[str] = ()
    unfinished: Container[str] = ()
    unreadable: set[str] = field(default_factory=set)  # known files that must stay as they are
    learned: set[str] = field(default_factory=set)  # known, and fingerprinted only now
    revised: set[str] = field(default_factory=set)  # logs whose last counted line has grown
    heirs: set[str] = field(default_factory=set)  # logs that continue one of another name
    new_totals: dict[tuple[int, int], int] = field(default_factory=dict)  # of logs that grew


@dataclass
class Decision:
    entries: Ledger = field(default_factory=dict)
    to_count: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    recounted: set[int] = field(default_factory=set)
    warnings: dict[str, str] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)  # warnings that the history keeps


class Postponed(Exception):
    """Decide again without these new files; and leave the missing ones for later, if `whole`."""

    def __init__(self, names: Iterable[str], whole: bool, reason: str | None = None) -> None:
        self.names, self.whole, self.reason = set(names), whole, reason


class Accounts:
    """It starts with the matches among the files made, and the rest left loose."""

    def __init__(self, situation: Situation, same_bytes: Callable[[Item, Item], bool]) -> None:
        self.situation, self.decision = situation, Decision()
        self._matcher = Matcher(same_bytes, self._accept)
        self.periods = self._items()
        self.doubled: dict[int, Match] = {}
        self.kept: dict[str, str] = {}  # missing files whose rows stay, and their new status
        self.remnants: set[str] = set()  # the same, in those periods that are not recounted
        self._mounts: set[tuple[str, str]] = set()  # folders, and the copies that are now read
        self.sources = defaultdict[str, set[str]](set)  # whose rows a file holds, in any period
        self._match(self.periods)

    def unexplained(self, place: Place) -> set[str]:
        """The files of this kind that have rows which no match accounts for."""
        return {item.name for period in self.periods for item in self.loose(period, place)}

    def loose(self, period: int, place: Place) -> list[Item]:
        """Owners that no match explains."""
        return [
            item
            for item in self.periods.get(period, ())
            if item.place is place and not item.twin and not (place is Place.NEW and item.is_stored)
        ]

    def count(self, item: Item) -> None:
        self.decision.to_count[item.name].add(item.period)

    def recount(self, period: int) -> None:
        at, items = self.situation, self.periods[period]
        others = {
            name: entry
            for name, entry in at.known.items()
            if entry.shares is None or (name.startswith(BATCH_PREFIX) and period in entry.shares)
            if name not in at.missing
        }
        has_batches = any(name.startswith(BATCH_PREFIX) for name in others)
        missing = [item.name for item in self.loose(period, Place.MISSING)]
        expired = [item.name for item in self.loose(period, Place.EXPIRED)]
        expired += [name for name in missing if name in self.kept]
        expired += [name for name, entry in others.items() if entry.status != COUNTED]
        if (has_batches or expired) and at.on_missing == "keep":
            self.decision.recounted.remove(period)
            self.remnants.update(missing)
            self.guess(
                "not recounted",
                f"Files were rewritten{self.during(period)}, but a recount would lose other rows. "
                "The old rows stay counted beside the new.",
            )
            return
        if has_batches:
            raise StateError(
                f"The state holds batches from memory{self.during(period)}, which a rebuild would "
                "lose. Use --on-missing keep, or count everything into a new state."
            )
        if expired and at.on_missing != "rebuild":
            raise DataError(
                f"Files were rewritten{self.during(period)}, and counting them again would lose "
                f"the rows of expired ones, such as {file_name(min(expired))}. Give those up with "
                "--on-missing rebuild, or keep the old rows beside the new with --on-missing keep."
            )
        for name, entry in others.items():
            if entry.status == COUNTED or name in at.listed:
                self.decision.to_count[name].add(period)
            if entry.status != COUNTED:
                self.decision.entries[name] = (
                    entry._replace(status=COUNTED) if name in at.listed else FORGET
                )
        self._promote_orphans(period)
        for item in items:
            self.decision.to_count[item.name].discard(period)
        for item in items:
            if item.is_absent:
                item.twin = item.fingerprint.total
            elif not item.twin:
                self.count(item)
        if any(period in self.decision.to_count.get(name, ()) for name in at.unreadable):
            raise Postponed([item.name for item in items if item.place is Place.NEW], whole=True)

    def record(self) -> None:
        at, entries = self.situation, self.decision.entries
        self.kept = dict.fromkeys(self.remnants, GONE) | self.kept
        old: dict[str, dict[int, Share]] = {}
        new = {name: dict(entry.shares or {}) for name, entry in at.new.items()}
        for period, items in self.periods.items():
            for item in items:
                shares = item.entry.shares or {}
                if item.place is Place.NEW:
                    new[item.name][period] = Share(item.fingerprint, item.twin)
                elif item.is_absent and item.twin:
                    del old.setdefault(item.name, dict(shares))[period]
                elif item.twin != shares[period].twin:
                    old.setdefault(item.name, dict(shares))[period] = Share(
                        item.fingerprint, item.twin
                    )
        for name in old.keys() | at.missing:
            entry = at.known[name]
            entry = entry._replace(shares=old.get(name, entry.shares))
            if name not in at.missing:
                entries[name] = entry if entry.shares else FORGET
                continue
            entries[name] = FORGET
            if name in self.kept and entry.shares is None:
                entries[name] = entry._replace(status=GONE)
            elif name in self.kept and entry.shares:
                status = VANISHED if self.kept[name] == VANISHED else GONE
                entries[gone_name(name, entry)] = entry._replace(status=status)
        for name, entry in at.new.items():
            is_kept = self.kept.get(name) == KEPT
            entries[name] = (
                Entry(entry.size, entry.version, KEPT)
                if is_kept
                else entry._replace(shares=new[name])
            )

    def note_left_behind(self) -> None:
        """A copy of a folder may lack files because they expired, or were rewritten there."""
        for old, new in sorted(self._mounts)[:_MOST_MOUNTS]:
            left = [
                name
                for name, entry in (self.situation.known | self.decision.entries).items()
                if name.startswith(f"{old}/") and name not in self.situation.listed
                if entry.status == COUNTED and entry.shares and not entry.has_copies
            ]
            if left:
                self.guess(
                    "left behind",
                    f"{new} holds copies of files in {old}, but not of {len(left):,} that were "
                    f"counted, such as {min(left)}. Those stay counted. If their rows were "
                    "rewritten in the copy, remove them, and update with --on-missing rebuild.",
                )

    def during(self, period: int) -> str:
        return f" in the period {start_text(period)}" if self.situation.has_periods else ""

    def warn(self, topic: str, sentence: str) -> None:
        self.decision.warnings.setdefault(topic, sentence)

    def guess(self, topic: str, sentence: str) -> None:
        if topic not in self.decision.warnings:
            self.decision.guesses.append(sentence)
        self.warn(topic, sentence)

    def _items(self) -> dict[int, list[Item]]:
        at = self.situation
        changed = [*at.new.values(), *(at.known[name] for name in at.missing | at.learned)]
        touched = {period for entry in changed for period in entry.shares or ()}
        if not at.has_periods and changed:
            touched.add(ALL_TIME)
        periods: dict[int, list[Item]] = {p: [] for p in touched | {p for p, _ in at.new_totals}}
        for name, entry in at.known.items() if periods else ():
            if not entry.shares or name.startswith(BATCH_PREFIX):
                continue
            place = Place.PRESENT if entry.status == COUNTED else Place.EXPIRED
            place = Place.MISSING if name in at.missing else place
            is_news = place is Place.MISSING or name in at.learned
            for period, (fingerprint, twin) in entry.shares.items():
                if period in periods:
                    twin = at.new_totals.get((period, twin), twin)
                    flags = not twin, is_news, name in at.listed
                    periods[period].append(
                        Item(name, entry, period, fingerprint, place, twin, *flags)
                    )
        for name, entry in at.new.items():
            for period, share in (entry.shares or {}).items():
                item = Item(name, entry, period, share.fingerprint, Place.NEW, 0, False, True)
                periods[period].append(item)
        return periods

    def _match(self, periods: dict[int, list[Item]]) -> None:
        unsure, refused = self._matcher.run(periods)
        for period, items in periods.items():  # A copy may itself be moved or copied.
            copies = {item.fingerprint.content: item for item in items if item.twin}
            for item in self.loose(period, Place.NEW):
                copy = None if item.is_matched else copies.get(item.fingerprint.content)
                if copy and (
                    copy.is_absent
                    or roots_of(copy, item) in self._mounts
                    or (not copy.entry.table and item.fingerprint.surprise() >= SURE_BITS)
                ):
                    item.twin, item.is_matched = copy.twin, True
        if unsure:
            self.guess(
                "taken for a copy",
                f"{_pair(unsure[0])} hold equal values, and were counted once. They hold so little "
                "that this may be chance. If they are different rows, count the logs into a new "
                "state with --period on a column of exact times.",
            )
        if refused := [match for match in refused if not any(i.twin for i in match.items)]:
            self.guess(
                "not taken for a copy",
                f"{_pair(refused[0])} hold equal values, too few to call them a copy, so both "
                "were counted. If they are the same rows, remove the copy and update with "
                "--on-missing rebuild.",
            )

    def _accept(self, match: Match) -> None:
        period, owner = match.owners[0].period, match.owners[0].fingerprint.total
        have_counts = [
            any(item.is_stored for item in side) for side in (match.owners, match.copies)
        ]
        if all(have_counts):
            self.doubled.setdefault(period, match)
        for side, has_counts in zip((match.owners, match.copies), have_counts, strict=True):
            for item in side if has_counts else ():  # Complete the side that is partly counted.
                if not item.is_stored:
                    self.count(item)
        copy = match.copies[0]
        if len(match.items) == 2 and copy.place is Place.PRESENT and not copy.is_listed:
            self._mounts.add(roots_of(copy, match.owners[0]))
        replaced = {item.fingerprint.total for item in match.copies}
        for item in self.periods[period] if replaced != {owner} else ():
            if item.twin in replaced:
                item.twin = owner
        for item in match.owners:
            item.twin, item.is_stored, item.is_matched = 0, any(have_counts), True
            self.sources[item.name].update(each.name for each in match.copies)
        for item in match.copies:
            item.twin, item.is_stored, item.is_matched = owner, False, True

    def _promote_orphans(self, period: int) -> None:
        """Copies of rows that are being dropped are the only ones now."""
        items = [item for item in self.periods[period] if not item.is_absent]
        owners = {item.fingerprint.total for item in items if not item.twin}
        if orphans := [item for item in items if item.twin and item.twin not in owners]:
            for item in filter(lambda each: each.may_take_over, orphans):
                item.twin, item.is_news = 0, True
            for item in items:
                item.is_stored = False
            doubled = dict(self.doubled)
            self._matcher.run({period: items})
            self.doubled = doubled


def _pair(match: Match) -> str:
    def spelled(items: list[Item]) -> str:
        first = file_name(min(item.name for item in items))
        return first if len(items) == 1 else f"{first} with {len(items) - 1:,} more"

    return f"{spelled(match.owners)} and {spelled(match.copies)}"
