"""Turn the summary of all strata into each part's p-value, and combine those into the test's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from streamcit.stats.independence.combining import (
    deciding_part,
    guarded_shares,
    reachable_shares,
    simes,
)
from streamcit.stats.independence.design import Design, Workers
from streamcit.stats.independence.evidence import (
    Evidence,
    PartResult,
    chi_squared,
    normal_score,
    untestable,
)
from streamcit.stats.independence.methods import ADDED_SHARES, Method
from streamcit.stats.independence.summary import Summary
from streamcit.stats.independence.two_sided import two_sided_part
from streamcit.stats.null.calibrate import (
    Calibrated,
    ProfiledStatistic,
    calibrate,
    curve_of,
    with_draws,
)
from streamcit.stats.null.profile import STRATA, VALUE, VARIANCE
from streamcit.stats.pooled.cmh import PooledTable, pooled_part

_REDUNDANT_CORRELATION = 0.88  # Two statistics with this null correlation are tested as one.
_SMALLEST_DRAWN_PVALUE = 2e-4  # Random draws cannot improve a smaller p-value.
# A part cannot change the result if its p-value, over its share, is this many times the test's.
_IRRELEVANT_RATIO = 5.0


@dataclass(frozen=True)
class Decision:
    parts: dict[str, PartResult]
    shares: dict[str, float]  # each part's share of alpha; parts that cannot reject are left out
    deciding: str  # the part with the smallest p-value for its share
    log_pvalue: float
    log_least_pvalue: float  # the smallest that any tables with these margins could give
    dof: int | None = None
    has_thin_pooled_cells: bool = False

    @staticmethod
    def of(parts: dict[str, PartResult], wanted: Mapping[str, float]) -> "Decision":
        """Combine the parts that have a share. The shares are scaled to add up to 1."""
        shares = {name: share / sum(wanted.values()) for name, share in wanted.items()}
        own = {name: parts[name].evidence.log_pvalue for name in shares}
        least = {name: parts[name].evidence.log_least_pvalue for name in shares}
        deciding = deciding_part(own, shares)
        return Decision(parts, shares, deciding, simes(own, shares), simes(least, shares))

    def can_reach(self, alpha: float) -> bool:
        return min(self.log_least_pvalue, self.log_pvalue) <= math.log(alpha)

    def with_part(
        self, name: str, evidence: Evidence, alpha: float, share: float | None = None
    ) -> "Decision":
        """Add a part of ADDED_SHARES, if both it and the test so far can reach their shares.

        That depends only on the margins, so it does not affect the test's size.
        """
        share, least = share or ADDED_SHARES[name], self.log_least_pvalue
        has_room = least <= math.log(alpha * (1 - share))
        if not has_room or evidence.log_least_pvalue > math.log(alpha * share):
            return self
        shares = {each: own * (1 - share) for each, own in self.shares.items()} | {name: share}
        both = Decision.of(self.parts | {name: normal_score(evidence, "moments")}, shares)
        return replace(
            both,
            log_least_pvalue=least - math.log(1 - share),
            dof=self.dof,
            has_thin_pooled_cells=self.has_thin_pooled_cells,
        )

    @property
    def deciding_share(self) -> float:
        """The share of alpha at which the deciding part alone would give the test's verdict."""
        own = self.parts[self.deciding].evidence.log_pvalue - self.log_pvalue
        return max(math.exp(min(own, 0.0)), self.shares[self.deciding])


def decide(summary: Summary, design: Design, workers: Workers) -> Decision:
    """Test every part. Random draws are made only for parts that could still change the verdict."""
    trial = UncalibratedTest.of(summary, design, workers)
    sums = [each for each in trial.sums if each.profile.total(STRATA)]
    if design.calibration == "asymptotic":
        return trial.decision({})
    names = [each.statistic.name for each in sums]
    if design.stops_early and design.calibration == "auto":
        curves = [Calibrated(curve_of(each.profile), "moments") for each in sums]
        decision = trial.decision(dict(zip(names, curves, strict=True)))
        if _is_far_from_alpha(decision, design.alpha):
            return decision
    nulls = dict(zip(names, calibrate(sums, design, workers), strict=True))
    decision = trial.decision(nulls)
    close = [n for n in _close_parts(decision, design) if n in nulls and nulls[n].drawable]
    if close:
        nulls.update(
            zip(close, with_draws([nulls[name] for name in close], design, workers), strict=True)
        )
        decision = trial.decision(nulls)
    return decision


def _is_far_from_alpha(by_curves: Decision, alpha: float) -> bool:
    """Tell whether the p-value from curves is so far from alpha that better nulls would agree."""
    if by_curves.log_pvalue > math.log(max(6 * alpha, 0.3)):
        return not any(part.is_lumpy for part in by_curves.parts.values())
    part = by_curves.parts[by_curves.deciding]
    return by_curves.log_pvalue < math.log(alpha) * (4 if part.is_lumpy else 2) - math.log(100)


def _close_parts(decision: Decision, design: Design) -> list[str]:
    """Name the parts for which a more accurate null could change the verdict."""
    low, high = design.finest_alpha / 50, 10 * design.alpha
    if design.stops_early:
        low, high = design.alpha / 2, 2 * design.alpha
    pvalue = math.exp(decision.log_pvalue)
    if not low <= pvalue <= high:
        return []
    if design.record.is_two_sided:
        return list(design.record.shares)
    own = {name: math.exp(decision.parts[name].evidence.log_pvalue) for name in decision.shares}
    return [
        name
        for name, share in decision.shares.items()
        if _SMALLEST_DRAWN_PVALUE < own[name] <= _IRRELEVANT_RATIO * share * pvalue
    ]


@dataclass(frozen=True)
class UncalibratedTest:
    """A test that is complete but for the null distributions of its summed statistics.

    `decision` can be called repeatedly, with more accurate nulls each time.
    """

    summary: Summary
    design: Design
    sums: list[ProfiledStatistic]
    wanted_shares: dict[str, float]  # before parts that cannot reject give up their shares
    table: PooledTable | None
    pooled: dict[str, PartResult]  # the pooled part by its name, if the method has one

    @staticmethod
    def of(summary: Summary, design: Design, workers: Workers) -> "UncalibratedTest":
        method, table, pooled = design.record, None, {}
        sums = {
            statistic.name: ProfiledStatistic(statistic, profile)
            for statistic, profile in zip(method.statistics, summary.profiles, strict=True)
        }
        typical_dof = summary.tallies.dof / max(summary.tallies.strata_used, 1)
        dimensions = {
            name: min(curve_of(each.profile).dof, typical_dof) for name, each in sums.items()
        }
        if method.pooling and summary.pooled:
            table = PooledTable(summary.pooled, summary.pooled_levels)
            part = pooled_part(table, summary.tallies.draw_cost, design, workers)
            pooled[method.pooling.name], dimensions[method.pooling.name] = part, table.dof
        shares = guarded_shares(method, _without_redundant(method, sums, summary), dimensions)
        tested = [each for name, each in sums.items() if name in shares]
        return UncalibratedTest(summary, design, tested, shares, table, pooled)

    def decision(self, nulls: Mapping[str, Calibrated]) -> Decision:
        parts = self._summed_parts(nulls) | self.pooled
        shares = self._shares(parts)
        least = {name: parts[name].evidence.log_least_pvalue for name in shares}
        if self.summary.tallies.strata_used == 1 and self.sums and self.pooled:
            # With one stratum, the pooled table is that stratum's table. So no part can have a
            # smaller p-value than the summed statistics allow.
            limit = min(parts[each.statistic.name].evidence.log_least_pvalue for each in self.sums)
            least = {name: max(value, limit) for name, value in least.items()}
        return replace(
            Decision.of(parts, shares),
            log_least_pvalue=simes(least, shares),
            dof=self._dof,
            has_thin_pooled_cells=self.table is not None and self.table.is_thin,
        )

    @property
    def _dof(self) -> int | None:
        if not self.design.record.has_textbook_law:
            return None
        if self.design.record.is_two_sided:
            return 1
        return self.table.dof if self.table else self.summary.tallies.dof

    def _shares(self, parts: dict[str, PartResult]) -> dict[str, float]:
        if self.design.record.redundant_pair and self.summary.tallies.dof == 1:
            first, _ = self.design.record.redundant_pair
            if parts[first.name].null_sd:
                return {first.name: 1.0}  # On one 2×2 table all parts are the same test.
        return reachable_shares(parts, self.wanted_shares, self.design.alpha)

    def _summed_parts(self, nulls: Mapping[str, Calibrated]) -> dict[str, PartResult]:
        if self.design.record.is_two_sided:  # The only part is named after the direction observed.
            side = max(self.sums, key=lambda each: each.profile.total(VALUE))
            return {
                side.statistic.name: two_sided_part(side.profile, nulls, self.design.calibration)
            }
        return {
            each.statistic.name: self._summed_part(each, nulls.get(each.statistic.name))
            for each in self.sums
        }

    def _summed_part(self, summed: ProfiledStatistic, found: Calibrated | None) -> PartResult:
        profile, dof = summed.profile, self.summary.tallies.dof
        centred, mean = profile.total(VALUE), profile.mean
        statistic = max(centred + mean, 0.0) if summed.statistic.is_chi_squared else centred
        if self.design.calibration == "asymptotic" and dof:
            part = chi_squared(statistic, dof)
            least = part.evidence.log_least_pvalue if profile.total(STRATA) else 0.0
            return replace(part, evidence=part.evidence._replace(log_least_pvalue=least))
        if found is None:
            return untestable(statistic, self.design.calibration)
        return PartResult(
            statistic,
            Evidence(found.null.log_survival(centred), found.log_least_pvalue),
            lambda alpha: mean + found.null.threshold(alpha),
            math.sqrt(profile.total(VARIANCE)),
            found.name,
            found.null,
            mean,
            found.uses_bound,
            profile.is_lumpy,
            found.is_modelled,
        )


def _without_redundant(
    method: Method, sums: Mapping[str, ProfiledStatistic], summary: Summary
) -> dict[str, float]:
    """Return the method's shares, merging those of its redundant pair if highly correlated."""
    shares = dict(method.shares)
    if method.redundant_pair:
        first, second = (each.name for each in method.redundant_pair)
        variances = sums[first].profile.total(VARIANCE) * sums[second].profile.total(VARIANCE)
        if summary.redundant_covariance**2 >= _REDUNDANT_CORRELATION**2 * variances:
            shares[first] += shares.pop(second)
    return shares
