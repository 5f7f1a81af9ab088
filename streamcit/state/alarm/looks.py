"""Alpha spending: keep the alarm's error rate within alpha over all looks between two resets.

A look is one test of the counts, after an update. Most of alpha goes to scheduled looks, which
occur when the rows have grown by a fifth, or when a window gains a period. The rest is spread over
every update, so that overwhelming evidence need not wait for the next scheduled look. A small part
of that rest goes to a test of the update's new rows alone, where the past does not dilute a sudden
change. Each of these three series of levels sums to its share of alpha, and the schedule depends
only on row counts and times. So the union bound holds, whichever rows each look tests.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, cast

from streamcit.messages import Message, Text, as_message
from streamcit.result import AlarmRecord, Event, Look, Result
from streamcit.sources.columns.periods import ALL_TIME
from streamcit.state.times import now_text, start_of, start_text

_GROWTH = 1.2
_SCHEDULED_SHARE = 0.8
_NEWEST_SHARE = 0.001
_LOOKS_FOR_HALF_OF_ALPHA = 16  # Each series spends half of its alpha on this many looks.
_RECENT_KEPT = 50


def _weight(number: int) -> float:
    """The share of a series' alpha for look `number`, from 1. The sum telescopes to 1."""
    return _LOOKS_FOR_HALF_OF_ALPHA / (
        (number + _LOOKS_FOR_HALF_OF_ALPHA - 1) * (number + _LOOKS_FOR_HALF_OF_ALPHA)
    )


class PlannedLook(NamedTuple):
    """The size and significance levels of the next look, before its rows are tested."""

    rows: int
    latest: int | None  # a window's newest period
    level: float  # A p-value at or below this raises the alarm.
    is_scheduled: bool
    newest_level: float = 0.0  # the same for the test of the update's new rows

    def span_starts(self, periods: Collection[int], length: int) -> list[int]:
        """The first period of each span to test. A span runs up to the newest period.

        One span has all periods. With a window, a scheduled look also tests the last 1, 2, 4, ...
        periods, where a recent change is less diluted.
        """
        starts = {min(periods)}
        if self.latest is not None and self.is_scheduled:
            while (edge := self.latest - length) >= min(periods):
                starts.add(min(period for period in periods if period > edge))
                length *= 2
        return sorted(starts)


class Finding(NamedTuple):
    """The outcome of one test in a look. The p-value is adjusted for the number of `spans`."""

    log10_pvalue: float
    exceeds_minimums: bool = True  # whether the effect clears --min-effect and --min-lift
    spans: int = 1
    periods: tuple[int, ...] = ()  # the tested periods, if the state has periods
    is_newest: bool = False  # whether only the update's new rows were tested

    @staticmethod
    def of(log10_pvalue: float, exceeds_minimums: bool = True, spans: int = 1) -> "Finding":
        return Finding(log10_pvalue, exceeds_minimums, spans).scaled(spans)

    @property
    def pvalue(self) -> float:
        return 10**self.log10_pvalue

    def scaled(self, factor: float) -> "Finding":
        """Multiply the p-value by `factor`, up to 1: Bonferroni's rule on a log10 scale."""
        return self._replace(log10_pvalue=min(self.log10_pvalue + math.log10(factor), 0.0))

    def raises(self, level: float) -> bool:
        return self.pvalue <= level and self.exceeds_minimums


@dataclass(frozen=True)
class History:
    """The alarm's status, looks and events. The field names are stored as JSON keys."""

    looks_made: int = 0
    scheduled_made: int = 0  # since the last reset
    next_rows: int = 1  # the number of rows at which the next look is scheduled
    alarm: bool = False
    looks: list[Look] = field(default_factory=list)
    looks_before: int = 0  # the number of looks before the last reset
    latest: int | None = None  # the newest period at the last scheduled look
    is_in_doubt: bool = False  # The alarm's rows were recounted, and are not tested again yet.
    events: list[Event] = field(default_factory=list)
    record: AlarmRecord | None = None
    # The periods on which to repeat the look that raised the alarm. Empty if that is impossible.
    span: list[int] = field(default_factory=list)
    raised_in: int = 0  # the commit that raised the alarm
    blindness: Text = ""  # why the alarm missed most rows of the last update that had rows
    blind_updates: int = 0  # the number of consecutive such updates

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"blindness": self.blindness and as_message(self.blindness).to_json()}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "History":
        blindness = stored["blindness"] and Message.from_json(stored["blindness"])
        return replace(History(**stored), blindness=blindness)

    @property
    def raising_look(self) -> Look | None:
        """The look that raised the current alarm, or None if the alarm is not raised."""
        return next(reversed(_raising_looks(self.looks)), None) if self.alarm else None

    def plan_look(self, rows: int, alpha: float, latest: int | None = None) -> PlannedLook:
        """Plan the next look, at `rows` rows. `latest` is the newest period of a window."""
        has_moved = latest is not None and (self.latest is None or latest > self.latest)
        is_scheduled = has_moved or rows >= self.next_rows
        own = _weight(self.looks_made - self.looks_before + 1)
        share = (1 - _SCHEDULED_SHARE - _NEWEST_SHARE) * own
        if is_scheduled:
            share += _SCHEDULED_SHARE * _weight(self.scheduled_made + 1)
        return PlannedLook(rows, latest, alpha * share, is_scheduled, alpha * _NEWEST_SHARE * own)

    def after(self, planned: PlannedLook, findings: Sequence[Finding]) -> "History":
        """The history after a look with these findings."""
        finding = strongest(findings, planned.level)
        is_raised = not self.alarm and finding.raises(planned.level)
        look = Look(
            look=self.looks_made + 1,
            time=now_text(),
            rows=planned.rows,
            pvalue=finding.pvalue,
            log10_pvalue=finding.log10_pvalue,
            alpha=planned.level,
            scheduled=planned.is_scheduled,
            alarm=self.alarm or is_raised,
        )
        if is_raised:
            look["raised"] = True
        if finding.periods:
            since, until = start_text(finding.periods[0]), start_text(finding.periods[-1])
            look.update({"since": since, "until": until, "spans": finding.spans})
        if finding.is_newest:
            look["newest"] = True
        looks = [*self.looks, look]
        # A window schedules a look for every period, so keeping those would grow without bound.
        lasting = {each["look"] for each in _raising_looks(looks)[-_RECENT_KEPT:]}
        lasting |= {each["look"] for each in looks if each["scheduled"] and planned.latest is None}
        recent = look["look"] - _RECENT_KEPT
        kept = [each for each in looks if each["look"] > recent or each["look"] in lasting]
        history = replace(self, looks_made=look["look"], alarm=look["alarm"], looks=kept)
        if is_raised:
            history = replace(history, span=list(finding.periods or [ALL_TIME]))
        if not planned.is_scheduled:
            return history
        return replace(
            history,
            scheduled_made=self.scheduled_made + 1,
            next_rows=math.ceil(_GROWTH * planned.rows),
            latest=planned.latest,
        )

    def with_record(self, tested: Result, commit: int) -> "History":
        """Store the result of the rows that have just raised the alarm."""
        record = _record_of(self.looks[-1])
        record.update({"rows": tested.rows, "top_strata": tested.top_strata})
        record.update({"rates": tested.rates, "means": tested.means})
        return replace(self, record=record, raised_in=commit)

    def with_blindness(self, reason: Text | None) -> "History":
        """Record what `coverage.blindness` returned for an update."""
        if reason is None:
            return self
        return replace(
            self, blindness=reason, blind_updates=self.blind_updates + 1 if reason else 0
        )

    def with_event(
        self, kind: Literal["recounted", "withdrawn", "reset", "unsure"], note: str, **details: Any
    ) -> "History":
        events = [
            *self.events,
            cast(Event, {"time": now_text(), "event": kind, "note": note} | details),
        ]
        # Each kind of event has its own limit, so that routine events cannot push out a reset.
        own = [event for event in events if event["event"] == kind]
        return replace(
            self, events=[e for e in events if len(own) <= _RECENT_KEPT or e is not own[0]]
        )

    def withdrawn(self, finding: Finding) -> "History":
        """Lower the alarm, because the repeat of its look gave this weaker finding."""
        raising_look = self.raising_look
        assert raising_look is not None
        looks: list[Look] = [
            {**look, "withdrawn": True} if look is raising_look else look for look in self.looks
        ]
        return replace(self, alarm=False, looks=looks, record=None, span=[]).with_event(
            "withdrawn",
            f"The alarm of look {raising_look['look']} was withdrawn: it rested on rows that a "
            f"recount removed. Without them p = {finding.pvalue:.2g}.",
        )

    def reset(self, note: str) -> "History":
        """Lower the alarm, and restart the spending of alpha."""
        made = self.looks_made
        return History(made, looks=self.looks, looks_before=made, events=self.events).with_event(
            "reset", note
        )


def strongest(findings: Sequence[Finding], level: float) -> Finding:
    """The finding with the least p-value, preferring those that raise the alarm."""
    return min(findings, key=lambda each: (not each.raises(level), each.log10_pvalue))


def _record_of(look: Look) -> AlarmRecord:
    return AlarmRecord(
        id=look["look"],
        time=look["time"],
        since=look.get("since"),
        until=look.get("until"),
        rows=look["rows"],
        pvalue=look["pvalue"],
        log10_pvalue=look["log10_pvalue"],
        rates=None,
        means=None,
        top_strata=[],
    )


def _raising_looks(looks: list[Look]) -> list[Look]:
    return [look for look in looks if look.get("raised")]


def of_version_1(stored: dict[str, Any]) -> History:
    """Convert the history of format version 1.

    Version 1 never lowered an alarm, so the first look that shows the alarm is the one that raised
    it.
    """
    history = History(**stored)
    if first := next((look for look in history.looks if look["alarm"]), None):
        first["raised"] = True
    return history


def of_version_2(stored: dict[str, Any], periods: Collection[int]) -> History:
    """Convert the history of format version 2, whose alarm has no stored rates."""
    history = History(**stored)
    if (look := history.raising_look) is None:
        return history
    span = [ALL_TIME]
    if "until" in look:
        since, until = start_of(look["since"]), start_of(look["until"])
        span = sorted({since, until, *(period for period in periods if since < period < until)})
    return replace(history, record=_record_of(look), span=span)
