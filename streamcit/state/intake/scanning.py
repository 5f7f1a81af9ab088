"""Read files, or parts of files, to get their fingerprints and their counts in one pass."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from streamcit.common.safe_text import public
from streamcit.errors import DataError
from streamcit.execution.engine import Counted, Engine
from streamcit.execution.plan import ScanPlan
from streamcit.execution.quantiles import with_edges
from streamcit.execution.scan import ScanReport
from streamcit.messages import message
from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.columns import rows
from streamcit.sources.columns.periods import Periods
from streamcit.sources.files import FilePiece
from streamcit.sources.fs.failures import UnfinishedFile
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece, Reading
from streamcit.state.intake.scan_hook import FingerprintHook
from streamcit.state.ledger.entries import Entry, Share
from streamcit.state.ledger.fingerprints import Fingerprint

_MOST_NEW_PERIODS = 20_000  # Each period is written and tested separately.


class RowsRead(NamedTuple):
    """The fingerprints and the number of records that reading a file gave."""

    fingerprints: dict[int, Fingerprint]  # by period
    lines: int

    def plus(self, other: "RowsRead") -> "RowsRead":
        both = self.fingerprints | other.fingerprints
        for period in self.fingerprints.keys() & other.fingerprints.keys():
            both[period] += self.fingerprints[period]
        return RowsRead(both, self.lines + other.lines)

    def recorded_in(self, entry: Entry) -> Entry:
        """The ledger entry with these rows as its shares."""
        shares = {period: Share(found) for period, found in self.fingerprints.items()}
        return entry._replace(shares=shares, lines=self.lines)


NO_ROWS_READ = RowsRead({}, 0)


@dataclass(frozen=True)
class FilePart:
    """A file, or a part of one.

    `span` is a range of bytes. `first` and `end` are a range of records, numbered after the
    filters.
    """

    name: str
    version: str
    span: tuple[int, int] | None
    piece: FilePiece = field(compare=False)
    first: int = 0
    end: int | None = None
    is_portable: bool = True

    @property
    def is_whole(self) -> bool:
        return not self.first and self.end is None

    @property
    def origin(self) -> str:
        """The name that this part's batches carry. It differs between ranges of records."""
        url = public(self.piece.file.url)
        if self.is_whole:
            return url
        return f"{url} (records {self.first + 1} to {self.end or 'its end'})"

    @property
    def weight(self) -> float:
        return self.piece.weight

    @property
    def as_piece(self) -> Piece:
        return self.piece if self.is_whole else self

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        yield partial(self._batches, reading)

    def _batches(self, reading: Reading, notes: Notes) -> Iterator[Batch]:
        before = 0
        for batch in rows.filtered_batches([self.piece], reading, notes):
            wanted = slice(max(self.first - before, 0), self.end and self.end - before)
            columns = {name: array[wanted] for name, array in batch.columns.items()}
            yield replace(batch, origin=self.origin, columns=columns)
            before += batch.size
            if self.end is not None and before >= self.end:
                return


class NewCounts(NamedTuple):
    """Counts that are not committed yet. They survive a lost race, so logs are read once."""

    plan: ScanPlan
    report: ScanReport
    counted: Counted
    rows: dict[int, int]  # by period, including rows that were dropped for their nulls

    @property
    def counted_rows(self) -> int:
        return int(self.counted.levels[0].rows.sum())


def has_same_bins(own: ScanPlan, wanted: ScanPlan) -> bool:
    """Whether a scan used the state's bin edges, which another writer may have just fixed."""
    fixed = wanted.variables.keys() - wanted.quantiles.keys()
    return all(own.variables[name] == wanted.variables[name] for name in fixed)


def count_and_fingerprint(
    engine: Engine,
    pieces: Sequence[Piece],
    plan: ScanPlan,
    periods: Periods | None,
    only: Mapping[str, frozenset[int]],
) -> tuple[NewCounts, dict[str, RowsRead]]:
    """Count the pieces. Return the counts, and the fingerprints of each origin.

    For an origin that is in `only`, just the listed periods are counted.
    """
    engine.release()
    report, (counted,) = engine.count(
        pieces, replace(plan, hook=FingerprintHook(plan, periods, only))
    )
    contents = {
        origin: RowsRead({}, lines)
        for (origin, period), lines in report.from_hook.items()
        if period is None
    }
    rows_by_period: dict[int, int] = {}
    for (origin, period), found in report.from_hook.items():
        if period is not None:
            contents[origin].fingerprints[period] = found
            if origin not in only or period in only[origin]:
                rows_by_period[period] = rows_by_period.get(period, 0) + found.rows
    if periods and len(rows_by_period) > _MOST_NEW_PERIODS:
        raise DataError(
            f"The new rows lie in {len(rows_by_period):,} periods of {periods.column!r}, and "
            f"one update takes {_MOST_NEW_PERIODS:,}. "
            + message(
                "Start a state with a longer {--period}, or leave out old rows with {--where}."
            )
        )
    return NewCounts(plan, report, counted, rows_by_period), contents


@dataclass
class Scanner:
    """Scans files, and caches their fingerprints and the counts of the last scan.

    New files are counted while they are fingerprinted, since usually all of their rows are new.
    Files are read again only if that turns out to be wrong.
    """

    engine: Callable[[], Engine]  # started only if there is something to read
    periods: Periods | None
    plan: ScanPlan
    last_scanned: Sequence[FilePart] = ()
    _contents: dict[FilePart, RowsRead] = field(default_factory=dict)
    _last_counts: tuple[set[tuple[FilePart, int]], NewCounts] | None = None

    def fix_edges(self, pieces: Sequence[Piece]) -> None:
        if pieces and self.plan.quantiles:
            self.plan = with_edges(self.plan, pieces, self.engine())

    def contents(self, parts: Sequence[FilePart]) -> dict[FilePart, RowsRead]:
        """The fingerprints of each part, scanning those that were not read yet."""
        if unread := [each for each in parts if each not in self._contents]:
            self._scan(unread, {})
        return {each: self._contents[each] for each in parts}

    def counts(self, wanted: Mapping[FilePart, set[int]], horizon: int) -> NewCounts | None:
        """Count the wanted periods of each part. Periods before `horizon` may be included."""
        pairs = {(each, period) for each, periods in wanted.items() for period in periods}
        if self._last_counts and pairs == {
            pair for pair in self._last_counts[0] if pair[1] >= horizon
        }:
            return self._last_counts[1]
        if not pairs:
            return None
        only = {each.origin: frozenset(periods) for each, periods in wanted.items() if periods}
        parts = [each for each in wanted if wanted[each]]
        return self._scan(parts, only if self.periods else {})

    def release(self) -> None:
        """Drop the cached counts."""
        self._last_counts = None

    def forget(self) -> None:
        """Drop the cached counts and fingerprints."""
        self._last_counts, self._contents = None, {}

    def _scan(self, parts: Sequence[FilePart], only: Mapping[str, frozenset[int]]) -> NewCounts:
        self._last_counts, self.last_scanned = None, parts
        pieces = [each.as_piece for each in parts]
        new_counts, contents = count_and_fingerprint(
            self.engine(), pieces, self.plan, self.periods, only
        )
        if unexpected := contents.keys() - {each.origin for each in parts}:
            raise AssertionError(f"Rows came from {min(unexpected)}, which was not to be read.")
        unfinished = set(map(public, new_counts.report.notes.unfinished))
        pairs = set()
        for each in parts:
            if public(each.piece.file.url) not in unfinished:
                content = self._contents[each] = contents.get(each.origin, NO_ROWS_READ)
                pairs |= {(each, p) for p in only.get(each.origin, content.fingerprints)}
        self._last_counts = pairs, new_counts
        if unfinished:
            raise UnfinishedParquet(unfinished)
        return new_counts


class UnfinishedParquet(UnfinishedFile):
    """Some Parquet files have no footer. They gave no rows, so the rest of the scan is valid."""

    def __init__(self, urls: set[str]) -> None:
        super().__init__(f"{min(urls)} has lost its Parquet footer.", min(urls))
        self.urls = urls
