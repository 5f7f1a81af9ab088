"""The ledger's records: entries, shares and roles.

The ledger has an entry for each file or batch. An entry has a share for each period in which the
file has rows. Each share has a role, which says whether its rows are in the counts.
"""

import zlib
from collections.abc import Mapping
from enum import Enum, IntEnum
from types import MappingProxyType
from typing import NamedTuple

from streamcit.sources.columns.periods import ALL_TIME
from streamcit.state.ledger.fingerprints import Fingerprint

BATCH_PREFIX = "batch:"

Columns = frozenset[str]


class Kind(Enum):
    """What an entry stands for. The values are stored."""

    FILE = "file"
    GONE = "gone"  # a file that no longer exists, whose rows are still counted
    BATCH = "batch"  # rows from memory, whose counts are stored apart from those of files
    OLD_BATCH = "old batch"  # a batch from format version 1 or 2, stored with the files' counts
    IGNORED = "ignored"  # the new content of a file that changed under --on-missing keep
    UNFINISHED = "unfinished"  # a text file that ended in mid-record; if it grows, it is a live log
    FORGOTTEN = "forgotten"  # a tombstone, which cancels an earlier entry of the same name


class Role(IntEnum):
    """What became of a share's rows. The values are stored."""

    COUNTED = 0
    EXPIRED = 1  # The file has gone, and its rows stay counted.
    DUPLICATE = 2  # left out, since counted shares of its group hold the same rows
    PENDING = 3  # left out for now, since it repeats some rows of counted files


COUNTING_ROLES = (Role.COUNTED, Role.EXPIRED)


class Share(NamedTuple):
    """A file's rows in one period."""

    fingerprint: Fingerprint
    role: Role = Role.COUNTED
    group: int = 0  # links duplicates to the counted shares that hold their rows; 0 is none
    # False for a duplicate that format version 2 identified by its fingerprint alone.
    is_proved: bool = True


class Entry(NamedTuple):
    """The record of one file or batch. The field names are the stored column names."""

    size: int
    version: str
    kind: Kind = Kind.FILE
    shares: Mapping[int, Share] | None = None  # by period; None if format version 1 counted it
    modified: int = 0  # in milliseconds since 1970
    lines: int = 0  # the records that passed the filters
    offset: int = 0  # the bytes counted, for a text file whose reading can resume there
    anchor: int = 0  # a checksum of those bytes
    table: str = ""  # the Delta or Iceberg table that listed the file
    is_signed: int = 0  # 1 if the URL had a secret, so that the name alone cannot open the file
    joined: int = 0  # the commit that first counted its rows, or 0 for the first load
    is_partial: int = 0  # 1 if format version 2 may have left out shares outside the window
    # These two are known only for a file that had to be compared with another.
    columns: Columns | None = None
    # Fingerprints over more columns than the question's, by those columns and the period.
    digests: Mapping[tuple[Columns, int], Fingerprint] = MappingProxyType({})

    @property
    def fingerprints(self) -> dict[int, Fingerprint]:
        return {period: share.fingerprint for period, share in (self.shares or {}).items()}

    @property
    def main_period(self) -> int:
        """The period that has the most of the file's rows."""
        shares = self.shares or {}
        return max(shares, key=lambda period: shares[period].fingerprint.rows, default=ALL_TIME)

    @property
    def lacks_fingerprints(self) -> bool:
        """Whether format version 1 counted this file, and it has not been read since."""
        return self.shares is None and self.kind is Kind.FILE

    def has(self, *roles: Role) -> bool:
        """Whether any share has one of these roles."""
        return any(share.role in roles for share in (self.shares or {}).values())


Ledger = dict[str, Entry]  # by a file's real path or URL, by batch:ID, or by `gone_name`
FORGET = Entry(0, "", Kind.FORGOTTEN)


def changed(ledger: Ledger, changes: Ledger) -> Ledger:
    """The ledger with the changes applied. A FORGOTTEN entry deletes its name."""
    result = ledger | changes
    for name, entry in changes.items():
        if entry.kind is Kind.FORGOTTEN:
            del result[name]
    return result


def gone_name(name: str, entry: Entry) -> str:
    """The ledger key for a file that has gone, which frees its name for another file."""
    if name.startswith("gone:"):
        return name
    identity = f"{entry.size} {entry.version} {entry.modified}".encode(errors="surrogateescape")
    return f"gone:{zlib.crc32(identity):08x}:{name}"


def file_name(name: str) -> str:
    """The file's own name, from a ledger key that may be a `gone_name`."""
    return name.split(":", 2)[2] if name.startswith("gone:") else name
