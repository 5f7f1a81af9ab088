"""Warn of files that may be copies, but that were counted for lack of proof."""

from streamcit.messages import message
from streamcit.state.ledger.entries import Kind, Ledger, Role
from streamcit.state.reconcile.duplicates import Match, Matcher
from streamcit.state.reconcile.items import Item, Presence, Remarks, Situation

_MOST_COPIED_FOLDERS = 8


def remark_on_doubts(
    matcher: Matcher, situation: Situation, decided: list[Item], entries: Ledger, remarks: Remarks
) -> None:
    for match in matcher.maybe_chance:
        if all(item.counts for item in match.kept + match.dropped):
            remarks.warn(
                "not_taken_for_copy",
                f"{match} are equal in every column, but have so few distinct rows that this "
                "may be chance. "
                + message(
                    "Both were counted. If one is a copy, remove it and update once with "
                    "{--on-missing:rebuild}. If files are never copied, give "
                    "{--copies:count}."
                ),
            )
    for match in matcher.unproved:
        if not all(item.counts or not item.exists for item in match.kept + match.dropped):
            continue
        remarks.guess(
            "not_compared",
            f"{match} are equal in the question's columns, and their other columns could not "
            "be compared. "
            + message(
                "Both were counted. If they are the same rows, remove one side and update "
                "once with {--on-missing:rebuild}."
            ),
        )
    for item in decided:
        if item.presence is Presence.NEW and item.previous_role is Role.DUPLICATE and item.counts:
            remarks.guess(
                "grown_copy",
                f"{item.name} began as a copy of another log, and now differs from it. "
                + message(
                    "Both count in full. If it is only a copy that lags behind, leave it out "
                    "with {--exclude}."
                ),
            )
    _remark_on_files_left_behind(matcher.accepted, situation, entries, remarks)


def _remark_on_files_left_behind(
    matches: list[Match], situation: Situation, entries: Ledger, remarks: Remarks
) -> None:
    """Warn if a copy of a folder lacks some counted files of the original.

    They may have expired, or they may have been rewritten in the copy.
    """
    mounts = {
        _differing_roots(old.path, new.path)
        for (new, *_), (old, *others) in matches
        if not others and old.exists and not old.is_listed
    }
    for old_root, new_root in sorted(mounts)[:_MOST_COPIED_FOLDERS]:
        left = [
            name
            for name, entry in (situation.known | entries).items()
            if name.startswith(f"{old_root}/") and name not in situation.listed
            if entry.kind is Kind.FILE and entry.has(Role.COUNTED)
        ]
        if left:
            remarks.guess(
                "left_behind_by_copy",
                f"{new_root} holds copies of files in {old_root}, but not of {len(left):,} "
                f"that were counted, such as {min(left)}. "
                + message(
                    "Those stay counted. If their rows were rewritten in the copy, remove "
                    "them, and update with {--on-missing:rebuild}."
                ),
            )


def _differing_roots(first: str, second: str) -> tuple[str, str]:
    """The two paths without their common trailing components."""
    a, b = first.split("/"), second.split("/")
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    return "/".join(a), "/".join(b)
