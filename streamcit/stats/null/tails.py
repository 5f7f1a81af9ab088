"""P-values and thresholds from a discrete null distribution: exact, sampled, modelled or blended.

Each kind is accurate only down to some probability, and has its own rule for the tail beyond that.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.distributions.law import Law

_TIE = 1e-8  # Values within this relative distance count as equal.
# A modelled tail probability is multiplied by a factor that grows from 1 to _INFLATION between
# these two probabilities.
_INFLATION, _INFLATION_FROM, _INFLATION_TO = 2.0, 1e-3, 1e-7
_DEEPEST_MODELLED = 1e-18  # Smaller probabilities are extrapolated.
# The draws and the model get equal weight where this many draws are expected beyond the point.
_EVEN_DRAWS = 100


class BisectedNull(ABC):
    """A null distribution without a quantile function, whose thresholds are found by bisection."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """About the standard deviation. It sets the first bracket, and the tolerance for ties."""

    @abstractmethod
    def log_survival(self, point: float) -> float: ...

    def threshold(self, alpha: float) -> float:
        target, scale = math.log(alpha), self.scale
        low, high = -scale, scale
        while self.log_survival(low) <= target and low > -1e12 * scale:
            low, high = 2 * low, low
        while self.log_survival(high) > target and high < 1e12 * scale:
            low, high = high, 2 * high
        while high - low > _TIE * (abs(high) + scale):
            middle = (low + high) / 2
            if self.log_survival(middle) > target:
                low = middle
            else:
                high = middle
        return high


def _log_tail(law: Law, point: float, deviation: float) -> float:
    """Return the log probability of `point` or more, including ties up to rounding."""
    chance = law.survival(point - _TIE * (abs(point) + deviation))
    return math.log(chance) if chance else -math.inf


@dataclass(frozen=True)
class PermutationNull(BisectedNull):
    """The permutation distribution, enumerated or sampled.

    For probabilities below `resolved`, the curve's tail is used if it is the larger.
    """

    law: Law
    curve: Pearson
    resolved: float
    least: float = 0.0  # the smallest probability that is ever returned

    @property
    def scale(self) -> float:
        return math.sqrt(self.curve.variance)

    def log_survival(self, point: float) -> float:
        own = _log_tail(self.law, point, self.scale)
        own = max(own, math.log(self.least)) if self.least else own
        if own >= math.log(self.resolved):
            return own
        return max(own, min(math.log(self.resolved), self.curve.log_survival(point)))


@dataclass(frozen=True)
class ModelledNull(BisectedNull):
    """An approximation of the null distribution, whose far tail is overstated on purpose."""

    law: Law
    curve: Pearson
    tie_margin: float  # how far `law` may have misplaced an atom that ties with the point
    has_jumps: bool

    @property
    def scale(self) -> float:
        return math.sqrt(self.curve.variance)

    def log_survival(self, point: float) -> float:
        own, deepest = self._unadjusted(point), math.log(_DEEPEST_MODELLED)
        if own < deepest:
            # A cell's jump grows as the square of its count, but its log probability falls only
            # linearly. So the log tail falls as the square root of the statistic.
            slowest = own
            if self.has_jumps:
                slowest = deepest * math.sqrt(point / self._last_trusted_point)
            own = min(max(slowest, self.curve.log_survival(point)), deepest)
        depth = (math.log(_INFLATION_FROM) - own) / math.log(_INFLATION_FROM / _INFLATION_TO)
        return own + math.log(_INFLATION) * min(max(depth, 0.0), 1.0)

    def _unadjusted(self, point: float) -> float:
        tie_margin = min(self.tie_margin, abs(point) / 20)
        return _log_tail(self.law, point - tie_margin, self.scale)

    @cached_property
    def _last_trusted_point(self) -> float:
        """The largest value whose tail probability is at least _DEEPEST_MODELLED."""
        beyond = self.law.mass[::-1].cumsum()[::-1] >= _DEEPEST_MODELLED
        return max(float(self.law.value[beyond][-1]), _TIE * self.scale)


@dataclass(frozen=True)
class BlendedNull(BisectedNull):
    """A weighted mean of the sampled tail and the modelled tail.

    The weight moves to the model in the far tail, where few draws land.
    """

    law: Law
    draws: int
    model: ModelledNull

    @property
    def scale(self) -> float:
        return self.model.scale

    def log_survival(self, point: float) -> float:
        modelled = self.model.log_survival(point)
        drawn = math.exp(_log_tail(self.law, point, self.scale))
        if not drawn:
            return modelled
        seen = self.draws * max(drawn, math.exp(modelled))
        weight = seen / (seen + _EVEN_DRAWS)
        return math.log(weight * drawn + (1 - weight) * math.exp(modelled))
