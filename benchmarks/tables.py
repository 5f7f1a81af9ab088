"""Run the statistics on counts directly, for simulations that need many thousands of tests."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcit.stats.independence.decision import Decision, UncalibratedTest, decide
from streamcit.stats.independence.design import Design
from streamcit.stats.independence.summary import Summary, summarise
from streamcit.stats.null.calibrate import calibrate, with_draws
from streamcit.stats.null.profile import STRATA
from streamcit.stats.pooled.cmh import Excess, pooled_calibration
from streamcit.stats.rates.best_stratum import candidate_pvalues, with_best_stratum
from streamcit.stats.tables.strata import Strata, starts_of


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
        design = Design.of(method, "auto", alpha, 0, np.bincount(x, n), np.bincount(y, n))
        if not design.record.needs_order:
            return design
        return replace(design, x_scores=np.arange(design.l1) / 1, y_scores=np.arange(design.l2) / 1)

    def summary(self, design: Design) -> Summary:
        return summarise(self.strata, self.hashes, design)[0]

    def decide(self, method: str = "auto", alpha: float = 0.05) -> Decision:
        design = self.design(method, alpha)
        decision = decide(summary := self.summary(design), design, self)
        if not design.record.tests_single_strata:
            return decision
        return with_best_stratum(decision, summary, candidate_pvalues(self.strata), alpha)

    def decide_by_sums(self, alpha: float) -> Decision:
        """The default method without its best stratum, whose own test is exact."""
        design = self.design("auto", alpha)
        return decide(self.summary(design), design, self)

    def decisions(self, method: str) -> list[Decision]:
        """By each null that these margins can be given: without draws, and with them."""
        design = self.design(method)
        trial = UncalibratedTest.of(self.summary(design), design, self)
        sums = [each for each in trial.sums if each.profile.total(STRATA)]
        found = calibrate(sums, design, self)
        nulls = {each.statistic.name: null for each, null in zip(sums, found, strict=True)}
        names = [name for name, null in nulls.items() if null.drawable]
        drawn = dict(zip(names, with_draws([nulls[n] for n in names], design, self), strict=True))
        return [trial.decision(each) for each in [nulls, *[nulls | drawn] * bool(drawn)]]

    def rejects(self, method: str = "auto") -> bool:
        return self.decide(method).log_pvalue <= math.log(0.05)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(map(function, items))

    def sum_over_strata(self, function: Callable[[Strata, np.ndarray], np.ndarray]) -> np.ndarray:
        return function(self.strata, self.hashes)


def pooled_log_pvalues(sample: Sample, method: str, alpha: float, pooled: np.ndarray) -> np.ndarray:
    """Of other pooled counts, (draws, x levels, y levels), with the sample's margins."""
    design = sample.design(method, alpha)
    summary = sample.summary(design)
    table = UncalibratedTest.of(summary, design, sample).table
    if not table.dof or not design.repeated_rows:
        return np.zeros(len(pooled))
    name = pooled_calibration(table, summary.tallies.draw_cost, design)
    judge, excess = table.judge(name, design, sample), table.excess
    _, x, y, n = sample.strata.arrays
    observed = np.zeros(pooled.shape[1:])
    np.add.at(observed, (x, y), n)

    def summed(change: np.ndarray, *lines: np.ndarray) -> np.ndarray:
        rows, columns = (own[:, None] == np.arange(own.max() + 1) for own in lines)
        return (rows.T @ change @ columns).ravel()

    @functools.cache
    def log_pvalue(counts: bytes) -> float:
        change = np.frombuffer(counts, pooled.dtype).reshape(observed.shape) - observed
        grouped = excess.grouped + summed(change, design.x_groups, design.y_groups)
        single = excess.single + summed(change, *design.level_lines) if table.levels else None
        return judge(Excess(grouped, single)).log_pvalue

    return np.array([log_pvalue(counts.tobytes()) for counts in pooled])


def rejections(decision: Decision, alpha: float, values: dict[str, np.ndarray]) -> np.ndarray:
    """`values` holds each part's statistic, or for pooled parts the log p-value.

    Simes's rule rejects when all of some set of parts reach that set's share of alpha.
    """

    def reaches(name: str, level: float) -> np.ndarray:
        if name in ("pooled", "cmh"):
            return values[name] <= math.log(level)
        part = decision.parts[name]
        return (values[name] > part.threshold(level)) & (part.null_sd > 0)

    shares = decision.shares
    sets = (s for k in range(len(shares)) for s in itertools.combinations(shares, k + 1))
    return np.any(
        [np.all([reaches(name, alpha * sum(map(shares.get, s))) for name in s], 0) for s in sets], 0
    )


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
