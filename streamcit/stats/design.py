"""The methods, and the plan of a test that every worker shares."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from streamcit.errors import UsageError
from streamcit.stats.estimator import Alphabets
from streamcit.stats.methods import METHODS, Method
from streamcit.stats.strata import Strata

Item = TypeVar("Item")
Output = TypeVar("Output")


_MOST_DRAWS = 20_000_000


class Workers(Protocol):
    """Where the heavy parts of a calibration run."""

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]: ...

    def sum_over_strata(self, function: Callable[[Strata, np.ndarray], np.ndarray]) -> np.ndarray:
        """Add up function(strata, their hashes) over every shard."""


@dataclass(frozen=True)
class Design:
    method: str
    calibration: str
    alpha: float
    finest_alpha: float  # the smallest level that the p-value will be compared with
    seed: int
    x_groups: np.ndarray  # each level's row in the pooled table
    y_groups: np.ndarray
    stops_early: bool = False  # A p-value far from alpha may rest on fewer draws.
    x_scores: np.ndarray | None = None  # each level's place, for a method that needs their order
    y_scores: np.ndarray | None = None

    @staticmethod
    def of(
        method: str,
        calibration: str,
        alpha: float,
        seed: int,
        x_rows: np.ndarray,
        y_rows: np.ndarray,
        finest_alpha: float | None = None,
    ) -> "Design":
        """Plan a test, given the rows at each level of X and of Y, in the order of their values."""
        pooling = METHODS[method].pooling
        cells = pooling.most_cells if pooling else 4
        if calibration == "asymptotic" and pooling and len(x_rows) * len(y_rows) > cells:
            raise UsageError(
                f"The textbook CMH test is limited to {cells:,} pairs of levels, and X and Y have "
                f"{len(x_rows):,} × {len(y_rows):,}. Use --calibration auto, which groups levels."
            )
        groups = grouped_levels(x_rows, y_rows, cells)
        return Design(method, calibration, alpha, finest_alpha or alpha, seed, *groups)

    @property
    def record(self) -> Method:
        return METHODS[self.method]

    @property
    def signature(self) -> str:
        """Summaries can be added only if their designs have the same signature."""
        arrays = self.x_groups, self.y_groups, self.x_scores, self.y_scores
        digest = hashlib.sha256(b"".join(a.tobytes() for a in arrays if a is not None))
        return f"{self.method}-{self.l1}-{digest.hexdigest()}"

    @property
    def l1(self) -> int:
        return len(self.x_groups)

    @property
    def l2(self) -> int:
        return len(self.y_groups)

    @property
    def alphabets(self) -> Alphabets:
        return Alphabets((self.l1, self.l2))

    @property
    def pooled_shape(self) -> tuple[int, int]:
        return int(self.x_groups.max(initial=0)) + 1, int(self.y_groups.max(initial=0)) + 1

    @property
    def draws(self) -> int:
        """Enough draws to resolve any part's share of alpha."""
        share = min(self.record.shares.values())
        return min(max(9_999, math.ceil(20 / (share * self.finest_alpha))), _MOST_DRAWS)

    @property
    def seed_word(self) -> np.uint64:
        return np.uint64((self.seed + 1) * 0x9E3779B97F4A7C15 % 2**64)


def grouped_levels(
    x_rows: np.ndarray, y_rows: np.ndarray, most_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's row, or column, in a table of at most so many cells."""
    x_count = min(len(x_rows), max(math.isqrt(most_cells), most_cells // max(len(y_rows), 1)))
    y_count = min(len(y_rows), most_cells // max(x_count, 1))
    return _group(x_rows, x_count), _group(y_rows, y_count)


def _group(rows: np.ndarray, count: int) -> np.ndarray:
    """Common levels get a group each; the rest are dealt round the other half of the groups."""
    if len(rows) <= count:
        return np.arange(len(rows))
    # Ranking by octave keeps the groups of a growing state steady.
    order = np.argsort(-np.frexp(rows)[1], kind="stable")
    own = count // 2
    groups = np.empty(len(rows), np.int64)
    groups[np.sort(order[:own])] = np.arange(own)
    groups[np.sort(order[own:])] = own + np.arange(len(rows) - own) % (count - own)
    return groups
