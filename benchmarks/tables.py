"""Run the statistics on counts directly, for simulations that need many thousands of tests."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamcit.stats.decision import Decision, decide
from streamcit.stats.design import Design
from streamcit.stats.strata import Strata, starts_of
from streamcit.stats.summary import Summary, summarise


@dataclass(frozen=True)
class Sample:
    """It is its own `Workers`: everything runs in place."""

    strata: Strata

    @staticmethod
    def of(counts: np.ndarray) -> "Sample":
        present = (
            counts.sum(axis=(1, 2)) > 0,
            counts.sum(axis=(0, 2)) > 0,
            counts.sum(axis=(0, 1)) > 0,
        )
        counts = counts[np.ix_(*present)]
        z, x, y = np.nonzero(counts)
        return Sample(
            Strata(starts_of(np.bincount(z)), x.copy(), y.copy(), counts[z, x, y].astype(np.int64))
        )

    @property
    def hashes(self) -> np.ndarray:
        return np.arange(len(self.strata), dtype=np.uint64)

    def design(self, method: str = "auto", alpha: float = 0.05) -> Design:
        _, x, y, n = self.strata.arrays
        return Design.of(method, "auto", alpha, 0, np.bincount(x, n), np.bincount(y, n))

    def summary(self, design: Design) -> Summary:
        return summarise(self.strata, self.hashes, design)[0]

    def decide(self, method: str = "auto", alpha: float = 0.05) -> Decision:
        design = self.design(method, alpha)
        return decide(self.summary(design), design, self)

    def rejects(self, method: str = "auto") -> bool:
        return self.decide(method).log_pvalue <= math.log(0.05)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(map(function, items))

    def sum_over_strata(self, function: Callable[[Strata, np.ndarray], np.ndarray]) -> np.ndarray:
        return function(self.strata, self.hashes)


def rows_for_power(
    rejects: Callable[[int], bool], start: float, runs: int, most: float = math.inf
) -> float:
    """The rows at which a test rejects in 80% of runs, or infinity if that is past `most`.

    Robbins-Monro steps on the logarithm of the rows, averaged once they have settled.
    """
    position, visited = math.log(start), []
    for run in range(runs):
        step = max(2.5 / (run + 4), 0.08)
        position += step * (0.8 - rejects(max(round(math.exp(position)), 4)))
        if position > math.log(most):
            return math.inf
        visited.append(position)
    return math.exp(np.mean(visited[runs // 6 :]))
