"""The intake for a batch: rows from memory or a pipe, which can be read only once."""

import functools
import uuid
from dataclasses import dataclass, replace
from typing import Any

from streamcit.analysis.repeated_ids import warn_of_repeated_ids
from streamcit.common.logs import logger
from streamcit.config.settings import Settings
from streamcit.errors import StateError
from streamcit.execution.inputs import opened
from streamcit.execution.plan import ScanPlan
from streamcit.execution.quantiles import with_edges
from streamcit.sources.columns.periods import Periods
from streamcit.state.intake.scanning import (
    NO_ROWS_READ,
    NewCounts,
    RowsRead,
    count_and_fingerprint,
    has_same_bins,
)
from streamcit.state.intake.steps import Intake, Step, step_after
from streamcit.state.ledger.entries import BATCH_PREFIX, Entry, Kind, Ledger
from streamcit.state.storage.manifest import Manifest

_log = logger(__name__)


@dataclass
class BatchIntake(Intake):
    data: Any
    batch_id: str | None

    def __post_init__(self) -> None:
        # Even a batch without an id gets one, so that a retried commit cannot count it twice.
        self._name = BATCH_PREFIX + (uuid.uuid4().hex if self.batch_id is None else self.batch_id)
        self._new_counts: NewCounts | None = None
        self._content = NO_ROWS_READ

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger, settings: Settings) -> Step:
        if self._name in known:
            _log.info("The batch %r was counted before, and is ignored.", self.batch_id)
            return Step({}, base.window, base.balance)
        periods = settings.monitoring.periods
        new_counts = self._new_counts = self._new_counts or self._counted(
            plan, periods, not base.rows
        )
        if not has_same_bins(new_counts.plan, plan):
            raise StateError(
                "Another writer has just created the state with other bin edges. "
                "This batch was not counted: send it again."
            )
        entries = {self._name: self._content.recorded_in(Entry(0, "", Kind.BATCH))}
        step = step_after(base, known, entries, base.window.horizon, may_move_back=False)
        return replace(step, new_counts=new_counts, new_rows=new_counts.rows, is_batch=True)

    def _counted(self, plan: ScanPlan, periods: Periods | None, is_first: bool) -> NewCounts:
        plan = replace(plan, reading=replace(plan.reading, skips_unfinished=False))
        pieces = opened(self.data, plan.reading, self.notes, bool(plan.quantiles))
        self._pieces = self.cleanup.enter_context(pieces)
        plan = with_edges(plan, self._pieces, self.engine)
        new_counts, contents = count_and_fingerprint(self.engine, self._pieces, plan, periods, {})
        if is_first:
            warn_of_repeated_ids(self._pieces, plan, new_counts.report, new_counts.counted_rows)
        self._content = functools.reduce(RowsRead.plus, contents.values(), NO_ROWS_READ)
        return new_counts
