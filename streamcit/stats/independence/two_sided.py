"""The two-sided test of a sum, such as the trend statistic, by its standardised square M²."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from streamcit.stats.distributions.curves import Null
from streamcit.stats.independence.evidence import Evidence, PartResult, chi_squared, untestable
from streamcit.stats.null.calibrate import Calibrated
from streamcit.stats.null.profile import STRATA, VALUE, VARIANCE, Profile
from streamcit.stats.null.tails import BisectedNull


@dataclass(frozen=True)
class SquaredScore(BisectedNull):
    """The null distribution of M² − 1, where M² is the squared sum over its variance.

    It adds the upper tails of the sum (`rising`) and of its negative (`falling`).
    """

    rising: Null
    falling: Null
    variance: float
    scale = 1.0  # M² is already standardised.

    def log_survival(self, point: float) -> float:
        size = math.sqrt(max(point + 1, 0.0) * self.variance)
        tails = self.rising.log_survival(size), self.falling.log_survival(size)
        return min(float(np.logaddexp(*tails)), 0.0)


def two_sided_part(
    profile: Profile, nulls: Mapping[str, Calibrated], calibration: str
) -> PartResult:
    """Test a sum, given the profile of either direction and the null distributions of both."""
    if not profile.total(STRATA):
        return untestable(0.0, calibration)
    variance = profile.total(VARIANCE)
    textbook = chi_squared(profile.total(VALUE) ** 2 / variance, 1)
    if calibration == "asymptotic":
        return replace(textbook, is_lumpy=profile.is_lumpy)
    rising, falling = nulls.values()
    null = SquaredScore(rising.null, falling.null, variance)
    highest = max(rising.highest, falling.highest) ** 2 / variance
    least = null.log_survival(highest - 1) if math.isfinite(highest) else -math.inf
    return replace(
        textbook,
        evidence=Evidence(null.log_survival(textbook.statistic - 1), least),
        threshold=lambda alpha: 1 + null.threshold(alpha),
        calibration=rising.name if rising.name == falling.name else "mixed",
        null=null,
        is_modelled=rising.is_modelled or falling.is_modelled,
        uses_bound=rising.uses_bound or falling.uses_bound,
        is_lumpy=profile.is_lumpy,
    )
