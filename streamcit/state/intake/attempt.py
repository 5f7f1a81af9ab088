"""One try at a commit of files: read the new ones, reconcile, and count what the plan asks for."""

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
from streamcit.state.intake.digests import Request, with_digests
from streamcit.state.intake.growth import find_rotated_logs
from streamcit.state.intake.scanning import NOTHING, Arrival, Extract, RowsRead, Scanner
from streamcit.state.intake.steps import Step, step_after
from streamcit.state.intake.survey import Survey
from streamcit.state.intake.text_logs import anchor_of
from streamcit.state.ledger.entries import Columns, Entry, Kind, Ledger, Role, Share, changed
from streamcit.state.reconcile.items import Growth, Situation
from streamcit.state.reconcile.plan import UpdatePlan, reconcile
from streamcit.state.settings import changed_settings
from streamcit.state.storage.manifest import Manifest

_log = logger(__name__)
_LEARNED_BYTES = 256 << 20  # of files that version 1 counted, fingerprinted by one update


class Refusal(Exception):
    """The plan needs the user's choice. No file is at fault."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Attempt:
    """A file that turns out to be unfinished or bad ends it, and the next one leaves that out."""

    def __init__(
        self,
        scanner: Scanner,
        survey: Survey,
        base: Manifest,
        on_missing: str,
        settings: Settings,
        notes: Notes,
    ) -> None:
        self._scanner, self._survey, self._base = scanner, survey, base
        self._on_missing, self._settings, self._notes = on_missing, settings, notes
        self._known, self._new = dict(survey.known), Ledger()
        self._revised: set[str] = set()  # known files whose entries gained fingerprints or digests
        self._learned: set[str] = set()
        self._incomparable: set[str] = set()
        self._extracts: dict[str, Extract] = {}  # of the whole of each new file
        self._tails: dict[str, Extract] = {}
        self._grown: dict[str, Growth] = {}
        # The files of a first load all count as having come at once.
        self._commit = 0 if base.result is None else base.number + 1

    def step(self, step_bytes: int, checks_types: bool) -> Step:
        base, survey = self._base, self._survey
        names, is_last = self._chosen(step_bytes)
        self._learn()
        self._read(names)
        plan = self._planned()
        entries = {name: self._known[name] for name in self._revised}
        entries |= survey.unfinished_logs() | plan.entries
        # The window of an earlier release may have hung from a wrong clock.
        horizon = NO_TIME if self._learned else base.window.horizon
        step = step_after(base, survey.known, entries, horizon, self._on_missing == "drop")
        after = changed(self._known, step.entries) if step.entries else self._known
        wanted = self._wanted(plan, after, step.window.horizon)
        arrival = self._scanner.counts(wanted, step.window.horizon)
        self._check_logs()
        starts_afresh = not base.rows or (bool(plan.recounts) and not self._scanner.periods)
        if arrival and starts_afresh:
            pieces = [extract.piece for extract in wanted]
            warn_of_repeated_ids(pieces, arrival.plan, arrival.report.notes)
        elif arrival and checks_types:
            bad_files.with_types(base.report.notes, arrival.report.notes)
        for code, sentence in plan.remarks.warnings.items():
            self._notes.warn(code, sentence)
        pending = decisions.pending_files(survey, after, plan.overlapping, base.pending)
        decisions.log(plan, survey, pending, step.window)
        counted = {extract.name for extract in wanted}
        counted |= {n for n, entry in self._new.items() if not entry.lines and n in plan.entries}
        return replace(
            step,
            arrival=arrival,
            is_last=is_last,
            recounts=plan.recounts,
            new_rows=self._truly_new(plan.new_rows, step.window.horizon),
            held_rows=plan.held_rows,
            count_fresh=partial(self._fresh_counts, plan),
            guesses=plan.remarks.guesses,
            files_new=len(counted),
            new_bad_files=len(_bad_versions(pending) - _bad_versions(base.pending)),
            noted={
                "pending": pending,
                "files_unknown": base.files_unknown and _lacking_fingerprints(after),
                "options": base.options | changed_settings(base.settings, self._settings),
            },
        )

    def _chosen(self, step_bytes: int) -> tuple[list[str], bool]:
        """The files to read in this step, and whether they are the last."""
        survey = self._survey
        # Young files are read too if they may be where a missing file's rows went.
        needs_young = any(survey.known[name].shares != {} for name in survey.missing)
        ready = survey.readable - survey.young
        wanted = survey.readable if needs_young else ready
        names, grown = [name for name in survey.new if name in wanted], sorted(survey.grown & ready)
        self._scanner.fix_edges([survey.files[name] for name in names + grown])
        # Only a first load goes in steps: later, all new files may be needed to explain each other.
        if survey.missing or self._base.result is not None or len(names) < 2:
            return names + grown, True
        costs = itertools.accumulate(cost_of(survey.files[name]) for name in names)
        most = step_bytes * self._scanner.engine().threads
        count = 1 + sum(cost < most for cost in costs)
        return names[:count] + grown, count >= len(names)

    def _learn(self) -> None:
        """Fingerprint the files that an earlier release recorded in part, the latest first."""
        survey, extracts, size = self._survey, [], 0
        reads_all = self._on_missing == "rebuild" or bool(
            survey.missing and self._on_missing == "drop"
        )
        has_any = self._base.files_unknown or self._on_missing == "rebuild"
        for name, entry in reversed(self._known.items()) if has_any else ():
            if entry.shares is None:
                is_wanted = reads_all or size < _LEARNED_BYTES
            else:
                is_wanted = bool(entry.is_partial) and self._on_missing == "rebuild"
            if is_wanted and entry.kind is Kind.FILE and survey.can_read(name):
                extracts.append(survey.counted(name))
                size += entry.size
        for extract, content in self._scanner.contents(extracts).items():
            old, file = self._known[extract.name], extract.piece.file
            if old.shares is None:
                entry = content.entered(old)._replace(modified=int(1_000 * (file.modified or 0)))
                if survey.lines_end(extract.piece) is not None:
                    entry = entry._replace(offset=file.size, anchor=anchor_of(file.url, file.size))
            else:
                found = {p: Share(own, Role.PENDING) for p, own in content.fingerprints.items()}
                entry = old._replace(shares={**found, **old.shares}, is_partial=0)
            self._known[extract.name] = entry
            self._learned.add(extract.name)
        self._revised |= self._learned

    def _read(self, names: list[str]) -> None:
        unread = dict(map(self._survey.unread, names))
        has_bytes = [each for each in unread if not each.span or each.span[0] < each.span[1]]
        contents = self._scanner.contents(has_bytes)
        for extract, entry in unread.items():
            name, content = extract.name, contents.get(extract, NOTHING)
            if name in self._survey.grown:
                old = self._known[name]
                self._tails[name], self._grown[name] = extract, Growth(name, content.fingerprints)
                content = content.plus(RowsRead(old.fingerprints, old.lines))
                entry = entry._replace(is_partial=old.is_partial)
                extract = self._survey.counted(name, entry)
            self._new[name] = content.entered(entry)._replace(joined=self._commit)
            self._extracts[name] = extract

    def _planned(self) -> UpdatePlan:
        plan = self._reconciled()
        read = self._scanner.contents
        rotated = find_rotated_logs(self._situation(), plan, self._extracts, read, self._is_copy)
        for name, growth in rotated.items():
            self._tails[name] = replace(self._extracts[name], first=self._known[growth.known].lines)
        if rotated:
            self._grown |= rotated
            plan = self._reconciled()
        if plan.remarks.refusal:
            raise Refusal(plan.remarks.refusal)
        return plan

    def _reconciled(self) -> UpdatePlan:
        while (plan := reconcile(self._situation())).digests_wanted:
            self._digest(plan.digests_wanted)
        return plan

    def _situation(self) -> Situation:
        survey, skips = self._survey, self._settings.monitoring.skips_copies
        unchecked = set(self._learned)
        if skips and not self._base.settings.monitoring.skips_copies:
            unchecked |= {name for name, entry in self._known.items() if entry.kind is Kind.FILE}
        return Situation(
            self._known,
            survey.missing | (self._grown.keys() & survey.grown),
            self._new,
            survey.listing.files,
            has_periods=self._scanner.periods is not None,
            on_missing=self._on_missing,
            skips_copies=skips,
            commit=self._commit,
            tables=survey.tables,
            unchecked=unchecked,
            grown=self._grown,
            excluded=survey.listing.excluded,
            revised=survey.revised,
            young=survey.young,
            unready=survey.young | survey.unfinished | survey.bad.keys(),
            incomparable=self._incomparable,
        )

    def _digest(self, wanted: Mapping[str, set[Columns]]) -> None:
        requests = []
        for name, column_sets in wanted.items():
            if name in self._new:
                requests.append(Request(self._extracts[name], self._new[name], column_sets))
            elif self._survey.can_read(name):
                requests.append(Request(self._survey.counted(name), self._known[name], column_sets))
            else:
                self._incomparable.add(name)
        task = partial(with_digests, self._scanner.plan, self._scanner.periods)
        outcomes = map_on(self._scanner.engine(), task, requests)
        for (extract, _, _), outcome in zip(requests, outcomes, strict=True):
            name = extract.name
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

    def _is_copy(self, name: str, head: Extract) -> bool:
        if not self._survey.can_read(name):
            return False
        digested = partial(with_digests, self._scanner.plan, self._scanner.periods)
        entry = self._known[name]._replace(columns=None, digests={})
        sides = [Request(extract, entry, set()) for extract in (self._survey.counted(name), head)]
        own, other = map(digested, sides)
        if isinstance(own, str) or isinstance(other, str):
            return False
        if own.columns and other.columns and own.columns != other.columns:
            shared = {own.columns & other.columns}
            own, other = (digested(side._replace(column_sets=shared)) for side in sides)
        return isinstance(own, Entry) and isinstance(other, Entry) and own.digests == other.digests

    def _wanted(self, plan: UpdatePlan, after: Ledger, horizon: int) -> dict[Extract, set[int]]:
        """The periods to count of each file. Those before the window only enter the ledger."""
        files, old_horizon = dict(plan.files), self._base.window.horizon
        for name, entry in after.items() if horizon < old_horizon else ():
            shares = entry.shares or {}
            returning = {p for p in shares if p < old_horizon and shares[p].role is Role.COUNTED}
            if entry.kind is Kind.FILE:
                files[name] = {p for p in files.get(name, ()) if p >= old_horizon} | returning
        wanted = {}
        for name, periods in files.items():
            if periods := {period for period in periods if period >= horizon}:
                wanted[self._extracts.get(name) or self._survey.counted(name)] = periods
        for name, periods in plan.tails.items():
            tail = self._tails[name]
            if self._extracts[name] in wanted:  # Read twice in one scan, it needs two origins.
                first = self._known[self._grown[name].known].lines
                tail = replace(self._extracts[name], first=first)
            if periods := {period for period in periods if period >= max(horizon, old_horizon)}:
                wanted[tail] = periods
        return wanted

    def _truly_new(self, rows: Mapping[int, int], horizon: int) -> Mapping[int, int]:
        """A file that format version 2 recorded in part only seems to gain its old rows."""
        changed_files = self._survey.missing | self._learned
        if not any(self._survey.known[name].is_partial for name in changed_files):
            return rows
        return {period: count for period, count in rows.items() if period >= horizon}

    def _fresh_counts(self, plan: UpdatePlan, periods: Set[int]) -> Arrival | None:
        wanted = {
            self._tails.get(name, self._extracts[name]): own & set(periods)
            for name, own in plan.fresh.items()
        }
        return self._scanner.counts(wanted, NO_TIME)

    def _check_logs(self) -> None:
        """A log may grow while it is read, but it must not have been rotated."""
        for name, entry in self._new.items():
            file = self._survey.files[name].file
            if not entry.offset or self._survey.reading.storage.stat(file.url) == file:
                continue
            if entry.anchor < 0 or anchor_of(file.url, entry.offset) != entry.anchor:
                self._scanner.forget()
                raise ChangedFile(f"{name} was changed while it was being read.", file.url)


def _bad_versions(pending: Sequence[PendingFile]) -> set[tuple[str, int | None]]:
    """A bad log that goes on growing holds back new rows at every update."""
    return {(each["name"], each["size"]) for each in pending if each["reason"] == "bad"}


def _lacking_fingerprints(ledger: Ledger) -> int:
    return sum(entry.lacks_fingerprints for entry in ledger.values())
