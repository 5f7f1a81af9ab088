"""What the files of a source bring to a state: survey them, read the new ones, and reconcile."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from streamcit.engine.inputs import usable_files
from streamcit.engine.repeated_ids import warn_of_repeated_ids
from streamcit.engine.scan import ScanPlan
from streamcit.sources.discovery import Listing
from streamcit.sources.failures import ChangedFile, UnfinishedFile
from streamcit.sources.files import cost_of
from streamcit.sources.urls import is_remote, public
from streamcit.state.accounts import Accounts, Decision, Postponed, Situation
from streamcit.state.growth import WorkingLedger
from streamcit.state.intake import Intake, Step, Window
from streamcit.state.ledger import COUNTED, FORGET, WAITING, Entry, Ledger, is_unknown
from streamcit.state.manifest import Manifest
from streamcit.state.matching import Item, Place
from streamcit.state.periods import Periods
from streamcit.state.reconciling import Reconciler
from streamcit.state.scanning import NOTHING, Extract, Scanner, Unfinished, fits
from streamcit.state.survey import Survey
from streamcit.state.text_logs import anchor_of

# A long load commits after so many bytes a thread, then twice as many each time, up to a limit.
_STEP_BYTES = (16 << 20, 1 << 30)
_LEARNED_BYTES = 256 << 20  # of files that version 1 counted, fingerprinted by one update


@dataclass
class FileIntake(Intake):
    listing: Listing
    list_again: Callable[[], Listing]
    on_missing: str

    def __post_init__(self) -> None:
        self.unfinished: set[str] = set()
        self.held_back: set[str] = set()  # by any step so far
        self.step_bytes = _STEP_BYTES[0]
        self._scanner: Scanner | None = None
        self._expected: int | None = None  # the commit that the listing is no older than
        if not self.listing.files:
            self.notes.warn("none", "No data files were found in the source.")

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger, settle: float) -> Step:
        if self._scanner is None or not fits(self._scanner.plan, plan):
            self._scanner = Scanner(lambda: self.engine, Periods.of(base.options), plan)
        if self._expected not in (None, base.number):  # A rival may have seen later files.
            self.listing, self.unfinished = self.list_again(), set()
        self._expected = base.number
        files = usable_files(self.listing, plan.reading, self.notes)
        survey = Survey(known, self.listing, files, plan.reading, settle)
        self.unfinished |= {name for name in survey.new if not survey.files[name].file.size}
        while True:
            try:
                return _Attempt(self, self._scanner, survey, base).step()
            except UnfinishedFile as error:
                urls = error.urls if isinstance(error, Unfinished) else {public(error.url)}
                unread = {*survey.new, *survey.grown} - self.unfinished
                names = {name for name in unread if public(survey.files[name].file.url) in urls}
                if not names:
                    raise
                self.unfinished |= names

    def committed(self, step: Step) -> None:
        self.step_bytes = min(2 * self.step_bytes, _STEP_BYTES[1])
        self._expected = (self._expected or 0) + 1
        if self._scanner:
            self._scanner.release()
        super().committed(step)


class _Attempt:
    """One try at a step. A file that turns out to be unfinished ends it."""

    def __init__(
        self, intake: FileIntake, scanner: Scanner, survey: Survey, base: Manifest
    ) -> None:
        self._intake, self._scanner, self._survey, self._base = intake, scanner, survey, base
        self._ledger = WorkingLedger(dict(survey.known), set(survey.missing))
        self._extracts: dict[str, Extract] = {}  # of the new files
        self._learned: set[str] = set()
        self._held_back: set[str] = set()  # new files that are left for later
        self._frozen: set[str] = set()  # missing files that are left for later

    def step(self) -> Step:
        names, is_last = self._chosen()
        self._learn()
        new = self._read(names)
        decision, window = self._decided(new)
        wanted = self._wanted(decision, window)
        arrival = self._scanner.counts(wanted, window)
        self._check_logs(new)
        if arrival and (not self._base.rows or (decision.recounted and not self._base.periods)):
            pieces = [extract.piece for extract in wanted]
            warn_of_repeated_ids(pieces, arrival.plan, arrival.report.notes)
        entries = {name: window.cut(entry) for name, entry in self._ledger.changes.items()}
        entries |= self._waiting() | window.forgotten(self._ledger.known) | decision.entries
        after = self._ledger.known | entries
        counted = {extract.name for extract, periods in wanted.items() if periods}
        counted |= {name for name in new.keys() - self._held_back if not new[name].lines}
        for topic, sentence in decision.warnings.items():
            self._intake.notes.warn(topic, sentence)
        return Step(
            arrival,
            entries,
            window,
            is_last,
            recounted=frozenset(decision.recounted),
            guesses=tuple(decision.guesses),
            pending=self._pending(entries, after),
            files_new=len(counted),
            files_unknown=sum(itertools.starmap(is_unknown, after.items())),
        )

    def _chosen(self) -> tuple[list[str], bool]:
        """The files to read in this step, and whether they are the last."""
        survey, intake, ledger = self._survey, self._intake, self._ledger
        # Young files are read too if they may be where a missing file's rows went.
        is_needed = any(ledger.known[name].shares != {} for name in ledger.missing)
        skipped = intake.unfinished | (set() if is_needed else survey.young)
        names = [name for name in survey.new if name not in skipped]
        grown = sorted(survey.grown - intake.unfinished - survey.young)
        self._scanner.fix_edges([survey.files[name] for name in names + grown])
        # Only a first load goes in steps: later, all new files may be needed to explain each other.
        if ledger.missing or self._base.result is not None or len(names) < 2:
            return names + grown, True
        # Files that a step held back are tried again in the last.
        untried = [name for name in names if name not in intake.held_back]
        costs = itertools.accumulate(cost_of(survey.files[name]) for name in untried)
        count = 1 + sum(cost < intake.step_bytes * intake.engine.threads for cost in costs)
        is_last = count >= len(untried)
        return (names if is_last else untried[:count]) + grown, is_last

    def _learn(self) -> None:
        """Fingerprint files that version 1 counted, the latest first."""
        survey, ledger, extracts, size = self._survey, self._ledger, [], 0
        has_limit = not (ledger.missing and self._intake.on_missing == "rebuild")
        for name, entry in reversed(ledger.known.items()):
            if has_limit and size >= _LEARNED_BYTES:
                break
            if is_unknown(name, entry) and name not in ledger.missing and survey.can_read(name):
                extracts.append(survey.counted(name, entry))
                size += entry.size
        for extract, content in self._scanner.contents(extracts).items():
            entry, file = content.entered(ledger.known[extract.name]), extract.piece.file
            entry = entry._replace(modified=int(1_000 * (file.modified or 0)))
            if survey.lines_end(extract.piece) is not None:
                entry = entry._replace(offset=file.size, anchor=anchor_of(file.url, file.size))
            ledger.record(extract.name, entry)
            self._learned.add(extract.name)

    def _read(self, names: list[str]) -> Ledger:
        unread = dict(map(self._survey.unread, names))
        has_bytes = [each for each in unread if not each.span or each.span[0] < each.span[1]]
        contents, new = self._scanner.contents(has_bytes), {}
        for extract, entry in unread.items():
            content = contents.get(extract, NOTHING)
            if extract.name in self._survey.grown:
                self._ledger.add_tail(extract, entry, content)
            else:
                new[extract.name], self._extracts[extract.name] = content.entered(entry), extract
        return new

    def _decided(self, new: Ledger) -> tuple[Decision, Window]:
        new, ledger = dict(new), self._ledger
        accounts, window = self._accounts(new)
        ledger.find_heirs(
            new,
            {name: self._extracts[name] for name in accounts.unexplained(Place.NEW)},
            accounts.unexplained(Place.MISSING),
            self._survey.listing.files,
            self._scanner.contents,
        )
        if ledger.heirs:
            accounts, window = self._accounts(new)
        while True:
            try:
                return Reconciler(accounts).decide(), window
            except Postponed as postponed:
                self._postpone(postponed, new)
            new = {name: entry for name, entry in new.items() if name not in self._held_back}
            accounts, window = self._accounts(new)

    def _postpone(self, postponed: Postponed, new: Ledger) -> None:
        ledger, held = self._ledger, postponed.names & new.keys()
        if postponed.whole:
            if not held and not ledger.missing:
                raise ChangedFile(
                    "Counted files must be read again, and some are being rewritten. "
                    "Run again when their writer has finished."
                ) from None
            # New files wait with the missing ones whose rows they may hold.
            periods = {p for name in ledger.missing for p in ledger.known[name].fingerprints}
            held |= {
                name
                for name, entry in new.items()
                if name in ledger.missing or not periods or periods & entry.fingerprints.keys()
            }
            self._frozen, ledger.missing = self._frozen | ledger.missing, set()
        if postponed.reason:
            self._intake.notes.warn("postponed", postponed.reason)
        self._held_back |= held
        self._intake.held_back |= held

    def _accounts(self, new: Ledger) -> tuple[Accounts, Window]:
        survey, ledger, periods = self._survey, self._ledger, self._scanner.periods
        arriving = [*new.values(), *(ledger.known[name] for name in ledger.tails)]
        rows = ((p, own.rows) for entry in arriving for p, own in entry.fingerprints.items())
        window = Window.of(self._base, periods, rows)
        situation = Situation(
            {name: window.cut(entry) for name, entry in ledger.known.items()}
            if periods
            else ledger.known,
            {name: window.cut(entry) for name, entry in new.items()},
            ledger.missing,
            survey.listing.files,
            survey.tables,
            periods is not None,
            self._intake.on_missing,
            young=survey.young,
            unfinished=self._intake.unfinished,
            unreadable=self._frozen,
            learned=self._learned,
            revised=survey.revised,
            heirs=ledger.heirs,
            new_totals=ledger.new_totals,
        )
        return Accounts(situation, _same_bytes), window

    def _wanted(self, decision: Decision, window: Window) -> dict[Extract, set[int]]:
        known, wanted = self._ledger.known, {}
        for name, (tail, periods, lines_before) in self._ledger.tails.items():
            if decision.to_count.get(name):  # Read twice in one scan, it needs two origins.
                tail = replace(self._survey.counted(name, known[name]), first=lines_before)
            wanted[tail] = {period for period in periods - decision.recounted if period in window}
        for name, periods in decision.to_count.items():
            if periods:
                wanted[self._extracts.get(name) or self._survey.counted(name, known[name])] = (
                    periods
                )
        return wanted

    def _check_logs(self, new: Ledger) -> None:
        """A log may grow while it is read, but it must not have been rotated."""
        grown = {name: self._ledger.known[name] for name in self._ledger.tails}
        for name, entry in (new | grown).items():
            file = self._survey.files[name].file
            if not entry.offset or self._survey.reading.storage.stat(file.url) == file:
                continue
            if entry.anchor < 0 or anchor_of(file.url, entry.offset) != entry.anchor:
                self._scanner.forget()
                raise ChangedFile(f"{name} was changed while it was being read.", file.url)

    def _waiting(self) -> Ledger:
        """Note the new texts that end in mid-record, to see later whether they grow."""
        survey = self._survey
        entries = dict.fromkeys(survey.waiting.keys() - survey.files.keys(), FORGET)
        for name in self._intake.unfinished - survey.waiting.keys() - survey.known.keys():
            if survey.lines_end(piece := survey.files[name]):
                entries[name] = Entry(piece.file.size, piece.file.version, WAITING, {})
        return entries

    def _pending(self, entries: Ledger, after: Ledger) -> tuple[str, ...]:
        survey = self._survey
        left = self._intake.unfinished | self._held_back | survey.young | self._frozen
        left = {name for name in left if entries.get(name, FORGET).status != COUNTED}
        cut_short = {name for name, entry in after.items() if 0 < entry.offset < entry.size}
        return tuple(sorted(left | (cut_short & survey.files.keys())))


def _same_bytes(first: Item, second: Item) -> bool:
    """As far as can be told without fetching either."""
    names, size = (first.name, second.name), first.entry.size
    if size != second.entry.size:
        return False
    if first.is_absent or second.is_absent:
        return True
    if all(map(is_remote, names)):
        return first.entry.version == second.entry.version
    return any(map(is_remote, names)) or len(set(map(partial(anchor_of, end=size), names))) == 1
