"""Decide what becomes of the rows of files that have gone, when no other files hold them.

A test that lacks some expired rows is still valid, and one with doubled rows is not. So the rows
stay only where the files look expired. Otherwise their period is counted from the files that it
has now. Without periods nothing tells the two cases apart, and the user must choose.
"""

import bisect
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence

from streamcit.errors import DataError, StateError
from streamcit.state.ledger.entries import Entry, Kind, Ledger, Role
from streamcit.state.ledger.fingerprints import summed
from streamcit.state.periods import start_text
from streamcit.state.reconcile.items import Item, Period, Place, Remarks, Situation, during, rows_in
from streamcit.state.reconcile.overlaps import share_rows

_FEW_OLDER_ROWS = 0.25  # Late or misdated files before a period do not stop it being the oldest.


def judge_losses(
    periods: Mapping[int, Period], situation: Situation, young: Ledger, remarks: Remarks
) -> None:
    with_gone = [period for period in periods.values() if _gone(period)]
    if situation.on_missing == "drop":
        for period in with_gone:
            drop_all(period, "--on-missing drop")
    elif with_gone and situation.has_periods:
        _PeriodJudge(periods, situation, list(young.values()), remarks).judge()
    elif with_gone:
        _judge_without_periods(with_gone[0], situation, remarks)


def drop_all(period: Period, reason: str) -> None:
    for item in _gone(period):
        item.drop(reason)


def _gone(period: Period) -> list[Item]:
    return [item for item in period.items if item.counts and not item.exists]


def _files(period: Period) -> list[Item]:
    return [item for item in period.items if item.exists and item.role is not Role.DUPLICATE]


def _new_files(period: Period) -> list[Item]:
    return [item for item in _files(period) if item.place is Place.NEW]


def _judge_without_periods(period: Period, situation: Situation, remarks: Remarks) -> None:
    policy = situation.on_missing
    lost = [item for item in period.items if item.is_lost and item.path not in situation.unready]
    # A table's listing is the whole truth, so the rows that it dropped were deleted.
    unclear = [
        item
        for item in lost
        if item.entry.table not in situation.tables and item.path not in situation.revised
    ]
    if policy == "rebuild":
        for item in _gone(period):
            if item in lost or item.role is Role.EXPIRED:
                item.drop("--on-missing rebuild")
        if unclear:
            remarks.warn("rebuilt", "Counted files were gone or changed, so the state was rebuilt.")
    elif policy == "keep" and not all(item.path in situation.revised for item in lost):
        for item in lost:
            item.role, item.reason = Role.EXPIRED, "--on-missing keep"
        remarks.warn(
            "kept",
            f"Counted files that are gone or changed ({len(lost):,}, such as "
            f"{min(item.path for item in lost)}) keep their old rows. If those rows moved to new "
            "files, they count twice.",
        )
    elif unclear:
        remarks.refusal = _unclear_loss(unclear, situation)
    else:
        for item in lost:
            item.drop("its rows were deleted or revised")


def _unclear_loss(lost: list[Item], situation: Situation) -> DataError:
    item = min(lost, key=lambda item: item.path)
    others = f", like {len(lost) - 1:,} more" if len(lost) > 1 else ""
    fate = "changed" if item.path in situation.new else "removed"
    advice = "A state made with --period tells the two apart by itself."
    if item.entry.table:
        advice = f"Or give its table {item.entry.table} among the sources."
    return DataError(
        f"{item.path} was counted, but has since been {fate}{others}, and no other files hold the "
        "same rows. If files were rewritten, going on would count their rows twice and raise a "
        "false alarm. Use --on-missing rebuild to count the logs afresh, or --on-missing keep if "
        f"old files were only deleted, as by retention. {advice}"
    )


def ignore_changed_files(periods: Mapping[int, Period], situation: Situation) -> Ledger:
    """Without periods, --on-missing keep keeps a changed file's old rows in place of its new."""
    ignored: Ledger = {}
    for period in () if situation.has_periods else periods.values():
        kept = {i.path for i in period.items if i.role is Role.EXPIRED and i.was is Role.COUNTED}
        for item in period.arrivals:
            if item.place is Place.NEW and item.name in kept and item not in period.additions:
                period.items.remove(item)
                ignored[item.name] = item.entry._replace(kind=Kind.IGNORED)
    return ignored


def may_recount(period: Period, situation: Situation, remarks: Remarks) -> bool:
    """A recount loses the rows that no file holds. Under --on-missing keep it is left undone."""
    when = during(period.start, situation.has_periods)
    expired = [item for item in period.items if Role.EXPIRED in (item.role, item.was)]
    expired = [item for item in expired if item.is_stored]
    if situation.on_missing == "keep" and (expired or period.has_old_batches):
        for item in period.items:
            if item.is_stored and not item.counts:
                item.role = Role.COUNTED if item.exists else Role.EXPIRED
            if not item.exists:  # The files that came up to now are not its replacement.
                item.joined = situation.commit
        remarks.warnings.pop("recounted", None)
        remarks.guess(
            "not recounted",
            f"Files were rewritten{when}, but a recount would lose other rows. Under --on-missing "
            "keep the old rows stay counted beside the new. --on-missing rebuild mends that.",
        )
        return False
    if period.has_old_batches:
        remarks.refusal = StateError(
            f"The state holds batches from memory{when} that an earlier release counted, which a "
            "rebuild would lose. Use --on-missing keep, or count everything into a new state."
        )
    elif expired and not situation.has_periods and situation.on_missing == "error":
        remarks.refusal = remarks.refusal or DataError(
            "Files were rewritten, and counting them again would lose the rows of expired ones, "
            f"such as {min(item.path for item in expired)}. Give those up with --on-missing "
            "rebuild, or keep the old rows beside the new with --on-missing keep."
        )
    return True


class _PeriodJudge:
    """For a state with periods. `young` has the new files that --settle holds back."""

    def __init__(
        self,
        periods: Mapping[int, Period],
        situation: Situation,
        young: Sequence[Entry],
        remarks: Remarks,
    ) -> None:
        self._periods, self._situation, self._remarks = periods, situation, remarks
        self._young_periods = {entry.main_period for entry in young}
        self._rows = Counter[int]()  # of the files that exist, by their main period
        self._began: dict[int, int] = {}  # the commit of each main period's first file
        self._newest_loss = (0, 0)  # among the missing files: the latest time written, and period
        for name, entry in itertools.chain(situation.known.items(), situation.new.items()):
            if entry.kind is Kind.FILE and entry.shares:
                self._note(name, entry)
        self._starts = sorted(self._began)
        self._rows_before = [0, *itertools.accumulate(self._rows[p] for p in self._starts)]
        items = (item for period in periods.values() for item in period.items)
        self._moved = {item.name for item in items if item.is_moved}

    def _note(self, name: str, entry: Entry) -> None:
        main, situation = entry.main_period, self._situation
        self._began[main] = min(entry.joined, self._began.get(main, entry.joined))
        if name in situation.missing and entry is situation.known[name]:
            written, latest = self._newest_loss
            self._newest_loss = max(written, entry.modified), max(latest, main)
        elif name in situation.listed or entry.has(Role.COUNTED):
            self._rows[main] += entry.fingerprints[main].rows

    def judge(self) -> None:
        periods = [period for period in self._periods.values() if _gone(period)]
        replaced = {period.start for period in periods if self._looks_replaced(period)}
        with_files = {
            start
            for start, period in self._periods.items()
            if any(item.entry.main_period == start for item in _files(period))
        }
        for period in periods:
            arrivals = period.arrivals
            has_refilled = any(
                item.entry.main_period == period.start for item in _new_files(period)
            )
            for item in _gone(period):
                main = item.entry.main_period
                if item.role is Role.EXPIRED and not (has_refilled or period.start in replaced):
                    continue
                if item.is_lost and not arrivals and self._is_awaited(item):
                    item.reason = "a file that is not ready yet may replace it"
                elif item.is_lost and item.entry.table in self._situation.tables:
                    self._judge_table_file(item, period)
                elif {main, period.start} & replaced or item.name in self._moved:
                    self._drop(item, "rewritten")
                elif main not in with_files or (item.role is Role.EXPIRED and main != period.start):
                    self._keep(item, has_files=False)
                elif self._situation.on_missing == "keep" or self._is_oldest(main):
                    self._keep(item, has_files=True)
                else:
                    self._drop(item, "removed")
            if self._situation.on_missing == "rebuild" and _files(period):
                drop_all(period, "--on-missing rebuild")

    def _looks_replaced(self, period: Period) -> bool:
        """Whether other files may be a new version of those that have gone."""
        gone, arrivals = _gone(period), period.arrivals
        if not (arrivals or _new_files(period) or any(item.is_lost for item in gone)):
            return False
        old = summed([item.fingerprint for item in gone])
        late = {*arrivals, *self._late_files(period, gone)}
        if old.is_timed:  # Rows from after all those that have gone cannot replace them.
            late = {item for item in late if item.fingerprint.first <= old.last}
        names = {item.path for item in gone}
        for item in late.intersection(arrivals):
            if item.path in names or any(share_rows(i.fingerprint, item.fingerprint) for i in gone):
                return True
        if 2 * rows_in(late.intersection(arrivals)) >= rows_in(gone):
            return True
        on_time = [item for item in _files(period) if item not in late] + gone
        return 2 * rows_in(late) >= rows_in(on_time)

    def _late_files(self, period: Period, gone: list[Item]) -> list[Item]:
        """Those that joined after a file that has gone, and after the next period began."""
        own = [item.joined for item in gone if item.entry.main_period == period.start]
        if not own:
            return []
        following = self._starts[bisect.bisect_right(self._starts, period.start) :][:1]
        first_late = max([min(own) + 1, *(self._began[start] for start in following)])
        # A first load may have seen both versions, so there the files' own times must tell.
        written, latest = self._newest_loss
        return [
            item
            for item in period.items
            if item.exists and item.is_listed
            if item.joined >= first_late
            or (not item.joined and latest > period.start and item.entry.modified > written)
        ]

    def _is_oldest(self, start: int) -> bool:
        older = self._rows_before[bisect.bisect_left(self._starts, start)]
        own = rows_in(item for item in self._periods[start].items if item.counts)
        return older < _FEW_OLDER_ROWS * own

    def _is_awaited(self, item: Item) -> bool:
        """Whether a file that cannot be counted yet may be its new version."""
        if item.path in self._situation.unready:
            return True
        main = item.entry.main_period
        return main in self._young_periods and not self._periods[main].arrivals

    def _judge_table_file(self, item: Item, period: Period) -> None:
        """A table's listing is the whole truth, so the rows that it dropped were deleted."""
        if self._situation.on_missing == "keep" and not _files(period):
            item.role, item.reason = Role.EXPIRED, "--on-missing keep"
        else:
            item.drop("its table has deleted it")

    def _drop(self, item: Item, fate: str) -> None:
        item.drop(f"it was {fate}")
        self._remarks.warn(
            "recounted",
            f"{item.path} was {fate}, so the rows{during(item.period, True)} were counted again "
            "from the files that exist.",
        )

    def _keep(self, item: Item, has_files: bool) -> None:
        main, warn = item.entry.main_period, self._remarks.warn
        if item.role is Role.EXPIRED:
            if main == item.period and not self._rows_of_old_files(main):
                self._remarks.guess(
                    "late", f"New files joined the expired period {start_text(main)}, as late rows."
                )
            return
        item.role, item.reason = Role.EXPIRED, "it was taken to have expired"
        if has_files and self._situation.on_missing != "rebuild":
            warn(
                "kept",
                f"{item.path} is gone, and was taken to have expired: its rows stay counted. If "
                "another file replaced it, update once with --on-missing rebuild.",
            )
        elif not has_files and not self._is_oldest(main):
            warn(
                "vanished",
                f"The files of the period {start_text(main)} are gone, though older ones are not. "
                "It keeps its counts. --on-missing drop removes them.",
            )

    def _rows_of_old_files(self, start: int) -> int:
        return rows_in(item for item in _files(self._periods[start]) if item.is_stored)
