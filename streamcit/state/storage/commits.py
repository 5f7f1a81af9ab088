"""Open the latest commit, publish the next, and clean up behind it.

Commit n + 1 exists once its manifest does, and only one writer can create that. Every file is
named for the commit it was written for. A file of commit n or before that commit n does not name
can never be named again, so cleaning needs no clocks and no locks. Whoever still wanted it finds
a newer commit, and starts again from that.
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
    """The latest commit, with all of its files present. None if there is no state yet."""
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
    """Run the action on the latest commit, and again whenever a writer gets in its way."""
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
    """Make the draft the commit after `base`, or raise Overtaken."""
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
        # Either others have built on it, or its number was free only because of a clean-up.
        newest = latest(store)
        if newest is None or identity not in newest.lineage:
            raise LostRace
        return draft
    # The commit before stays whole too, so that most readers at work never notice. One of an
    # older format goes at once, since it may hold a URL's signature.
    _delete_unreferenced(store, sizes, [base, draft] if base.version == draft.version else [draft])
    return draft


def clean_up(store: Store, base: Manifest) -> Manifest:
    """Clean up after writers that were killed, when there is nothing new to commit.

    Files for the next commit may belong to a writer at work. Only taking that commit's number
    makes them safe to delete. Such a writer then tries again, and is left in peace for a while.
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
    """The draft in the current format. Counts stay where they are, and the ledger is rewritten."""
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
    """Delete the files, up to the last of these commits, that none of them names."""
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
