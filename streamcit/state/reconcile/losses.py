"""Decide what becomes of the rows of files that have gone, when no other files hold those rows.

A test that lacks some expired rows is still valid, but a test with doubled rows is not. So the rows
stay only if the files look expired (`expiry.py`). Otherwise their period is counted again from its
current files. Without periods, expiry cannot be told from a rewrite, and the user must choose.
"""

from collections.abc import Mapping

from streamcit.errors import DataError, StateError
from streamcit.messages import Text, message
from streamcit.state.ledger.entries import Kind, Ledger, Role
from streamcit.state.reconcile.expiry import Fate, Timeline
from streamcit.state.reconcile.items import (
    Item,
    PeriodItems,
    Presence,
    Remarks,
    Situation,
    period_phrase,
)
from streamcit.state.times import start_text


def decide_losses(
    periods: Mapping[int, PeriodItems], situation: Situation, young: Ledger, remarks: Remarks
) -> None:
    """Mark each gone file's share as expired or dropped, or leave it for a later update."""
    with_gone = [period for period in periods.values() if period.gone]
    if situation.on_missing == "drop":
        for period in with_gone:
            drop_all(period, "--on-missing drop")
    elif with_gone and situation.has_periods:
        timeline = Timeline(periods, situation)
        # While a period has only young files, those may be the new version of what it has lost.
        awaited = {entry.main_period for entry in young.values()}
        awaited -= {start for start, period in periods.items() if period.unstored}
        for period in with_gone:
            _decide_period(period, situation, timeline, awaited, remarks)
    elif with_gone:
        _decide_without_periods(with_gone[0], situation, remarks)


def drop_all(period: PeriodItems, reason: str) -> None:
    for item in period.gone:
        item.drop(reason)


def _decide_period(
    period: PeriodItems,
    situation: Situation,
    timeline: Timeline,
    awaited: set[int],
    remarks: Remarks,
) -> None:
    keeps, start = situation.on_missing == "keep", period.start
    files, may_wait = period.files, not period.unstored
    own_files = [item for item in files if timeline.main_period(item) == start]
    is_refilled = any(item.presence is Presence.NEW for item in own_files)
    is_late = is_refilled and not any(item.is_stored for item in own_files)
    for item in period.gone:
        main, fate = timeline.main_period(item), timeline.fate_of(item)
        if item.role is Role.EXPIRED and start not in timeline.replaced:
            if main != start or not is_refilled:
                continue
        elif item.is_lost and may_wait and (item.path in situation.unready or main in awaited):
            item.reason = "a file that is not ready yet may replace it"
            continue
        if item.is_lost and item.entry.table in situation.tables:
            # A table's listing is authoritative, so the rows that it dropped were deleted.
            if keeps and not files:
                item.role, item.reason = Role.EXPIRED, "--on-missing keep"
            else:
                item.drop("its table has deleted it")
        elif fate is Fate.REWRITTEN or (fate is Fate.REMOVED and not keeps):
            item.drop(f"it was {fate.value}")
            remarks.warn(
                "recounted_period",
                f"{item.path} was {fate.value}, so the rows{period_phrase(start, True)} were "
                "counted again from the files that exist.",
            )
        elif situation.on_missing == "rebuild" and files:
            continue
        elif item.is_lost:
            item.role, item.reason = Role.EXPIRED, "it was taken to have expired"
            _warn_of_kept_rows(item, main, fate, situation, remarks)
        elif is_late:
            when = start_text(start)
            remarks.guess("late_rows", f"New files joined the expired period {when}, as late rows.")
        else:
            _warn_of_kept_rows(item, main, Fate.EXPIRING, situation, remarks)
    if situation.on_missing == "rebuild" and files:
        drop_all(period, "--on-missing rebuild")


def _warn_of_kept_rows(
    item: Item, period: int, fate: Fate, situation: Situation, remarks: Remarks
) -> None:
    if item.path in situation.excluded:
        remarks.guess(
            "excluded_rows_kept",
            f"{item.path} is now excluded, and its rows stay counted like those of an "
            "expired file. " + message("To remove them, update once with {--on-missing:drop}."),
        )
    elif fate is Fate.VANISHED:
        remarks.warn(
            "vanished_period",
            f"The files of the period {start_text(period)} are gone, though older ones are "
            "not. " + message("It keeps its counts. {--on-missing:drop} removes them."),
        )
    elif fate is not Fate.EXPIRED:
        remarks.warn(
            "kept_rows",
            f"{item.path} is gone, and was taken to have expired: its rows stay counted. "
            + message("If another file replaced it, update once with {--on-missing:rebuild}."),
        )


def _decide_without_periods(period: PeriodItems, situation: Situation, remarks: Remarks) -> None:
    policy = situation.on_missing
    lost = [item for item in period.items if item.is_lost and item.path not in situation.unready]
    # A table's listing is authoritative, so the rows that it dropped were deleted.
    unclear = [
        item
        for item in lost
        if item.entry.table not in situation.tables and item.path not in situation.revised
    ]
    if policy == "rebuild":
        for item in period.gone:
            if item.role is Role.EXPIRED or item.path not in situation.unready:
                item.drop("--on-missing rebuild")
        if unclear:
            remarks.warn(
                "rebuilt_state", "Counted files were gone or changed, so the state was rebuilt."
            )
    elif policy == "keep" and not all(item.path in situation.revised for item in lost):
        for item in lost:
            item.role, item.reason = Role.EXPIRED, "--on-missing keep"
        remarks.warn(
            "kept_rows",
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
    advice: Text = message("A state made with {--period} tells the two apart by itself.")
    if item.entry.table:
        advice = f"Or give its table {item.entry.table} among the sources."
    return DataError(
        f"{item.path} was counted, but has since been {fate}{others}, and no other files "
        "hold the same rows. "
        + message(
            "If files were rewritten, going on would count their rows twice and raise a "
            "false alarm. Use {--on-missing:rebuild} to count the logs afresh, or "
            "{--on-missing:keep} if old files were only deleted, as by retention. {advice}",
            advice=advice,
        )
    )


def ignore_changed_files(periods: Mapping[int, PeriodItems], situation: Situation) -> Ledger:
    """Under --on-missing keep without periods, ignore the new content of changed files.

    Their old rows stay counted. Return the ledger entries of the ignored files.
    """
    ignored: Ledger = {}
    for period in () if situation.has_periods else periods.values():
        kept = {
            i.path
            for i in period.items
            if i.role is Role.EXPIRED and i.previous_role is Role.COUNTED
        }
        for item in period.unstored:
            if item.presence is Presence.NEW and item.name in kept and item not in period.additions:
                period.items.remove(item)
                ignored[item.name] = item.entry._replace(kind=Kind.IGNORED)
    return ignored


def may_recount(period: PeriodItems, situation: Situation, remarks: Remarks) -> bool:
    """Whether to recount the period, given that a recount loses the rows that no file holds.

    Under --on-missing keep, such a recount is skipped and the dropped shares are restored. Other
    policies may set `remarks.refusal`.
    """
    when = period_phrase(period.start, situation.has_periods)
    expired = [item for item in period.items if Role.EXPIRED in (item.role, item.previous_role)]
    expired = [item for item in expired if item.is_stored]
    if situation.on_missing == "keep" and (expired or period.has_old_batches):
        for item in period.items:
            if item.is_stored and not item.counts:
                item.role = Role.COUNTED if item.exists else Role.EXPIRED
            if not item.exists:  # Files added so far must not count as this one's replacement.
                item.joined = situation.commit
        remarks.warnings.pop("recounted_period", None)
        remarks.guess(
            "not_recounted",
            f"Files were rewritten{when}, but a recount would lose other rows. "
            + message(
                "Under {--on-missing:keep} the old rows stay counted beside the new. "
                "{--on-missing:rebuild} mends that."
            ),
        )
        return False
    if period.has_old_batches:
        remarks.refusal = StateError(
            f"The state holds batches from memory{when} that an earlier release counted, "
            "which a rebuild would lose. "
            + message("Use {--on-missing:keep}, or count everything into a new state.")
        )
    elif expired and not situation.has_periods and situation.on_missing == "error":
        remarks.refusal = remarks.refusal or DataError(
            "Files were rewritten, and counting them again would lose the rows of expired "
            f"ones, such as {min(item.path for item in expired)}. "
            + message(
                "Give those up with {--on-missing:rebuild}, or keep the old rows beside the "
                "new with {--on-missing:keep}."
            )
        )
    return True
