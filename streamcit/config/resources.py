"""The options that say where a run happens, and with how many threads and how much memory."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from streamcit.common.checks import whole
from streamcit.errors import UsageError
from streamcit.messages import option
from streamcit.sources.fs.storage import Storage

_SIZE_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


@dataclass(frozen=True)
class Resources:
    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: int | None = None
    scratch: str | None = None
    storage: Storage = field(default_factory=Storage)
    progress: Callable[[str, float | None], None] | None = None

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "Resources":
        client, scheduler = given.get("client"), given.get("scheduler")
        if client is not None and scheduler is not None:
            raise UsageError("Give client or scheduler, not both.")
        if client is not None and not hasattr(client, "nthreads"):
            raise UsageError("client must be a distributed.Client. For an address, use scheduler.")
        scratch = os.fspath(given["scratch"]) if "scratch" in given else None
        if scratch is not None and not os.path.isdir(scratch):
            raise UsageError(f"The scratch folder {scratch} does not exist.")
        if not isinstance(storage_options := given.get("storage_options", {}), Mapping):
            raise UsageError("storage_options must be a dict.")
        return Resources(
            client,
            scheduler,
            whole("workers", given["workers"], 1, 4096) if "workers" in given else None,
            parse_size(given["memory_limit"]) if "memory_limit" in given else None,
            scratch,
            Storage(dict(storage_options)),
            given.get("progress"),
        )


def parse_size(size: str | int | float) -> int:
    """Bytes. dask has this too, but is slow to import. A test holds this to its answers."""
    found = re.fullmatch(
        r"\s*([0-9]{1,18}(?:\.[0-9]{0,18})?) ?(?:([kmgt])(i?))?b?\s*", str(size), re.I | re.A
    )
    if found:
        base = 1024 if found[3] else 1000
        if count := int(float(found[1]) * base ** _SIZE_POWERS[(found[2] or "").lower()]):
            return count
    raise UsageError(
        option("memory_limit") + f" cannot be {size!r}. Write it like 2GB, 512MB or 1.5GiB."
    )
