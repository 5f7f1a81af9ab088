"""Make a plan from the ledger and a listing: which rows to add, and which periods to count again.

One invariant always holds: in each period, the stored counts are the sum of the shares whose role
is COUNTED or EXPIRED, and of the batches. `reconcile` gives a new role to every share of the
periods that changed. If a period has only gained counted shares, their rows are added. If it has
lost one, the period is counted again from its files, because counts cannot be subtracted.

The roles come from four steps, in this order:

1. A log that grew replaces its earlier version, and only its tail is new (`duplicates.py`).
2. Files that hold the same rows count once (also `duplicates.py`).
3. A new file that repeats only some rows of others is left pending (`overlaps.py`).
4. Files that have gone are taken to have expired, or else their rows are dropped (`losses.py`).

For example, a state has counted a and b on Monday, and c and d on Tuesday. Then:

    the listing shows              roles                             plan
    cd, compacted from c and d     cd counted; c and d duplicates    nothing to count
    c and d are deleted            cd counted                        nothing to count
    e, new rows of Wednesday       e counted                         add e
    a is deleted                   a expired, as Monday is oldest    nothing to count
    cd2, which is cd less a user   cd2 pending, if times are exact   nothing to count
    cd is deleted                  cd2 counted                       count Tuesday again

In the first line, the fingerprints of c and d add up to that of cd. That only makes them
candidates, so the first plan asks for the digests of all three files. The caller reads those, puts
them in the entries, and calls `reconcile` again. Only a plan that asks for nothing is carried out.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from streamcit.state.ledger.entries import (
    Columns,
    Ledger,
    Role,
)
from streamcit.state.reconcile.doubts import remark_on_doubts
from streamcit.state.reconcile.duplicates import Matcher, follow_growth
from streamcit.state.reconcile.evidence import DigestComparer
from streamcit.state.reconcile.items import (
    Item,
    PeriodItems,
    Presence,
    Remarks,
    Situation,
    rows_in,
)
from streamcit.state.reconcile.losses import (
    decide_losses,
    drop_all,
    ignore_changed_files,
    may_recount,
)
from streamcit.state.reconcile.overlaps import overlapping
from streamcit.state.reconcile.periods import changed_periods, new_entries


class Recount(NamedTuple):
    rows_before: int
    rows_after: int
    last_joined: int  # the latest commit that added a file whose rows are dropped, or -1


@dataclass
class UpdatePlan:
    digests_wanted: Mapping[str, set[Columns]]  # If there are any, the rest is not decided yet.
    remarks: Remarks = field(default_factory=Remarks)
    entries: Ledger = field(default_factory=dict)  # the changes to the ledger
    # The periods to count of each file: `files` for the whole file, and `tails` for its new tail.
    files: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    tails: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    recounts: dict[int, Recount] = field(default_factory=dict)
    new_rows: Counter[int] = field(default_factory=Counter)  # the rows that each period gains
    withheld_rows: Counter[str] = field(default_factory=Counter)  # new rows left out, by reason
    # For each file that may hold really new rows, its periods that are being counted again.
    new_in_recounts: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    lost: set[str] = field(default_factory=set)  # missing files whose rows no other file holds
    unmatched: set[str] = field(default_factory=set)  # new files whose rows no other file holds
    overlapping: set[str] = field(default_factory=set)  # all files that are left pending
    decided: list[Item] = field(default_factory=list)  # for the log


def reconcile(situation: Situation) -> UpdatePlan:
    comparer = DigestComparer(situation.incomparable)
    periods, matcher = _matched(situation, comparer)
    items = [item for period in periods.values() for item in period.items]
    plan = UpdatePlan(comparer.wanted)
    plan.lost = {item.name for item in items if item.is_lost}
    plan.unmatched = {
        i.name for i in items if i.presence is Presence.NEW and i.counts and not i.is_stored
    }

    young = _unneeded_young_files(situation, periods)
    if young and not comparer.wanted:
        old_enough = {name: entry for name, entry in situation.new.items() if name not in young}
        situation = replace(situation, new=old_enough)
        periods, matcher = _matched(situation, comparer)
    if not comparer.wanted and situation.skips_copies and situation.on_missing != "keep":
        _hold_back_overlaps(periods, comparer)
    if comparer.wanted:
        return plan

    decide_losses(periods, situation, young, plan.remarks)
    ignored = ignore_changed_files(periods, situation)
    plan.withheld_rows["changed"] = sum(
        f.rows for e in ignored.values() for f in e.fingerprints.values()
    )
    for period in periods.values():
        _choose_reads(period, situation, plan)
    plan.entries = new_entries(periods, situation) | ignored
    plan.decided = [
        item
        for period in periods.values()
        for item in period.items
        if item.presence is Presence.NEW or item.role is not item.previous_role or item.is_lost
    ]
    remark_on_doubts(matcher, situation, plan.decided, plan.entries, plan.remarks)
    return plan


def _matched(
    situation: Situation, comparer: DigestComparer
) -> tuple[dict[int, PeriodItems], Matcher]:
    """Collect the changed periods, and apply steps 1 and 2 to them."""
    periods, matcher = changed_periods(situation), Matcher(comparer, situation.skips_copies)
    for period in periods.values():
        follow_growth(period, situation)
        matcher.assign_roles(period)
    return periods, matcher


def _unneeded_young_files(situation: Situation, periods: Mapping[int, PeriodItems]) -> Ledger:
    """The young files that hold no rows of a missing file, which is why they were read."""
    young = {name: entry for name, entry in situation.new.items() if name in situation.young}
    for period in periods.values() if young else ():
        for item in [*(item for item in period.items if item.is_stored), *period.additions]:
            if item.presence is Presence.NEW:
                young.pop(item.name, None)
    return young


def _hold_back_overlaps(periods: Mapping[int, PeriodItems], comparer: DigestComparer) -> None:
    """Leave each overlapping file pending, in all of its periods.

    Its other periods may overlap too, but have too few rows to show that.
    """
    names = {item.name for period in periods.values() for item in overlapping(period, comparer)}
    for period in periods.values() if names else ():
        for item in period.items:
            if item.name in names and item.exists and item.counts and not item.is_stored:
                item.role, item.reason = Role.PENDING, "it repeats some rows of other files"


def _choose_reads(period: PeriodItems, situation: Situation, plan: UpdatePlan) -> None:
    """Add to the plan what to read for one period: its new rows, or all rows for a recount."""
    start = period.start
    plan.overlapping.update(i.name for i in period.items if i.exists and i.role is Role.PENDING)
    if pending := [
        i for i in period.items if i.presence is Presence.NEW and i.role is Role.PENDING
    ]:
        # Pending files cannot repeat more rows than the counted ones have.
        counted = rows_in(item for item in period.files if item.counts)
        plan.withheld_rows["overlap"] += max(max(i.fingerprint.rows for i in pending) - counted, 0)
    if period.needs_recount and may_recount(period, situation, plan.remarks):
        arrived = [
            item for item in period.unstored if item.presence is Presence.NEW and item.counts
        ]
        gone = [item.fingerprint for item in period.items if item.is_stored and not item.exists]
        latest = max((old.last for old in gone if old.is_timed), default=None)
        for item in arrived:
            if latest is None or item.fingerprint.first > latest:
                plan.new_in_recounts[item.name].add(start)
        drop_all(period, "its period was counted again")
        before = rows_in(i for i in period.items if i.previous_role in (Role.COUNTED, Role.EXPIRED))
        after = rows_in(item for item in period.items if item.counts)
        joined = max((i.joined for i in period.items if i.is_stored and not i.counts), default=-1)
        plan.recounts[start] = Recount(
            before + period.batch_rows, after + period.batch_rows, joined
        )
        # Without periods, retention could hide all new rows behind an unchanged total.
        plan.new_rows[start] = max(after - before, 0) if situation.has_periods else rows_in(arrived)
        for item in period.items:
            if item.counts:
                plan.files[item.name].add(start)
        return
    whole_files = set(period.items)
    for item in period.unstored:
        if item.role is not Role.PENDING:
            is_tail = item.name in situation.grown and item not in whole_files
            (plan.tails if is_tail else plan.files)[item.name].add(start)
            plan.new_rows[start] += item.fingerprint.rows
