"""A file's URL, size and version, as a disk or a store reports them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from streamcit.common.logs import suppress

_TIME_FIELDS = ("mtime", "last_modified", "LastModified", "created")
_VERSION_FIELDS = ("ETag", "etag", "generation", *_TIME_FIELDS)


@dataclass(frozen=True, slots=True)
class File:
    """One version of a file. Two are equal if their URLs, sizes and versions are."""

    url: str  # an absolute path, or protocol://path
    size: int
    version: str  # changes whenever the content does
    # Seconds since 1970, if known. It is not compared, since listings and look-ups round it
    # differently.
    modified: float | None = field(default=None, compare=False)
    is_seekable: bool = field(default=True, compare=False)  # false if it can only be read in order
    # Bytes of this version that were fetched ahead of their reader, as (offset, bytes).
    fetched: tuple[tuple[int, bytes], ...] = field(default=(), compare=False, repr=False)

    @property
    def whole(self) -> bytes | None:
        """The file's bytes, if they were fetched in one part."""
        return next((data for _, data in self.fetched if len(data) == self.size), None)


def remote_file(url: str, info: Mapping[str, Any]) -> File:
    """Make a `File` from fsspec's `info`, whose keys differ from store to store."""
    version = next((info[name] for name in _VERSION_FIELDS if info.get(name)), "")
    if hasattr(version, "timestamp"):
        version = version.timestamp()
    if isinstance(version, float):
        version = round(version, 4)  # Listings and look-ups differ in the last digits.
    size, is_seekable = int(info["size"] or 0), info.get("is_seekable", True)
    return File(url, size, str(version).strip('"'), _modified(info), is_seekable)


def _modified(info: Mapping[str, Any]) -> float | None:
    moment = next((info[name] for name in (*_TIME_FIELDS, "modified") if info.get(name)), None)
    if isinstance(moment, str):
        with suppress(ValueError):
            moment = datetime.fromisoformat(moment)
    if isinstance(moment, datetime):
        return moment.timestamp()
    return float(moment) if isinstance(moment, int | float) else None
