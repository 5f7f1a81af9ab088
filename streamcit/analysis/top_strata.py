"""Describe the strata that add most: their Z, their furthest cells and their own p-values."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.analysis.reducers.independence import Leaders
from streamcit.analysis.verdict import ScannedQuestion
from streamcit.counts.encoding import values
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Shards
from streamcit.result import Cell, Stratum
from streamcit.stats.rates.single import stratum_pvalue
from streamcit.stats.tables.strata import Strata

_CELLS_SHOWN = 4
_LEVELS_SEARCHED = 64


class _Portrait(NamedTuple):
    rows: int
    cells: list[tuple[int, int, int, float]]  # x, y, observed and expected
    pvalue: float | None

    @staticmethod
    def of(table: Strata, with_pvalue: bool) -> "_Portrait":
        pvalue = stratum_pvalue(table, None) if with_pvalue else None
        return _Portrait(int(table.n.sum()), _furthest_cells(table.x, table.y, table.n), pvalue)


def top_strata(
    scanned: ScannedQuestion, leaders: Leaders, shards: Shards, unit_bits: int, with_pvalues: bool
) -> list[Stratum]:
    counts, question = Counts.joined([leaders.counts]), scanned.question
    hashes, is_kept = counts.keys.hashes, counts.strata.rows > 0
    portraits = _portraits(hashes[is_kept], with_pvalues, counts)
    if not is_kept.all():  # Giant tables are described where they lie.
        describe = partial(_portraits, hashes[~is_kept], with_pvalues)
        portraits |= shards.reduce(describe, operator.or_, unit_bits)
    kind_of, columns = scanned.report.notes.kind_of, question.key_columns
    strata = []
    for k, term in enumerate(leaders.terms.tolist()):
        key = dict(zip(columns, counts.keys.values(k, max(len(columns), 1)), strict=False))
        rows, cells, pvalue = portraits[int(hashes[k]), counts.keys.texts[k]]
        shown = [
            Cell(
                x=values.plain(scanned.levels[0].values[i], kind_of(question.x)),
                y=values.plain(scanned.levels[1].values[j], kind_of(question.y)),
                observed=observed,
                expected=expected,
            )
            for i, j, observed, expected in cells
        ]
        z = {name: values.plain(key[name], kind_of(name)) for name in question.z}
        strata.append(Stratum(z=z, rows=rows, contribution=term, cells=shown))
        if pvalue is not None:
            strata[-1]["pvalue"] = pvalue
    return strata


def _portraits(
    hashes: np.ndarray, with_pvalues: bool, counts: Counts, _: Shard | None = None
) -> dict[tuple[int, bytes], _Portrait]:
    """Of the strata with these hashes, by their exact keys."""
    keys, strata = counts.keys, counts.strata
    return {
        (int(keys.hashes[k]), keys.texts[k]): _Portrait.of(strata.table(k), with_pvalues)
        for k in np.flatnonzero(np.isin(keys.hashes, hashes)).tolist()
    }


def _furthest_cells(
    x: np.ndarray, y: np.ndarray, n: np.ndarray
) -> list[tuple[int, int, int, float]]:
    """By Pearson residual. An empty cell can be far off only where both its levels are common."""
    r, c = np.bincount(x, n), np.bincount(y, n)
    rows, columns = (
        (-m).argsort(kind="stable")[: min(np.count_nonzero(m), _LEVELS_SEARCHED)] for m in (r, c)
    )
    seen, common = x * len(c) + y, np.add.outer(rows * len(c), columns).ravel()
    empty = common[seen[np.minimum(seen.searchsorted(common), len(seen) - 1)] != common]
    x, y = np.divmod(np.concatenate([seen, empty]), len(c))
    observed, expected = np.concatenate([n, 0 * empty]), r[x] * c[y] / n.sum()
    order = (-np.abs(observed - expected) / np.sqrt(expected)).argsort(kind="stable")[:_CELLS_SHOWN]
    return list(zip(*(array[order].tolist() for array in (x, y, observed, expected)), strict=True))
