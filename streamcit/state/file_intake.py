"""What the files of a source bring to a state."""

import itertools
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace

from streamcit.engine.inputs import usable_files
from streamcit.engine.scan import ScanPlan
from streamcit.errors import DataError
from streamcit.sources.discovery import Listing
from streamcit.sources.files import PARQUET_NAME, cost_of
from streamcit.sources.storage import ChangedFile, UnfinishedFile, is_remote
from streamcit.sources.urls import public
from streamcit.state.fingerprints import Fingerprint
from streamcit.state.intake import Intake, Step, Window
from streamcit.state.ledger import (
    COUNTED,
    FORGET,
    WAITING,
    Entry,
    Ledger,
    Share,
    gone_name,
    is_unknown,
)
from streamcit.state.manifest import Manifest
from streamcit.state.matching import FEW_ROWS, Item, Place
from streamcit.state.periods import Periods
from streamcit.state.reconciling import Decision, Postponed, Reconciler, Situation
from streamcit.state.scanning import Content, Extract, Scanner, Unfinished, fits
from streamcit.state.survey import Survey
from streamcit.state.text_logs import anchor_of

# A long load commits after so many bytes a thread, then twice as many each time, up to a limit.
_STEP_BYTES = (16 << 20, 1 << 30)
_LEARNED_BYTES = 256 << 20  # of files that version 1 counted, fingerprinted by one update
_HEIRS_TRIED = 4


@dataclass
class FileIntake(Intake):
    listing: Listing
    on_missing: str

    def __post_init__(self) -> None:
        self._unfinished: set[str] = set()
        self._held_back: set[str] = set()
        self._step_bytes = _STEP_BYTES[0]
        self._scanner: Scanner | None = None
        if not self.listing.files:
            self.notes.warn("none", "No data files were found in the source.")

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger, settle: float) -> Step:
        if self._scanner is None or not fits(self._scanner.plan, plan):
            self._scanner = Scanner(Periods.of(base.options), plan)
        files = usable_files(self.listing, plan.reading, self.notes)
        survey = Survey(known, self.listing, files, plan.reading, settle)
        self._unfinished |= {name for name in survey.new if not files[name].file.size}
        while True:
            try:
                return _Attempt(self, self._scanner, survey, base).step()
            except UnfinishedFile as error:
                urls = error.urls if isinstance(error, Unfinished) else {public(error.url)}
                unread = {*survey.new, *survey.grown} - self._unfinished
                names = {name for name in unread if public(files[name].file.url) in urls}
                if not names:
                    raise
                self._unfinished |= names

    def committed(self, step: Step) -> None:
        self._step_bytes = min(2 * self._step_bytes, _STEP_BYTES[1])
        if self._scanner:
            self._scanner.release()
        super().committed(step)


class _Attempt:
    """One try at a step. A file that turns out to be unfinished ends it."""

    def __init__(
        self, intake: FileIntake, scanner: Scanner, survey: Survey, base: Manifest
    ) -> None:
        self._intake, self._scanner, self._survey, self._base = intake, scanner, survey, base
        self._engine = lambda: intake.engine
        self._known, self._missing = dict(survey.known), set(survey.missing)
        self._entries: Ledger = {}  # changes that need no decision
        self._extracts: dict[str, Extract] = {}  # of the new files
        # For each log that went on: its new rows, their periods, and the records before them.
        self._tails: dict[str, tuple[Extract, set[int], int]] = {}
        self._new_totals: dict[tuple[int, int], int] = {}
        self._heirs: set[str] = set()
        self._learned: set[str] = set()
        self._frozen: set[str] = set()  # missing files that are left for later
        self._aside: dict[str, str] = {}

    def step(self) -> Step:
        names, is_last = self._chosen()
        self._learn()
        new = self._read(names)
        decision, window = self._decided(new)
        wanted = self._wanted(decision, window)
        arrival = self._scanner.counts(self._engine, wanted, window)
        self._check_logs(new)
        entries = self._entries | decision.entries
        pending = self._pending(entries)
        counted = {extract.name for extract, periods in wanted.items() if periods}
        is_empty = {name for name in new.keys() & entries.keys() if not new[name].lines}
        for topic, sentence in decision.warnings.items():
            self._intake.notes.warn(topic, sentence)
        return Step(
            arrival,
            entries,
            window,
            is_last,
            recounted=frozenset(decision.recounted),
            guesses=tuple(decision.guesses),
            pending=pending,
            files_new=len(counted | is_empty),
            files_unknown=sum(is_unknown(*item) for item in (self._known | entries).items()),
        )

    def _chosen(self) -> tuple[list[str], bool]:
        """The files to read in this step, and whether they are the last."""
        survey, intake = self._survey, self._intake
        skipped = intake._unfinished | intake._held_back
        # Young files are read too if they may be where a missing file's rows went.
        is_needed = any(self._known[name].shares != {} for name in self._missing)
        names = [n for n in survey.new if n not in skipped and (is_needed or n not in survey.young)]
        grown = sorted(survey.grown - skipped - survey.young)
        self._scanner.fix_edges(self._engine, [survey.files[name] for name in names + grown])
        # Only a first load goes in steps: later, all new files may be needed to explain each other.
        if self._missing or self._base.result is not None or len(names) < 2:
            return names + grown, True
        room = intake._step_bytes * intake.engine.threads
        costs = itertools.accumulate(cost_of(survey.files[name]) for name in names[:-1])
        count = 1 + sum(cost < room for cost in costs)
        return names[:count] + grown, count == len(names)

    def _learn(self) -> None:
        """Fingerprint files that version 1 counted, the latest first."""
        survey, extracts, size = self._survey, [], 0
        has_limit = not (self._missing and self._intake.on_missing == "rebuild")
        for name, entry in reversed(self._known.items()):
            if is_unknown(name, entry) and name not in self._missing:
                if survey.can_read(name) and (size < _LEARNED_BYTES or not has_limit):
                    extracts.append(survey.counted(name, entry))
                    size += entry.size
        for extract, content in self._scanner.contents(self._engine, extracts).items():
            entry, file = _filled(self._known[extract.name], content), extract.piece.file
            entry = entry._replace(modified=int(1_000 * (file.modified or 0)))
            if survey.lines_end(extract.piece) is not None:
                entry = entry._replace(offset=file.size, anchor=anchor_of(file.url, file.size))
            self._know(extract.name, entry)
            self._learned.add(extract.name)

    def _read(self, names: list[str]) -> Ledger:
        unread = dict(map(self._survey.unread, names))
        has_bytes = [each for each in unread if not each.span or each.span[0] < each.span[1]]
        contents, new = self._scanner.contents(self._engine, has_bytes), {}
        for extract, entry in unread.items():
            content = contents.get(extract, Content({}, 0))
            if extract.name not in self._survey.grown:
                new[extract.name], self._extracts[extract.name] = _filled(entry, content), extract
                continue
            old = self._known[extract.name]
            whole = {period: share.fingerprint for period, share in (old.shares or {}).items()}
            for period, added in content.fingerprints.items():
                whole[period] = whole[period] + added if period in whole else added
            entry = _filled(entry, Content(whole, old.lines + content.lines))
            self._continue(old, extract, entry, set(content.fingerprints))
        return new

    def _know(self, name: str, entry: Entry) -> None:
        self._known[name] = self._entries[name] = entry

    def _continue(self, old: Entry, tail: Extract, whole: Entry, periods: set[int]) -> None:
        self._know(tail.name, whole)
        self._tails[tail.name] = tail, periods, old.lines
        for period, share in (old.shares or {}).items():
            if period in periods:
                total = (whole.shares or {})[period].fingerprint.total
                self._new_totals[period, share.fingerprint.total] = total

    def _decided(self, new: Ledger) -> tuple[Decision, Window]:
        new, has_probed = dict(new), False
        while True:
            window = self._window(new)
            reconciler = Reconciler(self._situation(new, window), self._same_bytes)
            if not has_probed:
                has_probed = True
                if self._find_heirs(new, reconciler):
                    continue
            try:
                decision = reconciler.decide()
            except Postponed as postponed:
                held = postponed.names & new.keys()
                if postponed.whole:
                    held |= self._entangled(new)
                    if not held and not self._missing:
                        raise ChangedFile(
                            "Counted files must be read again, and some are being rewritten. "
                            "Run again when their writer has finished."
                        ) from None
                    self._frozen, self._missing = self._frozen | self._missing, set()
                if postponed.reason:
                    self._intake.notes.warn("postponed", postponed.reason)
                self._intake._held_back |= held
                new = {name: entry for name, entry in new.items() if name not in held}
            else:
                decision.entries = window.forgotten(self._known) | decision.entries
                for name in self._tails.keys() - decision.entries.keys():
                    decision.entries[name] = window.cut(self._known[name])
                return decision, window

    def _entangled(self, new: Ledger) -> set[str]:
        """The new files that must wait with the missing ones."""
        periods = {period for name in self._missing for period in self._known[name].shares or ()}
        return {
            name
            for name, entry in new.items()
            if name in self._missing or not periods or periods & (entry.shares or {}).keys()
        }

    def _window(self, new: Ledger) -> Window:
        entries = [*new.values(), *(self._known[name] for name in self._tails)]
        shares = (item for entry in entries for item in (entry.shares or {}).items())
        rows = ((period, share.fingerprint.rows) for period, share in shares)
        return Window.of(self._base, self._scanner.periods, rows)

    def _situation(self, new: Ledger, window: Window) -> Situation:
        survey, has_periods = self._survey, self._scanner.periods is not None
        known = {n: window.cut(e) for n, e in self._known.items()} if has_periods else self._known
        return Situation(
            known,
            {name: window.cut(entry) for name, entry in new.items()},
            self._missing,
            survey.listing.files,
            survey.tables,
            has_periods,
            self._intake.on_missing,
            young=survey.young,
            unfinished=self._intake._unfinished,
            unreadable=self._frozen,
            learned=self._learned,
            revised=survey.revised,
            heirs=self._heirs,
            new_totals=self._new_totals,
        )

    def _find_heirs(self, new: Ledger, reconciler: Reconciler) -> bool:
        """Find the new texts that begin with all the rows of a counted one: it grew, and was then
        rotated, compressed, copied or uploaded again."""
        texts = {n for n in reconciler.unexplained(Place.NEW) if not PARQUET_NAME.search(n)}
        pairs = list(self._possible_heirs(new, texts, reconciler.unexplained(Place.MISSING)))
        heads = [replace(self._extracts[heir], end=self._known[old].lines) for old, heir in pairs]
        contents, taken = self._scanner.contents(self._engine, list(dict.fromkeys(heads))), set()
        for (old, heir), head in zip(pairs, heads, strict=True):
            found = contents[head].fingerprints
            shares = self._survey.known[old].shares or {}
            if heir in new and old not in taken and old not in self._tails.keys() - self._heirs:
                if all(
                    p in found and found[p].content == s.fingerprint.content
                    for p, s in shares.items()
                ):
                    taken.add(old)
                    self._succeed(old, head, found, new)
        return bool(self._heirs)

    def _possible_heirs(
        self, new: Ledger, texts: set[str], lost: set[str]
    ) -> Iterable[tuple[str, str]]:
        bases = {os.path.basename(name) for name in texts}
        for name, old in self._known.items() if texts else ():
            is_elsewhere = (
                name not in self._survey.listing.files and os.path.basename(name) in bases
            )
            if not old.shares or old.status != COUNTED or old.table or PARQUET_NAME.search(name):
                continue
            if any(share.twin for share in old.shares.values()):
                heirs = [name] if name in texts else []
            elif name in lost:
                heirs = sorted(texts, key=lambda text: (-_likeness(name, text), text))
            elif is_elsewhere and name not in self._missing:
                heirs = [t for t in sorted(texts) if os.path.basename(t) == os.path.basename(name)]
            else:
                continue
            fitting = (heir for heir in heirs if _may_begin_with(new[heir], old))
            if name in lost or sum(s.fingerprint.rows for s in old.shares.values()) >= FEW_ROWS:
                yield from ((name, heir) for heir in itertools.islice(fitting, _HEIRS_TRIED))

    def _succeed(
        self, name: str, head: Extract, found: dict[int, Fingerprint], new: Ledger
    ) -> None:
        old, heir = self._survey.known[name], head.name
        if heir in self._missing and heir != name:
            # The heir's own name had other rows, which are still to be explained.
            self._know(aside := gone_name(heir, self._known[heir]), self._known[heir])
            self._missing.add(aside)
            self._missing.discard(heir)
            self._aside[heir] = aside
        name = self._aside.get(name, name)
        if any(share.twin for share in (old.shares or {}).values()):
            self._missing.discard(name)
            name = self._original_of(name, old)
            old = self._known[name]
        whole = new.pop(heir)
        if name in self._missing:
            self._missing.discard(name)
            del self._known[name]
            self._entries[name] = FORGET
        else:
            shares = {
                period: Share(share.fingerprint, (whole.shares or {})[period].fingerprint.total)
                for period, share in (old.shares or {}).items()
            }
            self._know(name, old._replace(shares=shares))
        periods = {
            period
            for period, share in (whole.shares or {}).items()
            if period not in found or found[period].content != share.fingerprint.content
        }
        self._continue(old, replace(head, first=old.lines, end=None), whole, periods)
        self._heirs.add(heir)

    def _original_of(self, name: str, copy: Entry) -> str:
        wanted = {p: Share(share.fingerprint) for p, share in (copy.shares or {}).items()}
        for other, entry in self._known.items():
            if entry.status == COUNTED and entry.shares == wanted and other not in self._tails:
                return other
        raise DataError(
            f"{name} was a copy of counted rows, and has grown. Whether its new rows are copies "
            "too is unknown. Remove it or its original from the logs."
        )

    def _same_bytes(self, first: Item, second: Item) -> bool:
        if first.entry.size != second.entry.size:
            return False
        if first.is_absent or second.is_absent or first.entry.version == second.entry.version:
            return True
        names = first.name, second.name
        if any(map(is_remote, names)):
            return is_remote(names[0]) != is_remote(names[1])  # An ETag would have been equal.
        return len({anchor_of(name, first.entry.size) for name in names}) == 1

    def _wanted(self, decision: Decision, window: Window) -> dict[Extract, set[int]]:
        wanted = {}
        for name, (tail, periods, lines) in self._tails.items():
            if decision.to_count.get(name):  # Read twice in one scan, it needs two origins.
                tail = replace(self._survey.counted(name, self._known[name]), first=lines)
            wanted[tail] = {period for period in periods - decision.recounted if period in window}
        for name, periods in decision.to_count.items():
            if not periods:
                continue
            if name in self._extracts:
                wanted[self._extracts[name]] = periods
            else:
                wanted[self._survey.counted(name, self._known[name])] = periods
        return wanted

    def _check_logs(self, new: Ledger) -> None:
        """A log may grow while it is read, but it must not have been rotated."""
        for name, entry in (new | {name: self._known[name] for name in self._tails}).items():
            file = self._survey.files[name].file
            if entry.offset and self._survey.reading.storage.stat(file.url) != file:
                if entry.anchor < 0 or anchor_of(file.url, entry.offset) != entry.anchor:
                    self._scanner.forget()
                    raise ChangedFile(f"{name} was changed while it was being read.", file.url)

    def _pending(self, entries: Ledger) -> tuple[str, ...]:
        """The files that are left for later. Texts among them are noted in the entries."""
        survey, intake = self._survey, self._intake
        for name in survey.waiting.keys() - entries.keys() - survey.files.keys():
            entries[name] = FORGET
        for name in intake._unfinished - survey.waiting.keys() - survey.known.keys():
            if name not in entries and survey.lines_end(piece := survey.files[name]):
                entries[name] = Entry(piece.file.size, piece.file.version, WAITING, {})
        left = intake._unfinished | intake._held_back | survey.young | self._frozen
        left = {name for name in left if entries.get(name, FORGET).status != COUNTED}
        logs = (self._known | entries).items()
        left |= {n for n, e in logs if 0 < e.offset < e.size and n in survey.files}
        return tuple(sorted(left))


def _filled(entry: Entry, content: Content) -> Entry:
    shares = {period: Share(found) for period, found in content.fingerprints.items()}
    return entry._replace(shares=shares, lines=content.lines)


def _likeness(name: str, other: str) -> int:
    """Rotation keeps the start of a name."""
    pairs = [name, other], [os.path.basename(name), os.path.basename(other)]
    return sum(len(os.path.commonprefix(pair)) for pair in pairs)


def _may_begin_with(whole: Entry, head: Entry) -> bool:
    shares = whole.shares or {}
    return whole.lines > head.lines and all(
        period in shares and shares[period].fingerprint.may_contain(share.fingerprint)
        for period, share in (head.shares or {}).items()
    )
