"""Describe the strata that add most: their Z, their furthest cells and their own p-values."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from streamcit.analysis.leaders import Leaders
from streamcit.analysis.reducers.base import Draft
from streamcit.counts.merge.counts import Counts
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import Reduction
from streamcit.result import Cell, Stratum
from streamcit.stats.multiple_testing import bonferroni
from streamcit.stats.tables.strata import Strata

_CELLS_SHOWN = 4
_LEVELS_SEARCHED = 64


StratumTest = Callable[[Strata], float]


class Description(NamedTuple):
    rows: int
    cells: list[tuple[int, int, int, float]]  # x, y, observed and expected
    pvalue: float


def top_strata(leaders: Leaders, test: StratumTest | None, draft: Draft) -> list[Stratum]:
    """Without a `test`, the leaders' terms are minus the logs of their p-values."""
    context, keys = draft.context, Counts.joined([leaders.counts]).keys
    question, columns, strata = context.question, context.question.key_columns, []
    descriptions = zip(leaders.terms.tolist(), described(leaders, test, draft), strict=True)
    for k, (term, (rows, cells, pvalue)) in enumerate(descriptions):
        key = dict(zip(columns, keys.values(k, max(len(columns), 1)), strict=False))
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
        pvalue = pvalue if test else math.exp(-term)
        strata.append(Stratum(z=z, rows=rows, contribution=term, cells=shown, pvalue=pvalue))
        # Any stratum that was used could have come first.
        searched = max(draft.summary.tallies.strata_used, len(leaders.terms))
        strata[-1]["adjusted_pvalue"] = bonferroni(pvalue, searched)
    return strata


def described(leaders: Leaders, test: StratumTest | None, draft: Draft) -> list[Description]:
    counts = Counts.joined([leaders.counts])
    hashes, is_kept = counts.keys.hashes, counts.strata.rows > 0
    found = _descriptions(hashes[is_kept], test, counts)
    if not is_kept.all():  # The leaders hold no giant tables, so the workers describe those.
        describe = partial(_descriptions, hashes[~is_kept], test)
        found |= draft.shards.reduce(Reduction(describe, operator.or_, draft.unit_bits))
    return [found[int(hashes[k]), counts.keys.texts[k]] for k in range(len(hashes))]


def _descriptions(
    hashes: np.ndarray, test: StratumTest | None, counts: Counts, _: Shard | None = None
) -> dict[tuple[int, bytes], Description]:
    """Describe the strata that have these hashes. Keys tell apart strata with one hash."""
    keys, found = counts.keys, {}
    for k in np.flatnonzero(np.isin(keys.hashes, hashes)).tolist():
        table = counts.strata.table(k)
        cells, pvalue = _furthest_cells(table.x, table.y, table.n), test(table) if test else 1.0
        found[int(keys.hashes[k]), keys.texts[k]] = Description(int(table.n.sum()), cells, pvalue)
    return found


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
