"""The manifest describes one commit of a state: the question, and the files of its counts.

docs/state-format.md describes the JSON, which calls the increments "segments".
"""

import json
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, NotRequired

import numpy as np

from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.counts.encoding.keys import Value
from streamcit.counts.encoding.levels import Levels
from streamcit.counts.merge.partition import Shard
from streamcit.errors import StateError
from streamcit.execution.scan import ScanReport
from streamcit.messages import Message
from streamcit.result import PendingFile
from streamcit.sources.columns.periods import ALL_TIME
from streamcit.sources.notes import Notes
from streamcit.state.alarm.looks import History
from streamcit.state.ledger.balance import Balance
from streamcit.state.storage.code_digest import code_digest
from streamcit.state.storage.migrations import migrated, with_code
from streamcit.state.storage.store import Blob, Store, commit_name
from streamcit.state.window import Window

FORMAT_VERSION = 3
_FORMAT = "streamcit-state"
_CHECKSUM_FIELD = b', "crc32": '  # the manifest's last field
_NO_LEVELS = Levels((), np.zeros(0, np.int64))


class ShardFile(NamedTuple):
    """The counts of one shard in one increment."""

    shard: Shard
    load: int
    blob: Blob


Increment = tuple[ShardFile, ...]


@dataclass(frozen=True)
class Subset:
    """The counts of some of a state's rows, such as one period's."""

    increments: tuple[Increment, ...] = ()
    x_rows: Counter[int] = field(default_factory=Counter)  # by the level's code
    y_rows: Counter[int] = field(default_factory=Counter)
    dropped: int = 0
    pvalue: float | None = None  # a cache, like `strata`
    strata: int = 0

    @property
    def rows(self) -> int:
        return self.x_rows.total()

    @staticmethod
    def sum(subsets: Iterable["Subset"]) -> "Subset":
        increments: list[Increment] = []
        x_rows, y_rows, dropped = Counter[int](), Counter[int](), 0
        for subset in subsets:
            increments += subset.increments
            x_rows.update(subset.x_rows)
            y_rows.update(subset.y_rows)
            dropped += subset.dropped
        return Subset(tuple(increments), x_rows, y_rows, dropped)

    def levels(self, known: tuple[Levels, Levels]) -> tuple[Levels, Levels]:
        """The state's levels, with the rows that this subset has at each."""
        sides = []
        for side, own in zip(known, (self.x_rows, self.y_rows), strict=True):
            rows = np.zeros(len(side), np.int64)
            rows[list(own)] = list(own.values())
            sides.append(Levels(side.values, rows))
        return sides[0], sides[1]


def by_code(rows: np.ndarray) -> Counter[int]:
    """Convert an array of rows by level code to a Counter, without the zeros."""
    codes = np.flatnonzero(rows)
    return Counter(dict(zip(codes.tolist(), rows[codes].tolist(), strict=True)))


class Reset(NamedTuple):
    """Which rows the alarm tests after a reset.

    It tests the periods that begin later, and the rows that were added since to periods that were
    still open at the reset.
    """

    first: int  # the oldest period at the reset
    closed: frozenset[int]  # periods that had ended; the alarm does not test their late rows
    added: dict[int, Subset]  # for each period that was still open, the rows added since the reset
    commit: int = 0  # the commit that made the reset

    def includes(self, period: int) -> bool:
        """Whether the alarm tests new rows of this period."""
        return period >= self.first and period not in self.closed


class StoredPendingFile(PendingFile):
    detail_with_keywords: NotRequired[str]  # `detail` has the spelling with flags.


@dataclass(frozen=True)
class Manifest:
    question: Question
    options: dict[str, Any]
    number: int = 0
    lineage: tuple[str, ...] = ()  # the ids of the latest commits, ending with this one
    version: int = FORMAT_VERSION
    edges: dict[str, str] = field(default_factory=dict)  # the edges found for quantile bins
    levels: tuple[Levels, Levels] = (_NO_LEVELS, _NO_LEVELS)  # in order of arrival
    report: ScanReport = field(default_factory=ScanReport)
    increments: tuple[Increment, ...] = ()  # the counts of all rows in the result
    # The same counts by period, and also the periods that are ahead of the clock.
    periods: dict[int, Subset] = field(default_factory=dict)
    batches: dict[int, Subset] = field(default_factory=dict)  # the counts of batches alone
    window: Window = Window()  # noqa: RUF009
    reset: Reset | None = None
    ledger: tuple[Blob, ...] = ()
    history: History = field(default_factory=History)
    balance: Balance | None = field(default_factory=Balance)  # None before format version 3
    pending: tuple[StoredPendingFile, ...] = ()
    files_unknown: int = 0  # files that format version 1 counted, without fingerprints so far
    updated_at: str | None = None
    # These two are caches. A commit in the middle of a first load has neither.
    scores: Blob | None = None
    result: dict[str, Any] | None = None

    @property
    def settings(self) -> Settings:
        return _parsed(json.dumps(self.options))

    @property
    def has_periods(self) -> bool:
        return self.settings.monitoring.periods is not None

    @property
    def rows(self) -> int:
        return int(self.levels[0].rows.sum())

    @property
    def has_current_result(self) -> bool:
        return self.result is not None and self.result["made_by"] == code_digest()

    def whole(self) -> Subset:
        """The counts of all rows in the result."""
        x_rows, y_rows = (by_code(side.rows) for side in self.levels)
        return Subset(self.increments, x_rows, y_rows, self.report.dropped.get(self.question, 0))

    def by_period(self) -> dict[int, Subset]:
        """The counts in the result, by period. A state without periods has one, ALL_TIME."""
        if not self.has_periods:
            return {ALL_TIME: self.whole()}
        return {p: own for p, own in self.periods.items() if p not in self.window.ahead}

    def alarm_counts(self) -> dict[int, Subset]:
        """The counts that the alarm tests, by period."""
        tested = self.by_period()
        if reset := self.reset:
            tested = {p: reset.added.get(p, own) for p, own in tested.items() if reset.includes(p)}
        return {period: own for period, own in tested.items() if own.rows}

    def blobs(self) -> Iterator[Blob]:
        """Every file that this commit refers to."""
        added = self.reset.added if self.reset else {}
        subsets = [*self.periods.values(), *self.batches.values(), *added.values()]
        for increments in (self.increments, *(subset.increments for subset in subsets)):
            yield from (part.blob for increment in increments for part in increment)
        yield from self.ledger
        yield from filter(None, [self.scores])

    def to_bytes(self) -> bytes:
        notes = self.report.notes
        body = {
            "format": _FORMAT,
            "format_version": FORMAT_VERSION,
            "commit": self.number,
            "lineage": self.lineage,
            "question": asdict(self.question),
            "options": self.options,
            "edges": self.edges,
            "levels": [
                {"values": list(map(_to_json, side.values)), "rows": side.rows.tolist()}
                for side in self.levels
            ],
            "rows_dropped": self.report.dropped.get(self.question, 0),
            "null_units": dict(self.report.null_units),
            "kinds": notes.kinds,
            "null_spellings": [[*key, rows] for key, rows in sorted(notes.null_spellings.items())],
            "warnings": {topic: each.to_json() for topic, each in notes.warnings.items()},
            "segments": _increments_to_json(self.increments),
            "periods": _subsets_to_json(self.periods),
            "batches": _subsets_to_json(self.batches),
            "pvalues_by": code_digest(),
            "horizon": self.window.horizon,
            "ahead": sorted(self.window.ahead),
            "reset": self.reset and _reset_to_json(self.reset),
            "ledger": [blob._asdict() for blob in self.ledger],
            "history": self.history.to_json(),
            "balance": self.balance and _balance_to_json(self.balance),
            "pending": self.pending,
            "files_unknown": self.files_unknown,
            "updated_at": self.updated_at,
            "scores": self.scores and self.scores._asdict(),
            "result": self.result,
        }
        data = json.dumps(body, allow_nan=False).encode()
        return data[:-1] + _CHECKSUM_FIELD + b"%d}" % zlib.crc32(data)


@lru_cache(maxsize=16)  # An update makes many drafts with the same options.
def _parsed(options: str) -> Settings:
    return Settings.parse(json.loads(options))


def read_manifest(store: Store, number: int) -> Manifest:
    name = commit_name(number)
    try:
        body = json.loads(data := store.read(name))
        if body["format"] == _FORMAT and body["format_version"] > FORMAT_VERSION:
            raise StateError(
                f"The state {store.name} has format version {body['format_version']}, and this "
                f"streamcit reads up to version {FORMAT_VERSION}. Upgrade to a newer streamcit."
            )
        checked = data.rpartition(_CHECKSUM_FIELD)[0] + b"}"
        if body["crc32"] != zlib.crc32(checked) or body["commit"] != number:
            raise store.damaged(f"{name} does not match its checksum")
        return _from_body(migrated(body))
    except (ValueError, KeyError, TypeError, RecursionError):
        raise store.damaged(f"{name} cannot be read") from None


def _from_body(body: dict[str, Any]) -> Manifest:
    question = Question(body["question"]["x"], body["question"]["y"], tuple(body["question"]["z"]))
    spellings = Counter({(column, text): rows for column, text, rows in body["null_spellings"]})
    x, y = (
        Levels(tuple(map(_from_json, side["values"])), np.array(side["rows"], np.int64))
        for side in body["levels"]
    )
    has_pvalues = body["pvalues_by"] == code_digest()
    return Manifest(
        question,
        body["options"],
        body["commit"],
        tuple(body["lineage"]),
        body["format_version"],
        edges=body["edges"],
        levels=(x, y),
        report=ScanReport(
            Notes(body["kinds"], spellings, _warnings_from_json(body["warnings"])),
            {question: body["rows_dropped"]},
            null_units=Counter(body["null_units"]),
        ),
        increments=_increments_from_json(body["segments"]),
        periods=_subsets_from_json(body["periods"], has_pvalues),
        batches=_subsets_from_json(body["batches"]),
        window=Window(body["horizon"], frozenset(body["ahead"])),
        reset=body["reset"] and _reset_from_json(body["reset"]),
        ledger=tuple(Blob(**blob) for blob in body["ledger"]),
        history=History.from_json(body["history"]),
        balance=body["balance"] and _balance_from_json(body["balance"]),
        pending=tuple(body["pending"]),
        files_unknown=body["files_unknown"],
        updated_at=body["updated_at"],
        scores=body["scores"] and Blob(**body["scores"]),
        result=body["result"],
    )


def _warnings_from_json(stored: dict[str, Any]) -> dict[str, Message]:
    warnings = {}
    for topic, text in stored.items():
        warning = Message.from_json(text)
        if isinstance(text, str):
            topic, warning = with_code(topic, warning)
        warnings[topic] = warning
    return warnings


def _increments_to_json(increments: Iterable[Increment]) -> list[list[dict[str, Any]]]:
    return [
        [{**part.shard._asdict(), "load": part.load, "file": part.blob._asdict()} for part in own]
        for own in increments
    ]


def _increments_from_json(stored: list[list[dict[str, Any]]]) -> tuple[Increment, ...]:
    return tuple(
        tuple(
            ShardFile(Shard(p["bits"], p["prefix"]), p["load"], Blob(**p["file"]))
            for p in increment
        )
        for increment in stored
        if increment
    )


def _subsets_to_json(subsets: dict[int, Subset]) -> list[dict[str, Any]]:
    return [
        {
            "start": start,
            "segments": _increments_to_json(subset.increments),
            "levels": [sorted(subset.x_rows.items()), sorted(subset.y_rows.items())],
            "rows_dropped": subset.dropped,
            "pvalue": subset.pvalue,
            "strata": subset.strata,
        }
        for start, subset in sorted(subsets.items())
    ]


def _subsets_from_json(stored: list[dict[str, Any]], has_caches: bool = False) -> dict[int, Subset]:
    subsets = {}
    for each in stored:
        x_rows, y_rows = (Counter[int](dict(side)) for side in each["levels"])
        caches = (each["pvalue"], each["strata"]) if has_caches else ()
        increments = _increments_from_json(each["segments"])
        subsets[each["start"]] = Subset(increments, x_rows, y_rows, each["rows_dropped"], *caches)
    return subsets


def _reset_to_json(reset: Reset) -> dict[str, Any]:
    added = _subsets_to_json(reset.added)
    return {
        "first": reset.first,
        "closed": sorted(reset.closed),
        "added": added,
        "commit": reset.commit,
    }


def _reset_from_json(stored: dict[str, Any]) -> Reset:
    return Reset(
        stored["first"],
        frozenset(stored["closed"]),
        _subsets_from_json(stored["added"]),
        stored["commit"],
    )


def _balance_to_json(balance: Balance) -> dict[str, Any]:
    return vars(balance) | {"newest": sorted(balance.newest.items())}


def _balance_from_json(stored: dict[str, Any]) -> Balance:
    newest, copies = dict(stored["newest"]), tuple(stored["copies"])
    return Balance(stored["left_out"], newest, copies, stored["retired"])


def _to_json(value: Value) -> int | str | None:
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value


def _from_json(value: int | str | None) -> Value:
    return value.encode(errors="surrogateescape") if isinstance(value, str) else value
