"""Join states of one question that counted different inputs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamcit.engine.base import Engine
from streamcit.errors import StateError
from streamcit.state.commits import Overtaken, publish
from streamcit.state.evaluation import Evaluation
from streamcit.state.intake import Window
from streamcit.state.ledger import BATCH_PREFIX, WAITING, Ledger, file_name, read_ledger
from streamcit.state.manifest import Manifest, Subset
from streamcit.state.matching import Item, Match, Matcher, Place
from streamcit.state.periods import ALL_TIME, Periods, now_text
from streamcit.state.segments import Stored, rewritten
from streamcit.state.settings import check_fits, plan_of
from streamcit.state.store import Store
from streamcit.state.transaction import (
    Transaction,
    check_shared,
    level_registers,
    totalled,
    with_report,
)

States = Sequence[tuple[Store, Manifest]]


def merged(out: Store, states: States, options: Mapping[str, Any], engine: Engine) -> Manifest:
    first = states[0][1]
    base, periods = Manifest(first.question, first.options), Periods.of(first.options)
    draft = _described(base, states)
    window = Window(max(state.horizon for _, state in states))
    entries = _joined_ledger(states, window)
    out.prepare(1)
    check_shared(out, engine, 1)
    out = out.for_one_attempt()
    with out.undone_on_failure():
        draft = replace(draft, periods=_joined_counts(out, states, draft, window, engine))
        draft = replace(totalled(draft), horizon=window.horizon, updated_at=now_text())
        draft = draft if periods else replace(draft, periods={})
        transaction = Transaction(out, engine, periods is not None)
        evaluation = Evaluation(out, engine, plan_of(draft, options), periods, draft.options)
        draft = transaction.compacted(transaction.with_entries(draft, entries))
        draft = evaluation.with_result(draft, 0, True)
    try:
        return publish(out, base, draft)
    except Overtaken:
        raise StateError(
            f"Another writer created {out.name} first. Merge into a new state."
        ) from None


def _described(draft: Manifest, states: States) -> Manifest:
    """The draft with the levels, edges and notes of all the states."""
    (first_store, first), registers = states[0], level_registers(draft)
    for store, state in states:
        # Both ways round, since either may lack an option that the other has.
        for own, other in ((first, state), (state, first)):
            asked, where = other.question, f"{first_store.name}, unlike {store.name},"
            check_fits(own, asked.x, asked.y, list(asked.z), other.options, where)
        if draft.edges and state.edges and state.edges != draft.edges:
            raise StateError(
                f"The bin edges of {store.name} differ: expected {draft.edges}, found "
                f"{state.edges}. Give each state the same edges with --bin, rather than quantiles."
            )
        for register, side in zip(registers, state.levels, strict=True):
            register.add(side)
        draft = replace(
            with_report(draft, state.report),
            edges=draft.edges or state.edges,
            files_unknown=draft.files_unknown + state.files_unknown,
        )
    return replace(draft, levels=(registers[0].levels, registers[1].levels))


def _joined_counts(
    out: Store, states: States, draft: Manifest, window: Window, engine: Engine
) -> dict[int, Subset]:
    sources, dropped = defaultdict(list), defaultdict[int, int](int)
    for store, state in states:
        recoding = (
            state.levels[0].codes_in(draft.levels[0]),
            state.levels[1].codes_in(draft.levels[1]),
        )
        own = state.periods if state.options.get("period") else {ALL_TIME: state.whole()}
        for period in filter(window.__contains__, own):
            sources[period].append(Stored(store, own[period].segments, recoding))
            dropped[period] += own[period].dropped
    return {
        period: replace(rewritten(engine, own, out, 1), dropped=dropped[period])
        for period, own in sources.items()
    }


def _joined_ledger(states: States, window: Window) -> Ledger:
    """It refuses states that share a name, or the same rows under other names."""
    entries: Ledger = {}
    owners: dict[str, str] = {}
    items = defaultdict(list)
    for store, state in states:
        own = read_ledger(store, state.ledger, window.horizon)
        own = {name: entry for name, entry in own.items() if entry.status != WAITING}
        if shared := own.keys() & entries.keys():
            raise _overlap(
                owners[min(shared)], store.name, f"{min(shared)} ({len(shared):,} in all)"
            )
        entries |= own
        owners |= dict.fromkeys(own, store.name)
        for name, entry in own.items():
            shares = {} if name.startswith(BATCH_PREFIX) else entry.shares or {}
            for period, (fingerprint, twin) in shares.items():
                # Each state stands as a table: what it holds twice is its own affair.
                apart = entry._replace(table=store.name)
                if not twin:
                    items[period].append(
                        Item(name, apart, period, fingerprint, Place.PRESENT, 0, True, True)
                    )

    def refuse(match: Match) -> None:
        a, b = match.owners[0], match.copies[0]
        rows = f"the same rows, as {file_name(a.name)} and as {file_name(b.name)}"
        raise _overlap(a.entry.table, b.entry.table, rows)

    Matcher(lambda a, b: a.entry[:2] == b.entry[:2], refuse).run(items)
    return entries


def _overlap(first: str, second: str, what: str) -> StateError:
    return StateError(
        f"The states {first} and {second} overlap: both counted {what}. "
        "Merging would count those rows twice."
    )
