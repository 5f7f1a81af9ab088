"""Join states of one question that counted different inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamcit.engine.base import Engine
from streamcit.engine.options import Testing
from streamcit.errors import StateError
from streamcit.state.commits import Overtaken, publish
from streamcit.state.ledger import Ledger, read_ledger
from streamcit.state.manifest import Manifest
from streamcit.state.segments import Stored, StoredShards, write_segment
from streamcit.state.settings import check_fits, plan_of
from streamcit.state.store import Store
from streamcit.state.transaction import Transaction, check_shared, joined


def merged(
    out: Store, states: Sequence[tuple[Store, Manifest]], options: Mapping[str, Any], engine: Engine
) -> Manifest:
    first = states[0][1]
    draft = base = Manifest(first.question, first.options)
    entries: Ledger = {}
    owners: dict[str, str] = {}
    for store, state in states:
        asked = state.question
        check_fits(
            first,
            asked.x,
            asked.y,
            list(asked.z),
            state.options,
            f"{states[0][0].url}, unlike {store.url},",
        )
        if draft.edges and state.edges and state.edges != draft.edges:
            raise StateError(
                f"The bin edges of {store.url} differ: expected {draft.edges}, found "
                f"{state.edges}. "
                "Give each state the same edges with --bin, rather than quantiles."
            )
        own = read_ledger(store, state.ledger)
        if shared := own.keys() & entries.keys():
            raise StateError(
                f"The states {owners[min(shared)]} and {store.url} overlap: both counted "
                f"{min(shared)} ({len(shared):,} in all). Merging would count those rows twice."
            )
        entries |= own
        owners |= dict.fromkeys(own, store.url)
        draft = replace(joined(draft, state.report, state.levels), edges=draft.edges or state.edges)

    out.prepare(1)
    check_shared(out, engine, 1)
    x, y = draft.levels
    sources = [
        Stored(s, m.segments, (m.levels[0].codes_in(x), m.levels[1].codes_in(y))) for s, m in states
    ]
    segment = write_segment(StoredShards(engine, sources), out, 1, None)
    transaction = Transaction(out, engine, plan_of(draft, options), Testing.of(draft.options))
    draft = transaction.with_entries(replace(draft, segments=(segment,)), entries)
    try:
        return publish(out, base, transaction.with_result(draft, 1, looks=draft.rows > 0))
    except Overtaken:
        raise StateError(
            f"Another writer created {out.url} first. Merge into a new state."
        ) from None
