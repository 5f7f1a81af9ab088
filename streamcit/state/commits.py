"""Open the latest commit, publish the next, and clean up behind it.

Commit n + 1 exists once its manifest does, and only one writer can create that. Every file is
named for the commit it was written for. A file of commit n or before that commit n does not name
can never be named again, so cleaning needs no clocks and no locks. Whoever still wanted it finds
a newer commit, and starts again from that.
"""

import contextlib
import random
import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from streamcit.errors import ConflictError, StorageError
from streamcit.state.manifest import Manifest, read_manifest
from streamcit.state.store import MissingBlob, Store, commit_name, commit_numbers, written_for

Output = TypeVar("Output")

_ATTEMPTS = 40
_LINEAGE = 32


class Overtaken(Exception):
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
        except Overtaken:
            time.sleep(random.uniform(0, min(0.02 * 2**attempt, 2.0)))
        except MissingBlob:
            if commit_numbers(store.sizes())[-1:] == ([base.number] if base else []):
                raise
    raise _too_busy(store)


def publish(store: Store, base: Manifest, draft: Manifest) -> Manifest:
    """Make the draft the commit after `base`, or raise Overtaken."""
    identity = uuid.uuid4().hex
    draft = replace(draft, number=base.number + 1, lineage=(*base.lineage[-_LINEAGE:], identity))
    try:
        if not store.create(commit_name(draft.number), draft.to_bytes()):
            raise Overtaken
        sizes = store.sizes()
    except StorageError as error:
        raise StorageError(
            f"{error} Whether the commit was stored is unknown. Running the update again is safe: "
            "no file or batch_id is counted twice."
        ) from error
    if max(commit_numbers(sizes), default=0) > draft.number:
        # Either others have built on it, or its number was free only because of a clean-up.
        newest = latest(store)
        if newest is None or identity not in newest.lineage:
            raise Overtaken
        return draft
    # The commit before stays whole too, so that most readers at work never notice.
    kept = {commit_name(base.number), commit_name(draft.number)}
    kept.update(blob.name for manifest in (base, draft) for blob in manifest.blobs())
    dead = [name for name in sizes.keys() - kept if 0 < (written_for(name) or 0) <= draft.number]
    with contextlib.suppress(StorageError):  # The next commit will try again.
        store.delete(sorted(dead, key=lambda name: not name.endswith(".json")))
    return draft


def _too_busy(store: Store) -> ConflictError:
    return ConflictError(
        f"Other writers kept changing the state {store.url}, {_ATTEMPTS} times in a row. "
        "Nothing was lost or counted twice. Run this again."
    )
