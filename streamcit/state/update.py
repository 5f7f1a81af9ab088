"""One update: find what is new, count it, and commit, exactly once."""

import contextlib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from streamcit.engine.base import Counted, Engine
from streamcit.engine.inputs import engine_for, locations, opened, usable_files
from streamcit.engine.options import Running, Testing
from streamcit.engine.quantiles import quantile_columns, with_edges
from streamcit.engine.scan import ScanPlan, ScanReport
from streamcit.errors import DataError, StateError, UsageError
from streamcit.sources.discovery import Listing, discover
from streamcit.sources.files import FilePiece, cost_of
from streamcit.sources.hive import Partition
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.sources.storage import File, UnfinishedFile
from streamcit.state import ledger
from streamcit.state.commits import publish
from streamcit.state.ledger import BATCH_PREFIX, GONE, Entry, Ledger
from streamcit.state.manifest import Manifest
from streamcit.state.settings import plan_of
from streamcit.state.store import Store
from streamcit.state.transaction import Transaction, check_shared

# A long load commits after so many bytes a thread, then after twice as many each time, up to a limit.
_STEP_BYTES = (16 << 20, 1 << 30)


@dataclass
class _Counts:
    """Counts that are not committed yet. They outlive a lost race, so logs are read once."""

    entries: Ledger
    plan: ScanPlan
    report: ScanReport
    counted: Counted


@dataclass
class Update:
    """`step` is called with the latest commit until it says that it is done."""

    store: Store
    data: Any
    batch_id: str | None
    on_missing: str
    options: Mapping[str, Any]
    resources: contextlib.ExitStack
    notes: Notes = field(default_factory=Notes)  # about this call, so they are not stored
    files_new: int = 0
    pending: set[str] = field(default_factory=set)
    _listing: Listing | None = None
    _engine: Engine | None = None
    _held: _Counts | None = None
    _step_bytes: float = _STEP_BYTES[0]

    def __post_init__(self) -> None:
        self._running = Running.of(self.options)
        sources = locations(self.data)
        if sources is not None:
            self._listing = discover(sources, self._running.storage, may_be_empty=True)
            if self._listing.pipes and len(sources) > 1:
                raise UsageError("Standard input or a pipe is a batch of its own: give it alone.")
            if self._listing.pipes:
                self._listing = None
        if self._listing is not None and self.batch_id is not None:
            raise UsageError(
                "batch_id is for data in memory or a pipe. Files are known by their paths."
            )
        self._batch_name = BATCH_PREFIX + (
            uuid.uuid4().hex if self.batch_id is None else self.batch_id
        )

    def step(self, base: Manifest) -> tuple[Manifest, bool]:
        """Commit the next part of the work, if there is any. Return the commit, and whether all is done."""
        plan, known = plan_of(base, self.options), ledger.read_ledger(self.store, base.ledger)
        draft, entries = base, {}
        if self._listing is None:
            counts = None if self._batch_name in known else self._count_batch(plan)
            entries, is_last = counts.entries if counts else {}, True
        else:
            files = usable_files(self._listing, plan.reading, self.notes)
            changes = self._changes(known)
            if changes and self.on_missing == "rebuild":
                draft, files, known = self._emptied(base), self._still_there(known, files), {}
            elif changes:
                entries = self._accepted(changes, known)
            self.pending |= {
                piece.file.url
                for name, piece in files.items()
                if not piece.file.size and name not in known
            }
            new = {name: piece for name, piece in files.items() if name not in known}
            counts, is_last = self._count_files(new, plan, whole=draft is not base)
            entries |= counts.entries if counts else {}
            if not self._listing.files:
                self.notes.warn("none", "No data files were found in the source.")
        pending = base.pending if self._listing is None else tuple(sorted(self.pending))
        if not entries and draft is base and base.result is not None and pending == base.pending:
            return base, is_last
        manifest = self._commit(
            base, replace(draft, pending=pending), plan, counts, entries, is_last
        )
        self.files_new += len(counts.entries) if counts and self._listing else 0
        self._held = None
        self._step_bytes = min(2 * self._step_bytes, _STEP_BYTES[1])
        self._engine_for([]).release()
        return manifest, is_last

    def _commit(
        self,
        base: Manifest,
        draft: Manifest,
        plan: ScanPlan,
        counts: _Counts | None,
        entries: Ledger,
        is_last: bool,
    ) -> Manifest:
        engine = self._engine_for([])
        if not base.number:
            self.store.prepare(1)
        check_shared(self.store, engine, base.number + 1)
        testing = Testing.of(base.options)
        transaction = Transaction(self.store, engine, plan, testing)
        is_unscored, rows = draft.result is None, draft.rows
        if counts:
            draft = transaction.with_counts(draft, counts.report, counts.counted)
            if draft.rows:
                fixed = {
                    name: str(counts.plan.reading.bins[name])
                    for name in quantile_columns(plan.reading)
                }
                draft = replace(draft, edges=draft.edges | fixed)
        draft = transaction.with_entries(draft, entries)
        if is_last:
            looks = draft.rows > 0 and (is_unscored or draft.rows != rows)
            draft = transaction.with_result(draft, int(counts is not None), looks)
        else:
            draft = replace(draft, scores=None, result=None)
        return publish(self.store, base, transaction.compacted(draft))

    def _engine_for(self, pieces: Sequence[Piece]) -> Engine:
        if self._engine is None:
            self._engine = self.resources.enter_context(
                engine_for(self._running, pieces, self.notes)
            )
        return self._engine

    def _count_batch(self, plan: ScanPlan) -> _Counts:
        if self._held is None:
            reading = replace(plan.reading, skips_unfinished=False)
            pieces = self.resources.enter_context(
                opened(self.data, reading, self._running, self.notes)
            )
            engine = self._engine_for(pieces)
            fixed = with_edges(replace(plan, reading=reading), pieces, engine)
            report, (counted,) = engine.count(pieces, fixed)
            self._held = _Counts({self._batch_name: Entry(0, "")}, fixed, report, counted)
        if not _same_edges(self._held.plan, plan):
            raise StateError(
                f"Another writer has just created {self.store.url} with other bin edges. "
                "This batch was not counted: send it again."
            )
        return self._held

    def _count_files(
        self, new: dict[str, FilePiece], plan: ScanPlan, whole: bool
    ) -> tuple[_Counts | None, bool]:
        """Count the next of the new files, and say whether those were the last."""
        while True:
            ready = {
                name: piece for name, piece in new.items() if piece.file.url not in self.pending
            }
            held = self._held
            if held and held.entries.keys() <= ready.keys() and _same_edges(held.plan, plan):
                if not whole or len(held.entries) == len(ready):
                    return held, len(held.entries) == len(ready)
            if not ready:
                return None, True
            engine = self._engine_for([])
            engine.release()
            self._held = None
            chosen = ready if whole else _leading(ready, self._step_bytes * engine.threads)
            try:
                fixed = with_edges(plan, list(ready.values()), engine)
                report, (counted,) = engine.count(list(chosen.values()), fixed)
            except UnfinishedFile as error:
                if error.url in self.pending or not any(
                    p.file.url == error.url for p in ready.values()
                ):
                    raise
                self.pending.add(error.url)  # Some of its rows were counted, so start again.
                continue
            self.pending |= report.notes.unfinished
            entries = {
                n: Entry.of(p.file) for n, p in chosen.items() if p.file.url not in self.pending
            }
            self._held = _Counts(entries, fixed, report, counted) if entries else None

    def _changes(self, known: Ledger) -> dict[str, File | None]:
        assert self._listing is not None
        storage = self._running.storage
        changes = ledger.discrepancies(known, self._listing, storage)
        # Our listing may be older than a rival's count of a file that was still growing.
        listed = [name for name, file in changes.items() if file and name in self._listing.files]
        for name, now in ledger.current_files(listed, storage).items():
            if now and now[1:] == known[name][:2]:
                del changes[name]
        if changes and self.on_missing == "error":
            name = min(changes)
            raise DataError(
                f"{name} was counted, but has since been {'changed' if changes[name] else 'removed'}"
                + (f", and so have {len(changes) - 1:,} more files" if len(changes) > 1 else "")
                + ". If files were compacted or rewritten, going on would count their rows twice "
                "and raise a false alarm. Use --on-missing rebuild to count the logs afresh, or "
                "--on-missing keep if old files were only deleted, as by retention."
            )
        return changes

    def _accepted(self, changes: dict[str, File | None], known: Ledger) -> Ledger:
        self.notes.warn(
            "kept",
            f"Counted files that are gone or changed ({len(changes):,}, such as {min(changes)}) keep "
            "their old rows in the state. If those rows moved to new files, they count twice.",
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
        assert self._listing is not None
        if any(name.startswith(BATCH_PREFIX) for name in known):
            raise StateError(
                f"The state {self.store.url} holds batches from memory, which a rebuild would lose. "
                "Use --on-missing keep, or count everything into a new state."
            )
        storage, dead = self._running.storage, tuple(f"{table}/" for table in self._listing.tables)
        others = (name for name in known if name not in files and not name.startswith(dead))
        found = {name: file for name, file in ledger.current_files(others, storage).items() if file}
        pieces = {name: FilePiece(file, Partition.of_path(name)) for name, file in found.items()}
        return dict(sorted((pieces | files).items()))


def _same_edges(counted: ScanPlan, wanted: ScanPlan) -> bool:
    open_ended = quantile_columns(wanted.reading)
    return all(
        counted.reading.bins[n] == b for n, b in wanted.reading.bins.items() if n not in open_ended
    )


def _leading(files: dict[str, FilePiece], size: float) -> dict[str, FilePiece]:
    chosen = {}
    for name, piece in files.items():
        chosen[name] = piece
        if (size := size - cost_of(piece)) <= 0:
            break
    return chosen
