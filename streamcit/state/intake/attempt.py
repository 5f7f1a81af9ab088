"""One attempt at a commit of files: read the new ones, reconcile, and count what the plan needs."""

import itertools
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from functools import partial

from streamcit.analysis.repeated_ids import warn_of_repeated_ids
from streamcit.common.logs import logger
from streamcit.config.settings import Settings
from streamcit.execution.engine import map_on
from streamcit.result import PendingFile
from streamcit.sources.columns.periods import NO_TIME
from streamcit.sources.files import cost_of
from streamcit.sources.fs.failures import ChangedFile
from streamcit.sources.notes import Notes
from streamcit.state.intake import bad_files, decisions
from streamcit.state.intake.digests import DigestRequest, with_digests
from streamcit.state.intake.growth import find_rotated_logs
from streamcit.state.intake.listing_diff import ListingDiff
from streamcit.state.intake.scanning import NO_ROWS_READ, FilePart, NewCounts, RowsRead, Scanner
from streamcit.state.intake.steps import Step, step_after
from streamcit.state.intake.text_logs import prefix_checksum
from streamcit.state.ledger.entries import Columns, Entry, Kind, Ledger, Role, Share, changed
from streamcit.state.reconcile.items import Growth, Situation
from streamcit.state.reconcile.plan import UpdatePlan, reconcile
from streamcit.state.settings import changed_settings
from streamcit.state.storage.manifest import Manifest

_log = logger(__name__)
_OLD_BYTES_PER_UPDATE = 256 << 20  # the most to fingerprint of files counted by version 1


class Refusal(Exception):
    """Wraps an error that asks the user to choose, so that it is not blamed on a bad file."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Attempt:
    """Prepares one step. An unfinished or bad file raises, and the caller retries without it."""

    def __init__(
        self,
        scanner: Scanner,
        diff: ListingDiff,
        base: Manifest,
        on_missing: str,
        settings: Settings,
        notes: Notes,
    ) -> None:
        self._scanner, self._diff, self._base = scanner, diff, base
        self._on_missing, self._settings, self._notes = on_missing, settings, notes
        self._known, self._new = dict(diff.known), Ledger()
        self._revised: set[str] = set()  # known files whose entries gained fingerprints or digests
        self._fingerprinted: set[str] = set()
        self._incomparable: set[str] = set()
        self._whole_files: dict[str, FilePart] = {}  # for each new or grown file
        self._tails: dict[str, FilePart] = {}
        self._grown: dict[str, Growth] = {}
        # All files of a first load get commit 0, as if they had been added together.
        self._commit = 0 if base.result is None else base.number + 1

    def step(self, step_bytes: int, checks_types: bool) -> Step:
        base, diff = self._base, self._diff
        names, is_last = self._files_to_read(step_bytes)
        self._fingerprint_old_files()
        self._read(names)
        plan = self._planned()
        entries = {name: self._known[name] for name in self._revised}
        entries |= diff.unfinished_logs() | plan.entries
        # An earlier release may have let a wrong timestamp move the window.
        horizon = NO_TIME if self._fingerprinted else base.window.horizon
        step = step_after(base, diff.known, entries, horizon, self._on_missing == "drop")
        after = changed(self._known, step.entries) if step.entries else self._known
        wanted = self._wanted(plan, after, step.window.horizon)
        new_counts = self._scanner.counts(wanted, step.window.horizon)
        self._check_logs()
        starts_afresh = not base.rows or (bool(plan.recounts) and not self._scanner.periods)
        if new_counts and starts_afresh:
            pieces = [part.piece for part in wanted]
            warn_of_repeated_ids(
                pieces, new_counts.plan, new_counts.report, new_counts.counted_rows
            )
        elif new_counts and checks_types:
            bad_files.with_types(base.report.notes, new_counts.report.notes)
        for code, sentence in plan.remarks.warnings.items():
            self._notes.warn(code, sentence)
        pending = decisions.pending_files(diff, after, plan.overlapping, base.pending)
        decisions.log(plan, diff, pending, step.window)
        counted = {part.name for part in wanted}
        counted |= {n for n, entry in self._new.items() if not entry.lines and n in plan.entries}
        return replace(
            step,
            new_counts=new_counts,
            is_last=is_last,
            recounts=plan.recounts,
            new_rows=self._new_rows(plan.new_rows, step.window.horizon),
            withheld_rows=plan.withheld_rows,
            count_new_files=partial(self._count_new_files, plan),
            guesses=plan.remarks.guesses,
            files_new=len(counted),
            new_bad_files=len(_bad_versions(pending) - _bad_versions(base.pending)),
            manifest_fields={
                "pending": pending,
                "files_unknown": base.files_unknown and _lacking_fingerprints(after),
                "options": base.options | changed_settings(base.settings, self._settings),
            },
        )

    def _files_to_read(self, step_bytes: int) -> tuple[list[str], bool]:
        """The files to read in this step, and whether they are the last."""
        diff = self._diff
        # Young files are read too, if they may hold the rows of a missing file.
        needs_young = any(diff.known[name].shares != {} for name in diff.missing)
        ready = diff.readable - diff.young
        wanted = diff.readable if needs_young else ready
        names, grown = [name for name in diff.new if name in wanted], sorted(diff.grown & ready)
        self._scanner.fix_edges([diff.files[name] for name in names + grown])
        # Only a first load is split into steps. Later, reconciling may need all new files at once.
        if diff.missing or self._base.result is not None or len(names) < 2:
            return names + grown, True
        costs = itertools.accumulate(cost_of(diff.files[name]) for name in names)
        most = step_bytes * self._scanner.engine().threads
        count = 1 + sum(cost < most for cost in costs)
        return names[:count] + grown, count >= len(names)

    def _fingerprint_old_files(self) -> None:
        """Fingerprint files that an older format version recorded incompletely, newest first."""
        diff, parts, size = self._diff, [], 0
        reads_all = self._on_missing == "rebuild" or bool(
            diff.missing and self._on_missing == "drop"
        )
        has_any = self._base.files_unknown or self._on_missing == "rebuild"
        for name, entry in reversed(self._known.items()) if has_any else ():
            if entry.shares is None:
                is_wanted = reads_all or size < _OLD_BYTES_PER_UPDATE
            else:
                is_wanted = bool(entry.is_partial) and self._on_missing == "rebuild"
            if is_wanted and entry.kind is Kind.FILE and diff.can_read(name):
                parts.append(diff.counted(name))
                size += entry.size
        for part, content in self._scanner.contents(parts).items():
            old, file = self._known[part.name], part.piece.file
            if old.shares is None:
                entry = content.recorded_in(old)._replace(
                    modified=int(1_000 * (file.modified or 0))
                )
                if diff.lines_end(part.piece) is not None:
                    entry = entry._replace(
                        offset=file.size, anchor=prefix_checksum(file.url, file.size)
                    )
            else:
                found = {p: Share(own, Role.PENDING) for p, own in content.fingerprints.items()}
                entry = old._replace(shares={**found, **old.shares}, is_partial=0)
            self._known[part.name] = entry
            self._fingerprinted.add(part.name)
        self._revised |= self._fingerprinted

    def _read(self, names: list[str]) -> None:
        """Scan these new or grown files, and make their ledger entries."""
        unread = dict(map(self._diff.unread, names))
        has_bytes = [each for each in unread if not each.span or each.span[0] < each.span[1]]
        contents = self._scanner.contents(has_bytes)
        for part, entry in unread.items():
            name, content = part.name, contents.get(part, NO_ROWS_READ)
            if name in self._diff.grown:
                old = self._known[name]
                self._tails[name], self._grown[name] = part, Growth(name, content.fingerprints)
                content = content.plus(RowsRead(old.fingerprints, old.lines))
                entry = entry._replace(is_partial=old.is_partial)
                part = self._diff.counted(name, entry)
            self._new[name] = content.recorded_in(entry)._replace(joined=self._commit)
            self._whole_files[name] = part

    def _planned(self) -> UpdatePlan:
        """Reconcile, look for rotated logs, and reconcile again if any are found."""
        plan = self._reconciled()
        read = self._scanner.contents
        rotated = find_rotated_logs(self._situation(), plan, self._whole_files, read, self._is_copy)
        for name, growth in rotated.items():
            self._tails[name] = replace(
                self._whole_files[name], first=self._known[growth.known].lines
            )
        if rotated:
            self._grown |= rotated
            plan = self._reconciled()
        if plan.remarks.refusal:
            raise Refusal(plan.remarks.refusal)
        return plan

    def _reconciled(self) -> UpdatePlan:
        """Reconcile repeatedly, reading the digests that each plan asks for, until none does."""
        while (plan := reconcile(self._situation())).digests_wanted:
            self._digest(plan.digests_wanted)
        return plan

    def _situation(self) -> Situation:
        diff, skips = self._diff, self._settings.monitoring.skips_copies
        unchecked = set(self._fingerprinted)
        if skips and not self._base.settings.monitoring.skips_copies:
            unchecked |= {name for name, entry in self._known.items() if entry.kind is Kind.FILE}
        return Situation(
            self._known,
            diff.missing | (self._grown.keys() & diff.grown),
            self._new,
            diff.listing.files,
            has_periods=self._scanner.periods is not None,
            on_missing=self._on_missing,
            skips_copies=skips,
            commit=self._commit,
            tables=diff.tables,
            unchecked=unchecked,
            grown=self._grown,
            excluded=diff.listing.excluded,
            revised=diff.revised,
            young=diff.young,
            unready=diff.young | diff.unfinished | diff.bad.keys(),
            incomparable=self._incomparable,
        )

    def _digest(self, wanted: Mapping[str, set[Columns]]) -> None:
        requests = []
        for name, column_sets in wanted.items():
            if name in self._new:
                requests.append(
                    DigestRequest(self._whole_files[name], self._new[name], column_sets)
                )
            elif self._diff.can_read(name):
                requests.append(
                    DigestRequest(self._diff.counted(name), self._known[name], column_sets)
                )
            else:
                self._incomparable.add(name)
        task = partial(with_digests, self._scanner.plan, self._scanner.periods)
        outcomes = map_on(self._scanner.engine(), task, requests)
        for (part, _, _), outcome in zip(requests, outcomes, strict=True):
            name = part.name
            if isinstance(outcome, str):
                _log.info("%s: cannot be compared. %s", name, outcome)
                self._incomparable.add(name)
                continue
            _log.info("%s: read in all its columns, to compare it with others", name)
            if name in self._new:
                self._new[name] = outcome
            else:
                self._known[name] = outcome
                self._revised.add(name)

    def _is_copy(self, name: str, head: FilePart) -> bool:
        """Whether a known file equals the head of a new one, in all columns that both have."""
        if not self._diff.can_read(name):
            return False
        digested = partial(with_digests, self._scanner.plan, self._scanner.periods)
        entry = self._known[name]._replace(columns=None, digests={})
        sides = [DigestRequest(part, entry, set()) for part in (self._diff.counted(name), head)]
        own, other = map(digested, sides)
        if isinstance(own, str) or isinstance(other, str):
            return False
        if own.columns and other.columns and own.columns != other.columns:
            shared = {own.columns & other.columns}
            own, other = (digested(side._replace(column_sets=shared)) for side in sides)
        return isinstance(own, Entry) and isinstance(other, Entry) and own.digests == other.digests

    def _wanted(self, plan: UpdatePlan, after: Ledger, horizon: int) -> dict[FilePart, set[int]]:
        """The periods to count of each file. Periods before the window are only fingerprinted."""
        files, old_horizon = dict(plan.files), self._base.window.horizon
        for name, entry in after.items() if horizon < old_horizon else ():
            shares = entry.shares or {}
            returning = {p for p in shares if p < old_horizon and shares[p].role is Role.COUNTED}
            if entry.kind is Kind.FILE:
                files[name] = {p for p in files.get(name, ()) if p >= old_horizon} | returning
        wanted = {}
        for name, periods in files.items():
            if periods := {period for period in periods if period >= horizon}:
                wanted[self._whole_files.get(name) or self._diff.counted(name)] = periods
        for name, periods in plan.tails.items():
            tail = self._tails[name]
            if self._whole_files[name] in wanted:  # Two reads of a file need different origins.
                first = self._known[self._grown[name].known].lines
                tail = replace(self._whole_files[name], first=first)
            if periods := {period for period in periods if period >= max(horizon, old_horizon)}:
                wanted[tail] = periods
        return wanted

    def _new_rows(self, rows: Mapping[int, int], horizon: int) -> Mapping[int, int]:
        """The new rows by period, without old rows that format version 2 had not recorded."""
        changed_files = self._diff.missing | self._fingerprinted
        if not any(self._diff.known[name].is_partial for name in changed_files):
            return rows
        return {period: count for period, count in rows.items() if period >= horizon}

    def _count_new_files(self, plan: UpdatePlan, periods: Set[int]) -> NewCounts | None:
        wanted = {
            self._tails.get(name, self._whole_files[name]): own & set(periods)
            for name, own in plan.new_in_recounts.items()
        }
        return self._scanner.counts(wanted, NO_TIME)

    def _check_logs(self) -> None:
        """Raise ChangedFile if a log was rotated while it was read. Growing is allowed."""
        for name, entry in self._new.items():
            file = self._diff.files[name].file
            if not entry.offset or self._diff.reading.storage.stat(file.url) == file:
                continue
            if entry.anchor < 0 or prefix_checksum(file.url, entry.offset) != entry.anchor:
                self._scanner.forget()
                raise ChangedFile(f"{name} was changed while it was being read.", file.url)


def _bad_versions(pending: Sequence[PendingFile]) -> set[tuple[str, int | None]]:
    """The name and size of each bad file.

    The size makes a growing bad log count as newly bad at every update, since it withholds new
    rows.
    """
    return {(each["name"], each["size"]) for each in pending if each["reason"] == "bad"}


def _lacking_fingerprints(ledger: Ledger) -> int:
    return sum(entry.lacks_fingerprints for entry in ledger.values())
