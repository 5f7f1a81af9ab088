"""One update: count what is new, and commit it, exactly once."""

import contextlib
import os
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from streamcit.analysis.left_out import about_filters, about_nulls
from streamcit.common.logs import logger
from streamcit.config.resources import Resources
from streamcit.config.settings import Settings
from streamcit.errors import UsageError
from streamcit.execution.inputs import listing_for, locations
from streamcit.messages import message
from streamcit.sources.columns.periods import NO_TIME
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.state.alarm.coverage import NewRows, blindness
from streamcit.state.evaluation import Evaluation
from streamcit.state.intake.batches import BatchIntake
from streamcit.state.intake.files import FileIntake
from streamcit.state.intake.scan_hook import untagged
from streamcit.state.intake.scanning import NewCounts
from streamcit.state.intake.steps import Intake, Step
from streamcit.state.settings import plan_of
from streamcit.state.storage.commits import clean_up, publish, upgraded
from streamcit.state.storage.ledger_files import read_ledger
from streamcit.state.storage.manifest import Manifest, Reset, Subset
from streamcit.state.storage.store import Store
from streamcit.state.times import now_text, start_text
from streamcit.state.transaction import Transaction, check_shared
from streamcit.state.window import newest_ordinary_period

_log = logger(__name__)


class Policies(NamedTuple):
    on_missing: str
    on_bad_file: str


def has_files(data: Any) -> bool:
    """Whether the data are files that can be read again, as opposed to a batch."""
    return any(os.fspath(source) != "-" for source in locations(data) or ())


def intake_of(
    data: Any,
    batch_id: str | None,
    policies: Policies,
    reading: Reading,
    resources: Resources,
    cleanup: contextlib.ExitStack,
) -> Intake:
    """A FileIntake for files and tables, or a BatchIntake for data in memory or a pipe."""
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
            return FileIntake(resources, cleanup, listing, list_files, *policies, notes=notes)
    return BatchIntake(resources, cleanup, data, batch_id)


def commit_next_step(
    store: Store, base: Manifest, intake: Intake, settings: Settings
) -> tuple[Manifest, bool]:
    """Commit the intake's next step, if any. Return the commit, and whether the update is done."""
    plan = plan_of(base, settings)
    step = intake.next_step(base, plan, read_ledger(store, base), settings)
    if step.is_last and base.result and not _has_changes(base, step):
        _log.info("Nothing is new since commit %d.", base.number)
        return clean_up(store, base), True
    if not base.number:
        store.prepare(1)
    check_shared(store, intake.engine, base.number + 1)
    store = store.for_one_attempt(is_retry=intake.is_uncommitted)
    intake.is_uncommitted = True
    with store.undone_on_failure():
        transaction = Transaction(store, intake.engine, base.has_periods)
        # A mistyped baseline must not create a state. Later, a window may simply lack that level.
        evaluation = Evaluation(store, intake.engine, plan, base.settings, base.number > 0)
        draft = _next_draft(upgraded(store, base), step, transaction, evaluation)
    manifest = publish(store, base, draft)
    intake.committed(step)
    _report_commit(base, manifest, step, intake)
    return manifest, step.is_last


def reset(store: Store, base: Manifest, note: str) -> Manifest:
    """Lower the alarm, and make it test only the rows that are added from now on."""
    periods = base.periods | base.by_period()
    present = _present_period(base)
    closed = frozenset(start for start in periods if present is not None and start < present)
    added = dict.fromkeys(periods.keys() - closed, Subset())
    first = NO_TIME if present is None else min(periods)
    draft = replace(
        base, history=base.history.reset(note), reset=Reset(first, closed, added, base.number + 1)
    )
    store = store.for_one_attempt()
    with store.undone_on_failure():
        draft = upgraded(store, draft)
    return publish(store, base, draft)


def _has_changes(base: Manifest, step: Step) -> bool:
    if step.entries or step.guesses or step.recounts or step.window != base.window:
        return True
    if base.balance is not None and step.balance != base.balance:
        return True
    return any(getattr(base, name) != value for name, value in step.manifest_fields.items())


def _next_draft(
    base: Manifest, step: Step, transaction: Transaction, evaluation: Evaluation
) -> Manifest:
    """Apply a step to the base. The last step of an update also tests the counts."""
    draft = replace(base, balance=step.balance, **step.manifest_fields)
    for guess in step.guesses:
        draft = replace(draft, history=draft.history.with_event("unsure", guess))
    draft = transaction.without(draft, step.recounts, step.window)
    gains: dict[int, Subset] = {}
    old_increments = len(draft.increments)
    if new_counts := step.new_counts:
        draft, gains = transaction.with_counts(draft, step)
        quantile_bins = evaluation.plan.quantiles if draft.rows else ()
        fixed = {name: str(new_counts.plan.variables[name].transform) for name in quantile_bins}
        draft = replace(draft, edges=draft.edges | fixed)
    draft = transaction.with_entries(draft, step.entries)
    if not step.is_last:
        return transaction.compacted(replace(draft, scores=None, result=None))
    new_rows = _new_rows(draft, step, gains)
    if _is_first_load(base):  # A first load is expected to have rows from before the window.
        del new_rows.untested["before_window"]
    kept_share = base.rows / (base.rows + base.whole().dropped) if base.rows else 1.0
    draft = replace(draft, history=draft.history.with_blindness(blindness(new_rows, kept_share)))
    has_changes = base.result is None or draft.increments != base.increments
    if has_changes or draft.report != base.report or not base.has_current_result:
        new_increments = len(draft.increments) - old_increments
        newest = _newest_counts(draft, step, gains, transaction)
        evaluation, draft = evaluation.with_fixed_defaults(draft)
        draft = evaluation.with_result(draft, new_increments, has_changes, newest)
    return transaction.compacted(replace(draft, updated_at=now_text()))


def _is_first_load(base: Manifest) -> bool:
    return base.result is None or not base.ledger


def _new_rows(draft: Manifest, step: Step, gains: Mapping[int, Subset]) -> NewRows:
    """Classify the update's new rows by whether the alarm tests them."""
    tested, with_nulls, untested = 0, 0, Counter(step.withheld_rows)
    for period, rows in step.new_rows.items():
        if cause := _why_untested(draft, period, period in step.recounts):
            untested[cause] += rows
        elif rows and (gain := gains.get(period)):
            kept = rows * gain.rows // (gain.rows + gain.dropped)
            tested, with_nulls = tested + kept, with_nulls + rows - kept
    return NewRows(tested, with_nulls, untested, step.new_bad_files)


def _newest_counts(
    draft: Manifest, step: Step, gains: Mapping[int, Subset], transaction: Transaction
) -> dict[int, Subset]:
    """The counts of this update's new rows that the alarm tests, for a test of them alone."""
    tested = [p for p in gains if not _why_untested(draft, p, p in step.recounts)]
    newest = {period: gains[period] for period in tested if period not in step.recounts}
    # The new files of an earlier recounted period hold old rows, which would dilute the test.
    present = _present_period(draft) if step.recounts and not draft.history.alarm else None
    if present is not None:
        recounted = {period for period in tested if period in step.recounts and period >= present}
        if new_counts := step.count_new_files(recounted):
            newest |= transaction.written(draft, new_counts)[1]
    return {period: own for period, own in newest.items() if own.rows}


def _present_period(manifest: Manifest) -> int | None:
    """The newest period with an ordinary number of rows, as a wrong clock may add later ones."""
    rows = {start: own.rows for start, own in manifest.by_period().items()}
    return newest_ordinary_period(rows, time.time())


def _why_untested(draft: Manifest, period: int, is_recounted: bool) -> str | None:
    """Why the alarm does not test new rows of this period, or None if it does."""
    if period < draft.window.horizon:
        return "nulls" if period == NO_TIME else "before_window"
    if period in draft.window.ahead:
        return "ahead"
    if draft.reset and not draft.reset.includes(period):
        return "before_reset"
    if draft.reset and is_recounted and period in draft.reset.added:
        return "recounted" if draft.has_periods else "rebuilt"
    return None


def _warn_of_left_out_rows(new_counts: NewCounts, base: Manifest, notes: Notes) -> None:
    plan, report, (x, y) = new_counts.plan, new_counts.report, new_counts.counted.levels
    x_values = untagged(x.values)[1] if base.has_periods else x.values
    kept = zip(x_values, x.rows, strict=True), zip(y.values, y.rows, strict=True)
    found = list(about_nulls(base.question, plan, report, kept))
    if _is_first_load(base):  # Later, few files may well hold nothing to exclude.
        found += about_filters(plan.reading.filters, report.notes, notes)
    for number, warning in enumerate(found):
        notes.warn(warning.code, warning, subject=str(number))


def _report_commit(base: Manifest, manifest: Manifest, step: Step, intake: Intake) -> None:
    """Log a commit, and pass its warnings and any new alarm to the intake."""
    before, after, horizon = base.history, manifest.history, manifest.window.horizon
    if before.alarm and after.raising_look != before.raising_look:
        withdrawals = [event for event in after.events if event["event"] == "withdrawn"]
        intake.notes.warn("withdrawn_alarm", withdrawals[-1]["note"])
    intake.has_raised_alarm |= after.alarm and after.raising_look != before.raising_look
    if manifest.options.get("baseline") != base.options.get("baseline"):
        intake.notes.warn(
            "baseline_guessed",
            f"The baseline is taken to be {manifest.options['baseline']!r}, and this state will "
            "keep it. " + message("For another, start a state with {--baseline}."),
        )
    if step.new_counts:
        _warn_of_left_out_rows(step.new_counts, base, intake.notes)
    early = sum(rows for period, rows in step.new_rows.items() if NO_TIME < period < horizon)
    if _is_first_load(base) and 2 * early > sum(step.new_rows.values()):
        intake.notes.warn(
            "first_load_outside_window",
            "Over half of the new rows are not watched, because they lie before the window.",
        )
    for period, (rows_before, rows_after, _) in sorted(step.recounts.items()):
        name = f"The period {start_text(period)}" if base.has_periods else "The state"
        _log.info("%s was counted again: %d rows, from %d.", name, rows_after, rows_before)
    if horizon != base.window.horizon and horizon > NO_TIME + 1:
        _log.info("The window now starts at %s.", start_text(horizon))
    _log.info("Commit %d has %d rows. Alarm: %s.", manifest.number, manifest.rows, after.alarm)
