"""Record when an update last finished, and why the last one failed.

The two files for this are overwritten in place, outside the commits. So an update that finds
nothing new, or that fails, leaves the counts and the manifest exactly as they were.
"""

import json
from typing import NamedTuple

from streamcit.common.logs import suppress
from streamcit.common.safe_text import scrubbed
from streamcit.errors import StorageError, StreamcitError, message_of
from streamcit.messages import Message, as_message
from streamcit.state.storage.store import MissingBlob, Store
from streamcit.state.times import now_text, time_text

_HEARTBEAT, _BLOCKED = "heartbeat", "blocked.json"


class Health(NamedTuple):
    updated_at: str | None
    blocked: Message | None
    blocked_since: str | None


def read_health(store: Store, committed_at: str | None) -> Health:
    beat = store.stat(_HEARTBEAT)
    # The heartbeat is written after the commit. Taking the later of the two times instead could
    # preserve the time of a wrong clock.
    updated_at = time_text(beat.modified) if beat and beat.modified else committed_at
    try:
        blocked = json.loads(store.read(_BLOCKED))
        return Health(updated_at, Message.from_json(blocked["reason"]), str(blocked["since"]))
    except MissingBlob:
        return Health(updated_at, None, None)
    except (ValueError, KeyError, TypeError):  # The file is only partly written.
        return Health(updated_at, as_message("The last update stopped. Run one to see why."), None)


def note_finished(store: Store, unblocks: bool) -> None:
    # The counts are safe without the heartbeat.
    with suppress(StorageError, failing_to="write the heartbeat"):
        store.write(_HEARTBEAT, b"", is_durable=False)
        if unblocks:
            store.delete([_BLOCKED])


def note_blocked(store: Store, error: StreamcitError) -> None:
    with suppress(StorageError, failing_to="record that updates are blocked"):
        since = read_health(store, None).blocked_since or now_text()
        reason = message_of(error).edited(scrubbed).to_json()
        store.write(_BLOCKED, json.dumps({"since": since, "reason": reason}).encode())
