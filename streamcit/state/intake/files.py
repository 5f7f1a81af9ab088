"""The intake for files: list the sources, and prepare one commit at a time from them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from streamcit.common.safe_text import public
from streamcit.config.settings import Settings
from streamcit.errors import DataError, StreamcitError, message_of
from streamcit.execution.inputs import usable_files
from streamcit.execution.plan import ScanPlan
from streamcit.messages import Message, message
from streamcit.sources.discovery.listing import Listing
from streamcit.sources.fs.failures import UnfinishedFile
from streamcit.sources.notes import Notes
from streamcit.state.intake import bad_files
from streamcit.state.intake.attempt import Attempt, Refusal
from streamcit.state.intake.listing_diff import ListingDiff
from streamcit.state.intake.scanning import Scanner, UnfinishedParquet, has_same_bins
from streamcit.state.intake.steps import Intake, Step
from streamcit.state.ledger.entries import Ledger
from streamcit.state.storage.manifest import Manifest

_ADVICE = message("To go on without a file, give {--exclude:GLOB} or {--on-bad-file:skip}.")
# A long first load commits after the first of these numbers of bytes per thread. The size of a step
# then doubles each time, up to the second.
_STEP_BYTES = (16 << 20, 1 << 30)


@dataclass
class FileIntake(Intake):
    listing: Listing
    list_again: Callable[[], Listing]
    on_missing: str
    on_bad_file: str

    def __post_init__(self) -> None:
        self._unfinished: set[str] = set()
        self._bad: dict[str, Message] = {}  # what is wrong with each bad file
        self._step_bytes = _STEP_BYTES[0]
        self._scanner: Scanner | None = None
        self._expected: int | None = None  # the latest commit that this intake knows of
        if not self.listing.files:
            self.notes.warn("no_files", "No data files were found in the source.")

    def next_step(self, base: Manifest, plan: ScanPlan, known: Ledger, settings: Settings) -> Step:
        """Prepare a step. Whenever a file proves unfinished or bad, try again without it."""
        if self._scanner is None or not has_same_bins(self._scanner.plan, plan):
            self._scanner = Scanner(lambda: self.engine, settings.monitoring.periods, plan)
        if self._expected not in (None, base.number):  # Another writer may have seen newer files.
            self.listing, self._unfinished, self._bad = self.list_again(), set(), {}
        self._expected, scanner = base.number, self._scanner
        files = usable_files(self.listing, plan.reading, self.notes)
        diff = ListingDiff(known, self.listing, files, plan.reading, settings.monitoring.settle)
        if self.on_missing in ("rebuild", "drop"):
            diff.stop_ignoring()
        self._unfinished |= {name for name in diff.new if not diff.files[name].file.size}
        diff.unfinished, diff.bad = self._unfinished, self._bad
        skips = self.on_bad_file == "skip"
        if skips:  # Files that were bad before are likely to fail the scan again.
            were_bad = {each["name"] for each in base.pending if each["reason"] == "bad"}
            self._set_aside(were_bad & diff.readable, diff, base)
        while True:
            try:
                attempt = Attempt(scanner, diff, base, self.on_missing, settings, self.notes)
                return attempt.step(self._step_bytes, checks_types=skips)
            except Refusal as refusal:
                raise refusal.error from None
            except UnfinishedFile as error:
                urls = error.urls if isinstance(error, UnfinishedParquet) else {public(error.url)}
                names = {n for n in diff.readable if public(diff.files[n].file.url) in urls}
                if not names:
                    raise
                self._unfinished |= names
            except StreamcitError as error:
                if not bad_files.is_fault_of_a_file(error):
                    raise
                if not skips:
                    if base.number and isinstance(error, DataError):
                        raise DataError(message_of(error) + " " + _ADVICE) from error
                    raise
                suspects = diff.readable | {each.name for each in scanner.last_scanned}
                # If no file at all can be read, the question is likelier to be wrong.
                if not self._set_aside(suspects, diff, base) or not (base.number or diff.readable):
                    raise

    def _set_aside(self, names: Collection[str], diff: ListingDiff, base: Manifest) -> bool:
        """Read each of these files alone, record the bad ones, and return whether any is bad."""
        assert self._scanner is not None
        found, parts = {}, []
        for name in sorted(set(names) - self._bad.keys()):
            try:
                is_new = name in diff.readable
                parts.append(diff.unread(name)[0] if is_new else diff.counted(name))
            except StreamcitError as error:
                if bad_files.is_fault_of_a_file(error):
                    found[name] = bad_files.fault_of(error)
        if parts:
            periods = self._scanner.periods
            # Without periods, a recount forgets the types that the columns had.
            types = base.report.notes if periods or not diff.missing else Notes()
            found |= bad_files.faults(self.engine, self._scanner.plan, periods, parts, types)
        diff.missing |= (found.keys() & diff.known.keys()) - diff.grown
        self._bad |= found
        return bool(found)

    def committed(self, step: Step) -> None:
        self._step_bytes = min(2 * self._step_bytes, _STEP_BYTES[1])
        self._expected = (self._expected or 0) + 1
        if self._scanner:
            self._scanner.release()
        super().committed(step)
