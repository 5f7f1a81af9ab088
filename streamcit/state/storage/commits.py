"""Open the latest commit, publish the next one, and delete the files that are no longer needed.

Commit n + 1 exists once its manifest does, and only one writer can create that manifest. Every
file's name has the number of the commit that it was written for. If a file has a number up to n,
and commit n does not refer to it, then no later commit can. So deleting it needs no clocks and no
locks. A reader or writer that still wanted the file finds a newer commit, and starts again.
"""

import random
import time
import uuid
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from streamcit.common.logs import logger, suppress
from streamcit.errors import ConflictError, StorageError, message_of
from streamcit.state.ledger.balance import balance_of
from streamcit.state.storage import ledger_files
from streamcit.state.storage.manifest import FORMAT_VERSION, Manifest, read_manifest
from streamcit.state.storage.store import (
    RETRY_MARK,
    MissingBlob,
    Store,
    commit_name,
    commit_numbers,
    written_for,
)

Output = TypeVar("Output")

_log = logger(__name__)

_ATTEMPTS = 40
_LINEAGE = 32
_GRACE_SECONDS = 3_600


class LostRace(Exception):
    """Another writer committed first."""


def latest(store: Store) -> Manifest | None:
    """The latest commit, checked to have all of its files. None if there is no state yet."""
    for _ in range(_ATTEMPTS):
        sizes = store.sizes()
        numbers = commit_numbers(sizes)
        try:
            if not numbers:
                if any(name.endswith(".arrow") and (written_for(name) or 0) > 1 for name in sizes):
                    raise store.damaged("its commit files are missing", MissingBlob)
                return None
            manifest = read_manifest(store, numbers[-1])
            for blob in manifest.blobs():
                if sizes.get(blob.name) != blob.size:
                    problem = "has the wrong size" if blob.name in sizes else "is missing"
                    raise store.damaged(f"{blob.name} {problem}", MissingBlob)
            return manifest
        except MissingBlob:
            if store.sizes() == sizes:  # Otherwise the listing was made while a writer worked.
                raise
    raise _too_busy(store)


def on_latest(store: Store, action: Callable[[Manifest | None], Output]) -> Output:
    """Run the action on the latest commit, and retry it if another writer interferes."""
    for attempt in range(_ATTEMPTS):
        base = latest(store)
        try:
            return action(base)
        except LostRace:
            _log.info("Another writer committed first. Retrying on top of its commit.")
            time.sleep(random.uniform(0, min(0.02 * 2**attempt, 2.0)))
        except MissingBlob:
            if commit_numbers(store.sizes())[-1:] == ([base.number] if base else []):
                raise
            _log.info("A newer commit has removed a file that was being read. Retrying.")
    raise _too_busy(store)


def publish(store: Store, base: Manifest, draft: Manifest) -> Manifest:
    """Make the draft the commit after `base`, or raise LostRace."""
    identity = uuid.uuid4().hex
    draft = replace(draft, number=base.number + 1, lineage=(*base.lineage[-_LINEAGE:], identity))
    try:
        if not store.create(commit_name(draft.number), draft.to_bytes()):
            raise LostRace
        sizes = store.sizes()
    except StorageError as error:
        raise StorageError(
            message_of(error) + " Whether the commit was stored is unknown. Running the update "
            "again is safe: no file or batch_id is counted twice."
        ) from error
    if max(commit_numbers(sizes), default=0) > draft.number:
        # Either other writers have built on this commit, or a clean-up had freed its number.
        newest = latest(store)
        if newest is None or identity not in newest.lineage:
            raise LostRace
        return draft
    # The previous commit's files are kept too, so that most current readers can finish. A commit
    # in an older format is deleted at once, since it may hold a URL's signature.
    _delete_unreferenced(store, sizes, [base, draft] if base.version == draft.version else [draft])
    return draft


def clean_up(store: Store, base: Manifest) -> Manifest:
    """Delete files that killed writers left behind, when there is nothing new to commit.

    Files written for the next commit may belong to a live writer. They are safe to delete only
    after an empty commit has taken that number. A live writer then retries with RETRY_MARK in its
    file names, and such files are left alone for an hour.
    """
    files = store.files()
    if commit_numbers(files)[-1:] != [base.number]:
        return base

    def is_stale(name: str) -> bool:
        return time.time() - (files[name].modified or 0) > _GRACE_SECONDS

    later = {name: number for name in files if (number := written_for(name) or 0) > base.number}
    next_ones = [name for name, number in later.items() if number == base.number + 1]
    if next_ones and all(RETRY_MARK not in name or is_stale(name) for name in next_ones):
        return publish(store, base, upgraded(store.for_one_attempt(), base))
    with suppress(StorageError, MissingBlob, failing_to="remove the files of killed writers"):
        store.delete([name for name in later if "-probe-" in name and is_stale(name)])
        kept = [base]
        if commit_name(base.number - 1) in files:
            before = read_manifest(store, base.number - 1)
            kept = [before, base] if before.version == base.version else kept
        _delete_unreferenced(store, files, kept)
    return base


def upgraded(store: Store, draft: Manifest) -> Manifest:
    """The draft in the current format version. Only the ledger's files are rewritten."""
    if draft.version == FORMAT_VERSION:
        return draft
    entries = ledger_files.read_ledger(store, draft)
    return replace(
        draft,
        version=FORMAT_VERSION,
        ledger=ledger_files.extended(store, draft.number + 1, (), entries),
        balance=balance_of(entries, *draft.window, {}),
        files_unknown=sum(entry.lacks_fingerprints for entry in entries.values()),
    )


def _delete_unreferenced(store: Store, names: Iterable[str], commits: list[Manifest]) -> None:
    """Delete the files, numbered up to the last of these commits, that none refers to."""
    kept = {commit_name(manifest.number) for manifest in commits}
    kept.update(blob.name for manifest in commits for blob in manifest.blobs())
    dead = [name for name in set(names) - kept if (written_for(name) or 0) <= commits[-1].number]
    with suppress(StorageError, failing_to="remove old files, which the next update tries again"):
        store.delete(sorted(dead, key=lambda name: not name.endswith(".json")))


def _too_busy(store: Store) -> ConflictError:
    return ConflictError(
        f"Other writers kept changing the state {store.name}, {_ATTEMPTS} times in a row. "
        "Nothing was lost or counted twice. Run this again."
    )
