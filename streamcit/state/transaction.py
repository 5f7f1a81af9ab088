"""Build the next commit from the last: drop, add and compact counts."""

import copy
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamcit.analysis.advice import case_warning
from streamcit.counts.encoding.levels import LevelRegister, Levels
from streamcit.errors import UsageError
from streamcit.execution.engine import Engine, map_on
from streamcit.execution.local.engine import LocalEngine
from streamcit.execution.scan import ScanReport, check_rows
from streamcit.sources.columns.periods import ALL_TIME
from streamcit.sources.notes import Notes
from streamcit.state.intake.scan_hook import untagged
from streamcit.state.intake.scanning import NewCounts
from streamcit.state.intake.steps import Step
from streamcit.state.ledger.entries import Ledger
from streamcit.state.reconcile.plan import Recount
from streamcit.state.storage import ledger_files
from streamcit.state.storage.increments import Stored, is_fragmented, rewritten, write_increments
from streamcit.state.storage.manifest import Increment, Manifest, Subset
from streamcit.state.storage.store import Store
from streamcit.state.storage.tiers import first_to_merge
from streamcit.state.times import start_text
from streamcit.state.window import Window

_MOST_NAMED_PERIODS = 100


@dataclass(frozen=True)
class Transaction:
    """Writes the files for the commit after `draft.number`. They are unseen until published."""

    store: Store
    engine: Engine
    has_periods: bool

    def without(self, draft: Manifest, recounts: Mapping[int, Recount], window: Window) -> Manifest:
        """Remove the periods that left the window, and the files' rows in recounted periods."""
        has_moved = window != draft.window
        draft = replace(draft, window=window)
        if recounts:
            draft = _noting_recounts(draft, recounts, self.has_periods)
        if not self.has_periods:
            return _without_files(draft) if recounts else draft
        if not has_moved and not recounts.keys() & draft.periods.keys():
            return draft
        batches, periods = (_from(window.horizon, each) for each in (draft.batches, draft.periods))
        periods = {p: own for p, own in periods.items() if p not in recounts}
        periods |= {p: own for p, own in batches.items() if p in recounts}
        if reset := draft.reset:
            # If the window moves back, the alarm must still not test the periods forgotten here.
            left = [p + 1 for p in reset.closed | reset.added.keys() if p < window.horizon]
            reset = reset._replace(
                first=max([reset.first, *left]),
                closed=frozenset(period for period in reset.closed if period >= window.horizon),
                added=_from(window.horizon, reset.added),
            )
        return with_totals(replace(draft, periods=periods, batches=batches, reset=reset))

    def with_counts(self, draft: Manifest, step: Step) -> tuple[Manifest, dict[int, Subset]]:
        """Add an increment for each period that gained rows. Return the draft and the gains."""
        assert step.new_counts is not None
        levels, gains = self.written(draft, step.new_counts)
        report = step.new_counts.report
        if step.recounts and self.has_periods:  # The first count of these rows noted their nulls.
            report = replace(report, notes=replace(report.notes, null_spellings=Counter()))
            report.null_units = Counter()
        return self._grown(with_report(replace(draft, levels=levels), report), gains, step), gains

    def written(
        self, draft: Manifest, new_counts: NewCounts
    ) -> tuple[tuple[Levels, Levels], dict[int, Subset]]:
        """Write the new counts. Return the draft's levels with any new ones, and the gains."""
        tagged, y = new_counts.counted.levels
        starts, values = [ALL_TIME] * len(tagged), list(tagged.values)
        if self.has_periods:
            starts, values = untagged(tagged.values)
        registers = level_registers(draft)
        recoding = registers[0].codes_of(values), registers[1].codes_of(y.values)
        periods = np.array(starts, np.int64)
        wanted = [period for period in new_counts.rows if period >= draft.window.horizon]
        written = write_increments(
            new_counts.counted.shards, self.store, draft.number + 1, recoding, periods, wanted
        )
        gains = {period: written.get(period, Subset()) for period in wanted}
        gains = {p: replace(own, dropped=new_counts.rows[p] - own.rows) for p, own in gains.items()}
        return _levels_of(registers), gains

    def _grown(self, draft: Manifest, gains: Mapping[int, Subset], step: Step) -> Manifest:
        """Add the gains to the totals, and to the periods, batches and reset as they apply."""
        current = (own for period, own in gains.items() if period not in draft.window.ahead)
        draft = _with_whole(draft, Subset.sum([draft.whole(), *current]))
        if self.has_periods:
            draft = replace(draft, periods=_plus(draft.periods, gains))
        if step.is_batch:
            draft = replace(draft, batches=_plus(draft.batches, gains))
        if reset := draft.reset:
            new = {
                p: own for p, own in gains.items() if p in reset.added and p not in step.recounts
            }
            draft = replace(draft, reset=reset._replace(added=_plus(reset.added, new)))
        return draft

    def with_entries(self, draft: Manifest, entries: Ledger) -> Manifest:
        blobs = ledger_files.extended(self.store, draft.number + 1, draft.ledger, entries)
        return replace(draft, ledger=blobs)

    def compacted(self, draft: Manifest) -> Manifest:
        # Subsets may share their increments, which are then compacted only once.
        done: dict[tuple[Increment, ...], tuple[Increment, ...]] = {}

        def compact(increments: tuple[Increment, ...]) -> tuple[Increment, ...]:
            if increments not in done:
                done[increments] = self._compacted_increments(increments, draft.number + 1)
            return done[increments]

        def compact_each(subsets: Mapping[int, Subset]) -> dict[int, Subset]:
            return {
                p: replace(own, increments=compact(own.increments)) for p, own in subsets.items()
            }

        return replace(
            draft,
            increments=compact(draft.increments),
            periods=compact_each(draft.periods),
            batches=compact_each(draft.batches),
            reset=draft.reset and draft.reset._replace(added=compact_each(draft.reset.added)),
        )

    def _compacted_increments(
        self, increments: tuple[Increment, ...], commit: int
    ) -> tuple[Increment, ...]:
        first = first_to_merge([sum(part.load for part in increment) for increment in increments])
        if first is None and increments and is_fragmented(increments[-1], self.engine):
            first = len(increments) - 1
        if first is None:
            return increments
        merged = rewritten(
            self.engine, [Stored(self.store, increments[first:])], self.store, commit
        )
        return (*increments[:first], *merged.increments)


def _from(horizon: int, subsets: Mapping[int, Subset]) -> dict[int, Subset]:
    return {period: own for period, own in subsets.items() if period >= horizon}


def _plus(subsets: Mapping[int, Subset], gains: Mapping[int, Subset]) -> dict[int, Subset]:
    sums = {p: Subset.sum([subsets.get(p, Subset()), gain]) for p, gain in gains.items()}
    return {**subsets, **sums}


def _without_files(draft: Manifest) -> Manifest:
    """Keep only the counts of batches, in a state without periods."""
    if batches := draft.batches.get(ALL_TIME):
        report = ScanReport(Notes(draft.report.notes.kinds))
        return _with_whole(replace(draft, report=report, scores=None), batches)
    blank = Manifest(draft.question, draft.options)
    return replace(draft, levels=blank.levels, report=blank.report, increments=(), scores=None)


def _noting_recounts(
    draft: Manifest, recounts: Mapping[int, Recount], has_periods: bool
) -> Manifest:
    """Record the recounts in the history, and note their effect on the alarm and reset."""
    history, reset = draft.history, draft.reset
    before, after, _ = map(sum, zip(*recounts.values(), strict=True))
    note = "All files were"
    if has_periods:
        more = f" and {len(recounts) - 1:,} more were" if len(recounts) > 1 else " was"
        note = f"The period {start_text(min(recounts))}{more}"
    else:  # The rows may be fewer now, so the next look is a scheduled one.
        history = replace(history, next_rows=1)
        before = draft.rows + draft.whole().dropped  # The ledger may lack version 1's rows.
    note += f" counted again: {before:,} rows before, and {after:,} after."
    starts = [start_text(period) for period in sorted(recounts)[:_MOST_NAMED_PERIODS]]
    named = {"periods": starts} if has_periods else {}
    mixed = reset.added.keys() & recounts.keys() if reset else set()
    if reset and mixed:
        note += (
            " Rows from before and after the reset are mixed there, so the alarm leaves them out."
        )
        reset = reset._replace(added=reset.added | dict.fromkeys(mixed, Subset()))
    if touched := recounts.keys() & set(history.span):
        if _may_repeat_look(draft, {p: recounts[p] for p in touched}, mixed & touched):
            history = replace(history, is_in_doubt=True)
        elif mixed & touched:  # The alarm no longer tests the rows that raised it.
            history = replace(history, span=[])
    history = history.with_event("recounted", note, rows_before=before, rows_after=after, **named)
    return replace(draft, history=history, reset=reset)


def _may_repeat_look(draft: Manifest, recounts: Mapping[int, Recount], mixed: set[int]) -> bool:
    """Whether the look that raised the alarm should be repeated after these recounts.

    A look may have tested only part of a period: the rows after a reset, or the newest ones. A
    recount cannot separate that part again, and the rest of the period would dilute it. So such a
    look is repeated only if the recount dropped some of the tested files, and at least half as many
    rows as were tested.
    """
    history = draft.history
    part, since = 0, 0  # the rows of the tested part, and the first commit that added to it
    if history.record and history.raising_look and history.raising_look.get("newest"):
        part, since = history.record["rows"], history.raised_in
    elif draft.reset:
        part, since = sum(draft.reset.added[period].rows for period in mixed), draft.reset.commit
    removed = (
        own.rows_before - own.rows_after for own in recounts.values() if own.last_joined >= since
    )
    return not part or 2 * sum(removed) >= part


def with_totals(draft: Manifest) -> Manifest:
    """Set the draft's totals to the sum of its periods, except those ahead of the clock."""
    current = (own for p, own in sorted(draft.periods.items()) if p not in draft.window.ahead)
    whole = Subset.sum(current)
    if whole == draft.whole():
        return draft
    return replace(_with_whole(draft, whole), scores=None)


def _with_whole(draft: Manifest, whole: Subset) -> Manifest:
    levels = whole.levels(draft.levels)
    check_rows(levels[0])
    report = replace(draft.report, dropped={draft.question: whole.dropped})
    return replace(draft, increments=whole.increments, levels=levels, report=report)


def level_registers(draft: Manifest) -> tuple[LevelRegister, LevelRegister]:
    """Registers for X and Y in which the draft's levels keep their codes."""
    registers = LevelRegister(draft.question.x), LevelRegister(draft.question.y)
    for register, side in zip(registers, draft.levels, strict=True):
        register.add(side)
    return registers


def _levels_of(registers: Sequence[LevelRegister]) -> tuple[Levels, Levels]:
    return registers[0].levels, registers[1].levels


def with_report(draft: Manifest, report: ScanReport) -> Manifest:
    """Add a scan's notes and warnings to the draft's report."""
    total, notes = copy.deepcopy(draft.report), report.notes
    lasting = Notes(notes.kinds, notes.null_spellings, notes.warnings)
    total.add(ScanReport(lasting, null_units=report.null_units))
    for name, labels in report.labels.items():
        if warning := case_warning(name, labels):
            total.notes.warn("case_variants", warning, subject=name)
    return replace(draft, report=total)


def check_shared(store: Store, engine: Engine, commit: int) -> None:
    """Check that the workers see the state's folder, since they write its files themselves."""
    if isinstance(engine, LocalEngine) or store.filesystem.is_shared:
        return
    name = f"{commit + 1000:012}-probe-{uuid.uuid4().hex}"
    store.write(name, b"")
    try:
        if not all(map_on(engine, partial(_sees, store), [name] * (engine.threads + 1))):
            raise UsageError(
                f"The cluster's workers cannot see the state {store.name}. Keep it in S3 or on a "
                "shared disk, or run without the cluster."
            )
    finally:
        store.delete([name])


def _sees(store: Store, name: str) -> bool:
    return store.stat(name) is not None
