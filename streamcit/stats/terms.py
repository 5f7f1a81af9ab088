"""Score many tables at once: each one's shape, and its terms with their null moments."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcit.jit import kernel
from streamcit.stats import estimator
from streamcit.stats import margins as m
from streamcit.stats.estimator import BY_ROW, BY_STRATUM, CHI2, FLATTENED, G
from streamcit.stats.null.g_moments import g_moments
from streamcit.stats.sampling import hypergeometric_moments
from streamcit.stats.strata import Strata


class Shapes(NamedTuple):
    """An array for each field, with an entry for each table."""

    rows: np.ndarray
    dof: np.ndarray
    least_expected: np.ndarray
    regular: np.ndarray  # 1 where even the rarest cell is close to normal


class Terms(NamedTuple):
    """An array for each field, with an entry for each table."""

    value: np.ndarray  # less its null mean
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    reach: np.ndarray  # how far this one table can push the sum in a single step
    grain: np.ndarray  # the gap between neighbouring values, about one deviation out


def score(tables: Strata, kinds: Sequence[int], l1: int, l2: int) -> tuple[Shapes, list[Terms]]:
    shapes = np.zeros((len(Shapes._fields), len(tables)))
    terms = np.zeros((len(kinds), len(Terms._fields), len(tables)))
    margins, cells, column_of = m.workspace(tables)
    scratch = np.empty(margins.shape[2]), *estimator.memo_for(len(tables))
    codes = np.array(kinds, np.int64)
    _score(*tables.arrays, codes, l1, l2, margins, cells, column_of, *scratch, shapes, terms)
    if G in kinds:
        g_moments(tables, shapes[-1], terms[kinds.index(G)])
    return Shapes(*shapes), [Terms(*fields) for fields in terms]


@kernel
def _score(
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    n: np.ndarray,
    kinds: np.ndarray,
    l1: int,
    l2: int,
    margins: np.ndarray,
    cells: np.ndarray,
    column_of: np.ndarray,
    scratch: np.ndarray,
    keys: np.ndarray,
    memo: np.ndarray,
    shapes: np.ndarray,
    terms: np.ndarray,
) -> None:
    a, b = margins[0, m.FACTS], margins[1, m.FACTS]
    for t in range(len(starts) - 1):
        size = starts[t + 1] - starts[t]
        m.load(x, y, n, starts[t], size, margins, cells, column_of)
        total, dof = a[m.ROWS], (a[m.LEVELS] - 1) * (b[m.LEVELS] - 1)
        shapes[0, t] = total
        if size == 0 or dof == 0:
            continue
        least, spread, lean = hypergeometric_moments(a[m.RAREST], b[m.RAREST], total)
        shapes[1, t], shapes[2, t] = dof, least
        shapes[3, t] = spread >= 4 and lean * lean <= 0.02 * spread**3
        pairs = linear = 0.0
        for k in range(len(kinds)):
            kind = kinds[k]
            if k and kind == BY_ROW and kinds[k - 1] == BY_STRATUM:  # The same term, times N.
                for field, power in (
                    (0, total),
                    (2, total**2),
                    (3, total**3),
                    (4, total),
                    (5, total),
                ):
                    terms[k, field, t] = terms[k - 1, field, t] * power
                continue
            if kind == G:
                terms[k, 0, t] = estimator.g_statistic(margins, cells, size)
                jump = 4 + 2 * math.log(1 / least) if least < 1 else 4 / least
                tail = 2.0
            else:
                if not (k and FLATTENED <= kinds[k - 1] <= kind <= BY_ROW):  # The same weights.
                    estimator.prepare_from_memo(kind, margins, l1, l2, keys, memo)
                    pairs = estimator.pair_sum(margins, cells, size, scratch)
                    linear = estimator.linear_sum(margins, cells, size)
                on_pairs, on_rows = estimator.scales(kind, total, l1, l2)
                terms[k, 0, t] = on_pairs * pairs + on_rows * linear
                if kind == CHI2:
                    terms[k, 1, t] = dof * total / (total - 1)
                terms[k, 2, t], terms[k, 3, t] = estimator.null_moments(margins, on_pairs, on_rows)
                tail, jump = estimator.step_sizes(margins, on_pairs, on_rows)
            terms[k, 4, t] = max(tail, jump)
            terms[k, 5, t] = max(math.sqrt(tail * jump), jump)
