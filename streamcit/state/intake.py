"""What an update brings to a state, step by step; and a batch, which is one step."""

import contextlib
import functools
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from streamcit.engine.base import Engine
from streamcit.engine.inputs import engine_for, opened
from streamcit.engine.quantiles import with_edges
from streamcit.engine.repeated_ids import warn_of_repeated_ids
from streamcit.engine.running import Running
from streamcit.engine.scan import ScanPlan
from streamcit.errors import StateError
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.state.ledger import BATCH_PREFIX, FORGET, GONE, VANISHED, Entry, Ledger
from streamcit.state.manifest import Manifest
from streamcit.state.periods import NO_TIME, Periods, start_text
from streamcit.state.scanning import NOTHING, Arrival, Content, fits, witnessed


@dataclass(frozen=True)
class Window:
    """The periods that a commit keeps."""

    horizon: int = NO_TIME
    has_moved: bool = False
    strays: frozenset[int] = frozenset()

    @staticmethod
    def of(base: Manifest, periods: Periods | None, new: Iterable[tuple[int, int]]) -> "Window":
        """From the rows that arrive in each period."""
        if periods is None or periods.window is None:
            return Window()
        rows = Counter({start: period.rows for start, period in base.periods.items()})
        for start, count in new:
            rows[start] += count
        strays = periods.strays(rows) - base.periods.keys()
        horizon = max(periods.horizon(max(rows.keys() - strays, default=NO_TIME)), base.horizon)
        return Window(horizon, horizon > base.horizon, frozenset(strays))

    def __contains__(self, period: object) -> bool:
        return isinstance(period, int) and period >= self.horizon and period not in self.strays

    def cut(self, entry: Entry) -> Entry:
        if not entry.shares or all(period in self for period in entry.shares):
            return entry
        return entry._replace(shares={p: share for p, share in entry.shares.items() if p in self})

    def forgotten(self, known: Ledger) -> Ledger:
        """Cancel the batches and expired files whose rows have all left the window."""
        return {
            name: FORGET
            for name, entry in (known.items() if self.has_moved else ())
            if entry.status in (GONE, VANISHED) or name.startswith(BATCH_PREFIX)
            if not self.cut(entry).shares
        }

    @property
    def warning(self) -> str | None:
        if not self.strays:
            return None
        return (
            f"A few rows lie in the future, from {start_text(min(self.strays))} on. They were left "
            "out, so that a wrong clock cannot empty the window."
        )


class Step(NamedTuple):
    """The makings of one commit. What is None stays as it was."""

    arrival: Arrival | None
    entries: Ledger
    window: Window
    is_last: bool = True
    recounted: frozenset[int] = frozenset()  # periods whose counts the arrival replaces
    guesses: tuple[str, ...] = ()
    pending: tuple[str, ...] | None = None
    files_new: int = 0
    files_unknown: int | None = None


@dataclass
class Intake:
    running: Running
    resources: contextlib.ExitStack
    notes: Notes = field(default_factory=Notes, kw_only=True)  # about this call; never stored
    files_new: int = field(default=0, init=False)
    is_uncommitted: bool = field(default=False, init=False)  # A try at this step has failed.
    _pieces: Sequence[Piece] = field(default=(), init=False)

    @functools.cached_property
    def engine(self) -> Engine:
        return self.resources.enter_context(engine_for(self.running, self._pieces, self.notes))

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger, settle: float) -> Step:
        raise NotImplementedError

    def committed(self, step: Step) -> None:
        self.files_new += step.files_new
        self.is_uncommitted = False
        self.engine.release()


@dataclass
class BatchIntake(Intake):
    data: Any
    batch_id: str | None

    def __post_init__(self) -> None:
        # Even a batch without an id gets one, so that a retried commit cannot double it.
        self._name = BATCH_PREFIX + (uuid.uuid4().hex if self.batch_id is None else self.batch_id)
        self._arrival: Arrival | None = None
        self._content = NOTHING

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger, settle: float) -> Step:
        if self._name in known:
            return Step(None, {}, Window(base.horizon))
        periods = Periods.of(base.options)
        arrival = self._arrival = self._arrival or self._counted(plan, periods, not base.rows)
        if not fits(arrival.plan, plan):
            raise StateError(
                "Another writer has just created the state with other bin edges. "
                "This batch was not counted: send it again."
            )
        window = Window.of(base, periods, arrival.rows.items())
        entries = {self._name: window.cut(self._content.entered(Entry(0, "")))}
        return Step(arrival, window.forgotten(known) | entries, window)

    def _counted(self, plan: ScanPlan, periods: Periods | None, is_first: bool) -> Arrival:
        plan = replace(plan, reading=replace(plan.reading, skips_unfinished=False))
        pieces = opened(self.data, plan.reading, self.running, self.notes)
        self._pieces = self.resources.enter_context(pieces)
        plan = with_edges(plan, self._pieces, self.engine)
        notes = Notes()
        if is_first:
            warn_of_repeated_ids(self._pieces, plan, notes)
        arrival, contents = witnessed(self.engine, self._pieces, plan, periods, {})
        arrival.report.notes.add(notes)
        self._content = functools.reduce(Content.plus, contents.values(), NOTHING)
        return arrival
