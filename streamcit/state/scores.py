"""Keep a state's summary up to date, rescoring only the strata that an update touched."""

import hashlib
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcit.counts.counts import merge
from streamcit.counts.partition import Shard, bits_for
from streamcit.engine.base import Engine
from streamcit.engine.scoring import Scored, Scorer
from streamcit.state import trees
from streamcit.state.segments import Stored, StoredShards
from streamcit.state.store import Blob, Store
from streamcit.stats.design import Design
from streamcit.stats.summary import Summary

_SPARE_LEADERS = 30
_TOUCHED_SHARE = 0.15  # Past this, scoring touched strata twice costs more than scoring all once.
_CELLS_SEARCHED_BY_A_TASK = 4_000_000


@cache
def code_digest() -> str:
    """Stored scores and results are used only by the very code that made them. Any other release
    works them out again from the counts, so a correction reaches every state."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def rescored(
    before: Scored | None, old: Stored, new: Stored, design: Design, top: int, engine: Engine
) -> Scored:
    """The scores of old and new counts together. `before` has those of the old, if known."""
    scorer = Scorer(design, top + _SPARE_LEADERS)
    if before is not None and new.load <= _TOUCHED_SHARE * old.load:
        after = _adjusted(before, old, new, scorer, engine) if new.load else before
        lists_enough = all(profile.lists_enough for profile in after.summary.profiles)
        if lists_enough and all(leaders.has_top(top) for leaders in after.leaders):
            return after
    return scorer.over(StoredShards(engine, [old, new]))


class _Change(NamedTuple):
    removed: Summary
    added: Scored
    touched_leaders: np.ndarray


def _adjusted(before: Scored, old: Stored, new: Stored, scorer: Scorer, engine: Engine) -> Scored:
    scorer = replace(scorer, floors=[profile.floor for profile in before.summary.profiles])
    leaders = np.concatenate([each.counts.hashes for each in before.leaders])
    shards = Shard().split(bits_for(old.load, min(_CELLS_SEARCHED_BY_A_TASK, engine.shard_cells)))
    jobs = [
        (shard, old.within(shard), part) for shard in shards if (part := new.within(shard)).load
    ]
    change = engine.reduce(partial(_change, scorer, leaders), jobs, partial(_add_changes, scorer))
    kept = Scored(
        before.summary, tuple(each.without(change.touched_leaders) for each in before.leaders)
    )
    after = scorer.combine(kept, change.added)
    return Scored(after.summary.plus(change.removed, -1).trimmed(scorer.design), after.leaders)


def _change(scorer: Scorer, leaders: np.ndarray, job: tuple[Shard, Stored, Stored]) -> _Change:
    shard, old, new = job
    arrived = list(new.read(shard))
    hashes = np.unique(np.concatenate([np.empty(0, np.uint64), *(part.hashes for part in arrived)]))
    known = list(old.read(shard, hashes)) if arrived else []
    removed, added = scorer(merge(known)).summary, scorer(merge(known + arrived))
    return _Change(removed, added, leaders[np.isin(leaders, hashes)])


def _add_changes(scorer: Scorer, a: _Change, b: _Change) -> _Change:
    touched = np.concatenate([a.touched_leaders, b.touched_leaders])
    return _Change(a.removed.plus(b.removed), scorer.combine(a.added, b.added), touched)


@dataclass(frozen=True)
class ScoreCache:
    store: Store
    design: Design

    @property
    def _signature(self) -> bytes:
        """Scores hold only for these levels and groups, and for the code that made them."""
        x, y = self.design.x_groups, self.design.y_groups
        groups = hashlib.sha256(x.tobytes() + y.tobytes()).hexdigest()
        return f"{code_digest()}-{len(x)}-{groups}".encode()

    def write(self, commit: int, scored: Scored) -> Blob:
        table = trees.to_table(scored, {"signature": self._signature})
        return self.store.write_table(commit, "scores", table, "zstd")

    def read(self, blob: Blob | None) -> Scored | None:
        table = blob and self.store.read_table(blob)
        if table is None or table.schema.metadata[b"signature"] != self._signature:
            return None
        return trees.from_table(table)
