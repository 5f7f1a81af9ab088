"""Judge the files that no match explains: did they expire, or were they rewritten or deleted?"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from streamcit.errors import DataError
from streamcit.state.accounts import Accounts, Decision, Postponed
from streamcit.state.ledger import (
    BATCH_PREFIX,
    COUNTED,
    GONE,
    KEPT,
    VANISHED,
    Entry,
    file_name,
)
from streamcit.state.matching import Item, Place
from streamcit.state.overlaps import overlapping
from streamcit.state.periods import ALL_TIME, start_text


def home_of(entry: Entry) -> int:
    """The period that a file is mostly about."""
    shares = entry.shares or {}
    return max(shares, key=lambda period: shares[period].fingerprint.rows, default=ALL_TIME)


class Reconciler:
    def __init__(self, accounts: Accounts) -> None:
        self._accounts, self._at = accounts, accounts.situation

    def decide(self) -> Decision:
        at, decision = self._at, self._accounts.decision
        self._hold_back_overlaps()
        if at.has_periods:
            self._judge_by_period()
        else:
            self._judge_whole()
        self._hold_back_young()
        for period, match in self._accounts.doubled.items():
            decision.recounted.add(period)
            self._accounts.warn(
                "doubled",
                f"The rows of {min(i.name for i in match.owners)} had been counted before, in "
                "other files. They now count once.",
            )
        for period in sorted(decision.recounted):
            self._accounts.recount(period)
        for items in self._accounts.periods.values():
            for item in items:
                if not item.is_stored and not item.twin:
                    self._accounts.count(item)
        self._accounts.record()
        self._accounts.note_left_behind()
        return decision

    def _hold_back_overlaps(self) -> None:
        for period, items in (
            self._accounts.periods.items() if self._at.on_missing != "keep" else ()
        ):
            if names := sorted(item.name for item in overlapping(items)):
                raise Postponed(
                    names,
                    any(item.place is Place.MISSING for item in items),
                    f"{names[0]} repeats some rows of other files{self._accounts.during(period)}, "
                    "as in an unfinished compaction, so it is left for later. If its rows are new, "
                    "count them with --on-missing keep.",
                )

    def _hold_back_young(self) -> None:
        """Young files were read only in case they explain a missing one."""
        items = (item for items in self._accounts.periods.values() for item in items)
        needed = {
            item.name
            for item in items
            if item.place is Place.NEW
            and (item.is_stored or item.name in self._accounts.decision.to_count)
        }
        if young := [
            name for name in self._at.new if name in self._at.young and name not in needed
        ]:
            raise Postponed(young, whole=False)

    def _judge_whole(self) -> None:
        """Without periods, only the operator can tell retention from a rewrite."""
        at = self._at
        lost = self._accounts.unexplained(Place.MISSING)
        lost |= {name for name in at.missing if at.known[name].shares is None}
        if waiting := [name for name in lost if name in at.young]:
            raise Postponed(waiting, whole=True)
        unclear = [n for n in lost if at.known[n].table not in at.tables and n not in at.revised]
        if unclear and at.on_missing == "error":
            raise self._lost_error(unclear)
        if lost and at.on_missing == "keep" and not lost <= at.revised:
            self._accounts.kept = dict.fromkeys(lost, GONE)
            self._accounts.warn(
                "kept",
                f"Counted files that are gone or changed ({len(lost):,}, such as {min(lost)}) "
                "keep their old rows. If those rows moved to new files, they count twice.",
            )
            for item in self._accounts.loose(ALL_TIME, Place.NEW):
                if item.name in lost:
                    self._accounts.periods[ALL_TIME].remove(item)
                    self._accounts.kept[item.name] = KEPT
        elif lost:
            self._accounts.decision.recounted.add(ALL_TIME)
            if unclear:
                self._accounts.warn(
                    "rebuilt", "Counted files were gone or changed, so the state was rebuilt."
                )

    def _judge_by_period(self) -> None:
        at, lost = self._at, defaultdict(list)
        for period in self._accounts.periods:
            for item in self._accounts.loose(period, Place.MISSING):
                lost[item.name].append(item)
        present = [
            entry
            for name, entry in at.known.items()
            if entry.status == COUNTED and entry.shares and name not in at.missing
            if name in at.listed or not (entry.has_copies or name.startswith(BATCH_PREFIX))
        ]
        homes = {home_of(entry) for entry in present}
        oldest = min(homes, default=None), min((entry.modified for entry in present), default=0)
        replaced = {period for period in self._accounts.periods if self._is_replaced(period)}
        for name, items in sorted(lost.items()):
            entry, home = at.known[name], max(items, key=lambda i: i.fingerprint.rows).period
            has_expired = oldest[0] is None or home <= oldest[0] or entry.modified < oldest[1]
            if at.on_missing != "error" and self._has_files(home):
                has_expired = at.on_missing == "keep"
            if name in at.unfinished and entry.table == "" and not entry.offset:
                raise Postponed([], whole=True)  # It is being written anew.
            if entry.table:
                self._judge_table_file(name, items)
            elif name in at.revised:
                self._accounts.decision.recounted.update(item.period for item in items)
            elif home not in replaced and (has_expired or not self._has_files(home)):
                self._keep(name, home, has_expired)
            else:
                self._accounts.decision.recounted.update(item.period for item in items)
                self._accounts.warn(
                    "recounted",
                    f"{name} was {'rewritten' if home in replaced else 'removed'}, so the "
                    f"period {start_text(home)} was counted again from the files that it has.",
                )
        for period in self._accounts.periods.keys() - self._accounts.decision.recounted:
            self._judge_arrivals(period)

    def _judge_table_file(self, name: str, items: list[Item]) -> None:
        """A table's listing is the whole truth, so the rows that it dropped were deleted."""
        at = self._at
        if at.known[name].table not in at.tables and at.on_missing == "error":
            raise self._lost_error([name])
        for item in items:
            if at.on_missing == "keep" and all(
                i.is_absent for i in self._accounts.periods[item.period]
            ):
                self._accounts.remnants.add(name)
            else:
                self._accounts.decision.recounted.add(item.period)

    def _has_files(self, period: int) -> bool:
        return any(
            home_of(item.entry) == period
            for item in self._accounts.periods[period]
            if item.may_take_over or not (item.is_absent or item.twin)
        )

    def _successors(self, period: int, gone: list[Item]) -> list[Item]:
        """The new files that may be a new version of those that are gone."""
        rows, last = _rows(gone), max(item.fingerprint.last for item in gone)
        are_timed = any(item.fingerprint.is_timed for item in gone)
        others = [  # logs that were rotated, and new files that are in a compaction already
            item
            for item in self._accounts.periods[period]
            if item.name in self._at.heirs
            or period in self._accounts.decision.to_count.get(item.name, ())
        ]
        return [
            item
            for item in self._accounts.loose(period, Place.NEW) + others
            if home_of(item.entry) == period
            or 2 * item.fingerprint.rows >= rows
            or any(
                old.name == item.name or old.name in self._accounts.sources[item.name]
                for old in gone
            )
            if not (are_timed and item.fingerprint.first > last)
        ]

    def _is_replaced(self, period: int) -> bool:
        missing = self._accounts.loose(period, Place.MISSING)
        successors = self._successors(period, missing) if missing else []
        if young := [
            i.name for i in successors if i.name in self._at.young and i.place is Place.NEW
        ]:
            raise Postponed(young, whole=True)
        return bool(successors)

    def _keep(self, name: str, home: int, is_retention: bool) -> None:
        self._accounts.kept[name] = GONE if is_retention else VANISHED
        if not is_retention:
            self._accounts.warn(
                "vanished",
                f"The files of the period {start_text(home)} are gone, though older ones are not. "
                "It keeps its counts.",
            )
        elif self._has_files(home):
            self._accounts.warn(
                "kept",
                f"{name} is gone, and was taken to have expired: its rows stay counted.",
            )

    def _judge_arrivals(self, period: int) -> None:
        """New files in a period that had expired are late rows, or the period written again."""
        expired, policy = self._accounts.loose(period, Place.EXPIRED), self._at.on_missing
        expired = [item for item in expired if home_of(item.entry) == period]
        arrivals = self._successors(period, expired) if expired else []
        arrivals = [item for item in arrivals if item.name not in self._at.young]
        if not arrivals or policy == "keep" or arrivals[0].entry.table:
            return
        if any(
            home_of(item.entry) == period for item in self._accounts.loose(period, Place.PRESENT)
        ):
            return  # It has only begun to expire.
        is_large = 2 * _rows(arrivals) >= _rows(expired)
        has_vanished = all(item.entry.status == VANISHED for item in expired)
        names = {file_name(item.name) for item in expired}
        is_rewritten = (has_vanished and is_large) or any(i.name in names for i in arrivals)
        when, name = start_text(period), arrivals[0].name
        if not is_large and not has_vanished and not is_rewritten:
            self._accounts.guess("late", f"{name} joined the expired period {when}, as late rows.")
        elif is_rewritten or policy == "rebuild":
            for item in expired:
                item.twin = item.fingerprint.total  # Its rows go.
            self._accounts.decision.recounted.add(period)
            self._accounts.guess(
                "recounted", f"{name} replaced the rows that the period {when} had kept."
            )
        else:
            raise DataError(
                f"{name} has rows of the period {when}, whose earlier files are gone but still "
                "counted. If these are late rows, add them with --on-missing keep. If they are the "
                "period written again, replace its rows with --on-missing rebuild."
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


def _rows(items: Iterable[Item]) -> int:
    return sum(item.fingerprint.rows for item in items)
