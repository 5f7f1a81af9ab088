"""From a summary to a statistic, a threshold and a p-value."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from scipy import special

from streamcit.stats.design import Design, Workers
from streamcit.stats.methods import Statistic
from streamcit.stats.null.calibrate import calibrate
from streamcit.stats.null.curves import HalfNormal, Null, Pearson
from streamcit.stats.null.profile import STRATA, VALUE, VARIANCE, Profile
from streamcit.stats.pooled import NO_EVIDENCE, Evidence, PooledTable
from streamcit.stats.summary import Summary

_CHEAP_DRAWING, _LONGEST_DRAWING = 1e8, 3e9  # rows times draws
_REPEATING = 0.88  # a correlation under the null
_NORMAL_SCORE = HalfNormal()


@dataclass(frozen=True)
class Tested:
    """One statistic beside its null, before it is given a share of alpha."""

    statistic: float
    evidence: Evidence
    threshold: Callable[[float], float]
    null_sd: float
    calibration: str
    null: Null | None = None
    null_mean: float = 0.0
    is_loose: bool = False
    is_lumpy: bool = False

    def threshold_at(self, alpha: float, rejects: bool) -> float:
        """The threshold, moved if rounding would set it at odds with the p-value."""
        threshold = float(self.threshold(alpha))
        if rejects:
            return min(threshold, math.nextafter(self.statistic, -math.inf))
        return max(threshold, self.statistic)


@dataclass(frozen=True)
class Decision:
    parts: dict[str, Tested]
    shares: dict[str, float]  # of alpha; a part that cannot decide anything has none
    deciding: str
    log_pvalue: float
    is_possible: bool  # whether any outcome of these margins could reach alpha
    dof: int | None
    has_thin_pooled_cells: bool


def decide(summary: Summary, design: Design, workers: Workers) -> Decision:
    decision = _decide(summary, design, workers)
    if design.stops_early and design.calibration == "auto":
        low, high = min(design.alpha, 0.02) / 20, 3 * max(design.alpha, 0.05)
        if low < math.exp(decision.log_pvalue) < high:
            return _decide(summary, replace(design, stops_early=False), workers)
    return decision


def _decide(summary: Summary, design: Design, workers: Workers) -> Decision:
    method, dof, is_thin = design.record, None, False
    wanted = _wanted_shares(summary, design)
    parts: dict[str, Tested] = {}
    for statistic, profile in zip(method.statistics, summary.profiles, strict=True):
        dof = summary.tallies.dof if statistic.is_chi_squared else None
        if statistic.name in wanted:
            parts[statistic.name] = _test_sum(profile, statistic, dof, design, workers)
    if method.pooling and summary.pooled:
        table = PooledTable(summary.pooled)
        is_thin = table.is_thin
        dof = table.dof if method.pooling.reports_cmh else None
        parts[method.pooling.name] = _test_pooled(table, summary, design, workers)

    shares = _share_alpha(parts, wanted, summary, design.alpha)
    adjusted = {
        name: parts[name].evidence.log_pvalue - math.log(share) for name, share in shares.items()
    }
    deciding = min(adjusted, key=lambda name: round(adjusted[name], 9))
    least = min(parts[name].evidence.log_least_pvalue - math.log(v) for name, v in shares.items())
    is_possible = min(least, adjusted[deciding]) <= math.log(design.alpha)
    return Decision(
        parts, shares, deciding, min(adjusted[deciding], 0.0), is_possible, dof, is_thin
    )


def _wanted_shares(summary: Summary, design: Design) -> dict[str, float]:
    """Where strata are of about one size, by_row repeats by_stratum, which then takes its share."""
    shares = dict(design.record.shares)
    if "by_row" in shares:
        by_stratum, by_row = (profile.total(VARIANCE) for profile in summary.profiles[1:])
        if summary.overlap**2 >= _REPEATING**2 * by_stratum * by_row:
            shares["by_stratum"] += shares.pop("by_row")
    return shares


def _share_alpha(
    parts: dict[str, Tested], wanted: dict[str, float], summary: Summary, alpha: float
) -> dict[str, float]:
    """Bonferroni shares among the parts that can reach them. This looks at margins only."""
    if "by_stratum" in parts and summary.tallies.dof == 1 and parts["by_stratum"].null_sd:
        return {"by_stratum": 1.0}  # On one 2×2 table all parts are the same test.
    least = {name: part.evidence.log_least_pvalue for name, part in parts.items()}
    names = sorted(parts, key=lambda name: round(max(least[name], -1e3), 9))
    while len(names) > 1:
        share = wanted[names[-1]] / sum(wanted[name] for name in names)
        if least[names[-1]] <= math.log(alpha * share):
            break
        names.pop()
    total = sum(wanted[name] for name in names)
    return {name: wanted[name] / total for name in parts if name in names}


def _untestable(statistic: float, design: Design) -> Tested:
    calibration = "moments" if design.calibration == "auto" else design.calibration
    return Tested(statistic, NO_EVIDENCE, lambda _: statistic, 0.0, calibration)


def _test_sum(
    profile: Profile, summed: Statistic, dof: int | None, design: Design, workers: Workers
) -> Tested:
    centred, mean = profile.total(VALUE), profile.mean
    statistic = centred if dof is None else max(centred + mean, 0.0)
    if design.calibration == "asymptotic" and dof:
        return _chi_squared(statistic, dof)
    if not profile.total(STRATA):
        return _untestable(statistic, design)
    found = calibrate(profile, summed, design, workers)
    least = -math.inf if math.isinf(found.highest) else found.null.log_survival(found.highest)
    return Tested(
        statistic,
        Evidence(found.null.log_survival(centred), least),
        lambda alpha: mean + found.null.threshold(alpha),
        math.sqrt(profile.total(VARIANCE)),
        found.name,
        found.null,
        mean,
        found.is_loose,
        profile.is_lumpy,
    )


def _chi_squared(statistic: float, dof: int) -> Tested:
    null = Pearson(2.0 * dof, 8.0 * dof)
    evidence = Evidence(null.log_survival(statistic - dof), -math.inf)
    deviation = math.sqrt(2 * dof)
    return Tested(
        statistic, evidence, lambda a: dof + null.threshold(a), deviation, "asymptotic", null, dof
    )


def normal_score(evidence: Evidence, calibration: str) -> Tested:
    """A part that is several tests in one: its statistic is its p-value's normal score."""
    score = abs(float(special.ndtri_exp(evidence.log_pvalue - math.log(2))))
    return Tested(score, evidence, _NORMAL_SCORE.threshold, 1.0, calibration, _NORMAL_SCORE)


def _reports_cmh(design: Design) -> bool:
    return bool(design.record.pooling and design.record.pooling.reports_cmh)


def pooled_calibration(table: PooledTable, summary: Summary, design: Design) -> str:
    work = float(summary.tallies.draw_cost) * design.draws
    if design.calibration == "auto":
        draws = _reports_cmh(design) and table.is_thin and work <= _CHEAP_DRAWING
        return "permutation" if draws else "moments"
    # Pooled draws cannot share work by margins. With this many rows they would take hours.
    if design.calibration == "permutation" and not _reports_cmh(design) and work > _LONGEST_DRAWING:
        return "moments"
    return design.calibration


def _test_pooled(table: PooledTable, summary: Summary, design: Design, workers: Workers) -> Tested:
    if not table.dof:
        return _untestable(0.0, design)
    name, statistic = (
        pooled_calibration(table, summary, design),
        float(table.statistic(table.excess)),
    )
    textbook = _chi_squared(statistic, table.dof)
    if name == "asymptotic":
        return textbook
    evidence = table.judge(name, design, workers)(table.excess)
    if not _reports_cmh(design):
        return normal_score(evidence, name)

    def threshold(alpha: float) -> float:
        if name == "bound":
            return table.dof / alpha
        # The chi-squared threshold, stretched as far as the valid p-value departs from that law.
        chance = math.exp(evidence.log_pvalue)
        equivalent = float(special.chdtri(table.dof, chance)) if 1e-300 < chance < 0.5 else 0.0
        return textbook.threshold(alpha) * (statistic / equivalent if equivalent else 1.0)

    return replace(textbook, evidence=evidence, threshold=threshold, calibration=name)
