"""Guess whether files that have gone expired or were replaced. A state makes no other such guess.

Retention deletes the oldest files and writes nothing. A rewrite leaves other files in their place.
"""

import bisect
import functools
import itertools
from collections import Counter
from collections.abc import Mapping
from enum import Enum

from streamcit.state.ledger.entries import Entry, Kind, Role
from streamcit.state.ledger.fingerprints import summed
from streamcit.state.reconcile.items import Item, PeriodItems, Presence, Situation, rows_in
from streamcit.state.reconcile.overlaps import share_rows

# A period counts as the oldest if earlier ones have less than this share of its rows, so that a few
# late or misdated files make no difference.
_FEW_OLDER_ROWS = 0.25


class Fate(Enum):
    """What seems to have happened to a file that has gone."""

    REWRITTEN = "rewritten"  # Other files look like the file's new version.
    REMOVED = "removed"  # Older files remain, and so do others of the file's period.
    EXPIRING = "expiring"  # The period is the oldest, and still has other files.
    EXPIRED = "expired"  # The period is the oldest, and has no files left.
    VANISHED = "vanished"  # The period has no files left, though older ones have.


class Timeline:
    """When each period's files were added. A file belongs to the period with most of its rows."""

    def __init__(self, periods: Mapping[int, PeriodItems], situation: Situation) -> None:
        self._periods, self._situation = periods, situation
        self._rows = Counter[int]()  # the rows of existing files, by period
        self._began: dict[int, int] = {}  # the commit of each period's first file
        self._loaded: dict[
            int, int
        ] = {}  # each period's latest modification time in the first load
        self._newest_loss = (0, 0)  # the latest modification time and period of missing files
        for name, entry in itertools.chain(situation.known.items(), situation.new.items()):
            if entry.kind is Kind.FILE and entry.shares:
                self._note(name, entry)
        self._starts = sorted(self._began)
        self._rows_before = [0, *itertools.accumulate(self._rows[p] for p in self._starts)]
        self._moved = {i.name for period in periods.values() for i in period.items if i.is_moved}
        self._mains: dict[int, int] = {}  # a cache of main periods, by the id of an entry
        self._with_files = {
            start
            for start, period in periods.items()
            if any(self.main_period(item) == start for item in period.files)
        }
        self.replaced = {start for start, period in periods.items() if self._is_replaced(period)}
        self._is_oldest = functools.cache(self._has_few_older_rows)

    def _note(self, name: str, entry: Entry) -> None:
        main, situation = entry.main_period, self._situation
        self._began[main] = min(entry.joined, self._began.get(main, entry.joined))
        if not entry.joined:
            self._loaded[main] = max(entry.modified, self._loaded.get(main, 0))
        if name in situation.missing and entry is situation.known[name]:
            written, latest = self._newest_loss
            self._newest_loss = max(written, entry.modified), max(latest, main)
        elif name in situation.listed or entry.has(Role.COUNTED):
            self._rows[main] += entry.fingerprints[main].rows

    def main_period(self, item: Item) -> int:
        if (key := id(item.entry)) not in self._mains:
            self._mains[key] = item.entry.main_period
        return self._mains[key]

    def fate_of(self, item: Item) -> Fate:
        """Guess the fate of the item's whole file, including its few rows in other periods."""
        main = self.main_period(item)
        if {main, item.period} & self.replaced or item.name in self._moved:
            return Fate.REWRITTEN
        if main not in self._periods:
            return Fate.EXPIRED
        if main in self._with_files:
            return Fate.EXPIRING if self._is_oldest(main) else Fate.REMOVED
        return Fate.EXPIRED if self._is_oldest(main) else Fate.VANISHED

    def _has_few_older_rows(self, start: int) -> bool:
        older = self._rows_before[bisect.bisect_left(self._starts, start)]
        own = rows_in(item for item in self._periods[start].items if item.counts)
        return older < _FEW_OLDER_ROWS * own

    def _is_replaced(self, period: PeriodItems) -> bool:
        """Whether other files may be a new version of those that have gone."""
        gone, unstored = period.gone, set(period.unstored)
        has_changes = unstored or any(i.is_lost or i.presence is Presence.NEW for i in period.items)
        if not gone or not has_changes:
            return False
        old, late = summed([item.fingerprint for item in gone]), unstored | self._late(period)
        if old.is_timed:  # Rows that are later than all the gone rows cannot replace them.
            late = {item for item in late if item.fingerprint.first <= old.last}
        unstored &= late
        on_time = [item for item in period.files if item not in late] + gone
        return (
            2 * rows_in(unstored) >= rows_in(gone)
            or 2 * rows_in(late) >= rows_in(on_time)
            or not {item.path for item in gone}.isdisjoint(item.path for item in unstored)
            or share_rows(gone, late)
        )

    def _late(self, period: PeriodItems) -> set[Item]:
        """The files that were added after a gone file, and after the next period began."""
        own = [item for item in period.gone if self.main_period(item) == period.start]
        if not own:
            return set()
        following = self._starts[bisect.bisect_right(self._starts, period.start) :][:1]
        after_own = min(item.joined for item in own) + 1
        first_late = max([after_own, *(self._began[start] for start in following)])
        # A first load may have seen both versions. Only modification times can order its files.
        times = [self._loaded[start] for start in following if start in self._loaded]
        if self._newest_loss[1] > period.start:
            times.append(self._newest_loss[0])
        written = max(min(times, default=2**63), *(item.entry.modified for item in own))
        return {
            item
            for item in period.items
            if item.exists and item.is_listed
            if item.joined >= first_late or (not item.joined and item.entry.modified > written)
        }
