"""Add to a test's result what only a state knows: its alarm, left-out rows and health."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

from streamcit.messages import Message, as_message, message
from streamcit.result import PendingFile, Result, warned, with_messages
from streamcit.sources.columns.periods import NO_TIME
from streamcit.sources.notes import Notes
from streamcit.state.ledger.balance import Balance, balance_of
from streamcit.state.storage import health
from streamcit.state.storage.ledger_files import read_ledger
from streamcit.state.storage.manifest import Manifest, StoredPendingFile
from streamcit.state.storage.store import Store
from streamcit.state.times import start_of, time_text
from streamcit.state.window import MOST_SECONDS_AHEAD
from streamcit.wording import counted

_MOST_NAMED = 10
_BLIND_AFTER = 2  # consecutive updates whose rows the alarm mostly missed


def with_status(result: Result, store: Store, manifest: Manifest, notes: Notes) -> Result:
    condition, history = health.read_health(store, manifest.updated_at), manifest.history
    balance = manifest.balance or balance_of(read_ledger(store, manifest), *manifest.window, {})
    tested = manifest.alarm_counts()
    _warn_of_updates(manifest, condition, notes)
    _warn_of_rows_left_out(balance, notes)
    _warn_of_pending_files(manifest.pending, notes)
    is_blind = history.blind_updates >= _BLIND_AFTER
    blind = as_message(history.blindness) if is_blind else None
    return replace(
        with_messages(warned(result, notes.messages()), blocked=condition.blocked, blind=blind),
        alarm=history.alarm,
        alarm_is_new=False,
        alarm_record=history.record if history.alarm else None,
        looks=history.looks,
        events=history.events,
        window=manifest.options.get("window"),
        files_new=0,
        files_pending=len(manifest.pending),
        pending_files=list(map(_shown, manifest.pending)),
        rows_left_out=dict(balance.left_out),
        rows_watched=sum(subset.rows for subset in tested.values()),
        newest_row=_newest_row(balance, tested) if manifest.has_periods else None,
        updated_at=condition.updated_at,
    )


def _shown(file: StoredPendingFile) -> PendingFile:
    return cast(PendingFile, {key: dict(file)[key] for key in PendingFile.__annotations__})


def _newest_row(balance: Balance, periods: Iterable[int]) -> str | None:
    """The time of the newest row in these periods, ignoring periods ahead of the clock.

    A row from the far future would hide that the logs have stopped.
    """
    latest = time.time() + MOST_SECONDS_AHEAD
    times = [balance.newest[p] for p in periods if NO_TIME < p <= latest and p in balance.newest]
    return time_text(max(times) // 1_000) if times else None


def _warn_of_updates(manifest: Manifest, condition: health.Health, notes: Notes) -> None:
    if condition.blocked:
        since = f" since {condition.blocked_since}" if condition.blocked_since else ""
        notes.warn("blocked_updates", f"Updates are blocked{since}. " + condition.blocked)
    if manifest.number and manifest.result is None:
        notes.warn(
            "load_unfinished",
            "An update is under way or was interrupted. The next one finishes it.",
        )
    if blindness := manifest.history.blindness:
        if (updates := manifest.history.blind_updates) >= _BLIND_AFTER:
            blindness = f"The alarm has been blind for {updates:,} updates. " + blindness
        notes.warn("blind_alarm", blindness)
    if manifest.files_unknown:
        notes.warn(
            "version_1_files",
            "Files that were counted in format version 1 have no fingerprints yet, so a copy or a "
            "compaction of them would count twice. Each update fingerprints more of them.",
        )


def _warn_of_rows_left_out(balance: Balance, notes: Notes) -> None:
    if balance.copies:
        notes.warn(
            "copies_left_out",
            f"Duplicates are left out ({counted(balance.left_out['duplicate'], 'row')}): "
            f"{balance.copies[0]} holds the same rows as {balance.copies[1]}. "
            + message("If they are different events, count every file with {--copies:count}."),
        )
    if ahead := balance.left_out["ahead"]:
        notes.warn(
            "future_rows",
            f"Rows that lie in the future, over a day ahead of the clock, are left out until "
            f"their time comes ({ahead:,}).",
        )


def _warn_of_pending_files(pending: Sequence[StoredPendingFile], notes: Notes) -> None:
    if bad := [each for each in pending if each["reason"] == "bad"]:
        detail = bad[0]["detail"]
        names = ", ".join(each["name"] for each in bad[:_MOST_NAMED])
        more = f" and {len(bad) - _MOST_NAMED:,} more" if len(bad) > _MOST_NAMED else ""
        notes.warn(
            "bad_files",
            f"Files that cannot be read are set aside: {names}{more}. "
            + message(
                "Mend them, or leave them out with {--exclude}. {detail}",
                detail=Message(detail, bad[0].get("detail_with_keywords", detail)),
            ),
        )
    if overlaps := [each for each in pending if each["reason"] == "overlap"]:
        notes.warn(
            "overlapping_file",
            f"{overlaps[0]['name']} repeats some rows of other files, as in an unfinished "
            f"compaction, so it is left for later{_age(overlaps[0])}. "
            + message("If its rows are new, count them with {--copies:count}."),
        )
    if waiting := [each for each in pending if each["reason"] in ("young", "unfinished")]:
        oldest = min(waiting, key=lambda each: each["modified"] or "~")
        notes.warn(
            "pending_files",
            "Files that are unfinished, damaged or too young were left for a later update "
            f"({len(waiting):,}), such as {oldest['name']}{_age(oldest)}.",
        )


def _age(file: PendingFile) -> str:
    if file["modified"] is None:
        return ""
    seconds = time.time() - start_of(file["modified"])
    for length, unit in ((86_400, "day"), (3_600, "hour"), (60, "minute")):
        if seconds >= length:
            return f" (last written {counted(int(seconds // length), unit)} ago)"
    return ""
