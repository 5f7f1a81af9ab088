"""`--direction` for independent rows: test only for rates above, or below, the baseline's."""

from dataclasses import dataclass

import numpy as np

from streamcit.jit import numeric_kernel
from streamcit.stats.independence.evidence import Evidence
from streamcit.stats.rates.best_stratum import table_surprise
from streamcit.stats.rates.evidence import group_pvalues
from streamcit.stats.rates.layout import Layout
from streamcit.stats.rates.sums import (
    RateSums,
    add_cell,
    clear,
    set_reference,
    table_scratch,
    two_by_two,
)
from streamcit.stats.tables.strata import CellArrays, Strata


@dataclass(frozen=True)
class Direction:
    layout: Layout
    side: int  # 1 for higher than the baseline, and −1 for lower

    def evidence(self, sums: RateSums) -> Evidence:
        """The one-sided Mantel-Haenszel test of each comparison, allowing for their number."""
        pvalue, least = np.log(np.maximum(group_pvalues(sums, self.side), 1e-300))[:, 0].tolist()
        return Evidence(pvalue, least)

    def stratum_pvalue(self, stratum: Strata) -> float:
        return float(group_pvalues(RateSums.of(stratum, self.layout), self.side)[0][0])

    def surprises(self, tables: Strata) -> np.ndarray:
        """As in best_stratum.py, for each table's most extreme comparison in this direction."""
        found, layout = np.zeros(len(tables)), self.layout
        _surprises(tables.arrays, *layout.places(), self.side, *table_scratch(layout), found)
        return found


@numeric_kernel
def _surprises(
    strata: CellArrays,
    row_of: np.ndarray,
    column_of: np.ndarray,
    side: int,
    table: np.ndarray,
    rows_seen: np.ndarray,
    out: np.ndarray,
) -> None:
    levels, outcomes = len(table) - 2, table.shape[1] - 2
    for t in range(len(out)):
        seen = 0
        for cell in range(strata.starts[t], strata.starts[t + 1]):
            row, column = row_of[strata.x[cell]], column_of[strata.y[cell]]
            if row >= 0:
                seen = add_cell(table, rows_seen, seen, row, column, strata.n[cell], 1)
        set_reference(table, rows_seen, seen, False)
        for k in range(seen):
            for column in range(outcomes if rows_seen[k] < levels else 0):
                whole = two_by_two(table, rows_seen[k], column, False)
                a, n1, c, n0 = float(whole.a), float(whole.n1), float(whole.c), float(whole.n0)
                if side * (a * n0 - c * n1) > 0:
                    out[t] = max(out[t], table_surprise(a, n1, c, n0))
        clear(table, rows_seen, seen)
