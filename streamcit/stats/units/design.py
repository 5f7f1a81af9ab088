"""The plan of a test on units, which the driver makes and every worker follows."""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.stats.independence.design import grouped_levels

MOST_CELLS = 512
_MOST_UNPOOLED_ROWS = 1 << 20  # With more rows, units are merged into pools by their hash.
_POOLED_BITS = 14
_REPLICATE_WORK = 1 << 31  # the budget for rows × cells × replicates


class Coding(NamedTuple):
    """The encoding of the levels of X, or of Y, as numeric features.

    A row adds its level's `value` to its level's `feature`. Features are numbered from 1, since
    index 0 of a unit's table holds the margins.
    """

    feature: np.ndarray  # by level
    value: np.ndarray  # by level
    weight: np.ndarray  # by feature: about one over its share of the rows, as in Pearson's test
    levels_per_feature: float  # 2 if one feature stands for both of two levels, otherwise 1

    @staticmethod
    def of_groups(groups: np.ndarray, rows: np.ndarray) -> "Coding":
        """Make an indicator feature for each group of levels.

        With two groups, only the rarer gets one, since the other would carry the same information.
        """
        share = np.bincount(groups, rows, 1) / max(rows.sum(), 1)
        # Weights are rounded to powers of two, so the coding seldom changes as a state grows.
        weight = 2.0 ** -np.frexp(share)[1]
        if len(share) == 2:
            # At 0.5, the choice between equal arms would keep changing.
            rarer = int(share[1] < 0.6)
            value = (groups == rarer).astype(np.float64)
            return Coding(np.ones_like(groups), value, np.array([0.0, 1.0]), 2.0)
        return Coding(groups + 1, np.ones(len(groups)), np.append(0.0, weight), 1.0)

    @staticmethod
    def of_scores(scores: np.ndarray) -> "Coding":
        """Make a single feature, whose value is the level's centred and scaled score."""
        value = scores - np.median(scores) if len(scores) else scores
        value = value / (np.abs(value).max(initial=0) or 1.0)
        return Coding(np.ones(len(scores), np.int64), value, np.array([0.0, 1.0]), 1.0)

    @staticmethod
    def of_indicators(chosen: np.ndarray, levels: int) -> "Coding":
        """Make an indicator feature for each of the chosen levels."""
        feature, value = np.ones(levels, np.int64), np.zeros(levels)
        feature[chosen], value[chosen] = np.arange(len(chosen)) + 1, 1.0
        return Coding(feature, value, np.append(0.0, np.ones(len(chosen))), 1.0)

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
    unit_bits: int  # the number of leading bits of each unit's hash that the counts keep
    replicates: int  # the number of random sign assignments that estimate a null distribution
    seed_word: np.uint64
    kappa: float  # the effect size's κ, estimated from the groups' overall shares
    bucket_bits: int  # Sums over units are kept in 2**bucket_bits buckets, by their hashes.
    side: int = 0  # 1 or −1 if only an excess with that sign counts
    arms: tuple[int, int] | None = None  # If given, only the rows with these levels of X count.

    @staticmethod
    def of(
        x_rows: np.ndarray, y_rows: np.ndarray, seed_word: np.uint64, most_cells: int = MOST_CELLS
    ) -> "UnitDesign":
        """Plan a test, given the row count of each level of X and of Y."""
        x_groups, y_groups = grouped_levels(x_rows, y_rows, most_cells)
        x, y = Coding.of_groups(x_groups, x_rows), Coding.of_groups(y_groups, y_rows)
        rows, cells = int(x_rows.sum()), x.features * y.features
        # Units with the same leading bits are pooled, which bounds a stratum's memory. Pools of
        # independent units are independent too, and 16,384 pools lose almost no power.
        if rows <= _MOST_UNPOOLED_ROWS:
            unit_bits = 64
        elif cells <= 16:
            unit_bits = _POOLED_BITS
        else:
            unit_bits = _POOLED_BITS - 2
        affordable = 1 << (_REPLICATE_WORK // max(rows * cells, 1)).bit_length() >> 1
        # With many cells the null distribution is nearly normal, so fewer replicates suffice.
        fewest, most = (128, 1024) if cells <= 8 else (64, 256)
        kappa = _self_association(x_groups, x_rows) * _self_association(y_groups, y_rows)
        replicates = min(max(affordable, fewest), most)
        bucket_bits = 13 if cells <= 16 else 11 if cells <= 64 else 10
        return UnitDesign(x, y, unit_bits, replicates, seed_word, kappa, bucket_bits)

    def pooled_only(self, x: Coding, y: Coding) -> "UnitDesign":
        """The design with other features, for a method that needs no replicates."""
        return replace(self, x=x, y=y, replicates=4)

    def one_sided(self, level: int, baseline: int, y: Coding, side: int) -> "UnitDesign":
        """The design that compares one level of X with the baseline, on each feature of Y."""
        x = Coding.of_indicators(np.array([level]), len(self.x.feature))
        return replace(self.pooled_only(x, y), side=side, arms=(level, baseline))

    @property
    def table(self) -> tuple[int, int]:
        """The shape of a table of features, with its margins."""
        return self.x.features + 1, self.y.features + 1

    @property
    def is_grouped(self) -> bool:
        return any(side.groups < len(side.feature) for side in (self.x, self.y))

    @property
    def signature(self) -> str:
        """A key that two designs must share for their sums to be added."""
        arrays = (a for side in (self.x, self.y) for a in (side.feature, side.value, side.weight))
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
        return f"{self.unit_bits}-{self.replicates}-{self.side}-{self.arms}-{digest}"


def _self_association(groups: np.ndarray, rows: np.ndarray) -> float:
    """Return ‖C‖ / Gini, for the covariance C of the groups' indicators. Two groups give 1."""
    share = np.bincount(groups, rows, 1) / max(rows.sum(), 1)
    norm = np.linalg.norm(np.diag(share) - np.outer(share, share))
    return float(norm / max(share @ (1 - share), 1e-300))
