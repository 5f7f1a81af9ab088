"""The plan of a test on units, which every worker shares."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamcit.stats.independence.design import grouped_levels

_MOST_CELLS = 512
_MOST_UNPOOLED_ROWS = 1 << 20
_POOLED_BITS = 14
_REPLICATE_WORK = 1 << 31  # rows, times cells, times replicates


class Coding(NamedTuple):
    """How the levels of X, or of Y, become numbers: a row adds `value` to its level's feature.

    Features are numbered from 1, since place 0 of a unit's table holds its margins.
    """

    feature: np.ndarray  # by level
    value: np.ndarray  # by level
    weight: np.ndarray  # by feature: about one over its share of the rows, as in Pearson's test
    levels_per_feature: float  # 2 if one feature stands for both of two levels, otherwise 1

    @staticmethod
    def of_groups(groups: np.ndarray, rows: np.ndarray) -> "Coding":
        """An indicator for each group of levels. Of two, the rarer says all."""
        share = np.bincount(groups, rows, 1) / max(rows.sum(), 1)
        # Whole octaves keep the coding of a growing state steady.
        weight = 2.0 ** -np.frexp(share)[1]
        if len(share) == 2:
            rarer = int(share[1] < 0.6)  # Not 0.5, about which even arms would waver.
            value = (groups == rarer).astype(np.float64)
            return Coding(np.ones_like(groups), value, np.array([0.0, 1.0]), 2.0)
        return Coding(groups + 1, np.ones(len(groups)), np.append(0.0, weight), 1.0)

    @staticmethod
    def of_scores(scores: np.ndarray) -> "Coding":
        """One feature: the level's place in an order."""
        value = scores - np.median(scores) if len(scores) else scores
        value = value / (np.abs(value).max(initial=0) or 1.0)
        return Coding(np.ones(len(scores), np.int64), value, np.array([0.0, 1.0]), 1.0)

    @property
    def features(self) -> int:
        return len(self.weight) - 1

    @property
    def groups(self) -> int:
        return round(self.features * self.levels_per_feature)


@dataclass(frozen=True)
class UnitDesign:
    x: Coding
    y: Coding
    unit_bits: int  # how much of each unit's hash the counts keep
    replicates: int
    seed_word: np.uint64
    kappa: float  # the effect size's scale, from the groups' overall shares

    @staticmethod
    def of(x_rows: np.ndarray, y_rows: np.ndarray, seed_word: np.uint64) -> "UnitDesign":
        """Plan a test, given the rows at each level of X and of Y."""
        x_groups, y_groups = grouped_levels(x_rows, y_rows, _MOST_CELLS)
        x, y = Coding.of_groups(x_groups, x_rows), Coding.of_groups(y_groups, y_rows)
        rows, cells = int(x_rows.sum()), x.features * y.features
        # Pools of independent units are independent too, and 16,384 of them lose next to nothing.
        # Pooling bounds the cells of a stratum, however many units it has.
        if rows <= _MOST_UNPOOLED_ROWS:
            unit_bits = 64
        elif cells <= 16:
            unit_bits = _POOLED_BITS
        else:
            unit_bits = _POOLED_BITS - 2
        affordable = 1 << (_REPLICATE_WORK // max(rows * cells, 1)).bit_length() >> 1
        # With many cells the null is near to normal, and fewer replicates describe it.
        fewest, most = (128, 1024) if cells <= 8 else (64, 256)
        kappa = _self_association(x_groups, x_rows) * _self_association(y_groups, y_rows)
        return UnitDesign(x, y, unit_bits, min(max(affordable, fewest), most), seed_word, kappa)

    @property
    def is_grouped(self) -> bool:
        return any(side.groups < len(side.feature) for side in (self.x, self.y))

    @property
    def bucket_bits(self) -> int:
        """Sums over units are kept in 2**bucket_bits buckets, by the leading bits of the hash."""
        cells = self.x.features * self.y.features
        if cells <= 16:
            return 13
        if cells <= 64:
            return 11
        return 10

    @property
    def signature(self) -> str:
        """Sums can be added only if their designs have the same signature."""
        arrays = (a for side in (self.x, self.y) for a in (side.feature, side.value, side.weight))
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
        return f"{self.unit_bits}-{self.replicates}-{digest}"


def _self_association(groups: np.ndarray, rows: np.ndarray) -> float:
    """‖C‖ / Gini, for the covariance C of the groups' indicators. It is 1 for two groups."""
    share = np.bincount(groups, rows, 1) / max(rows.sum(), 1)
    norm = np.linalg.norm(np.diag(share) - np.outer(share, share))
    return float(norm / max(share @ (1 - share), 1e-300))
