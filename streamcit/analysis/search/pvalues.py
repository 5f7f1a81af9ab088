"""The p-value of a search's question, from tables in memory, and nothing else of a Result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcit.analysis.search.encoded import Tables
from streamcit.config.method import MethodOptions
from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.independence.decision import Decision, UncalibratedTest, decide
from streamcit.stats.independence.design import Design, Item, Output
from streamcit.stats.independence.methods import ADDED_SHARES, BEST_STRATUM, Statistic
from streamcit.stats.independence.summary import summarise
from streamcit.stats.independence.terms import score
from streamcit.stats.null.calibrate import Calibrated, calibrate, curve_of, with_draws
from streamcit.stats.null.profile import STRATA
from streamcit.stats.rates.best_stratum import candidate_pvalues, with_best_stratum
from streamcit.stats.tables.strata import Strata

_USUAL_ALPHA = 0.05
# Factors of alpha. A p-value from moments is final above the first. Within the second, a modelled
# p-value is replaced by one from random draws.
_FAR_ABOVE, _CLOSE = 3.0, 1.25
_MOST_MISSED_SURPRISE = 4.0  # by how much a surprise may understate minus the log p-value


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


def pvalue_of(tables: Tables, options: MethodOptions) -> float:
    settings = options.method, options.calibration, options.alpha, options.seed
    design = replace(Design.of(*settings, tables.x_rows, tables.y_rows), stops_early=True)
    if design.calibration == "auto" and (plain := _if_plain(tables.strata, design)) is not None:
        return plain
    shard = _OneShard(tables.strata)
    summary = summarise(shard.strata, shard.hashes, design)[0].trimmed(design)
    best = None
    if design.record.tests_single_strata and (strata := summary.tallies.strata_used) > 1:
        needed = math.log(strata / (design.alpha * ADDED_SHARES[BEST_STRATUM]))
        best = candidate_pvalues(tables.strata, needed - _MOST_MISSED_SURPRISE)

    def completed(decision: Decision) -> Decision:
        return (
            decision if best is None else with_best_stratum(decision, summary, best, design.alpha)
        )

    if design.calibration == "auto" and len(design.record.shares) > 1:
        return _part_by_part(UncalibratedTest.of(summary, design, shard), shard, completed)
    return math.exp(completed(decide(summary, design, shard)).log_pvalue)


def _part_by_part(
    trial: UncalibratedTest, shard: _OneShard, completed: Callable[[Decision], Decision]
) -> float:
    """The p-value, calibrating a part of the test exactly only if the verdict may rest on it.

    The other parts use the curve fitted to their moments. Such a curve never decides for
    dependence, so the level holds as it does for `ci_test`. `completed` adds the best stratum.
    """
    design, alpha = trial.design, trial.design.alpha
    unbuilt = {each.statistic.name: each for each in trial.sums if each.profile.total(STRATA)}
    nulls = {name: Calibrated(curve_of(each.profile), "moments") for name, each in unbuilt.items()}

    def build(names: list[str]) -> Decision:
        if names:
            built = calibrate([unbuilt.pop(name) for name in names], design, shard)
            nulls.update(zip(names, built, strict=True))
        return completed(trial.decision(nulls))

    def own(decision: Decision, name: str) -> float:
        return math.exp(decision.parts[name].evidence.log_pvalue)

    decision = build([])
    if math.exp(decision.log_pvalue) > _FAR_ABOVE * max(alpha, _USUAL_ALPHA):
        return math.exp(decision.log_pvalue)
    if (first := decision.deciding) in unbuilt:
        decision = build([first])
    if (alone := own(decision, first) / decision.shares[first]) <= alpha / 2:
        return alone
    # In Simes's rule, a part with a p-value above alpha cannot help to reject.
    if rivals := [name for name in unbuilt if own(decision, name) <= _CLOSE * alpha]:
        decision = build(rivals)
    close = [n for n, null in nulls.items() if null.drawable and own(decision, n) <= _CLOSE * alpha]
    if close and alpha / _CLOSE <= math.exp(decision.log_pvalue) <= alpha * _CLOSE:
        nulls.update(zip(close, with_draws([nulls[n] for n in close], design, shard), strict=True))
        decision = build([])
    return math.exp(decision.log_pvalue)


def _if_plain(strata: Strata, design: Design) -> float | None:
    """A p-value if the dependence is obvious, as in most tests of the PC algorithm. Else None.

    Under any null, a sum of variance V reaches S with a chance of at most V / (V + S²) (Cantelli's
    inequality). Where that is within a part's share of alpha, the part rejects. How far below
    alpha the p-value lies is then taken from the curve with the sum's first three moments.
    """
    shares, statistics = design.record.shares, _sure_of_their_shares(design)
    if not statistics:
        return None
    added = ADDED_SHARES[BEST_STRATUM] if design.record.tests_single_strata else 0.0
    for statistic, terms in zip(
        statistics, score(strata, statistics, design.alphabets)[1], strict=True
    ):
        value, variance = terms.value.sum(), terms.variance.sum()
        share = shares[statistic.name] * (1 - added)
        if value > 0 and 0 < (bound := variance / (variance + value**2)) <= share * design.alpha:
            curve = Pearson(float(variance), float(terms.third.sum()))
            return float(min(math.exp(curve.log_survival(float(value))), bound)) / share
    return None


def _sure_of_their_shares(design: Design) -> list[Statistic]:
    """The statistics that get at least their stated share of alpha, whatever the margins."""
    method = design.record
    sure = () if method.is_two_sided else method.guarded or method.shares
    return [each for each in method.statistics if each.name in sure]
