"""What a state has counted, so that nothing is counted twice."""

import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamcit.counts.keys import Texts
from streamcit.counts.values import as_arrow, as_numbers, string_array, texts_as_arrow
from streamcit.sources.discovery import Listing
from streamcit.sources.storage import File, Storage, is_remote
from streamcit.state.store import Blob, Store
from streamcit.state.tiers import first_to_merge

COUNTED, GONE = "counted", "gone"  # A gone file's rows stay counted.
BATCH_PREFIX = "batch:"


class Entry(NamedTuple):
    size: int
    version: str
    status: str = COUNTED

    @staticmethod
    def of(file: File) -> "Entry":
        return Entry(file.size, file.version)


Ledger = dict[str, Entry]  # by a file's real path or URL, or by batch:ID


def read_ledger(store: Store, blobs: Sequence[Blob]) -> Ledger:
    ledger: Ledger = {}
    for blob in blobs:  # Later entries replace earlier ones.
        table = store.read_table(blob)
        fields = (
            as_numbers(table["size"]).tolist(),
            table["version"].to_pylist(),
            table["status"].to_pylist(),
        )
        ledger.update(
            zip(map(os.fsdecode, table["name"].to_pylist()), map(Entry, *fields), strict=True)
        )
    return ledger


def extended(store: Store, commit: int, blobs: Sequence[Blob], entries: Ledger) -> tuple[Blob, ...]:
    if not entries:
        return tuple(blobs)
    size = sum(len(name) + 64 for name in entries) + 1_000
    first = first_to_merge([*(blob.size for blob in blobs), size])
    if first is not None:
        blobs, entries = blobs[:first], read_ledger(store, blobs[first:]) | entries
    sizes, versions, statuses = zip(*entries.values(), strict=True)
    columns = {
        "name": texts_as_arrow(Texts.of(list(map(os.fsencode, entries)))).view(pa.large_binary()),
        "size": as_arrow(np.array(sizes, np.int64)),
        "version": string_array(versions),
        "status": string_array(statuses),
    }
    table = pa.RecordBatch.from_arrays(list(columns.values()), list(columns))
    return (*blobs, store.write_table(commit, "ledger", table))


def discrepancies(ledger: Ledger, listing: Listing, storage: Storage) -> dict[str, File | None]:
    """The counted files that have changed, or are gone (None), wherever they were counted from."""

    def differs(name: str, file: File | None) -> bool:
        return file is None or file[1:] != ledger[name][:2]

    # The listing may be older than a rival's count of a growing file, so it only raises suspicion.
    suspects = [
        name
        for name, entry in ledger.items()
        if (
            differs(name, listing.files[name].file)
            if name in listing.files
            else entry.status == COUNTED and not name.startswith(BATCH_PREFIX)
        )
    ]
    now = current_files(suspects, listing, storage)
    return {name: file for name, file in now.items() if differs(name, file)}


def current_files(
    names: Iterable[str], listing: Listing, storage: Storage
) -> dict[str, File | None]:
    """A remote folder with many of the files is listed once, rather than asked about each."""
    files: dict[str, File | None] = {}
    tables = tuple(f"{table}/" for table in listing.tables)
    by_folder: dict[str, list[str]] = {}
    for name in names:
        if name.startswith(tables) and name not in listing.files:
            files[name] = None  # It may still be stored, but its table has dropped it.
        else:
            by_folder.setdefault(name.rpartition("/")[0], []).append(name)
    for folder, own in by_folder.items():
        if is_remote(folder) and len(own) > 4:
            listed = {file.url: file for file in storage.files_under(folder)}
            files |= {name: listed.get(name) for name in own}
        else:
            files |= {name: storage.stat(name) for name in own}
    return files
