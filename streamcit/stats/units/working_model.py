"""A second estimate of each variance, from the intraclass correlations of X and of Y.

The empirical variance over units is too small when a small arm happens to have no events. Under
independence, the variance also follows from how X and Y are each clustered, and that estimate does
not depend on which arm the events fell in. The tests use the larger of the two estimates.
"""

import math

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats.tables.table import X, Y
from streamcit.stats.units import pairs
from streamcit.stats.units.loading import CodedCells, StratumSize, UnitScratch
from streamcit.stats.units.sums import ALL

# Sums that involve only one side are the same at every place of the other, so the first is read.
_FIRST = 1


def design_effects(x: np.ndarray, y: np.ndarray, fixed: float) -> np.ndarray:
    """Return Moulton's factor 1 + ρ_x·ρ_y·(m − 1) for each pair of features.

    ρ is a feature's intraclass correlation, and m the size of a unit. `x` and `y` are the design
    effects of the features' own means, 1 + ρ·(m − 1). `fixed` is m, the design effect of a feature
    that is constant within units. The product is clipped, since no ρ can exceed 1.
    """
    x, y = x[:, None] - 1, y[None, :] - 1
    least, most = np.minimum(np.minimum(x, y), 0), np.maximum(np.abs(x), np.abs(y))
    return 1 + np.clip(x * y / max(fixed - 1, 1e-9), least, most)


@subroutine
def _margin_moments(
    shard: CodedCells, stratum: StratumSize, side: int, is_weighted: bool, scratch: UnitScratch
) -> tuple[float, float, float]:
    """Return ‖C‖², trace(C), and the design effect minus 1, for the features of X or of Y.

    C is the weighted covariance matrix of the features, and the design effect is that of their
    means.
    """
    coding = shard.x_coding if side == X else shard.y_coding
    places = stratum.x_places if side == X else stratum.y_places
    rows = stratum.rows
    size_squares = scratch.cell_sums[_FIRST, _FIRST, pairs.MM]
    row_pairs = rows * rows - size_squares
    own = collisions = trace = scatter = 0.0
    for k in range(1, places + 1):
        weight = coding.weight[scratch.features[side, k]] if is_weighted else 1.0
        if side == X:
            cell, count = scratch.cell_sums[k, _FIRST], scratch.total.cells[k, ALL]
            squares, by_size = cell[pairs.AA], cell[pairs.AM]
        else:
            cell, count = scratch.cell_sums[_FIRST, k], scratch.total.cells[ALL, k]
            squares, by_size = cell[pairs.BB], cell[pairs.BM]
        share, share_squared = count / rows, (count * count - squares) / row_pairs
        own += weight * weight * share_squared * (1 - 2 * share)
        collisions += weight * share_squared
        trace += weight * share * (1 - share)
        scatter += weight * (squares - 2 * share * by_size + share * share * size_squares)
    return max(own + collisions**2, 0.0), trace, scatter * (rows - 1) / (trace * row_pairs) - 1


@subroutine
def model_moments(
    shard: CodedCells,
    stratum: StratumSize,
    is_weighted: bool,
    pooled_share: float,
    scratch: UnitScratch,
) -> tuple[float, float]:
    """Return the working model's variance and third moment of a stratum's quadratic term.

    Up to a factor, the term is Σ S_g·S_h over pairs of units, where S_g = Σ_k B(g, k).
    """
    x_norm, x_trace, x_excess = _margin_moments(shard, stratum, X, is_weighted, scratch)
    y_norm, y_trace, y_excess = _margin_moments(shard, stratum, Y, is_weighted, scratch)
    # The number of other rows in the unit of an average row.
    other_rows = scratch.cell_sums[_FIRST, _FIRST, pairs.MM] / stratum.rows - 1
    unpooled_other_rows = max(other_rows - stratum.rows * pooled_share, 1e-9)
    excess = max(min(x_excess * y_excess / unpooled_other_rows, max(x_excess, y_excess)), 0.0)
    earlier = products = 0.0
    for g in range(stratum.units):
        rows = scratch.unit_rows[g]
        design_effect = 1 + excess * (rows - 1) / max(other_rows, 1e-9)
        own = rows * design_effect * (stratum.rows - rows) ** 2 / 4
        products, earlier = products + 2 * own * earlier, earlier + own
    variance = 2 * products * x_norm * y_norm
    # The skewness of a chi-squared distribution, whose degrees of freedom are the product of
    # trace(C)²/‖C‖² for X and for Y.
    skewness = math.sqrt(8 * min(x_norm * y_norm / (x_trace * y_trace) ** 2, 1.0))
    return variance, skewness * variance**1.5
