"""When an update last finished, and why the last one did not.

These two files change in place, outside the commits: an update that finds nothing new, or that
stops, leaves the counts and the manifest exactly as they were.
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
    # The heartbeat is written last. The later of the two times may be from a clock that was wrong.
    updated_at = time_text(beat.modified) if beat and beat.modified else committed_at
    try:
        blocked = json.loads(store.read(_BLOCKED))
        return Health(updated_at, Message.from_json(blocked["reason"]), str(blocked["since"]))
    except MissingBlob:
        return Health(updated_at, None, None)
    except (ValueError, KeyError, TypeError):  # Its writer was killed, or is at work.
        return Health(updated_at, as_message("The last update stopped. Run one to see why."), None)


def note_finished(store: Store, unblocks: bool) -> None:
    with suppress(
        StorageError, failing_to="write the heartbeat"
    ):  # The counts are safe without it.
        store.write(_HEARTBEAT, b"", is_durable=False)
        if unblocks:
            store.delete([_BLOCKED])


def note_blocked(store: Store, error: StreamcitError) -> None:
    with suppress(StorageError, failing_to="record that updates are blocked"):
        since = read_health(store, None).blocked_since or now_text()
        reason = message_of(error).edited(scrubbed).to_json()
        store.write(_BLOCKED, json.dumps({"since": since, "reason": reason}).encode())
