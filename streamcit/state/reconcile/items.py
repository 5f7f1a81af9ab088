"""The input of `reconcile`, and the mutable copies of shares to which it assigns roles."""

from collections.abc import Container, Iterable, Mapping, Set
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from streamcit.messages import Code, Text, as_message
from streamcit.sources.columns.periods import ALL_TIME
from streamcit.state.ledger.entries import COUNTING_ROLES, Entry, Ledger, Role, Share, file_name
from streamcit.state.ledger.fingerprints import Fingerprint
from streamcit.state.times import start_text


class Growth(NamedTuple):
    """A new text file that holds all the records of a known one, followed by a tail of more."""

    known: str
    tail: Mapping[int, Fingerprint]  # by period


@dataclass(frozen=True)
class Situation:
    """The input of `reconcile`: the ledger, what the listing showed, and the options."""

    known: Ledger
    missing: Set[str]  # known files that have gone or changed
    new: Ledger  # files that were just read: unknown ones, and the new content of changed ones
    listed: Container[str]
    has_periods: bool = True
    on_missing: str = "error"
    skips_copies: bool = True
    commit: int = 0  # what new entries get as `joined`
    tables: Container[str] = ()  # the Delta and Iceberg tables among the sources
    unchecked: Set[str] = frozenset()  # known files that were never searched for duplicates
    grown: Mapping[str, Growth] = field(default_factory=dict)  # by the new file's name
    excluded: Container[str] = ()
    revised: Container[str] = ()  # logs whose last counted line has since been extended
    young: Container[str] = ()  # files younger than --settle
    unready: Container[str] = ()  # files that exist, but are too young, unfinished or bad
    incomparable: Container[str] = ()  # files whose other columns cannot be read


class Presence(Enum):
    NEW = auto()
    PRESENT = auto()
    GONE = auto()


@dataclass(eq=False, slots=True)
class Item:
    """One file's share of one period, with the role that it has been assigned so far."""

    name: str
    entry: Entry
    period: int
    fingerprint: Fingerprint
    presence: Presence
    role: Role = Role.COUNTED
    group: int = 0
    is_proved: bool = True
    joined: int = 0
    is_stored: bool = False  # whether the stored counts, with the additions so far, hold its rows
    is_unchecked: bool = True  # whether the search for its duplicates is still to be done
    is_listed: bool = True
    previous_role: Role | None = None  # its role in the ledger
    moved_from: "Item | None" = None  # the one file that has gone, whose rows it holds
    is_moved: bool = False  # The file has gone, and other files hold its rows.
    reason: str = ""  # for the log

    @property
    def exists(self) -> bool:
        return self.presence is not Presence.GONE

    @property
    def counts(self) -> bool:
        """Whether the share's rows belong in the counts, under its current role."""
        return self.role in COUNTING_ROLES

    @property
    def is_lost(self) -> bool:
        """Whether the file has gone, and it is still undecided what becomes of its rows."""
        return self.presence is Presence.GONE and self.role is Role.COUNTED

    @property
    def path(self) -> str:
        return file_name(self.name)

    @property
    def share(self) -> Share:
        return Share(self.fingerprint, self.role, self.group, self.is_proved or self.counts)

    def drop(self, reason: str) -> None:
        """Drop the rows of a file that has gone. Its share will be removed from the ledger."""
        self.role, self.group, self.reason = Role.DUPLICATE, 0, reason


@dataclass
class PeriodItems:
    """All shares of one period, except those of batches."""

    start: int
    items: list[Item] = field(default_factory=list)
    # Rows to read that complete a stored share: a log's tail, or an unseen input of a compaction.
    additions: list[Item] = field(default_factory=list)
    batch_rows: int = 0
    has_old_batches: bool = False

    @property
    def files(self) -> list[Item]:
        """The shares of existing files, except duplicates."""
        return [item for item in self.items if item.exists and item.role is not Role.DUPLICATE]

    @property
    def gone(self) -> list[Item]:
        """The shares of files that have gone, whose rows are still counted."""
        return [item for item in self.items if item.counts and not item.exists]

    @property
    def unstored(self) -> list[Item]:
        """The shares whose rows are not in the stored counts yet, except duplicates."""
        return [item for item in self.files if not item.is_stored] + self.additions

    @property
    def needs_recount(self) -> bool:
        """Whether the period must be counted again from its files.

        Counts cannot be subtracted, so a period that loses rows needs a recount. So does a period
        with a former duplicate that now counts, because the alarm must not take those rows as new.
        That second kind of recount is skipped if it would lose rows that no file holds.
        """
        if any(item.is_stored and not item.counts for item in self.items):
            return True
        if self.has_old_batches or self.gone:
            return False
        return any(item.previous_role is Role.DUPLICATE and item.counts for item in self.unstored)


@dataclass
class Remarks:
    """What the user is told of an update's decisions."""

    warnings: dict[Code, Text] = field(default_factory=dict)  # the first of each kind
    guesses: list[str] = field(default_factory=list)  # warnings that the state's history keeps
    refusal: Exception | None = None  # why the update must stop

    def warn(self, code: Code, sentence: Text) -> None:
        self.warnings.setdefault(code, sentence)

    def guess(self, code: Code, sentence: Text) -> None:
        """Warn of an uncertain decision, and also keep the warning in the state's history."""
        if code not in self.warnings:
            self.guesses.append(as_message(sentence).with_flags)
        self.warn(code, sentence)


def rows_in(items: Iterable[Item]) -> int:
    return sum(item.fingerprint.rows for item in items)


def describe_files(items: list[Item]) -> str:
    """Name the files for a message, as "a.csv" or "a.csv with 3 more"."""
    first = min(item.path for item in items)
    return first if len(items) == 1 else f"{first} with {len(items) - 1:,} more"


def period_phrase(period: int, has_periods: bool) -> str:
    """The words " in the period ..." for a message, or "" for a state without periods."""
    if period == ALL_TIME and not has_periods:
        return ""
    return f" in the period {start_text(period) or 'of rows without a time'}"
