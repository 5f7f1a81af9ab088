"""What an update brings to a state: new files, or one batch."""

import contextlib
import functools
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from streamcit.engine.base import Counted, Engine
from streamcit.engine.inputs import engine_for, opened, usable_files
from streamcit.engine.options import Running
from streamcit.engine.quantiles import quantile_columns, with_edges
from streamcit.engine.scan import ScanPlan, ScanReport
from streamcit.errors import DataError, StateError
from streamcit.sources.discovery import Listing
from streamcit.sources.files import FilePiece, cost_of
from streamcit.sources.hive import Partition
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.sources.storage import File, UnfinishedFile
from streamcit.state import ledger
from streamcit.state.ledger import BATCH_PREFIX, GONE, Entry, Ledger
from streamcit.state.manifest import Manifest

# A long load commits after so many bytes a thread, then twice as many each time, up to a limit.
_STEP_BYTES = (16 << 20, 1 << 30)


class Arrived(NamedTuple):
    """Counts that are not committed yet. They outlive a lost race, so logs are read once."""

    entries: Ledger
    plan: ScanPlan
    report: ScanReport
    counted: Counted

    def fits(self, wanted: ScanPlan) -> bool:
        """Whether its bins are the state's. A rival may have fixed the edges meanwhile."""
        fixed = wanted.reading.bins.keys() - quantile_columns(wanted.reading)
        return all(self.plan.reading.bins[name] == wanted.reading.bins[name] for name in fixed)


class Step(NamedTuple):
    """The makings of one commit."""

    draft: Manifest
    arrived: Arrived | None
    entries: Ledger
    is_last: bool


@dataclass
class Intake:
    running: Running
    resources: contextlib.ExitStack
    notes: Notes = field(default_factory=Notes, kw_only=True)  # about this call; never stored
    files_new: int = field(default=0, init=False)
    _pieces: Sequence[Piece] = field(default=(), init=False)
    _held: Arrived | None = field(default=None, init=False)

    @functools.cached_property
    def engine(self) -> Engine:
        return self.resources.enter_context(engine_for(self.running, self._pieces, self.notes))

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger) -> Step:
        raise NotImplementedError

    def committed(self) -> None:
        self._held = None
        self.engine.release()


@dataclass
class BatchIntake(Intake):
    data: Any
    batch_id: str | None

    def __post_init__(self) -> None:
        # Even a batch without an id gets one, so that a retried commit cannot double it.
        self._name = BATCH_PREFIX + (uuid.uuid4().hex if self.batch_id is None else self.batch_id)

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger) -> Step:
        if self._name in known:
            return Step(base, None, {}, True)
        if self._held is None:
            own = replace(plan, reading=replace(plan.reading, skips_unfinished=False))
            pieces = opened(self.data, own.reading, self.running, self.notes)
            self._pieces = self.resources.enter_context(pieces)
            own = with_edges(own, self._pieces, self.engine)
            report, (counted,) = self.engine.count(self._pieces, own)
            self._held = Arrived({self._name: Entry(0, "")}, own, report, counted)
        if not self._held.fits(plan):
            raise StateError(
                "Another writer has just created the state with other bin edges. "
                "This batch was not counted: send it again."
            )
        return Step(base, self._held, self._held.entries, True)


@dataclass
class FileIntake(Intake):
    listing: Listing
    on_missing: str

    def __post_init__(self) -> None:
        self._pending: set[str] = set()
        self._step_bytes = _STEP_BYTES[0]
        if not self.listing.files:
            self.notes.warn("none", "No data files were found in the source.")

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger) -> Step:
        files, changes = usable_files(self.listing, plan.reading, self.notes), self._changes(known)
        draft, rebuilds = base, bool(changes) and self.on_missing == "rebuild"
        if rebuilds:
            draft, files = self._emptied(base), self._still_there(known, files)
            known, changes = {}, {}
        new = {name: piece for name, piece in files.items() if name not in known}
        self._pending |= {piece.file.url for piece in new.values() if not piece.file.size}
        # A rebuild is one commit, or a crash could lose the names of files from other sources.
        arrived, is_last = self._count(new, plan, at_once=rebuilds)
        if (pending := tuple(sorted(self._pending))) != draft.pending:
            draft = replace(draft, pending=pending)
        entries = self._accepted(changes, known) | (arrived.entries if arrived else {})
        return Step(draft, arrived, entries, is_last)

    def committed(self) -> None:
        self.files_new += len(self._held.entries) if self._held else 0
        self._step_bytes = min(2 * self._step_bytes, _STEP_BYTES[1])
        super().committed()

    def _count(
        self, new: dict[str, FilePiece], plan: ScanPlan, at_once: bool
    ) -> tuple[Arrived | None, bool]:
        """Count the next of the new files, and say whether those were the last."""
        while True:
            ready = {n: piece for n, piece in new.items() if piece.file.url not in self._pending}
            if (held := self._held) and held.entries.keys() <= ready.keys() and held.fits(plan):
                is_last = len(held.entries) == len(ready)
                if is_last or not at_once:
                    return held, is_last
            self._held = None
            if not ready:
                return None, True
            self.engine.release()
            chosen = ready if at_once else _leading(ready, self._step_bytes * self.engine.threads)
            try:
                own = with_edges(plan, list(ready.values()), self.engine)
                report, (counted,) = self.engine.count(list(chosen.values()), own)
            except UnfinishedFile as error:
                if not any(piece.file.url == error.url for piece in ready.values()):
                    raise
                self._pending.add(error.url)  # Some of its rows were counted, so start again.
                continue
            self._pending |= report.notes.unfinished
            whole = {n: p.file for n, p in chosen.items() if p.file.url not in self._pending}
            if whole:
                self._held = Arrived(
                    {n: Entry.of(f) for n, f in whole.items()}, own, report, counted
                )

    def _changes(self, known: Ledger) -> dict[str, File | None]:
        changes = ledger.discrepancies(known, self.listing, self.running.storage)
        if changes and self.on_missing == "error":
            name = min(changes)
            others = f", like {len(changes) - 1:,} more" if len(changes) > 1 else ""
            raise DataError(
                f"{name} was counted, but has since been "
                f"{'changed' if changes[name] else 'removed'}"
                f"{others}. If files were compacted or rewritten, going on would count their rows "
                "twice and raise a false alarm. Use --on-missing rebuild to count the logs afresh, "
                "or --on-missing keep if old files were only deleted, as by retention."
            )
        return changes

    def _accepted(self, changes: dict[str, File | None], known: Ledger) -> Ledger:
        if changes:
            self.notes.warn(
                "kept",
                f"Counted files that are gone or changed ({len(changes):,}, such as "
                f"{min(changes)}) "
                "keep their old rows. If those rows moved to new files, they count twice.",
            )
        return {
            name: Entry.of(file) if file else known[name]._replace(status=GONE)
            for name, file in changes.items()
        }

    def _emptied(self, base: Manifest) -> Manifest:
        self.notes.warn("rebuilt", "Counted files were gone or changed, so the state was rebuilt.")
        kept = (base.question, base.options, base.number, base.lineage, base.edges)
        return Manifest(*kept, history=base.history.restarted())

    def _still_there(self, known: Ledger, files: dict[str, FilePiece]) -> dict[str, FilePiece]:
        """The listed files, and those that earlier updates counted from other sources."""
        if any(name.startswith(BATCH_PREFIX) for name in known):
            raise StateError(
                "The state holds batches from memory, which a rebuild would lose. "
                "Use --on-missing keep, or count everything into a new state."
            )
        others = [name for name in known if name not in files]
        found = ledger.current_files(others, self.listing, self.running.storage)
        pieces = {n: FilePiece(file, Partition.of_path(n)) for n, file in found.items() if file}
        return dict(sorted((pieces | files).items()))


def _leading(files: dict[str, FilePiece], size: float) -> dict[str, FilePiece]:
    chosen = {}
    for name, piece in files.items():
        chosen[name] = piece
        if (size := size - cost_of(piece)) <= 0:
            break
    return chosen
