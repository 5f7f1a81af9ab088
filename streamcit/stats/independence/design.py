"""The plan of a test, which the driver makes and every worker follows."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from streamcit.errors import UsageError
from streamcit.messages import message
from streamcit.stats.distributions.sampling import GOLDEN_GAMMA
from streamcit.stats.independence.estimator import Alphabets
from streamcit.stats.independence.methods import METHODS, Method
from streamcit.stats.tables.strata import Strata
from streamcit.stats.tables.table import NO_LEVEL, TAG_SHIFT, X, Y

Item = TypeVar("Item")
Output = TypeVar("Output")


_MOST_DRAWS = 20_000_000


class Workers(Protocol):
    """The interface through which a calibration runs its heavy steps on threads or a cluster."""

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]: ...

    def sum_over_strata(self, function: Callable[[Strata, np.ndarray], np.ndarray]) -> np.ndarray:
        """Call function(strata, hashes of their Z values) on every shard, and add the results."""


@dataclass(frozen=True)
class Design:
    """A test's options, and what it needs to know about the levels of X and Y in the whole data."""

    method: str
    calibration: str
    alpha: float
    finest_alpha: float  # the smallest significance level that the p-value will be compared with
    seed: int
    x_groups: np.ndarray  # each level's row in the pooled table, which rare levels may share
    y_groups: np.ndarray
    stops_early: bool = False  # A p-value far from alpha may rest on fewer draws.
    x_scores: np.ndarray | None = None  # each level's numeric value, for the trend test
    y_scores: np.ndarray | None = None
    # Set if the pooled table groups levels. For X and for Y, it has each level's row or column in a
    # second, ungrouped table of the commonest levels, or NO_LEVEL.
    level_lines: tuple[np.ndarray, np.ndarray] | None = None
    # The number of rows whose level occurs more than once: the smaller of the numbers for X and Y.
    repeated_rows: float = math.inf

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
        """Plan a test, given the row count of each level of X and of Y, in order of value."""
        pooling = METHODS[method].pooling
        cells = pooling.most_cells if pooling else 4
        if calibration == "asymptotic" and pooling and len(x_rows) * len(y_rows) > cells:
            raise UsageError(
                f"The textbook CMH test is limited to {cells:,} pairs of levels, and X and Y have "
                f"{len(x_rows):,} × {len(y_rows):,}. "
                + message("Use {--calibration:auto}, which groups levels.")
            )
        groups = grouped_levels(x_rows, y_rows, cells)
        lines = None
        if pooling and pooling.most_single_cells and len(x_rows) * len(y_rows) > cells:
            x_count, y_count = _shape(len(x_rows), len(y_rows), pooling.most_single_cells)
            lines = _own_lines(x_rows, x_count), _own_lines(y_rows, y_count)
        return Design(
            method,
            calibration,
            alpha,
            min(finest_alpha or alpha, alpha),
            seed,
            *groups,
            level_lines=lines,
            repeated_rows=min(float(rows[rows > 1].sum()) for rows in (x_rows, y_rows)),
        )

    @property
    def record(self) -> Method:
        return METHODS[self.method]

    @property
    def signature(self) -> str:
        """A key that two designs must share for their summaries to be added."""
        arrays: tuple[np.ndarray | None, ...] = (
            self.x_groups,
            self.y_groups,
            self.x_scores,
            self.y_scores,
        )
        arrays += self.level_lines or (None, None)
        digest = hashlib.sha256(b"".join(a.tobytes() for a in arrays if a is not None))
        return f"{self.method}-{self.l1}-{digest.hexdigest()}"

    @property
    def l1(self) -> int:
        return len(self.x_groups)

    @property
    def l2(self) -> int:
        return len(self.y_groups)

    @cached_property
    def alphabets(self) -> Alphabets:
        if self.x_scores is None or self.y_scores is None:
            if self.record.needs_order:
                raise UsageError(f"The method {self.method} needs the order of the levels.")
            return Alphabets((self.l1, self.l2))
        scores = np.zeros((2, max(self.l1, self.l2)))
        scores[X, : self.l1], scores[Y, : self.l2] = np.sort(self.x_scores), np.sort(self.y_scores)
        return Alphabets((self.l1, self.l2), scores)

    def tagged(self, tables: Strata) -> Strata:
        """Tag each level's code with the rank of its score, if the levels have scores."""
        if self.x_scores is None or self.y_scores is None:
            return tables
        x, y = (
            codes | np.sort(scores).searchsorted(scores)[codes] << TAG_SHIFT
            for codes, scores in ((tables.x, self.x_scores), (tables.y, self.y_scores))
        )
        return Strata(tables.starts, x, y, tables.n)

    @property
    def pooled_shape(self) -> tuple[int, int]:
        return int(self.x_groups.max(initial=0)) + 1, int(self.y_groups.max(initial=0)) + 1

    @property
    def draws(self) -> int:
        """The number of random draws needed to resolve the smallest share of alpha."""
        level = self.finest_alpha if self.calibration == "permutation" else self.alpha
        share = min(self.record.shares.values())
        return min(max(9_999, math.ceil(20 / (share * level))), _MOST_DRAWS)

    @property
    def seed_word(self) -> np.uint64:
        return np.uint64((self.seed + 1) * int(GOLDEN_GAMMA) % 2**64)


def grouped_levels(
    x_rows: np.ndarray, y_rows: np.ndarray, most_cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Assign each level of X a row, and each level of Y a column, in at most `most_cells` cells."""
    x_count, y_count = _shape(len(x_rows), len(y_rows), most_cells)
    return _group(x_rows, x_count), _group(y_rows, y_count)


def _shape(l1: int, l2: int, most_cells: int) -> tuple[int, int]:
    """Choose the numbers of rows and columns of a table with at most `most_cells` cells."""
    rows = min(l1, max(math.isqrt(most_cells), most_cells // max(l2, 1)))
    return rows, min(l2, most_cells // max(rows, 1))


def _own_lines(rows: np.ndarray, count: int) -> np.ndarray:
    """Number the `count` commonest levels from 0, and give NO_LEVEL to the others."""
    # Counts are compared only by their power of two, so the choice seldom changes as a state grows.
    commonest = np.argsort(-np.frexp(rows)[1], kind="stable")[:count]
    lines = np.full(len(rows), NO_LEVEL)
    lines[np.sort(commonest)] = np.arange(count)
    return lines


def _group(rows: np.ndarray, count: int) -> np.ndarray:
    """Put the levels in at most `count` groups.

    If there are too many, the commonest get half of the groups, one each. The other levels are
    assigned round-robin to the other half.
    """
    if len(rows) <= count:
        return np.arange(len(rows))
    own = count // 2
    groups = _own_lines(rows, own)
    groups[groups == NO_LEVEL] = own + np.arange(len(rows) - own) % (count - own)
    return groups
