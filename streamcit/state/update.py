"""One update: count what is new, and commit it, exactly once."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamcit.engine.inputs import locations
from streamcit.engine.options import Running, Testing
from streamcit.engine.quantiles import quantile_columns
from streamcit.errors import StateError, UsageError
from streamcit.sources.discovery import discover
from streamcit.state.commits import publish
from streamcit.state.intake import BatchIntake, FileIntake, Intake, Step
from streamcit.state.ledger import read_ledger
from streamcit.state.manifest import Manifest
from streamcit.state.settings import plan_of
from streamcit.state.store import Store
from streamcit.state.transaction import Transaction, check_shared


def intake_of(
    data: Any,
    batch_id: str | None,
    on_missing: str,
    running: Running,
    resources: contextlib.ExitStack,
) -> Intake:
    if (sources := locations(data)) is not None:
        listing = discover(sources, running.storage, may_be_empty=True)
        if listing.pipes and len(sources) > 1:
            raise UsageError("Standard input or a pipe is a batch of its own: give it alone.")
        if not listing.pipes:
            if batch_id is not None:
                raise UsageError(
                    "batch_id is for data in memory or a pipe. Files go by their paths."
                )
            return FileIntake(running, resources, listing, on_missing)
    return BatchIntake(running, resources, data, batch_id)


def advance(
    store: Store, base: Manifest, intake: Intake, options: Mapping[str, Any]
) -> tuple[Manifest, bool]:
    """Commit the intake's next step, if it has one. Give the commit, and whether all is done."""
    plan = plan_of(base, options)
    step = intake.next_step(base, plan, read_ledger(store, base.ledger))
    if not step.entries and step.draft is base and base.result is not None:
        return base, True
    if not base.number:
        store.prepare(1)
    check_shared(store, intake.engine, base.number + 1)
    store = store.for_one_attempt()
    try:
        draft = _drafted(step, Transaction(store, intake.engine, plan, Testing.of(base.options)))
    except (StateError, UsageError):
        store.undo_attempt()
        raise
    manifest = publish(store, base, draft)
    intake.committed()
    return manifest, step.is_last


def _drafted(step: Step, transaction: Transaction) -> Manifest:
    draft, arrived = step.draft, step.arrived
    if arrived:
        draft = transaction.with_counts(draft, arrived.report, arrived.counted)
        open_ended = quantile_columns(transaction.plan.reading) if draft.rows else ()
        fixed = {name: str(arrived.plan.reading.bins[name]) for name in open_ended}
        draft = replace(draft, edges=draft.edges | fixed)
    draft = transaction.with_entries(draft, step.entries)
    if step.is_last:
        has_news = step.draft.result is None or draft.rows != step.draft.rows
        draft = transaction.with_result(
            draft, int(arrived is not None), has_news and draft.rows > 0
        )
    else:
        draft = replace(draft, scores=None, result=None)
    return transaction.compacted(draft)
