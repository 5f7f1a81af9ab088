"""Keep a state's scores up to date, rescoring only the strata that an update touched."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamcit.analysis.analysis import Analysis, Change, Scorer, Scores
from streamcit.common.logs import logger, suppress
from streamcit.counts.merge.counts import Packed, merge
from streamcit.counts.merge.partition import Shard, bits_for
from streamcit.execution.engine import Engine
from streamcit.state.storage import trees
from streamcit.state.storage.code_digest import code_digest
from streamcit.state.storage.increments import Stored, StoredShards
from streamcit.state.storage.store import Blob, Store

_log = logger(__name__)

SPARE_LEADERS = 30  # extra top strata to store, in case an update lowers some of the others
_TOUCHED_SHARE = 0.15  # Above this, scoring touched strata twice costs more than scoring all once.
_CELLS_SEARCHED_BY_A_TASK = 4_000_000


def rescored(
    before: Scores | None, old: Stored, new: Stored, analysis: Analysis, engine: Engine
) -> Scores:
    """Score the old and new counts together. `before` has the old counts' scores, if known."""
    # The ranks and bins of a numeric Y change with every row, so all strata are scored again.
    if (
        before is not None
        and not analysis.context.measure
        and new.load <= _TOUCHED_SHARE * old.load
    ):
        scorer, size = (
            analysis.scorer.for_update(before),
            min(_CELLS_SEARCHED_BY_A_TASK, engine.shard_cells),
        )
        jobs = [
            (shard, old.within(shard), part)
            for shard in Shard().split(bits_for(old.load, size))
            if (part := new.within(shard)).load
        ]
        task = partial(_change, scorer, engine.merge_limits.cells)
        with suppress(_ChangeTooLarge):
            change = engine.reduce(task, jobs, scorer.combine_changes) if jobs else None
            if (after := scorer.updated(before, change)) is not None:
                _log.info("The stored scores were updated for the strata that gained rows.")
                return after
    return analysis.score(StoredShards(engine, [old, new]))


class _ChangeTooLarge(Exception):
    """The strata that gained rows do not fit in memory at once."""


def _change(scorer: Scorer, most_cells: int, job: tuple[Shard, Stored, Stored]) -> Change:
    """Score the strata of one shard that gained rows, without and with those rows."""
    shard, old, new = job
    arrived = _at_most(most_cells, new.read(shard))
    hashes = np.unique(np.concatenate([np.empty(0, np.uint64), *(part.hashes for part in arrived)]))
    room = most_cells - sum(part.load for part in arrived)
    known = _at_most(room, old.read(shard, hashes)) if arrived else []
    return Change(*(scorer(merge(parts, scorer.unit_bits)) for parts in (known, known + arrived)))


def _at_most(most_cells: int, parts: Iterable[Packed]) -> list[Packed]:
    """Collect the parts, or raise _ChangeTooLarge as soon as they pass the limit."""
    collected, load = [], 0
    for part in parts:
        collected.append(part)
        load += part.load
        if load > most_cells:
            raise _ChangeTooLarge
    return collected


@dataclass(frozen=True)
class ScoreCache:
    store: Store
    analysis: Analysis

    @property
    def _signature(self) -> bytes:
        """The cache's key: scores are valid only for the same levels, options and code."""
        return f"{code_digest()}-{self.analysis.signature}".encode()

    def write(self, commit: int, scores: Scores) -> Blob:
        table = trees.to_table(scores, {"signature": self._signature})
        return self.store.write_table(commit, "scores", table, "zstd")

    def read(self, blob: Blob | None) -> Scores | None:
        table = blob and self.store.read_table(blob)
        if table is None or table.schema.metadata[b"signature"] != self._signature:
            return None
        return trees.from_table(table)
