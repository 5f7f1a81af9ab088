"""Account for every row that a state has read: it is in the result, or left out for a reason."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from streamcit.sources.columns.periods import NO_TIME
from streamcit.state.ledger.entries import COUNTING_ROLES, FORGET, Kind, Ledger, Role

_ALWAYS_SHOWN = ("duplicate", "ahead", "before_window")


@dataclass(frozen=True)
class Balance:
    """What a result needs from the ledger. The manifest stores it, so that `status` is quick."""

    left_out: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_ALWAYS_SHOWN, 0))
    newest: dict[int, int] = field(default_factory=dict)  # each period's latest row, in ms
    copies: tuple[str, ...] = ()  # a file that is left out, and the one file that it equals
    # Rows of expired files and of batches that left the window, and have no entries any more.
    retired: dict[str, int] = field(default_factory=dict)


def counted_rows(ledger: Ledger) -> Counter[int]:
    """The rows of counted and expired shares by period, also for periods outside the window."""
    rows = Counter[int]()
    for entry in ledger.values():
        if entry.shares and entry.kind is not Kind.IGNORED:
            for period, share in entry.shares.items():
                if share.role in COUNTING_ROLES:
                    rows[period] += share.fingerprint.rows
    return rows


def balance_of(
    ledger: Ledger, horizon: int, ahead: Container[int], retired: Mapping[str, int]
) -> Balance:
    left_out = Counter(dict.fromkeys(_ALWAYS_SHOWN, 0))
    left_out["before_window"] = sum(retired.values())
    newest: dict[int, int] = {}
    duplicates: dict[tuple[int, int], str] = {}  # by period and fingerprint
    for name, entry in ledger.items():
        for period, (fingerprint, role, *_) in (entry.shares or {}).items():
            if entry.kind is Kind.IGNORED:
                left_out["changed"] += fingerprint.rows
            elif role is Role.DUPLICATE:
                left_out["duplicate"] += fingerprint.rows
                duplicates[period, fingerprint.total] = name
            elif role is Role.PENDING:
                left_out["overlap"] += fingerprint.rows
            elif period < horizon:
                left_out["before_window"] += fingerprint.rows
            elif period in ahead:
                left_out["ahead"] += fingerprint.rows
            elif fingerprint.last > newest.get(period, NO_TIME):
                newest[period] = fingerprint.last
        if entry.is_partial and entry.kind is Kind.FILE:
            known = sum(fingerprint.rows for fingerprint in entry.fingerprints.values())
            left_out["before_window"] += max(entry.lines - known, 0)
    return Balance(dict(left_out), newest, _first_copy(ledger, duplicates), dict(retired))


def _first_copy(ledger: Ledger, duplicates: Mapping[tuple[int, int], str]) -> tuple[str, ...]:
    """The names of one duplicate file and of the counted file that it equals, or ()."""
    for name, entry in ledger.items() if duplicates else ():
        for period, share in (entry.shares or {}).items():
            copy = duplicates.get((period, share.fingerprint.total))
            if copy and share.role in COUNTING_ROLES and share.group:
                return copy, name
    return ()


def retire(ledger: Ledger, horizon: int) -> tuple[Ledger, Counter[str]]:
    """Remove the shares before `horizon` of gone files and batches, to bound the ledger's size.

    Return the changed entries, and the number of rows removed, by "expired" and "batches".
    """
    changes: Ledger = {}
    rows = Counter[str]()
    for name, entry in ledger.items():
        if entry.kind not in (Kind.GONE, Kind.BATCH, Kind.OLD_BATCH):
            continue
        shares = entry.shares or {}
        kept = {period: share for period, share in shares.items() if period >= horizon}
        if not kept or len(kept) < len(shares):
            changes[name] = entry._replace(shares=kept) if kept else FORGET
            source = "expired" if entry.kind is Kind.GONE else "batches"
            rows[source] += sum(shares[p].fingerprint.rows for p in shares.keys() - kept.keys())
    return changes, rows
