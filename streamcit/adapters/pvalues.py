"""The p-value of a search's question, from tables in memory, and nothing else of a Result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcit.adapters.encoded import Tables
from streamcit.engine.testing import Testing
from streamcit.stats.decision import decide
from streamcit.stats.design import Design, Item, Output
from streamcit.stats.methods import Statistic
from streamcit.stats.null.curves import Pearson
from streamcit.stats.strata import Strata
from streamcit.stats.summary import summarise
from streamcit.stats.terms import score


@dataclass(frozen=True)
class _OneShard:
    strata: Strata

    @property
    def hashes(self) -> np.ndarray:
        return np.arange(len(self.strata), dtype=np.uint64)

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        return list(map(function, items))

    def sum_over_strata(self, function: Callable[[Strata, np.ndarray], np.ndarray]) -> np.ndarray:
        return function(self.strata, self.hashes)


def pvalue_of(tables: Tables, testing: Testing) -> float:
    settings = testing.method, testing.calibration, testing.alpha, testing.seed
    design = replace(Design.of(*settings, tables.x_rows, tables.y_rows), stops_early=True)
    if design.calibration == "auto" and (plain := _if_plain(tables.strata, design)) is not None:
        return plain
    shard = _OneShard(tables.strata)
    summary = summarise(shard.strata, shard.hashes, design)[0].trimmed(design)
    return math.exp(decide(summary, design, shard).log_pvalue)


def _if_plain(strata: Strata, design: Design) -> float | None:
    """A p-value, if dependence is so plain that no null need be built. Most of PC's tests are.

    Under any null, a sum of variance V reaches S with a chance of at most V / (V + S²) (Cantelli's
    inequality). Where that is within a part's share of alpha, the part rejects. How far below
    alpha the p-value lies is then taken from the curve with the sum's first three moments.
    """
    shares, statistics = design.record.shares, _sure_of_their_shares(design)
    if not statistics:
        return None
    for statistic, terms in zip(
        statistics, score(strata, statistics, design.alphabets)[1], strict=True
    ):
        value, variance, share = terms.value.sum(), terms.variance.sum(), shares[statistic.name]
        if value > 0 and 0 < (bound := variance / (variance + value**2)) <= share * design.alpha:
            curve = Pearson(float(variance), float(terms.third.sum()))
            return float(min(math.exp(curve.log_survival(float(value))), bound)) / share
    return None


def _sure_of_their_shares(design: Design) -> list[Statistic]:
    """Parts that keep at least their stated share, whatever the margins."""
    method = design.record
    unsure = {*getattr(method, "guarded", ()), method.repeats and method.repeats[1].name}
    return [each for each in method.statistics if each.name in method.shares.keys() - unsure]
