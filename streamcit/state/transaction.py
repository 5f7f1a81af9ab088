"""Build the next commit from the last: add counts, compact, rescore and look."""

import copy
import uuid
from dataclasses import dataclass, replace
from functools import partial

from streamcit.counts.levels import LevelRegister, Levels
from streamcit.engine.advice import case_warning
from streamcit.engine.base import Counted, Engine, map_on
from streamcit.engine.local import LocalEngine
from streamcit.engine.options import Testing
from streamcit.engine.scan import ScanPlan, ScanReport, check_rows
from streamcit.engine.scoring import Scored, ShardWorkers
from streamcit.engine.verdict import Subject, conclude
from streamcit.errors import UsageError
from streamcit.result import Result
from streamcit.state import ledger
from streamcit.state.manifest import Manifest
from streamcit.state.scores import ScoreCache, code_digest, rescored
from streamcit.state.segments import Stored, StoredShards, write_segment
from streamcit.state.store import Store
from streamcit.state.tiers import first_to_merge


@dataclass(frozen=True)
class Transaction:
    """Writes files for the commit after `draft.number`. Nothing shows until that is published."""

    store: Store
    engine: Engine
    plan: ScanPlan
    testing: Testing

    def with_counts(self, draft: Manifest, report: ScanReport, counted: Counted) -> Manifest:
        """The draft with one more segment, even if that is empty."""
        arrived = counted.x_levels, counted.y_levels
        grown = joined(draft, report, arrived)
        recoding = arrived[0].codes_in(grown.levels[0]), arrived[1].codes_in(grown.levels[1])
        segment = write_segment(counted.shards, self.store, draft.number + 1, recoding)
        return replace(grown, segments=(*draft.segments, segment))

    def with_entries(self, draft: Manifest, entries: ledger.Ledger) -> Manifest:
        return replace(
            draft, ledger=ledger.extended(self.store, draft.number + 1, draft.ledger, entries)
        )

    def compacted(self, draft: Manifest) -> Manifest:
        segments = tuple(filter(None, draft.segments))
        first = first_to_merge([sum(part.load for part in segment) for segment in segments])
        if first is not None:
            shards = StoredShards(self.engine, [Stored(self.store, segments[first:])])
            segments = (
                *segments[:first],
                write_segment(shards, self.store, draft.number + 1, None),
            )
        return replace(draft, segments=segments)

    def with_result(self, draft: Manifest, new_segments: int, looks: bool) -> Manifest:
        """Score the draft, whose last segments are newer than its scores, and take a look."""
        level = draft.history.level(draft.rows, self.testing.alpha) if looks else None
        result, scored, cache = self.evaluate(draft, new_segments, level)
        return replace(
            draft,
            history=draft.history.after(result) if looks else draft.history,
            scores=cache.write(draft.number + 1, scored),
            result={
                "made_by": code_digest(),
                "fields": {**result.to_dict(), "_plots": result._plots},
            },
        )

    def evaluate(
        self, draft: Manifest, new_segments: int = 0, level: float | None = None
    ) -> tuple[Result, Scored, ScoreCache]:
        x, y = ordered = draft.levels[0].ordered(), draft.levels[1].ordered()
        recoding = draft.levels[0].codes_in(x), draft.levels[1].codes_in(y)
        subject = Subject(draft.question, self.plan, draft.report, ordered)
        design = subject.design(
            self.testing, level if self.testing.calibration == "permutation" else None
        )
        cut = len(draft.segments) - new_segments
        old, new = (
            Stored(self.store, part, recoding)
            for part in (draft.segments[:cut], draft.segments[cut:])
        )
        cache = ScoreCache(self.store, design)
        scored = rescored(cache.read(draft.scores), old, new, design, self.testing.top, self.engine)
        workers = ShardWorkers(self.engine, StoredShards(self.engine, [old, new]))
        return conclude(subject, self.testing, design, scored, workers), scored, cache


def joined(draft: Manifest, report: ScanReport, levels: tuple[Levels, Levels]) -> Manifest:
    """The draft with more levels, rows and notes. Known levels keep their codes."""
    registers = LevelRegister(draft.question.x), LevelRegister(draft.question.y)
    for register, *sides in zip(registers, draft.levels, levels, strict=True):
        for side in sides:
            register.add(side)
    check_rows(registers[0].levels)
    total = copy.deepcopy(draft.report)
    total.add(ScanReport(report.notes, {draft.question: sum(report.dropped.values())}))
    for name, labels in report.labels.items():
        if warning := case_warning(name, labels):
            total.notes.warn(f"case {name}", warning)
    return replace(draft, levels=(registers[0].levels, registers[1].levels), report=total)


def check_shared(store: Store, engine: Engine, commit: int) -> None:
    """Workers write a state's files themselves, so they must see the same folder as the driver."""
    if isinstance(engine, LocalEngine) or store.url.startswith("s3://"):
        return
    name = f"{commit + 1000:012}-probe-{uuid.uuid4().hex}"
    store.write(name, b"")
    try:
        if not all(map_on(engine, partial(_sees, store), [name] * (engine.threads + 1))):
            raise UsageError(
                f"The cluster's workers cannot see the state {store.url}. Keep it in S3 or on a "
                "shared disk, or run without the cluster."
            )
    finally:
        store.delete([name])


def _sees(store: Store, name: str) -> bool:
    return store.storage.stat(f"{store.folder}/{name}") is not None
