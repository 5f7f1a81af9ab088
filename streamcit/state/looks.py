"""Spend alpha over a watch's whole life, so that the alarm is valid however often one looks.

Most of alpha goes to scheduled looks: each at a fifth more rows than the last, or at a window's
next period. The rest is spread over every update, so that overwhelming evidence need not wait for
the next scheduled look. Each series of levels sums to its share, and the schedule depends on row
counts and times alone. The union bound then holds whichever rows each look tests.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from streamcit.result import Event, Look
from streamcit.state.periods import now_text, start_of

_GROWTH = 1.2
_SCHEDULED_SHARE = 0.8
_PATIENCE = 16  # Half of a series' alpha is spent on its first so many looks.
_RECENT_KEPT = 50


def _share(number: int) -> float:
    """Telescopes: the shares of looks 1, 2, ... add up to 1."""
    return _PATIENCE / ((number + _PATIENCE - 1) * (number + _PATIENCE))


class Turn(NamedTuple):
    """The next look, before its rows are tested."""

    rows: int
    latest: int | None  # a window's newest period
    level: float  # the p-value at or below which it raises the alarm
    is_scheduled: bool

    def span_starts(self, periods: Collection[int], length: int) -> list[int]:
        """The first period of each span to test. A window's scheduled look also tests its last
        1, 2, 4, ... periods, where a recent change is less diluted."""
        starts = {min(periods)}
        if self.latest is not None and self.is_scheduled:
            while (edge := self.latest - length) >= min(periods):
                starts.add(min(period for period in periods if period > edge))
                length *= 2
        return sorted(starts)


class Finding(NamedTuple):
    """One test of a look. Its p-value allows for the number of `spans` tested."""

    log10_pvalue: float
    is_large: bool = True  # whether it clears --min-effect and --min-lift
    spans: int = 1
    since: str | None = None
    until: str | None = None

    @staticmethod
    def of(log10_pvalue: float, is_large: bool = True, spans: int = 1) -> "Finding":
        return Finding(min(log10_pvalue + math.log10(spans), 0.0), is_large, spans)

    @property
    def pvalue(self) -> float:
        return 10**self.log10_pvalue

    def raises(self, level: float) -> bool:
        return self.pvalue <= level and self.is_large


@dataclass(frozen=True)
class History:
    looks_made: int = 0
    scheduled_made: int = 0  # since the last reset
    next_rows: int = 1
    alarm: bool = False
    looks: list[Look] = field(default_factory=list)
    looks_before: int = 0  # those made before the last reset
    latest: int | None = None  # the newest period at the last scheduled look
    is_in_doubt: bool = False  # The alarm's rows were recounted, and are not tested again yet.
    events: list[Event] = field(default_factory=list)

    @property
    def raising(self) -> Look | None:
        """The look that raised the alarm which stands."""
        return next(reversed(_raising(self.looks)), None) if self.alarm else None

    def covers(self, period: int) -> bool:
        """Whether the alarm that stands was raised on rows of this period."""
        if (look := self.raising) is None or "until" not in look:
            return look is not None
        return start_of(look["since"]) <= period <= start_of(look["until"])

    def turn(self, rows: int, alpha: float, latest: int | None = None) -> Turn:
        has_moved = latest is not None and (self.latest is None or latest > self.latest)
        is_scheduled = has_moved or rows >= self.next_rows
        share = (1 - _SCHEDULED_SHARE) * _share(self.looks_made - self.looks_before + 1)
        if is_scheduled:
            share += _SCHEDULED_SHARE * _share(self.scheduled_made + 1)
        return Turn(rows, latest, alpha * share, is_scheduled)

    def after(self, turn: Turn, findings: Sequence[Finding]) -> "History":
        finding = min(findings, key=lambda each: (not each.raises(turn.level), each.log10_pvalue))
        is_raised = not self.alarm and finding.raises(turn.level)
        look = Look(
            look=self.looks_made + 1,
            time=now_text(),
            rows=turn.rows,
            pvalue=finding.pvalue,
            log10_pvalue=finding.log10_pvalue,
            alpha=turn.level,
            scheduled=turn.is_scheduled,
            alarm=self.alarm or is_raised,
        )
        if is_raised:
            look["raised"] = True
        if finding.until is not None:
            look.update({"since": finding.since, "until": finding.until, "spans": finding.spans})
        looks = [*self.looks, look]
        # A window schedules a look for every period, and must not grow with them.
        lasting = {each["look"] for each in _raising(looks)[-_RECENT_KEPT:]}
        lasting |= {each["look"] for each in looks if each["scheduled"] and turn.latest is None}
        recent = look["look"] - _RECENT_KEPT
        kept = [each for each in looks if each["look"] > recent or each["look"] in lasting]
        history = replace(self, looks_made=look["look"], alarm=look["alarm"], looks=kept)
        if not turn.is_scheduled:
            return history
        return replace(
            history,
            scheduled_made=self.scheduled_made + 1,
            next_rows=math.ceil(_GROWTH * turn.rows),
            latest=turn.latest,
        )

    def noted(
        self, kind: Literal["recounted", "withdrawn", "reset", "unsure"], note: str
    ) -> "History":
        events = [*self.events, Event(time=now_text(), event=kind, note=note)]
        # Each kind has its own room, so that routine events cannot push out a reset.
        own = [event for event in events if event["event"] == kind]
        return replace(
            self, events=[e for e in events if len(own) <= _RECENT_KEPT or e is not own[0]]
        )

    def withdrawn(self, finding: Finding) -> "History":
        raising = self.raising
        assert raising is not None
        looks: list[Look] = [
            {**look, "withdrawn": True} if look is raising else look for look in self.looks
        ]
        return replace(self, alarm=False, looks=looks).noted(
            "withdrawn",
            f"The alarm of look {raising['look']} was withdrawn: it rested on rows that a recount "
            f"removed. Without them p = {finding.pvalue:.2g}.",
        )

    def reset(self, note: str) -> "History":
        """A new watch, with the whole of alpha."""
        made = self.looks_made
        return History(made, looks=self.looks, looks_before=made, events=self.events).noted(
            "reset", note
        )


def _raising(looks: list[Look]) -> list[Look]:
    return [look for look in looks if look.get("raised")]


def of_version_1(stored: dict[str, Any]) -> History:
    """Its alarm was never lowered, so the first look with an alarm raised it."""
    history = History(**stored)
    if first := next((look for look in history.looks if look["alarm"]), None):
        first["raised"] = True
    return history
