"""Nulls that are built from discrete laws, and what each says past the point that it resolves."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from streamcit.stats.distributions.curves import Pearson
from streamcit.stats.distributions.law import Law

_TIE = 1e-8
# An approximate tail is raised by a factor that grows from 1 to _CAUTION between these chances.
_INFLATION, _INFLATION_FROM, _INFLATION_TO = 2.0, 1e-3, 1e-7
_DEEPEST_MODELLED = 1e-18
# Draws and the model count equally where so many draws are expected past the point.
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
    """Ties count against rejection."""
    chance = law.survival(point - _TIE * (abs(point) + deviation))
    return math.log(chance) if chance else -math.inf


@dataclass(frozen=True)
class PermutationNull(BisectedNull):
    """The null itself, enumerated or drawn. A curve continues it below `resolved`."""

    law: Law
    curve: Pearson
    resolved: float
    least: float = 0.0  # the smallest chance that is ever given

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
    """A law that stands for the null, and errs on the large side in the far tail."""

    law: Law
    curve: Pearson
    tie_margin: float  # by which the law may have misplaced an atom that ties with the point
    has_jumps: bool

    @property
    def scale(self) -> float:
        return math.sqrt(self.curve.variance)

    def log_survival(self, point: float) -> float:
        own, deepest = self._unadjusted(point), math.log(_DEEPEST_MODELLED)
        if own < deepest:
            # A cell's jump grows as its count squared, and its log chance only as the count.
            slowest = (
                deepest * math.sqrt(point / self._last_trusted_point) if self.has_jumps else own
            )
            own = min(max(slowest, self.curve.log_survival(point)), deepest)
        depth = (math.log(_INFLATION_FROM) - own) / math.log(_INFLATION_FROM / _INFLATION_TO)
        return own + math.log(_INFLATION) * min(max(depth, 0.0), 1.0)

    def _unadjusted(self, point: float) -> float:
        tie_margin = min(self.tie_margin, abs(point) / 20)
        return _log_tail(self.law, point - tie_margin, self.scale)

    @cached_property
    def _last_trusted_point(self) -> float:
        """The point where the law stops being trusted."""
        beyond = self.law.mass[::-1].cumsum()[::-1] >= _DEEPEST_MODELLED
        return max(float(self.law.value[beyond][-1]), _TIE * self.scale)


@dataclass(frozen=True)
class BlendedNull(BisectedNull):
    """Draws where they are precise, passing into the model where they grow few."""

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
