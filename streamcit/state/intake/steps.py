"""The `Step` that an intake passes to a commit, and the base class of both intakes."""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

from streamcit.config.resources import Resources
from streamcit.config.settings import Settings
from streamcit.execution.engine import Engine
from streamcit.execution.inputs import engine_for
from streamcit.execution.plan import ScanPlan
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.state.intake.scanning import NewCounts
from streamcit.state.ledger.balance import Balance, balance_of, counted_rows, retire
from streamcit.state.ledger.entries import Ledger, changed
from streamcit.state.reconcile.plan import Recount
from streamcit.state.storage.manifest import Manifest
from streamcit.state.window import Window, window_for


@dataclass
class Step:
    """Everything that one commit adds or changes."""

    entries: Ledger  # the changes to the ledger
    window: Window
    balance: Balance | None
    new_counts: NewCounts | None = None
    is_batch: bool = False
    is_last: bool = True
    recounts: Mapping[int, Recount] = field(default_factory=dict)  # `new_counts` replaces these.
    new_rows: Mapping[int, int] = field(default_factory=dict)  # by period, without duplicates
    withheld_rows: Mapping[str, int] = field(default_factory=dict)  # new rows left out, by reason
    # A recount mixes new rows with old ones. This counts only the new files of the given periods.
    count_new_files: Callable[[Set[int]], NewCounts | None] = lambda _: None
    guesses: Sequence[str] = ()
    files_new: int = 0
    new_bad_files: int = 0
    manifest_fields: dict[str, Any] = field(default_factory=dict)  # other fields to set


def step_after(
    base: Manifest,
    known: Ledger,
    entries: Ledger,
    horizon: int,
    drops_expired: bool = False,
    may_move_back: bool = True,
) -> Step:
    """A step with these changes to the ledger, and the window and balance that follow from them."""
    retired = Counter(base.balance.retired if base.balance else {})
    has_expired_rows = drops_expired and retired.pop("expired", 0)
    if base.balance and not (entries or base.window.ahead or has_expired_rows):
        return Step({}, base.window, base.balance)
    ledger, periods = changed(known, entries), base.settings.monitoring.periods
    window = Window()
    if periods and periods.window:
        window = window_for(periods, counted_rows(ledger), horizon, time.time())
    if not may_move_back:
        window = window._replace(horizon=max(window.horizon, horizon))
    if periods and periods.window and window.horizon != base.window.horizon:
        # Entries are kept one window longer than their counts, since a period may be deleted and
        # then written again. If the window moves back, rows without a file cannot be restored.
        edge = window.horizon - periods.window
        if window.horizon < base.window.horizon:
            edge = base.window.horizon
        # A batch of this update keeps its entry, so that its id is still recognised.
        older = {name: entry for name, entry in ledger.items() if name in known or entry.size}
        shortened, rows = retire(older, edge)
        ledger, entries, retired = changed(ledger, shortened), entries | shortened, retired + rows
    return Step(entries, window, balance_of(ledger, *window, retired))


@dataclass
class Intake:
    """The source of an update's steps: files, or one batch."""

    resources: Resources
    cleanup: contextlib.ExitStack
    notes: Notes = field(default_factory=Notes, kw_only=True)  # about this call; never stored
    files_new: int = field(default=0, init=False)
    has_raised_alarm: bool = field(default=False, init=False)
    is_uncommitted: bool = field(default=False, init=False)  # True until an attempt commits.
    _pieces: Sequence[Piece] = field(default=(), init=False)

    @functools.cached_property
    def engine(self) -> Engine:
        return self.cleanup.enter_context(engine_for(self.resources, self._pieces, self.notes))

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger, settings: Settings) -> Step:
        """Prepare the commit after `base`. `settings` are the stored ones, with this call's."""
        raise NotImplementedError

    def committed(self, step: Step) -> None:
        """Note that the step was published, and free its counts."""
        self.files_new += step.files_new
        self.is_uncommitted = False
        self.engine.release()
