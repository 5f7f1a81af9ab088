"""What a state has counted, by name and by content, so that nothing is counted twice."""

import functools
import os
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamcit.counts.keys import Texts
from streamcit.counts.values import as_arrow, as_numbers, texts_as_arrow
from streamcit.sources.urls import public
from streamcit.state.fingerprints import BUCKETS, Fingerprint
from streamcit.state.store import Blob, Store, table_in
from streamcit.state.tiers import first_to_merge

COUNTED = "counted"
GONE = "gone"  # It expired, and its rows stay counted.
VANISHED = "vanished"  # The same, but older files were still there, so it may be rewritten.
KEPT = "kept"  # It changed under --on-missing keep: its old rows are counted, and not its new.
WAITING = "waiting"  # A text that ended in mid-record. If it grows, it is a log.
FORGOTTEN = "forgotten"  # This entry only cancels an earlier one.
BATCH_PREFIX = "batch:"

_SHARE = struct.Struct(f"<qQqQqq{8 * BUCKETS}s")
_NUMBERS = ("size", "modified", "lines", "offset", "anchor", "is_signed")
_TEXTS = ("version", "status", "table")


class Share(NamedTuple):
    """A file's rows in one period."""

    fingerprint: Fingerprint
    twin: int = 0  # For a copy, the fingerprint's total of a file through which its rows count.


class Entry(NamedTuple):
    size: int
    version: str
    status: str = COUNTED
    shares: Mapping[int, Share] | None = None  # by period; None where the content is unknown
    modified: int = 0  # in milliseconds since 1970
    lines: int = 0  # the records that passed the filters
    offset: int = 0  # for a text that can be read on from there, the bytes counted
    anchor: int = 0  # a checksum of those bytes
    table: str = ""  # the Delta or Iceberg table that listed it
    is_signed: int = 0  # It cannot be reached by its name alone, which leaves out a secret.

    @property
    def fingerprints(self) -> dict[int, Fingerprint]:
        return {period: share.fingerprint for period, share in (self.shares or {}).items()}

    @property
    def has_copies(self) -> bool:
        """Whether any of its rows count through other files."""
        return any(share.twin for share in (self.shares or {}).values())


Ledger = dict[str, Entry]  # by a file's real path or URL, by batch:ID, or by `gone_name`
FORGET = Entry(0, "", FORGOTTEN)


def gone_name(name: str, entry: Entry) -> str:
    """Where an expired file is recorded, which frees its name for another."""
    identity = f"{entry.size} {entry.version} {entry.modified}".encode(errors="surrogateescape")
    return f"gone:{zlib.crc32(identity):08x}:{file_name(name)}"


def file_name(name: str) -> str:
    return name.split(":", 2)[2] if name.startswith("gone:") else name


def is_unknown(name: str, entry: Entry) -> bool:
    """Whether it is a file that version 1 counted, and that has no fingerprint yet."""
    return entry.shares is None and entry.status == COUNTED and not name.startswith(BATCH_PREFIX)


def read_ledger(store: Store, blobs: Sequence[Blob], horizon: int) -> Ledger:
    entries = _read(store, blobs, horizon)
    return {name: entry for name, entry in entries.items() if entry.status != FORGOTTEN}


def extended(
    store: Store, commit: int, blobs: Sequence[Blob], entries: Ledger, horizon: int
) -> tuple[Blob, ...]:
    if not entries:
        return tuple(blobs)
    first = first_to_merge([*(blob.size for blob in blobs), _to_table(entries).nbytes + 2_500])
    if first is not None:
        blobs, entries = blobs[:first], _read(store, blobs[first:], horizon) | entries
    if not blobs:
        entries = {name: entry for name, entry in entries.items() if entry.status != FORGOTTEN}
    if not entries:
        return ()
    return (*blobs, store.write_table(commit, "ledger", _to_table(entries)))


def _read(store: Store, blobs: Sequence[Blob], horizon: int) -> Ledger:
    ledger: Ledger = {}
    for blob in blobs:  # Later entries replace earlier ones.
        ledger |= _decoded(store.read_checked(blob), horizon)
    return ledger


@functools.lru_cache(maxsize=8)  # A watch reads the same few files at every update.
def _decoded(data: bytes, horizon: int) -> Mapping[str, Entry]:
    table = table_in(data)
    names = list(map(os.fsdecode, table["name"].to_pylist()))
    present = table.schema.names
    columns = {name: as_numbers(table[name]).tolist() for name in _NUMBERS if name in present}
    for name in filter(present.__contains__, _TEXTS):
        columns[name] = list(map(os.fsdecode, table[name].to_pylist()))
    if "shares" in present:
        columns["shares"] = [_shares(data, horizon) for data in table["shares"].to_pylist()]
    else:  # Version 1 kept a URL's signature in its name.
        spelled = names
        names = [name if name.startswith(BATCH_PREFIX) else public(name) for name in spelled]
        columns["is_signed"] = [int(a != b) for a, b in zip(names, spelled, strict=True)]
    defaults = Entry._field_defaults
    fields = (columns.get(name) or [defaults[name]] * len(names) for name in Entry._fields)
    return dict(zip(names, map(Entry, *fields), strict=True))


def _shares(data: bytes | None, horizon: int) -> dict[int, Share] | None:
    if data is None:
        return None
    return {
        period: Share(Fingerprint(*fingerprint), twin)
        for period, twin, *fingerprint in _SHARE.iter_unpack(data)
        if period >= horizon
    }


def _to_table(entries: Ledger) -> pa.RecordBatch:
    fields = dict(zip(Entry._fields, zip(*entries.values(), strict=True), strict=True))
    shares = [
        b"".join(_SHARE.pack(period, s.twin, *s.fingerprint) for period, s in (own or {}).items())
        for own in fields["shares"]
    ]
    columns = {
        "name": _binary(list(map(os.fsencode, entries))),
        **{name: as_arrow(np.array(fields[name], np.int64)) for name in _NUMBERS},
        **{name: _binary(list(map(os.fsencode, fields[name]))) for name in _TEXTS},
        "shares": _binary(shares, np.array([own is not None for own in fields["shares"]])),
    }
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def _binary(items: Sequence[bytes], valid: np.ndarray | None = None) -> pa.Array:
    return texts_as_arrow(Texts.of(items), valid).view(pa.large_binary())
