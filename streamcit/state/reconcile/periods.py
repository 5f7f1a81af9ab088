"""Convert ledger entries to the items of the periods that changed, and items back to entries."""

from collections import defaultdict
from collections.abc import Mapping

from streamcit.sources.columns.periods import ALL_TIME
from streamcit.state.ledger.entries import (
    COUNTING_ROLES,
    FORGET,
    Entry,
    Kind,
    Ledger,
    Role,
    Share,
    gone_name,
)
from streamcit.state.ledger.fingerprints import NO_ROWS
from streamcit.state.reconcile.items import Item, PeriodItems, Presence, Situation


def changed_periods(situation: Situation) -> dict[int, PeriodItems]:
    """The items of each period in which some share may get a new role."""
    periods = {start: PeriodItems(start) for start in sorted(_changed_starts(situation))}
    for name, entry in situation.known.items() if periods else ():
        is_missing = name in situation.missing
        if entry.kind is Kind.IGNORED and not is_missing:
            continue
        for start, share in _shares_of(entry).items():
            if (period := periods.get(start)) is None:
                continue
            if entry.kind in (Kind.BATCH, Kind.OLD_BATCH):
                period.batch_rows += share.fingerprint.rows
                period.has_old_batches |= entry.kind is Kind.OLD_BATCH
            else:
                period.items.append(_known_item(name, entry, start, share, situation))
    for name, entry in situation.new.items():
        for start, share in _shares_of(entry).items():
            item = Item(name, entry, start, share.fingerprint, Presence.NEW, joined=entry.joined)
            periods[start].items.append(item)
    for period in periods.values():
        _reopen_duplicates(period, situation)
    return periods


def _shares_of(entry: Entry) -> Mapping[int, Share]:
    """An entry's shares. If its counted rows are unknown, an empty share that matches nothing."""
    if entry.shares is not None and entry.kind is not Kind.IGNORED:
        return entry.shares
    return {ALL_TIME: Share(NO_ROWS, Role.EXPIRED if entry.kind is Kind.GONE else Role.COUNTED)}


def _changed_starts(situation: Situation) -> set[int]:
    changed = [*situation.new.values()]
    changed += (situation.known[name] for name in situation.missing | situation.unchecked)
    starts = {start for entry in changed for start in _shares_of(entry)}
    reviewed = {Role.PENDING}  # the roles that may change though their files have not
    if situation.on_missing in ("rebuild", "drop"):
        reviewed |= {Role.EXPIRED, Role.DUPLICATE}
    if not situation.skips_copies:
        reviewed.add(Role.DUPLICATE)
    for entry in situation.known.values():
        for start, share in (entry.shares or _shares_of(entry)).items():
            if share.role in reviewed or not share.is_proved:
                starts.add(start)
    return starts


def _known_item(name: str, entry: Entry, start: int, share: Share, situation: Situation) -> Item:
    is_gone = entry.kind is Kind.GONE or name in situation.missing
    item = Item(
        name,
        entry,
        start,
        share.fingerprint,
        Presence.GONE if is_gone else Presence.PRESENT,
        share.role,
        share.group,
        share.is_proved,
        entry.joined,
        is_stored=share.role in COUNTING_ROLES,
        is_listed=name in situation.listed,
        previous_role=share.role,
    )
    item.is_unchecked = item.is_lost or name in situation.unchecked
    if share.role is Role.PENDING and not is_gone:
        item.role, item.is_unchecked = Role.COUNTED, True
    return item


def _reopen_duplicates(period: PeriodItems, situation: Situation) -> None:
    """Mark doubtful duplicates as counted, so that the search must confirm them again.

    Format version 2 left files out as duplicates without proof. A copy of a single file can always
    be proved now. An input of a compaction whose other inputs are deleted cannot, so it stays a
    duplicate until a rebuild.
    """
    counted = defaultdict(set)
    for item in period.items:
        if item.counts and item.group:
            counted[item.group].add(item.fingerprint.content)
    for item in period.items:
        if item.role is not Role.DUPLICATE:
            continue
        originals = counted[item.group]
        may_be_proved = situation.on_missing == "rebuild" or item.fingerprint.content in originals
        is_doubtful = not originals or (may_be_proved and not item.is_proved)
        if not item.exists:  # A file that replaces this one must not inherit a doubtful role.
            item.group = 0 if is_doubtful else item.group
        elif not situation.skips_copies or (is_doubtful and item.is_listed):
            item.role, item.group, item.is_proved, item.is_unchecked = Role.COUNTED, 0, True, True
            item.reason = "it is not a duplicate after all"


def new_entries(periods: Mapping[int, PeriodItems], situation: Situation) -> Ledger:
    """The changes to the ledger that record the items' roles."""
    old_items, new_items = defaultdict(list), defaultdict(list)
    for item in (item for period in periods.values() for item in period.items):
        share = (item.entry.shares or {}).get(item.period)
        if item.presence is Presence.NEW:
            new_items[item.name].append(item)
        elif not item.exists or (share and share != item.share):
            old_items[item.name].append(item)
    entries: Ledger = dict.fromkeys(situation.missing, FORGET)
    for name, items in old_items.items():
        entry = situation.known[name]
        after = _with_roles(entry, items)
        if items[0].exists:
            entries[name] = after
        elif not items[0].fingerprint.rows and items[0].is_lost:
            del entries[name]
        elif after.shares or (entry.shares is None and items[0].counts):
            entries[name] = FORGET
            entries[gone_name(name, entry)] = after._replace(kind=Kind.GONE)
        else:
            entries[name] = FORGET
    for name, entry in situation.new.items():
        entries[name] = _with_roles(entry, new_items[name])
    return {name: entry for name, entry in entries.items() if entry != situation.known.get(name)}


def _with_roles(entry: Entry, items: list[Item]) -> Entry:
    if entry.shares is None or not items:
        return entry
    if entry.kind is Kind.IGNORED:
        return entry._replace(shares={})
    shares = dict(entry.shares)
    for item in items:
        shares[item.period] = item.share
        if not item.exists and not item.counts:
            del shares[item.period]
    return entry._replace(shares=shares, joined=min(item.joined for item in items))
