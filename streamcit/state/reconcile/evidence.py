"""Compare files in every column that they share.

A fingerprint covers only the question's columns, and different rows may be equal in those. A digest
is a fingerprint over more columns. It costs another read of the file, so it is requested only when
fingerprints are equal, and the ledger then keeps it.
"""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field

from streamcit.state.ledger.entries import Columns
from streamcit.state.ledger.fingerprints import Fingerprint
from streamcit.state.reconcile.items import Item


@dataclass
class DigestComparer:
    """Looks up digests in the ledger's entries, and collects the missing ones in `wanted`."""

    incomparable: Container[str] = ()
    # By file: the sets of columns to digest. An empty set asks which columns the file has.
    wanted: dict[str, set[Columns]] = field(default_factory=dict)

    def can_read(self, item: Item) -> bool:
        return item.exists and item.name not in self.incomparable

    def awaits(self, items: Iterable[Item]) -> bool:
        """Whether a digest has been requested for any of these files."""
        return bool(self.wanted) and any(item.exists and item.name in self.wanted for item in items)

    def digest(self, item: Item, others: Iterable[Columns]) -> Fingerprint | None:
        """The item's digest over the columns that it shares with all of `others`.

        If that digest is not known, request it and return None.
        """
        if item.entry.columns is None:
            if self.can_read(item):
                self.wanted.setdefault(item.name, set())
            return None
        shared = item.entry.columns.intersection(*others)
        found = item.entry.digests.get((shared, item.period))
        if found is None and self.can_read(item):
            self.wanted.setdefault(item.name, set()).add(shared)
        return found

    def digests(self, items: Sequence[Item]) -> dict[Item, Fingerprint] | None:
        """Each item's digest over the columns that all have, or None if any is not known."""
        if any(item.entry.columns is None and not self.can_read(item) for item in items):
            return None
        sets = {item.entry.columns for item in items if item.entry.columns is not None}
        found = {item: digest for item in items if (digest := self.digest(item, sets))}
        return found if len(found) == len(items) else None
