"""Build the next commit from the last: drop, add and compact counts."""

import copy
import uuid
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streamcit.counts.levels import LevelRegister, Levels
from streamcit.engine.advice import case_warning
from streamcit.engine.base import Engine, map_on
from streamcit.engine.local import LocalEngine
from streamcit.engine.scan import ScanReport, check_rows
from streamcit.errors import UsageError
from streamcit.sources.notes import Notes
from streamcit.state import ledger
from streamcit.state.intake import Window
from streamcit.state.manifest import Manifest, Segment, Subset
from streamcit.state.periods import ALL_TIME, start_text
from streamcit.state.scanning import Arrival
from streamcit.state.segments import Stored, is_scattered, rewritten, write_segments
from streamcit.state.store import Store
from streamcit.state.tiers import first_to_merge
from streamcit.state.witness import untagged


@dataclass(frozen=True)
class Transaction:
    """Writes files for the commit after `draft.number`. Nothing shows until that is published."""

    store: Store
    engine: Engine
    has_periods: bool

    def without(self, draft: Manifest, recounted: Collection[int], horizon: int) -> Manifest:
        """The draft without the periods that are counted again, or have left the window."""
        draft = replace(draft, horizon=horizon)
        if recounted:
            draft = _noting_recount(draft, recounted, self.has_periods)
        if recounted and not self.has_periods:
            blank = Manifest(draft.question, draft.options)
            return replace(
                draft, levels=blank.levels, report=blank.report, segments=(), scores=None
            )
        if draft.reset and draft.reset.period < horizon:
            draft = replace(draft, reset=None)
        kept = {p: own for p, own in draft.periods.items() if p >= horizon and p not in recounted}
        return draft if len(kept) == len(draft.periods) else totalled(replace(draft, periods=kept))

    def with_counts(
        self, draft: Manifest, arrival: Arrival, window: Window, recounted: Collection[int]
    ) -> Manifest:
        """The draft with a segment more for each period that gained rows."""
        tagged, y = arrival.counted.x_levels, arrival.counted.y_levels
        starts, values = [ALL_TIME] * len(tagged), list(tagged.values)
        if self.has_periods:
            starts, values = untagged(tagged.values)
        registers = level_registers(draft)
        recoding = registers[0].codes_of(values), registers[1].codes_of(y.values)
        periods = np.array(starts, np.int64)
        wanted = [period for period in arrival.rows if period in window]
        written = write_segments(
            arrival.counted.shards, self.store, draft.number + 1, recoding, periods, wanted
        )
        report = arrival.report
        if recounted and self.has_periods:  # These were noted when the rows first came.
            report = replace(report, notes=replace(report.notes, null_spellings=Counter()))
            report.null_units = Counter()
        draft = with_report(replace(draft, levels=_levels_of(registers)), report)
        subsets = {period: written.get(period, Subset()) for period in wanted}
        return self._grown(
            draft,
            {p: replace(own, dropped=arrival.rows[p] - own.rows) for p, own in subsets.items()},
            recounted,
        )

    def _grown(
        self, draft: Manifest, subsets: Mapping[int, Subset], recounted: Collection[int]
    ) -> Manifest:
        periods, reset = dict(draft.periods), draft.reset
        for period, subset in subsets.items() if self.has_periods else ():
            periods[period] = Subset.sum([periods.get(period, Subset()), subset])
        if reset and reset.period in subsets and reset.period not in recounted:
            reset = reset._replace(added=Subset.sum([reset.added, subsets[reset.period]]))
        whole = Subset.sum([draft.whole(), *subsets.values()])
        return _with_whole(replace(draft, periods=periods, reset=reset), whole)

    def with_entries(self, draft: Manifest, entries: ledger.Ledger) -> Manifest:
        blobs = ledger.extended(self.store, draft.number + 1, draft.ledger, entries, draft.horizon)
        return replace(draft, ledger=blobs)

    def compacted(self, draft: Manifest) -> Manifest:
        done: dict[tuple[Segment, ...], tuple[Segment, ...]] = {}  # Subsets may share segments.

        def tidy(segments: tuple[Segment, ...]) -> tuple[Segment, ...]:
            if segments not in done:
                done[segments] = self._tidied(segments, draft.number + 1)
            return done[segments]

        periods = {p: replace(own, segments=tidy(own.segments)) for p, own in draft.periods.items()}
        if reset := draft.reset:
            reset = reset._replace(added=replace(reset.added, segments=tidy(reset.added.segments)))
        return replace(draft, segments=tidy(draft.segments), periods=periods, reset=reset)

    def _tidied(self, segments: tuple[Segment, ...], commit: int) -> tuple[Segment, ...]:
        first = first_to_merge([sum(part.load for part in segment) for segment in segments])
        if first is None and segments and is_scattered(segments[-1], self.engine):
            first = len(segments) - 1
        if first is None:
            return segments
        merged = rewritten(self.engine, [Stored(self.store, segments[first:])], self.store, commit)
        return (*segments[:first], *merged.segments)


def _noting_recount(draft: Manifest, recounted: Collection[int], has_periods: bool) -> Manifest:
    history, reset = draft.history, draft.reset
    note = "All files were counted again."
    if has_periods:
        more = f" and {len(recounted) - 1:,} more were" if len(recounted) > 1 else " was"
        note = f"The period {start_text(min(recounted))}{more} counted again."
    else:  # The rows may be fewer now, so the next look is a scheduled one.
        history = replace(history, next_rows=1)
    if reset and reset.period in recounted:
        note += " Its rows from before and after the reset are mixed, so the alarm leaves them out."
        reset = reset._replace(added=Subset())
    is_in_doubt = history.is_in_doubt or any(map(history.covers, recounted))
    history = replace(history, is_in_doubt=is_in_doubt).noted("recounted", note)
    return replace(draft, history=history, reset=reset)


def totalled(draft: Manifest) -> Manifest:
    """The draft whose whole is the sum of its periods."""
    whole = Subset.sum(own for _, own in sorted(draft.periods.items()))
    return replace(_with_whole(draft, whole), scores=None)


def _with_whole(draft: Manifest, whole: Subset) -> Manifest:
    levels = whole.levels(draft.levels)
    check_rows(levels[0])
    report = replace(draft.report, dropped={draft.question: whole.dropped})
    return replace(draft, segments=whole.segments, levels=levels, report=report)


def level_registers(draft: Manifest) -> tuple[LevelRegister, LevelRegister]:
    """Known levels keep their codes."""
    registers = LevelRegister(draft.question.x), LevelRegister(draft.question.y)
    for register, side in zip(registers, draft.levels, strict=True):
        register.add(side)
    return registers


def _levels_of(registers: Sequence[LevelRegister]) -> tuple[Levels, Levels]:
    return registers[0].levels, registers[1].levels


def with_report(draft: Manifest, report: ScanReport) -> Manifest:
    """The draft with more of what the readers noticed."""
    total, notes = copy.deepcopy(draft.report), report.notes
    lasting = Notes(notes.kinds, notes.null_spellings, notes.warnings)
    total.add(ScanReport(lasting, null_units=report.null_units))
    for name, labels in report.labels.items():
        if warning := case_warning(name, labels):
            total.notes.warn(f"case {name}", warning)
    return replace(draft, report=total)


def check_shared(store: Store, engine: Engine, commit: int) -> None:
    """Workers write a state's files themselves, so they must see the same folder as the driver."""
    if isinstance(engine, LocalEngine) or store.url.startswith("s3://"):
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
    return store.storage.stat(f"{store.folder}/{name}") is not None
