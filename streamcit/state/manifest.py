"""One commit of a state: the question, and the files that hold its counts. docs/state-format.md
describes the JSON."""

import json
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamcit.counts.keys import Value
from streamcit.counts.levels import Levels
from streamcit.counts.partition import Shard
from streamcit.engine.scan import Question, ScanReport
from streamcit.errors import StateError
from streamcit.sources.notes import Notes
from streamcit.state.looks import History
from streamcit.state.store import Blob, Store, commit_name

FORMAT_VERSION = 1
_FORMAT = "streamcit-state"
_NO_LEVELS = Levels((), np.zeros(0, np.int64))


class Part(NamedTuple):
    """The counts of one shard in one segment."""

    shard: Shard
    load: int
    blob: Blob


Segment = tuple[Part, ...]


@dataclass(frozen=True)
class Manifest:
    question: Question
    options: dict[str, Any]
    number: int = 0
    lineage: tuple[str, ...] = ()  # the ids of the latest commits, ending with this one
    edges: dict[str, str] = field(default_factory=dict)  # what quantile bins came to
    levels: tuple[Levels, Levels] = (_NO_LEVELS, _NO_LEVELS)  # in order of arrival
    report: ScanReport = field(default_factory=ScanReport)
    segments: tuple[Segment, ...] = ()
    ledger: tuple[Blob, ...] = ()
    history: History = field(default_factory=History)
    pending: tuple[str, ...] = ()
    # Both can be worked out again from the counts; a commit in mid-load has neither.
    scores: Blob | None = None
    result: dict[str, Any] | None = None

    @property
    def rows(self) -> int:
        return int(self.levels[0].rows.sum())

    def blobs(self) -> Iterator[Blob]:
        yield from (part.blob for segment in self.segments for part in segment)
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
            "kinds": notes.kinds,
            "null_spellings": [[*key, rows] for key, rows in sorted(notes.null_spellings.items())],
            "warnings": notes.warnings,
            "segments": [
                [
                    {**part.shard._asdict(), "load": part.load, "file": part.blob._asdict()}
                    for part in segment
                ]
                for segment in self.segments
            ],
            "ledger": [blob._asdict() for blob in self.ledger],
            "history": vars(self.history),
            "pending": self.pending,
            "scores": self.scores and self.scores._asdict(),
            "result": self.result,
        }
        return _dump({**body, "crc32": zlib.crc32(_dump(body))})


def read_manifest(store: Store, number: int) -> Manifest:
    name = commit_name(number)
    try:
        body = json.loads(store.read(name))
        if body["format"] == _FORMAT and body["format_version"] > FORMAT_VERSION:
            raise StateError(
                f"The state {store.url} has format version {body['format_version']}, and this "
                f"streamcit reads up to version {FORMAT_VERSION}. Upgrade to a newer streamcit."
            )
        if body.pop("crc32") != zlib.crc32(_dump(body)) or body["commit"] != number:
            raise store.damaged(f"{name} does not match its checksum")
    except (ValueError, KeyError, TypeError, RecursionError):
        raise store.damaged(f"{name} cannot be read") from None
    question = Question(body["question"]["x"], body["question"]["y"], tuple(body["question"]["z"]))
    spellings = Counter({(column, text): rows for column, text, rows in body["null_spellings"]})
    x, y = (
        Levels(tuple(map(_from_json, side["values"])), np.array(side["rows"], np.int64))
        for side in body["levels"]
    )
    return Manifest(
        question,
        body["options"],
        number,
        tuple(body["lineage"]),
        body["edges"],
        (x, y),
        ScanReport(
            Notes(body["kinds"], spellings, body["warnings"]), {question: body["rows_dropped"]}
        ),
        tuple(
            tuple(
                Part(Shard(p["bits"], p["prefix"]), p["load"], Blob(**p["file"])) for p in segment
            )
            for segment in body["segments"]
        ),
        tuple(Blob(**blob) for blob in body["ledger"]),
        History(**body["history"]),
        tuple(body["pending"]),
        body["scores"] and Blob(**body["scores"]),
        body["result"],
    )


def _dump(body: dict[str, Any]) -> bytes:
    return json.dumps(body, allow_nan=False).encode()


def _to_json(value: Value) -> int | str | None:
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value


def _from_json(value: int | str | None) -> Value:
    return value.encode(errors="surrogateescape") if isinstance(value, str) else value
