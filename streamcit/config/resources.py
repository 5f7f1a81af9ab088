"""The options that say where a run happens, and with how much."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from streamcit.common.checks import picked, whole
from streamcit.errors import UsageError
from streamcit.execution.budget import parse_size
from streamcit.sources.fs.storage import Storage


@dataclass(frozen=True)
class Resources:
    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: int | None = None
    scratch: str | None = None
    storage_options: Mapping[str, Any] | None = None
    progress: Callable[[str, float | None], None] | None = None

    @staticmethod
    def of(options: Mapping[str, Any]) -> "Resources":
        given = picked(Resources, options)
        if "client" in given and "scheduler" in given:
            raise UsageError("Give client or scheduler, not both.")
        if "client" in given and not hasattr(given["client"], "nthreads"):
            raise UsageError("client must be a distributed.Client. For an address, use scheduler.")
        if "workers" in given:
            given["workers"] = whole("workers", given["workers"], 1, 4096)
        if "memory_limit" in given:
            given["memory_limit"] = parse_size(given["memory_limit"])
        if "scratch" in given:
            given["scratch"] = os.fspath(given["scratch"])
            if not os.path.isdir(given["scratch"]):
                raise UsageError(f"The scratch folder {given['scratch']} does not exist.")
        if not isinstance(given.get("storage_options", {}), Mapping):
            raise UsageError("storage_options must be a dict.")
        return Resources(**given)

    @property
    def storage(self) -> Storage:
        return Storage(dict(self.storage_options or {}))
