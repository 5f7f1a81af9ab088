"""From what happened to the files, to what happens to the counts. It reads and writes nothing.

In each period, the counts are the sum of the files that own rows there, of the expired files, and
of the batches. Every decision keeps that true, or is a stop.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable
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
from streamcit.state.matching import SURE_BITS, Item, Match, Matcher, Place, overlapping, roots_of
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


def home_of(entry: Entry) -> int:
    """The period that a file is mostly about."""
    shares = entry.shares or {}
    return max(shares, key=lambda period: shares[period].fingerprint.rows, default=ALL_TIME)


class Reconciler:
    def __init__(self, situation: Situation, same_bytes: Callable[[Item, Item], bool]) -> None:
        self._at, self._decision = situation, Decision()
        self._matcher = Matcher(same_bytes, self._accept)
        self._periods = self._items()
        self._doubled: dict[int, Match] = {}
        self._kept: dict[str, str] = {}  # missing files whose rows stay, and their new status
        self._remnants: set[str] = set()  # the same, in those periods that are not recounted
        self._mounts: set[tuple[str, str]] = set()  # folders, and the copies that are now read
        self._sources = defaultdict[str, set[str]](set)  # whose rows a file holds, in any period
        self._match(self._periods)

    def unexplained(self, place: Place) -> set[str]:
        """The files of this kind that have rows which no match accounts for."""
        return {item.name for period in self._periods for item in self._loose(period, place)}

    def decide(self) -> Decision:
        at, decision = self._at, self._decision
        self._hold_back_overlaps()
        if at.has_periods:
            self._judge_by_period()
        else:
            self._judge_whole()
        self._hold_back_young()
        for period, match in self._doubled.items():
            decision.recounted.add(period)
            self._warn(
                "doubled",
                f"The rows of {min(i.name for i in match.owners)} had been counted before, in "
                "other files. They now count once.",
            )
        for period in sorted(decision.recounted):
            self._recount(period)
        for items in self._periods.values():
            for item in items:
                if not item.is_stored and not item.twin:
                    self._count(item)
        self._record()
        self._note_left_behind()
        return decision

    def _items(self) -> dict[int, list[Item]]:
        at = self._at
        changed = [*at.new.values(), *(at.known[name] for name in at.missing | at.learned)]
        touched = {
            period
            for entry in changed
            for period in entry.shares or [ALL_TIME] * (entry.shares is None)
        }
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
            for item in self._loose(period, Place.NEW):
                copy = None if item.is_matched else copies.get(item.fingerprint.content)
                if copy and (
                    copy.is_absent
                    or roots_of(copy, item) in self._mounts
                    or (not copy.entry.table and item.fingerprint.surprise() >= SURE_BITS)
                ):
                    item.twin, item.is_matched = copy.twin, True
        if unsure:
            self._guess(
                "taken for a copy",
                f"{_pair(unsure[0])} hold equal values, and were counted once. They hold so little "
                "that this may be chance. If they are different rows, count the logs into a new "
                "state with --period on a column of exact times.",
            )
        if refused := [match for match in refused if not any(i.twin for i in match.items)]:
            self._guess(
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
            self._doubled.setdefault(period, match)
        for side, has_counts in zip((match.owners, match.copies), have_counts, strict=True):
            for item in side if has_counts else ():  # Complete the side that is partly counted.
                if not item.is_stored:
                    self._count(item)
        copy = match.copies[0]
        if len(match.items) == 2 and copy.place is Place.PRESENT and not copy.is_listed:
            self._mounts.add(roots_of(copy, match.owners[0]))
        replaced = {item.fingerprint.total for item in match.copies}
        for item in self._periods[period] if replaced != {owner} else ():
            if item.twin in replaced:
                item.twin = owner
        for item in match.owners:
            item.twin, item.is_stored, item.is_matched = 0, any(have_counts), True
            self._sources[item.name].update(each.name for each in match.copies)
        for item in match.copies:
            item.twin, item.is_stored, item.is_matched = owner, False, True

    def _count(self, item: Item) -> None:
        self._decision.to_count[item.name].add(item.period)

    def _loose(self, period: int, place: Place) -> list[Item]:
        """Owners that no match explains."""
        return [
            item
            for item in self._periods.get(period, ())
            if item.place is place and not item.twin and not (place is Place.NEW and item.is_stored)
        ]

    def _hold_back_overlaps(self) -> None:
        for period, items in self._periods.items() if self._at.on_missing != "keep" else ():
            if names := sorted(item.name for item in overlapping(items)):
                raise Postponed(
                    names,
                    any(item.place is Place.MISSING for item in items),
                    f"{names[0]} repeats some rows of other files{self._during(period)}, as in an "
                    "unfinished compaction, so it is left for later. If its rows are new, count "
                    "them with --on-missing keep.",
                )

    def _hold_back_young(self) -> None:
        """Young files were read only in case they explain a missing one."""
        items = (item for items in self._periods.values() for item in items)
        needed = {
            item.name
            for item in items
            if item.place is Place.NEW and (item.is_stored or item.name in self._decision.to_count)
        }
        if young := [
            name for name in self._at.new if name in self._at.young and name not in needed
        ]:
            raise Postponed(young, whole=False)

    def _judge_whole(self) -> None:
        """Without periods, only the operator can tell retention from a rewrite."""
        at = self._at
        lost = self.unexplained(Place.MISSING)
        lost |= {name for name in at.missing if at.known[name].shares is None}
        if waiting := [name for name in lost if name in at.young]:
            raise Postponed(waiting, whole=True)
        unclear = [n for n in lost if at.known[n].table not in at.tables and n not in at.revised]
        if unclear and at.on_missing == "error":
            raise self._lost_error(unclear)
        if lost and at.on_missing == "keep" and not lost <= at.revised:
            self._kept = dict.fromkeys(lost, GONE)
            self._warn(
                "kept",
                f"Counted files that are gone or changed ({len(lost):,}, such as {min(lost)}) "
                "keep their old rows. If those rows moved to new files, they count twice.",
            )
            for item in self._loose(ALL_TIME, Place.NEW):
                if item.name in lost:
                    self._periods[ALL_TIME].remove(item)
                    self._kept[item.name] = KEPT
        elif lost:
            self._decision.recounted.add(ALL_TIME)
            if unclear:
                self._warn(
                    "rebuilt", "Counted files were gone or changed, so the state was rebuilt."
                )

    def _judge_by_period(self) -> None:
        at, lost = self._at, defaultdict(list)
        for period in self._periods:
            for item in self._loose(period, Place.MISSING):
                lost[item.name].append(item)
        present = [
            entry
            for name, entry in at.known.items()
            if entry.status == COUNTED and entry.shares and name not in at.missing
            if name in at.listed or not (entry.has_copies or name.startswith(BATCH_PREFIX))
        ]
        homes = {home_of(entry) for entry in present}
        oldest = min(homes, default=None), min((entry.modified for entry in present), default=0)
        replaced = {period for period in self._periods if self._is_replaced(period)}
        for name, items in sorted(lost.items()):
            entry, home = at.known[name], max(items, key=lambda i: i.fingerprint.rows).period
            has_expired = oldest[0] is None or home <= oldest[0] or entry.modified < oldest[1]
            has_expired |= at.on_missing == "keep"
            if name in at.unfinished and entry.table == "" and not entry.offset:
                raise Postponed([], whole=True)  # It is being written anew.
            if entry.table:
                self._judge_table_file(name, items)
            elif name in at.revised:
                self._decision.recounted.update(item.period for item in items)
            elif home not in replaced and (has_expired or not self._has_files(home)):
                self._keep(name, home, has_expired)
            else:
                self._decision.recounted.update(item.period for item in items)
                self._warn(
                    "recounted",
                    f"{name} was {'rewritten' if home in replaced else 'removed'}, so the "
                    f"period {start_text(home)} was counted again from the files that it has.",
                )
        for period in self._periods.keys() - self._decision.recounted:
            self._judge_arrivals(period)

    def _judge_table_file(self, name: str, items: list[Item]) -> None:
        """A table's listing is the whole truth, so the rows that it dropped were deleted."""
        at = self._at
        if at.known[name].table not in at.tables and at.on_missing == "error":
            raise self._lost_error([name])
        for item in items:
            if at.on_missing == "keep" and all(i.is_absent for i in self._periods[item.period]):
                self._remnants.add(name)
            else:
                self._decision.recounted.add(item.period)

    def _has_files(self, period: int) -> bool:
        return any(
            home_of(item.entry) == period
            for item in self._periods[period]
            if item.may_take_over or not (item.is_absent or item.twin)
        )

    def _successors(self, period: int, gone: list[Item]) -> list[Item]:
        """The new files that may be a new version of those that are gone."""
        rows, last = _rows(gone), max(item.fingerprint.last for item in gone)
        are_timed = any(item.fingerprint.is_timed for item in gone)
        others = [  # logs that were rotated, and new files that are in a compaction already
            item
            for item in self._periods[period]
            if item.name in self._at.heirs or period in self._decision.to_count.get(item.name, ())
        ]
        return [
            item
            for item in self._loose(period, Place.NEW) + others
            if home_of(item.entry) == period
            or 2 * item.fingerprint.rows >= rows
            or any(old.name == item.name or old.name in self._sources[item.name] for old in gone)
            if not (are_timed and item.fingerprint.first > last)
        ]

    def _is_replaced(self, period: int) -> bool:
        missing = self._loose(period, Place.MISSING)
        successors = self._successors(period, missing) if missing else []
        if young := [
            i.name for i in successors if i.name in self._at.young and i.place is Place.NEW
        ]:
            raise Postponed(young, whole=True)
        return bool(successors)

    def _keep(self, name: str, home: int, is_retention: bool) -> None:
        self._kept[name] = GONE if is_retention else VANISHED
        if not is_retention:
            self._warn(
                "vanished",
                f"The files of the period {start_text(home)} are gone, though older ones are not. "
                "It keeps its counts.",
            )
        elif self._has_files(home):
            self._warn(
                "kept",
                f"{name} is gone, and was taken to have expired: its rows stay counted.",
            )

    def _judge_arrivals(self, period: int) -> None:
        """New files in a period that had expired are late rows, or the period written again."""
        expired, policy = self._loose(period, Place.EXPIRED), self._at.on_missing
        expired = [item for item in expired if home_of(item.entry) == period]
        arrivals = self._successors(period, expired) if expired else []
        arrivals = [item for item in arrivals if item.name not in self._at.young]
        if not arrivals or policy == "keep" or arrivals[0].entry.table:
            return
        if any(home_of(item.entry) == period for item in self._loose(period, Place.PRESENT)):
            return  # It has only begun to expire.
        is_large = 2 * _rows(arrivals) >= _rows(expired)
        has_vanished = all(item.entry.status == VANISHED for item in expired)
        names = {file_name(item.name) for item in expired}
        is_rewritten = (has_vanished and is_large) or any(i.name in names for i in arrivals)
        when, name = start_text(period), arrivals[0].name
        if not is_large and not has_vanished and not is_rewritten:
            self._guess("late", f"{name} joined the expired period {when}, as late rows.")
        elif is_rewritten or policy == "rebuild":
            for item in expired:
                item.twin = item.fingerprint.total  # Its rows go.
            self._decision.recounted.add(period)
            self._guess("recounted", f"{name} replaced the rows that the period {when} had kept.")
        else:
            raise DataError(
                f"{name} has rows of the period {when}, whose earlier files are gone but still "
                "counted. If these are late rows, add them with --on-missing keep. If they are the "
                "period written again, replace its rows with --on-missing rebuild."
            )

    def _recount(self, period: int) -> None:
        at, items = self._at, self._periods[period]
        others = {
            name: entry
            for name, entry in at.known.items()
            if entry.shares is None or (name.startswith(BATCH_PREFIX) and period in entry.shares)
            if name not in at.missing
        }
        has_batches = any(name.startswith(BATCH_PREFIX) for name in others)
        missing = [item.name for item in self._loose(period, Place.MISSING)]
        expired = [item.name for item in self._loose(period, Place.EXPIRED)]
        expired += [name for name in missing if name in self._kept]
        expired += [name for name, entry in others.items() if entry.status != COUNTED]
        if (has_batches or expired) and at.on_missing == "keep":
            self._decision.recounted.remove(period)
            self._remnants.update(missing)
            self._guess(
                "not recounted",
                f"Files were rewritten{self._during(period)}, but a recount would lose other rows. "
                "The old rows stay counted beside the new.",
            )
            return
        if has_batches:
            raise StateError(
                f"The state holds batches from memory{self._during(period)}, which a rebuild would "
                "lose. Use --on-missing keep, or count everything into a new state."
            )
        if expired and at.on_missing != "rebuild":
            raise DataError(
                f"Files were rewritten{self._during(period)}, and counting them again would lose "
                f"the rows of expired ones, such as {file_name(min(expired))}. Give those up with "
                "--on-missing rebuild, or keep the old rows beside the new with --on-missing keep."
            )
        for name, entry in others.items():
            if entry.status == COUNTED or name in at.listed:
                self._decision.to_count[name].add(period)
            if entry.status != COUNTED:
                self._decision.entries[name] = (
                    entry._replace(status=COUNTED) if name in at.listed else FORGET
                )
        self._promote_orphans(period)
        for item in items:
            self._decision.to_count[item.name].discard(period)
        for item in items:
            if item.is_absent:
                item.twin = item.fingerprint.total
            elif not item.twin:
                self._count(item)
        if any(period in self._decision.to_count.get(name, ()) for name in at.unreadable):
            raise Postponed([item.name for item in items if item.place is Place.NEW], whole=True)

    def _promote_orphans(self, period: int) -> None:
        """Copies of rows that are being dropped are the only ones now."""
        items = [item for item in self._periods[period] if not item.is_absent]
        owners = {item.fingerprint.total for item in items if not item.twin}
        if orphans := [item for item in items if item.twin and item.twin not in owners]:
            for item in filter(lambda each: each.may_take_over, orphans):
                item.twin, item.is_news = 0, True
            for item in items:
                item.is_stored = False
            doubled = dict(self._doubled)
            self._matcher.run({period: items})
            self._doubled = doubled

    def _record(self) -> None:
        at, entries = self._at, self._decision.entries
        self._kept = dict.fromkeys(self._remnants, GONE) | self._kept
        old: dict[str, dict[int, Share]] = {}
        new = {name: dict(entry.shares or {}) for name, entry in at.new.items()}
        for period, items in self._periods.items():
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
            if name in self._kept and entry.shares is None:
                entries[name] = entry._replace(status=GONE)
            elif name in self._kept and entry.shares:
                status = VANISHED if self._kept[name] == VANISHED else GONE
                entries[gone_name(name, entry)] = entry._replace(status=status)
        for name, entry in at.new.items():
            is_kept = self._kept.get(name) == KEPT
            entries[name] = (
                Entry(entry.size, entry.version, KEPT)
                if is_kept
                else entry._replace(shares=new[name])
            )

    def _note_left_behind(self) -> None:
        """A copy of a folder may lack files because they expired, or were rewritten there."""
        for old, new in sorted(self._mounts)[:_MOST_MOUNTS]:
            left = [
                name
                for name, entry in (self._at.known | self._decision.entries).items()
                if name.startswith(f"{old}/") and name not in self._at.listed
                if entry.status == COUNTED and entry.shares and not entry.has_copies
            ]
            if left:
                self._guess(
                    "left behind",
                    f"{new} holds copies of files in {old}, but not of {len(left):,} that were "
                    f"counted, such as {min(left)}. Those stay counted. If their rows were "
                    "rewritten in the copy, remove them, and update with --on-missing rebuild.",
                )

    def _lost_error(self, names: Collection[str]) -> DataError:
        name = min(names)
        others = f", like {len(names) - 1:,} more" if len(names) > 1 else ""
        table = self._at.known[name].table
        fate = "changed" if name in self._at.new or name in self._at.unfinished else "removed"
        return DataError(
            f"{name} was counted, but has since been {fate}{others}, and no other files "
            "hold the same rows. If files were rewritten, going on would count their rows twice "
            "and raise a false alarm. Use --on-missing rebuild to count the logs afresh, or "
            "--on-missing keep if old files were only deleted, as by retention. "
            + (
                f"Or give its table {table} among the sources."
                if table
                else "A state made with --period tells the two apart by itself."
            )
        )

    def _during(self, period: int) -> str:
        return f" in the period {start_text(period)}" if self._at.has_periods else ""

    def _warn(self, topic: str, sentence: str) -> None:
        self._decision.warnings.setdefault(topic, sentence)

    def _guess(self, topic: str, sentence: str) -> None:
        if topic not in self._decision.warnings:
            self._decision.guesses.append(sentence)
        self._warn(topic, sentence)


def _rows(items: Iterable[Item]) -> int:
    return sum(item.fingerprint.rows for item in items)


def _pair(match: Match) -> str:
    def spelled(items: list[Item]) -> str:
        first = file_name(min(item.name for item in items))
        return first if len(items) == 1 else f"{first} with {len(items) - 1:,} more"

    return f"{spelled(match.owners)} and {spelled(match.copies)}"
