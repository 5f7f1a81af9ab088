"""Spend alpha over a state's whole life, so that the alarm is valid however often one looks.

Most of alpha goes to scheduled looks, each at a fifth more rows than the last. The rest is spread
over every update, so that overwhelming evidence need not wait for the next scheduled look. Each
series of levels sums to its share, and the schedule depends on row counts alone.
"""

import math
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from streamcit.result import Look, Result

_GROWTH = 1.2
_SCHEDULED_SHARE = 0.8
_PATIENCE = 16  # Half of a series' alpha is spent on its first so many looks.
_RECENT_LOOKS_KEPT = 50


def _share(number: int) -> float:
    """Telescopes: the shares of looks 1, 2, ... add up to 1."""
    return _PATIENCE / ((number + _PATIENCE - 1) * (number + _PATIENCE))


@dataclass(frozen=True)
class History:
    looks_made: int = 0
    scheduled_made: int = 0
    next_rows: int = 1
    alarm: bool = False
    looks: list[Look] = field(default_factory=list)

    def level(self, rows: int, alpha: float) -> float:
        """The p-value at or below which the next look raises the alarm."""
        share = (1 - _SCHEDULED_SHARE) * _share(self.looks_made + 1)
        if rows >= self.next_rows:
            share += _SCHEDULED_SHARE * _share(self.scheduled_made + 1)
        return alpha * share

    def after(self, result: Result) -> "History":
        level, is_scheduled = self.level(result.rows, result.alpha), result.rows >= self.next_rows
        is_large = result.min_effect is None or result.effect_interval[0] > result.min_effect
        look = Look(
            look=self.looks_made + 1,
            time=datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            rows=result.rows,
            pvalue=result.pvalue,
            log10_pvalue=result.log10_pvalue,
            alpha=level,
            scheduled=is_scheduled,
            alarm=self.alarm or (result.pvalue <= level and is_large),
        )
        looks = [*self.looks, look]
        raising = next((each for each in looks if each["alarm"]), None)
        recent = look["look"] - _RECENT_LOOKS_KEPT
        return History(
            look["look"],
            self.scheduled_made + is_scheduled,
            math.ceil(_GROWTH * result.rows) if is_scheduled else self.next_rows,
            look["alarm"],
            [
                each
                for each in looks
                if each["scheduled"] or each["look"] > recent or each is raising
            ],
        )

    def restarted(self) -> "History":
        """After a rebuild the rows may be fewer, so the next look is a scheduled one."""
        return replace(self, next_rows=1)
