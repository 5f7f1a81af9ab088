"""Report what an update decided about each file: in the log, and in the list of pending files."""

import logging
from collections.abc import Sequence

from streamcit.common.logs import logger
from streamcit.messages import as_message
from streamcit.state.intake.listing_diff import ListingDiff
from streamcit.state.ledger.entries import Kind, Ledger, Role
from streamcit.state.reconcile.items import Item, Presence, period_phrase
from streamcit.state.reconcile.plan import UpdatePlan
from streamcit.state.storage.manifest import StoredPendingFile
from streamcit.state.times import time_text
from streamcit.state.window import Window

_log = logger(__name__)
_DETAILS = {
    "young": "It is younger than --settle.",
    "unfinished": "It is empty, cut short or still being written.",
    "overlap": "It repeats some rows of counted files, as in an unfinished compaction or rewrite.",
}


def pending_files(
    diff: ListingDiff, ledger: Ledger, overlapping: set[str], before: Sequence[StoredPendingFile]
) -> tuple[StoredPendingFile, ...]:
    """The files that this update leaves for a later one, each with the reason."""
    reasons = {name: "young" for name in diff.young if not diff.is_recorded(name, ledger)}
    reasons |= dict.fromkeys(diff.unfinished & diff.files.keys(), "unfinished")
    for name, entry in ledger.items():
        if 0 < entry.offset < entry.size and name in diff.files:
            reasons[name] = "unfinished"
    reasons |= dict.fromkeys(overlapping, "overlap")
    reasons |= dict.fromkeys(diff.bad, "bad")
    found = {}
    for name, reason in reasons.items():
        piece = diff.files.get(name)
        modified = None
        if piece:
            modified = piece.file.modified
        elif name in ledger:
            modified = ledger[name].modified / 1e3
        detail = diff.bad.get(name) or as_message(_DETAILS[reason])
        found[name] = StoredPendingFile(
            name=name,
            reason=reason,
            detail=detail.with_flags,
            # A young file's time would change at every update, and so force a commit each time.
            modified=time_text(modified) if modified and reason != "young" else None,
            size=piece.file.size if piece and reason == "bad" else None,
        )
        if reason == "bad":
            found[name]["detail_with_keywords"] = detail.with_keywords
    for each in before:  # A bad file stays in the list, even if this update's sources leave it out.
        if each["reason"] == "bad" and diff.lies_elsewhere(each["name"]):
            found.setdefault(each["name"], each)
    return tuple(found[name] for name in sorted(found))


def log(
    plan: UpdatePlan, diff: ListingDiff, pending: Sequence[StoredPendingFile], window: Window
) -> None:
    if not _log.isEnabledFor(logging.INFO):
        return
    lines = [f"{name}: excluded by --exclude" for name in sorted(diff.listing.excluded)]
    for item in plan.decided:
        when = period_phrase(item.period, item.fingerprint.last != 0 or item.period != 0)
        rows = f"{item.fingerprint.rows:,} rows{when}"
        lines.append(f"{item.path}: {_fate(item, window)}, {rows}: {_reason(item)}")
    for name, entry in plan.entries.items():
        if entry.kind is Kind.IGNORED:
            lines.append(
                f"{name}: ignored: it has changed, and --on-missing keep keeps its old rows"
            )
        elif entry.kind is Kind.FILE and entry.shares == {}:
            lines.append(f"{name}: counted, 0 rows: it has none that pass the filters")
    lines += [f"{each['name']}: pending: {each['detail']}" for each in pending]
    for line in lines:
        _log.info("%s", line)


def _fate(item: Item, window: Window) -> str:
    if item.presence is Presence.GONE:
        return "gone, and its rows stay" if item.counts else "gone"
    if item.role is not Role.COUNTED:
        return f"left out as {'a duplicate' if item.role is Role.DUPLICATE else 'an overlap'}"
    if item.period < window.horizon:
        return "left out as before the window"
    return "left out as ahead of the clock" if item.period in window.ahead else "counted"


def _reason(item: Item) -> str:
    if item.reason:
        return item.reason
    return "its rows are new" if item.exists else "its rows were not counted through it"
