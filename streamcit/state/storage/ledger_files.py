"""Read and write the ledger as Arrow files. docs/state-format.md describes their columns."""

import functools
import json
import os
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.common.safe_text import public
from streamcit.counts.encoding.keys import Texts
from streamcit.counts.encoding.values import as_arrow, as_numbers, texts_as_arrow
from streamcit.state.ledger.entries import (
    BATCH_PREFIX,
    Columns,
    Entry,
    Kind,
    Ledger,
    Role,
    Share,
)
from streamcit.state.ledger.fingerprints import BUCKETS, Fingerprint
from streamcit.state.storage.manifest import Manifest
from streamcit.state.storage.store import Blob, Store, table_in
from streamcit.state.storage.tiers import first_to_merge

_FINGERPRINT = f"qQqq{8 * BUCKETS}s"
_SHARE = struct.Struct(f"<qiiQ{_FINGERPRINT}")  # period, role, whether it is proved, group
_DIGEST = struct.Struct(f"<qq{_FINGERPRINT}")  # period, the index of the digest's set of columns
_OLD_SHARE = struct.Struct(
    f"<qQ{_FINGERPRINT}"
)  # period, the total of the share that it duplicates
_NUMBERS = ("size", "modified", "lines", "offset", "anchor", "is_signed", "joined", "is_partial")
_TEXTS = ("version", "table")
_ROLES = tuple(Role)
_KINDS = {kind.value.encode(): kind for kind in Kind}
_KINDS_OF_OLD_STATUS = {
    "counted": Kind.FILE,
    "gone": Kind.GONE,
    "vanished": Kind.GONE,
    "kept": Kind.IGNORED,
    "waiting": Kind.UNFINISHED,
    "forgotten": Kind.FORGOTTEN,
}


def read_ledger(store: Store, manifest: Manifest) -> Ledger:
    ledger: Ledger = {}
    for blob in manifest.ledger:  # Later entries replace earlier ones.
        ledger |= _decoded(store.read_checked(blob))
    ledger = {name: entry for name, entry in ledger.items() if entry.kind is not Kind.FORGOTTEN}
    if manifest.version == 2:
        return _from_version_2(ledger, has_window=bool(manifest.options.get("window")))
    return ledger


def extended(store: Store, commit: int, blobs: Sequence[Blob], entries: Ledger) -> tuple[Blob, ...]:
    """Write the changed entries, compacting if that is due. Return the ledger's new files."""
    if not entries:
        return tuple(blobs)
    table = _to_table(entries)
    first = first_to_merge([*(blob.size for blob in blobs), table.nbytes + 2_500])
    if first is not None:
        blobs, tables = blobs[:first], [*map(store.read_table, blobs[first:]), table]
        table = _latest_entries(pa.concat_batches(tables), keeps_forgotten=bool(blobs))
    return (*blobs, store.write_table(commit, "ledger", table)) if len(table) else ()


def _latest_entries(table: pa.RecordBatch, keeps_forgotten: bool) -> pa.RecordBatch:
    """Keep the last entry of each name. FORGOTTEN ones matter only if older files remain."""
    latest = {name: position for position, name in enumerate(table["name"].to_pylist())}
    positions = list(latest.values())
    if not keeps_forgotten:
        kinds = table["kind"].to_pylist()
        positions = [k for k in positions if _KINDS[kinds[k]] is not Kind.FORGOTTEN]
    return table.take(as_arrow(np.array(positions, np.int64)))


@functools.lru_cache(maxsize=8)  # The `watch` command reads the same few files at every update.
def _decoded(data: bytes) -> Mapping[str, Entry]:
    table = table_in(data)
    names, present = list(map(os.fsdecode, table["name"].to_pylist())), table.schema.names
    fields: dict[str, list[Any]] = {}
    for name in filter(present.__contains__, _NUMBERS):
        fields[name] = as_numbers(table[name]).tolist()
    for name in filter(present.__contains__, _TEXTS):
        fields[name] = list(map(os.fsdecode, table[name].to_pylist()))
    if "kind" in present:
        fields["kind"] = [_KINDS[kind] for kind in table["kind"].to_pylist()]
        fields["shares"] = list(map(_shares, table["shares"].to_pylist()))
        if table["columns"].null_count < len(table):
            sets = [text and _column_sets(text) for text in table["columns"].to_pylist()]
            fields["columns"] = [own and own[0] for own in sets]
            fields["digests"] = list(map(_digests, table["digests"].to_pylist(), sets))
    else:
        fields["kind"] = list(map(_old_kind, names, table["status"].to_pylist()))
        if "shares" in present:
            fields["shares"] = list(map(_old_shares, table["shares"].to_pylist(), fields["kind"]))
        else:  # Version 1 kept a URL's signature in its name.
            spelled = names
            names = [name if name.startswith(BATCH_PREFIX) else public(name) for name in spelled]
            fields["is_signed"] = [int(a != b) for a, b in zip(names, spelled, strict=True)]
    defaults = Entry._field_defaults
    columns = (fields.get(name) or [defaults[name]] * len(names) for name in Entry._fields)
    return dict(zip(names, map(Entry, *columns), strict=True))


def _shares(data: bytes | None) -> dict[int, Share] | None:
    if data is None:
        return None
    return {
        record[0]: Share(Fingerprint._make(record[4:]), _ROLES[record[1]], record[3], record[2] > 0)
        for record in _SHARE.iter_unpack(data)
    }


@functools.lru_cache(maxsize=256)  # Most files have the same columns.
def _column_sets(text: bytes) -> list[Columns]:
    return list(map(frozenset, json.loads(text)))


def _digests(data: bytes, sets: list[Columns]) -> dict[tuple[Columns, int], Fingerprint]:
    return {
        (sets[record[1]], record[0]): Fingerprint._make(record[2:])
        for record in _DIGEST.iter_unpack(data)
    }


def _old_kind(name: str, status: bytes | str) -> Kind:
    kind = _KINDS_OF_OLD_STATUS[os.fsdecode(status)]
    return Kind.OLD_BATCH if kind is Kind.FILE and name.startswith(BATCH_PREFIX) else kind


def _old_shares(data: bytes | None, kind: Kind) -> dict[int, Share] | None:
    if data is None:
        return None
    role = Role.EXPIRED if kind is Kind.GONE else Role.COUNTED
    return {
        period: Share(Fingerprint(*fingerprint), Role.DUPLICATE, original, is_proved=False)
        if original
        else Share(Fingerprint(*fingerprint), role)
        for period, original, *fingerprint in _OLD_SHARE.iter_unpack(data)
    }


def _from_version_2(ledger: Ledger, has_window: bool) -> Ledger:
    """Convert version 2's links between duplicates to groups.

    In version 2, a duplicate referred to a counted share by that share's `total`. The total now
    becomes the number of their group.
    """
    groups = {(p, s.group) for entry in ledger.values() for p, s in (entry.shares or {}).items()}
    for name, entry in ledger.items():
        shares = entry.shares and {
            period: share._replace(group=share.fingerprint.total)
            if not share.group and (period, share.fingerprint.total) in groups
            else share
            for period, share in entry.shares.items()
        }
        ledger[name] = entry._replace(shares=shares, is_partial=int(has_window))
    return ledger


def _to_table(entries: Ledger) -> pa.RecordBatch:
    fields = dict(zip(Entry._fields, zip(*entries.values(), strict=True), strict=True))
    sets, digests = zip(*map(_packed_digests, entries.values()), strict=True)
    columns = {
        "name": _binary(list(map(os.fsencode, entries))),
        **{name: as_arrow(np.array(fields[name], np.int64)) for name in _NUMBERS},
        **{name: _binary(list(map(os.fsencode, fields[name]))) for name in _TEXTS},
        "kind": _binary([kind.value.encode() for kind in fields["kind"]]),
        "shares": _binary(list(map(_packed_shares, fields["shares"]))),
        "columns": _binary(sets),
        "digests": _binary(digests),
    }
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def _packed_shares(shares: Mapping[int, Share] | None) -> bytes | None:
    if shares is None:
        return None
    return b"".join(
        _SHARE.pack(p, s.role, s.is_proved, s.group, *s.fingerprint) for p, s in shares.items()
    )


def _packed_digests(entry: Entry) -> tuple[bytes | None, bytes]:
    """Encode an entry's sets of columns, with the file's own set first, and its digests."""
    if entry.columns is None:
        return None, b""
    sets = list(dict.fromkeys([entry.columns, *(columns for columns, _ in entry.digests)]))
    records = (
        _DIGEST.pack(period, sets.index(columns), *digest)
        for (columns, period), digest in entry.digests.items()
    )
    return json.dumps(list(map(sorted, sets))).encode(), b"".join(records)


def _binary(items: Sequence[bytes | None]) -> pa.Array:
    valid = np.array([item is not None for item in items])
    texts = Texts.of([item or b"" for item in items])
    return texts_as_arrow(texts, None if valid.all() else valid).view(pa.large_binary())
