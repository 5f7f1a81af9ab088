"""Describe the strata that add most: their Z, their furthest cells and their own p-values."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.analysis.leaders import Leaders
from streamcit.analysis.reducers.base import Draft
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Reduction
from streamcit.result import Cell, Stratum
from streamcit.stats.rates.single import stratum_pvalue
from streamcit.stats.tables.strata import Strata

_CELLS_SHOWN = 4
_LEVELS_SEARCHED = 64


class _Description(NamedTuple):
    rows: int
    cells: list[tuple[int, int, int, float]]  # x, y, observed and expected
    pvalue: float | None

    @staticmethod
    def of(table: Strata, with_pvalue: bool) -> "_Description":
        pvalue = stratum_pvalue(table, None) if with_pvalue else None
        return _Description(int(table.n.sum()), _furthest_cells(table.x, table.y, table.n), pvalue)


def top_strata(leaders: Leaders, draft: Draft) -> list[Stratum]:
    context = draft.context
    with_pvalues = context.gives_rates and context.plan.unit is None  # Units need another pass.
    counts, question = Counts.joined([leaders.counts]), context.question
    hashes, is_kept = counts.keys.hashes, counts.strata.rows > 0
    descriptions = _descriptions(hashes[is_kept], with_pvalues, counts)
    if not is_kept.all():  # The leaders hold no giant tables, so the workers describe those.
        describe = partial(_descriptions, hashes[~is_kept], with_pvalues)
        descriptions |= draft.shards.reduce(Reduction(describe, operator.or_, draft.unit_bits))
    columns = question.key_columns
    strata = []
    for k, term in enumerate(leaders.terms.tolist()):
        key = dict(zip(columns, counts.keys.values(k, max(len(columns), 1)), strict=False))
        rows, cells, pvalue = descriptions[int(hashes[k]), counts.keys.texts[k]]
        shown = [
            Cell(
                x=context.label(question.x, context.levels[0].values[i]),
                y=context.label(question.y, context.levels[1].values[j]),
                observed=observed,
                expected=expected,
            )
            for i, j, observed, expected in cells
        ]
        z = {name: context.label(name, key[name]) for name in question.z}
        strata.append(Stratum(z=z, rows=rows, contribution=term, cells=shown))
        if pvalue is not None:
            strata[-1]["pvalue"] = pvalue
    return strata


def _descriptions(
    hashes: np.ndarray, with_pvalues: bool, counts: Counts, _: Shard | None = None
) -> dict[tuple[int, bytes], _Description]:
    """Describe the strata that have these hashes. Keys tell apart strata with one hash."""
    keys, strata = counts.keys, counts.strata
    return {
        (int(keys.hashes[k]), keys.texts[k]): _Description.of(strata.table(k), with_pvalues)
        for k in np.flatnonzero(np.isin(keys.hashes, hashes)).tolist()
    }


def _furthest_cells(
    x: np.ndarray, y: np.ndarray, n: np.ndarray
) -> list[tuple[int, int, int, float]]:
    """The cells with the largest Pearson residuals, as (x, y, observed, expected).

    An empty cell has a large residual only if both its levels are common, so only those are tried.
    """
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
