"""Logs that went on after they were counted: under their own name, or rotated to another.

Whatever else an update decides, such a log's old rows stay counted and its tail is added.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from streamcit.errors import DataError
from streamcit.sources.formats import format_by_name
from streamcit.state.fingerprints import Fingerprint
from streamcit.state.ledger import COUNTED, FORGET, Entry, Ledger, Share, gone_name
from streamcit.state.matching import FEW_ROWS
from streamcit.state.scanning import Content, Extract

_HEIRS_TRIED = 4


class Tail(NamedTuple):
    extract: Extract
    periods: set[int]
    lines_before: int


@dataclass
class WorkingLedger:
    """The ledger as one step sees it, with the changes that need no decision."""

    known: Ledger
    missing: set[str]
    changes: Ledger = field(default_factory=dict)
    tails: dict[str, Tail] = field(default_factory=dict)
    heirs: set[str] = field(default_factory=set)  # new texts that began with a counted one
    # By period and old total: copies name their owner by its total, which grows with it.
    new_totals: dict[tuple[int, int], int] = field(default_factory=dict)

    def record(self, name: str, entry: Entry) -> None:
        self.known[name] = self.changes[name] = entry

    def add_tail(self, tail: Extract, entry: Entry, content: Content) -> None:
        """A log grew in place, and only its new bytes were read."""
        old = self.known[tail.name]
        whole = content.plus(Content(old.fingerprints, old.lines))
        self._continue(old, tail, whole.entered(entry), set(content.fingerprints))

    def find_heirs(
        self,
        new: Ledger,
        unexplained: Mapping[str, Extract],
        lost: set[str],
        listed: Mapping[str, object],
        read: Callable[[Sequence[Extract]], Mapping[Extract, Content]],
    ) -> None:
        """Take out of `new` the texts that begin with all the rows of a counted one. It grew, and
        was then rotated, compressed, copied or uploaded again."""
        texts = sorted(name for name in unexplained if not format_by_name(name))
        pairs = list(self._possible_heirs(new, texts, lost, listed)) if texts else []
        olds = {name: self.known[name] for name, _ in pairs}
        heads = [replace(unexplained[heir], end=olds[name].lines) for name, heir in pairs]
        contents, names_now = read(list(dict.fromkeys(heads))), {name: name for name in olds}
        for (name, heir), head in zip(pairs, heads, strict=True):
            found = contents[head].fingerprints
            if heir not in new or name not in names_now or not _are_equal(olds[name], found):
                continue
            if heir in self.missing and heir != names_now[name]:
                aside = self._set_aside(heir)
                names_now = {old: aside if now == heir else now for old, now in names_now.items()}
            self._succeed(names_now.pop(name), head, found, new.pop(heir))

    def _possible_heirs(
        self, new: Ledger, texts: list[str], lost: set[str], listed: Mapping[str, object]
    ) -> Iterator[tuple[str, str]]:
        namesakes: dict[str, list[str]] = {}
        for text in texts:
            namesakes.setdefault(os.path.basename(text), []).append(text)
        for name, old in self.known.items():
            if not old.shares or old.status != COUNTED or old.table or format_by_name(name):
                continue
            if name in lost:
                heirs = sorted(texts, key=lambda text: -_likeness(name, text))
            elif old.has_copies:
                heirs = [name] if name in texts else []
            elif name in listed or name in self.missing or old.lines < FEW_ROWS:
                continue
            else:  # Its folder may have been copied.
                heirs = namesakes.get(os.path.basename(name), [])
            fitting = (heir for heir in heirs if _may_begin_with(new[heir], old))
            yield from ((name, heir) for heir in itertools.islice(fitting, _HEIRS_TRIED))

    def _set_aside(self, name: str) -> str:
        """Free the name of a missing file, whose rows are still to be explained."""
        aside = gone_name(name, self.known[name])
        self.record(aside, self.known[name])
        self.missing ^= {name, aside}
        return aside

    def _succeed(
        self, name: str, head: Extract, found: dict[int, Fingerprint], whole: Entry
    ) -> None:
        if self.known[name].has_copies:
            self.missing.discard(name)
            name = self._original_of(name)
        old, grown = self.known[name], whole.fingerprints
        if name in self.missing:
            self.missing.remove(name)
            del self.known[name]
            self.changes[name] = FORGET
        else:
            shares = {p: Share(own, grown[p].total) for p, own in old.fingerprints.items()}
            self.record(name, old._replace(shares=shares))
        periods = {p for p in grown if p not in found or found[p].content != grown[p].content}
        self._continue(old, replace(head, first=old.lines, end=None), whole, periods)
        self.heirs.add(head.name)

    def _continue(self, old: Entry, tail: Extract, whole: Entry, periods: set[int]) -> None:
        self.record(tail.name, whole)
        self.tails[tail.name] = Tail(tail, periods, old.lines)
        for period in periods & old.fingerprints.keys():
            before, after = (entry.fingerprints[period].total for entry in (old, whole))
            self.new_totals[period, before] = after

    def _original_of(self, copy: str) -> str:
        rows = self.known[copy].fingerprints
        for name, entry in self.known.items():
            if entry.status == COUNTED and not entry.has_copies and entry.fingerprints == rows:
                return name
        raise DataError(
            f"{copy} was a copy of counted rows, and has grown. Whether its new rows are copies "
            "too is unknown. Remove it or its original from the logs."
        )


def _are_equal(entry: Entry, found: Mapping[int, Fingerprint]) -> bool:
    """In the periods that the entry still has."""
    return all(p in found and found[p].content == f.content for p, f in entry.fingerprints.items())


def _may_begin_with(whole: Entry, head: Entry) -> bool:
    own = whole.fingerprints
    return whole.lines > head.lines and all(
        period in own and own[period].may_contain(fingerprint)
        for period, fingerprint in head.fingerprints.items()
    )


def _likeness(name: str, other: str) -> int:
    """Rotation keeps the start of a path, or at least of its last part."""
    pairs = zip(name, other, strict=False), zip(*map(os.path.basename, (name, other)), strict=False)
    return sum(len(list(itertools.takewhile(lambda ab: ab[0] == ab[1], each))) for each in pairs)
