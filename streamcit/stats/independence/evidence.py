"""One part of a test: its statistic beside its null."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from scipy import special

from streamcit.stats.distributions.curves import HalfNormal, Null, Pearson

_NORMAL_SCORE = HalfNormal()


class Evidence(NamedTuple):
    log_pvalue: float
    log_least_pvalue: float  # that any outcome of these margins could give


NO_EVIDENCE = Evidence(0.0, 0.0)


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
    is_loose: bool = False  # Part of the null had to be replaced by a bound.
    is_lumpy: bool = False
    is_modelled: bool = False  # Its far tail errs on the large side.

    def threshold_at(self, alpha: float, rejects: bool) -> float:
        """The threshold, moved if rounding would set it at odds with the p-value."""
        threshold = float(self.threshold(alpha))
        if rejects:
            return min(threshold, math.nextafter(self.statistic, -math.inf))
        return max(threshold, self.statistic)


def untestable(statistic: float, calibration: str) -> Tested:
    name = "moments" if calibration == "auto" else calibration
    return Tested(statistic, NO_EVIDENCE, lambda _: statistic, 0.0, name)


def chi_squared(statistic: float, dof: int) -> Tested:
    """By the textbook law."""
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
