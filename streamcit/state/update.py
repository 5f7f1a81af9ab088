"""One update: count what is new, and commit it, exactly once."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from streamcit.engine.inputs import listing_for, locations
from streamcit.engine.quantiles import quantile_columns
from streamcit.engine.running import Running
from streamcit.errors import UsageError
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.state.commits import publish, sweep, upgraded
from streamcit.state.evaluation import Evaluation
from streamcit.state.file_intake import FileIntake
from streamcit.state.intake import BatchIntake, Intake, Step
from streamcit.state.ledger import read_ledger
from streamcit.state.manifest import Manifest, Reset, Subset
from streamcit.state.periods import ALL_TIME, NO_TIME, Periods, now_text
from streamcit.state.settings import plan_of, settle_of
from streamcit.state.store import Store
from streamcit.state.transaction import Transaction, check_shared


def has_files(data: Any) -> bool:
    """Whether the data are logs that stay where they are, and not a batch."""
    return any(os.fspath(source) != "-" for source in locations(data) or ())


def intake_of(
    data: Any,
    batch_id: str | None,
    on_missing: str,
    reading: Reading,
    running: Running,
    resources: contextlib.ExitStack,
) -> Intake:
    if (sources := locations(data)) is not None:
        notes = Notes()
        list_files = partial(listing_for, sources, reading, notes, may_be_empty=True)
        listing = list_files()
        if listing.pipes and len(sources) > 1:
            raise UsageError("Standard input or a pipe is a batch of its own: give it alone.")
        if not listing.pipes:
            if batch_id is not None:
                raise UsageError(
                    "batch_id is for data in memory or a pipe. Files go by their paths."
                )
            return FileIntake(running, resources, listing, list_files, on_missing, notes=notes)
    return BatchIntake(running, resources, data, batch_id)


def advance(
    store: Store, base: Manifest, intake: Intake, options: Mapping[str, Any]
) -> tuple[Manifest, bool]:
    """Commit the intake's next step, if it has one. Give the commit, and whether all is done."""
    plan, periods = plan_of(base, options), Periods.of(base.options)
    known = read_ledger(store, base.ledger, base.horizon)
    step = intake.next_step(base, plan, known, settle_of({**base.options, **options}))
    if warning := step.window.warning:
        intake.notes.warn("future", warning)
    if not step.entries and step.is_last and _noted(base, step) is base and base.result:
        return sweep(store, base), True
    if not base.number:
        store.prepare(1)
    check_shared(store, intake.engine, base.number + 1)
    store = store.for_one_attempt(is_repeated=intake.is_uncommitted)
    intake.is_uncommitted = True
    with store.undone_on_failure():
        transaction = Transaction(store, intake.engine, periods is not None)
        # A mistyped baseline must not create a state. In a later window it may just be absent.
        evaluation = Evaluation(store, intake.engine, plan, periods, base.options, base.number > 0)
        draft = _drafted(_noted(upgraded(store, base), step), step, transaction, evaluation)
    manifest = publish(store, base, draft)
    intake.committed(step)
    if base.history.alarm and manifest.history.raising != base.history.raising:
        withdrawals = [e for e in manifest.history.events if e["event"] == "withdrawn"]
        intake.notes.warn("withdrawn", withdrawals[-1]["note"])
    return manifest, step.is_last


def reset(store: Store, base: Manifest, note: str) -> Manifest:
    """Lower the alarm. The next watch tests only the rows that come after this."""
    period = max(base.periods, default=NO_TIME) if base.options.get("period") else ALL_TIME
    draft = replace(base, history=base.history.reset(note), reset=Reset(period, Subset()))
    store = store.for_one_attempt()
    with store.undone_on_failure():
        draft = upgraded(store, draft)
    return publish(store, base, draft)


def _noted(base: Manifest, step: Step) -> Manifest:
    """The very same object, if the step has nothing to tell."""
    draft = base
    for name in ("pending", "files_unknown"):
        if getattr(step, name) not in (None, getattr(draft, name)):
            draft = replace(draft, **{name: getattr(step, name)})
    for guess in step.guesses:
        draft = replace(draft, history=draft.history.noted("unsure", guess))
    return draft


def _drafted(
    base: Manifest, step: Step, transaction: Transaction, evaluation: Evaluation
) -> Manifest:
    draft = transaction.without(base, step.recounted, step.window.horizon)
    old_segments = len(draft.segments)
    if arrival := step.arrival:
        draft = transaction.with_counts(draft, arrival, step.window, step.recounted)
        open_ended = quantile_columns(evaluation.plan.reading) if draft.rows else ()
        fixed = {name: str(arrival.plan.reading.bins[name]) for name in open_ended}
        draft = replace(draft, edges=draft.edges | fixed)
    draft = transaction.with_entries(draft, step.entries)
    if not step.is_last:
        return transaction.compacted(replace(draft, scores=None, result=None))
    has_news = base.result is None or draft.segments != base.segments
    if has_news or draft.report != base.report or not base.has_current_result:
        draft = evaluation.with_result(draft, len(draft.segments) - old_segments, has_news)
    return transaction.compacted(replace(draft, updated_at=now_text()))
