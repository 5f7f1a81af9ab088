"""Merge states of one question, which counted different inputs, into a new state."""

import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from streamcit.errors import StateError
from streamcit.execution.engine import Engine, map_on
from streamcit.execution.plan import ScanPlan
from streamcit.messages import Text, message
from streamcit.sources.columns.periods import Periods
from streamcit.sources.discovery.exclusion import is_excluded
from streamcit.sources.discovery.listing import Listing
from streamcit.state.evaluation import Evaluation
from streamcit.state.intake.digests import DigestRequest, with_digests
from streamcit.state.intake.listing_diff import ListingDiff
from streamcit.state.ledger.balance import balance_of, counted_rows, retire
from streamcit.state.ledger.entries import COUNTING_ROLES, Entry, Kind, Ledger, Share, changed
from streamcit.state.reconcile.duplicates import Match, Matcher
from streamcit.state.reconcile.evidence import DigestComparer
from streamcit.state.reconcile.items import Situation
from streamcit.state.reconcile.periods import changed_periods
from streamcit.state.settings import changed_settings, check_fits, plan_of, settings_for
from streamcit.state.storage.commits import LostRace, publish
from streamcit.state.storage.increments import Stored, rewritten
from streamcit.state.storage.ledger_files import read_ledger
from streamcit.state.storage.manifest import Manifest, Subset
from streamcit.state.storage.store import Store
from streamcit.state.times import now_text
from streamcit.state.transaction import (
    Transaction,
    check_shared,
    level_registers,
    with_report,
    with_totals,
)
from streamcit.state.window import window_for

States = Sequence[tuple[Store, Manifest]]


def merged(out: Store, states: States, options: Mapping[str, Any], engine: Engine) -> Manifest:
    """Write the merged state to `out`, and return its first commit."""
    first = states[0][1]
    excluded = [pattern for _, state in states for pattern in state.settings.reading.exclude]
    settings = settings_for(first, {"exclude": excluded, **options})
    base = Manifest(first.question, first.options | changed_settings(first.settings, settings))
    draft, periods = _with_metadata(base, states), settings.monitoring.periods
    plan = plan_of(draft, settings)
    entries, owners = _joined_ledger(states)
    if "exclude" not in options:
        _check_exclusions(entries, owners, excluded)
    if settings.monitoring.skips_copies:
        entries = _checked_for_shared_rows(entries, owners, plan, periods, engine)
    horizon = max(state.window.horizon for _, state in states)
    window = window_for(periods, counted_rows(entries), horizon, time.time())
    window = window._replace(horizon=max(window.horizon, horizon))
    if periods and periods.window:
        shortened, retired = retire(entries, window.horizon)
        entries = changed(entries, shortened)
    else:
        retired = Counter()
    for _, state in states:
        retired.update(state.balance.retired if state.balance else {})
    draft = replace(draft, window=window, balance=balance_of(entries, *window, retired))
    out.prepare(1)
    check_shared(out, engine, 1)
    out = out.for_one_attempt()
    with out.undone_on_failure():
        join = partial(_joined_counts, out, states, draft, engine)
        counts, batches = (
            join(lambda state: state.periods | state.by_period()),
            join(lambda state: state.batches),
        )
        draft = with_totals(replace(draft, periods=counts, batches=batches, updated_at=now_text()))
        draft = draft if periods else replace(draft, periods={})
        transaction = Transaction(out, engine, periods is not None)
        evaluation = Evaluation(out, engine, plan, draft.settings)
        draft = transaction.compacted(transaction.with_entries(draft, entries))
        draft = evaluation.with_result(draft, 0, True)
    try:
        return publish(out, base, draft)
    except LostRace:
        raise StateError(
            f"Another writer created {out.name} first. Merge into a new state."
        ) from None


def _with_metadata(draft: Manifest, states: States) -> Manifest:
    """Add the levels, edges and notes of all the states to the draft, if they are compatible."""
    (first_store, first), registers = states[0], level_registers(draft)
    for store, state in states:
        # Check in both directions, since either may lack an option that the other has.
        for own, other in ((first, state), (state, first)):
            asked, where = other.question, f"{first_store.name}, unlike {store.name},"
            check_fits(own, asked.x, asked.y, list(asked.z), other.options, where)
        if draft.edges and state.edges and state.edges != draft.edges:
            raise StateError(
                f"The bin edges of {store.name} differ: expected {draft.edges}, found "
                f"{state.edges}. "
                + message("Give each state the same edges with {--bin}, rather than quantiles.")
            )
        for register, side in zip(registers, state.levels, strict=True):
            register.add(side)
        draft = replace(
            with_report(draft, state.report),
            edges=draft.edges or state.edges,
            pending=draft.pending + state.pending,
            files_unknown=draft.files_unknown + state.files_unknown,
        )
    return replace(draft, levels=(registers[0].levels, registers[1].levels))


def _joined_counts(
    out: Store,
    states: States,
    draft: Manifest,
    engine: Engine,
    subsets_of: Callable[[Manifest], Mapping[int, Subset]],
) -> dict[int, Subset]:
    """Write the sum of the states' counts for each period in the window."""
    sources, dropped = defaultdict(list), defaultdict[int, int](int)
    for store, state in states:
        recoding = (
            state.levels[0].codes_in(draft.levels[0]),
            state.levels[1].codes_in(draft.levels[1]),
        )
        for period, subset in subsets_of(state).items():
            if period >= draft.window.horizon:
                sources[period].append(Stored(store, subset.increments, recoding))
                dropped[period] += subset.dropped
    return {
        period: replace(rewritten(engine, own, out, 1), dropped=dropped[period])
        for period, own in sources.items()
    }


def _joined_ledger(states: States) -> tuple[Ledger, dict[str, str]]:
    """Return all entries, and the state of each. Refuse states that share a file or batch."""
    entries: Ledger = {}
    owners: dict[str, str] = {}
    for store, state in states:
        own = read_ledger(store, state)
        # Commit numbers of different states cannot be compared.
        own = {n: e._replace(joined=0) for n, e in own.items() if e.kind is not Kind.UNFINISHED}
        if shared := own.keys() & entries.keys():
            what = f"{min(shared)} ({len(shared):,} in all)"
            raise _overlap_error(owners[min(shared)], store.name, what)
        entries |= own
        owners |= dict.fromkeys(own, store.name)
    return entries, owners


def _check_exclusions(entries: Ledger, owners: Mapping[str, str], patterns: list[str]) -> None:
    """Refuse if one state's --exclude pattern matches a file that another state counts.

    The merged state gets the patterns of all its inputs, and would otherwise lose that file.
    """
    files = [name for name, entry in entries.items() if entry.kind is Kind.FILE]
    root = os.path.commonprefix(files).rpartition("/")[0]  # noqa: RUF071
    for name in files if patterns else ():
        if is_excluded(name, patterns, root):
            raise StateError(
                f"{owners[name]} counts {name}, "
                + message(
                    "which another state's {--exclude} leaves out. Give the merged state's "
                    "patterns with {--exclude}."
                )
            )


def _checked_for_shared_rows(
    entries: Ledger,
    owners: Mapping[str, str],
    plan: ScanPlan,
    periods: Periods | None,
    engine: Engine,
) -> Ledger:
    """Refuse states that hold the same rows under different names.

    Return the entries, with any digests that were read for the comparison.
    """
    entries, incomparable = dict(entries), set[str]()
    while True:
        matcher = _matched_across_states(entries, owners, DigestComparer(incomparable))
        if not (wanted := matcher.comparer.wanted):
            break
        diff = ListingDiff({name: entries[name] for name in wanted}, Listing(), {}, plan.reading, 0)
        names = [name for name in wanted if diff.can_read(name)]
        requests = [
            DigestRequest(diff.counted(name), entries[name], wanted[name]) for name in names
        ]
        outcomes = map_on(engine, partial(with_digests, plan, periods), requests)
        read = {n: each for n, each in zip(names, outcomes, strict=True) if isinstance(each, Entry)}
        entries |= read
        incomparable |= wanted.keys() - read.keys()
    for kept, dropped in (*matcher.accepted, *matcher.unproved):
        rows = f"the same rows, as {Match(kept, dropped)}"
        advice = message(" If they are different events, give {--copies:count}.")
        raise _overlap_error(owners[kept[0].name], owners[dropped[0].name], rows, advice)
    return entries


def _matched_across_states(
    entries: Ledger, owners: Mapping[str, str], comparer: DigestComparer
) -> Matcher:
    """Search for duplicates between states, and ignore duplicates within one state.

    For that, each state poses as a table, since the files of one table are never taken for
    duplicates.
    """
    files = {
        name: entry._replace(
            kind=Kind.FILE,
            table=owners[name],
            shares={
                p: Share(s.fingerprint) for p, s in entry.shares.items() if s.role in COUNTING_ROLES
            },
        )
        for name, entry in entries.items()
        if entry.shares and entry.kind in (Kind.FILE, Kind.GONE)
    }
    matcher = Matcher(comparer)
    for period in changed_periods(
        Situation(files, set(), {}, files, unchecked=files.keys())
    ).values():
        matcher.assign_roles(period)
    return matcher


def _overlap_error(first: str, second: str, what: str, advice: Text = "") -> StateError:
    return StateError(
        f"The states {first} and {second} overlap: both counted {what}. "
        "Merging would count those rows twice." + advice
    )
