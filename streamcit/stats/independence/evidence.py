"""The result of one part of a test: its statistic, its null distribution and its p-value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from scipy import special

from streamcit.stats.distributions.curves import HalfNormal, Null, Pearson

_NORMAL_SCORE = HalfNormal()


class Evidence(NamedTuple):
    log_pvalue: float
    # the smallest log p-value that any tables with these margins could give
    log_least_pvalue: float


NO_EVIDENCE = Evidence(0.0, 0.0)


@dataclass(frozen=True)
class PartResult:
    """One statistic compared with its null distribution, before it gets a share of alpha."""

    statistic: float
    evidence: Evidence
    threshold: Callable[[float], float]  # the critical value at a given alpha
    null_sd: float
    calibration: str
    null: Null | None = None
    null_mean: float = 0.0
    uses_bound: bool = False  # Part of the null had to be replaced by a bound.
    is_lumpy: bool = False  # The null is too discrete for a continuous curve.
    # The null's far tail comes from a model that overstates it on purpose.
    is_modelled: bool = False

    def threshold_at(self, alpha: float, rejects: bool) -> float:
        """Return the critical value, moved if rounding would make it contradict the p-value."""
        threshold = float(self.threshold(alpha))
        if rejects:
            return min(threshold, math.nextafter(self.statistic, -math.inf))
        return max(threshold, self.statistic)


def untestable(statistic: float, calibration: str) -> PartResult:
    """Return the result for a statistic that has only one possible value, given the margins."""
    name = "moments" if calibration == "auto" else calibration
    return PartResult(statistic, NO_EVIDENCE, lambda _: statistic, 0.0, name)


def chi_squared(statistic: float, dof: int) -> PartResult:
    """Test a statistic against the asymptotic chi-squared distribution."""
    null = Pearson(2.0 * dof, 8.0 * dof)
    evidence = Evidence(null.log_survival(statistic - dof), -math.inf)
    deviation = math.sqrt(2 * dof)
    return PartResult(
        statistic, evidence, lambda a: dof + null.threshold(a), deviation, "asymptotic", null, dof
    )


def normal_score(evidence: Evidence, calibration: str) -> PartResult:
    """Return the result for a part that combines several tests, and so has only a p-value.

    The statistic reported is the normal score with that two-sided p-value.
    """
    score = abs(float(special.ndtri_exp(evidence.log_pvalue - math.log(2))))
    return PartResult(score, evidence, _NORMAL_SCORE.threshold, 1.0, calibration, _NORMAL_SCORE)
