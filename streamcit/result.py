"""The result of a test."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, NotRequired, TypedDict

from streamcit import wording
from streamcit.messages import Message

if TYPE_CHECKING:
    import pyarrow as pa

Label = int | float | str | bool | None
Verdict = Literal["dependent", "no_evidence", "inconclusive"]


class Part(TypedDict):
    statistic: float
    threshold: float
    pvalue: float  # before it is adjusted for its share of alpha
    alpha: float
    calibration: str


class Cell(TypedDict):
    x: Label
    y: Label
    observed: int
    expected: float


class Stratum(TypedDict):
    z: dict[str, Label]
    rows: int
    contribution: float
    cells: list[Cell]
    pvalue: NotRequired[float]
    adjusted_pvalue: NotRequired[float]  # for the number of strata searched


class Rate(TypedDict):
    """How often Y is `y` at one level of X, beside the baseline. An open end is None."""

    x: Label
    y: Label
    baseline: Label
    rows: int
    baseline_rows: int
    rows_compared: int  # of both levels, in the strata that hold both
    rate: float | None
    baseline_rate: float | None
    raw_rate: float
    raw_baseline_rate: float | None
    difference: float | None
    difference_interval: list[float] | None
    ratio: float | None
    ratio_interval: list[float | None] | None
    odds_ratio: float | None
    odds_ratio_interval: list[float | None] | None
    reversed: bool  # whether the raw and the adjusted differences clearly have opposite signs
    explained: bool  # whether a clear raw difference clearly vanishes, or halves, given Z
    signs_vary: bool


class Mean(TypedDict):
    """The mean of a numeric Y at one level of X, beside the baseline's."""

    x: Label
    baseline: Label
    rows: int
    baseline_rows: int
    rows_compared: int  # of both levels, in the strata that hold both
    mean: float | None
    baseline_mean: float | None
    raw_mean: float
    raw_baseline_mean: float | None
    difference: float | None
    difference_interval: list[float] | None
    ratio: float | None  # None unless the baseline's mean is clearly above 0
    ratio_interval: list[float] | None
    quantiles: dict[str, float]  # raw, keyed "0.5", "0.9" and "0.99"
    baseline_quantiles: dict[str, float] | None
    few_rows_decide: bool  # If so, the intervals may be too narrow.


class Segment(TypedDict):
    by: dict[str, Label]
    rows: int
    pvalue: float
    adjusted_pvalue: float
    verdict: Verdict
    rates: list[Rate]
    means: NotRequired[list[Mean]]


class Period(TypedDict):
    start: str | None  # None for the rows without a time
    rows: int
    pvalue: float


class Event(TypedDict):
    time: str
    event: Literal["recounted", "withdrawn", "reset", "unsure"]
    note: str
    periods: NotRequired[list[str | None]]  # the first hundred of those that were counted again
    rows_before: NotRequired[int]  # of all those periods
    rows_after: NotRequired[int]


class PendingFile(TypedDict):
    name: str
    reason: str  # young, unfinished, overlap or bad
    detail: str
    modified: str | None
    size: int | None  # in bytes, for a bad file


class AlarmRecord(TypedDict):
    """What raised an alarm, as it was then. The last three describe the rows that were tested."""

    id: int  # the number of the look
    time: str
    since: str | None  # the starts of the first and the last period
    until: str | None
    rows: int
    pvalue: float
    log10_pvalue: float
    rates: list[Rate] | None
    means: list[Mean] | None
    top_strata: list[Stratum]


class Look(TypedDict):
    look: int
    time: str
    rows: int
    pvalue: float
    log10_pvalue: float
    alpha: float  # the share of the state's alpha that this look spent
    scheduled: bool
    alarm: bool  # It falls again after a reset, or when its look is withdrawn.
    since: NotRequired[str | None]  # the periods that the p-value covers
    until: NotRequired[str | None]
    spans: NotRequired[int]  # of a window, which the p-value allows for
    newest: NotRequired[bool]  # whether the p-value is that of the update's new rows alone
    raised: NotRequired[bool]  # whether this look raised an alarm
    withdrawn: NotRequired[bool]


class Notice(TypedDict):
    code: str  # the kind of warning; docs/notices.md lists them
    message: str


class Messages(NamedTuple):
    """A result's sentences, in both spellings of the options."""

    warnings: tuple[Message, ...] = ()
    reason: Message | None = None
    blocked: Message | None = None
    blind: Message | None = None


class Plots(TypedDict):
    """What only the report needs."""

    null_points: list[float]
    null_log10_tail: list[float]
    strata_by_octave: list[int]
    rows_by_octave: list[int]


@dataclass(frozen=True, kw_only=True)
class Result:
    """Whether X depends on Y given Z, by how much, and where.

    `print` gives it in sentences, and a notebook shows it as tables. docs/results.md says more
    of each field.

    Attributes
    ----------
    verdict : {"dependent", "no_evidence", "inconclusive"}
        "no_evidence" does not prove independence. If "inconclusive", `reason` says why.
    pvalue : float
        For one look at the data. A state's `alarm` holds however often one looks.
    effect_size : float
        From 0 to 1, with its `effect_interval`.
    rates : list of dict
        Each level of X against the baseline: the rates of the outcome, raw and adjusted for Z, and
        their difference, ratio and odds ratio with intervals.
    means : list of dict or None
        With a numeric Y, in place of rates: the means, their difference and ratio with intervals,
        and the median, 90th and 99th percentile.
    segments : list of dict or None
        With `by`: a verdict and rates for each segment.
    segments_differ_pvalue : float or None
        With `by`: the p-value of the test that every segment has the same ratio of rates.
    trend : {"rising", "falling"} or None
        With the method "trend", or a numeric X: which way Y leans as X rises.
    top_strata : list of dict
        The strata that add most, with p-values adjusted for the search.
    reason : str or None
        Why the verdict is "inconclusive".
    x, y, z, alpha, min_effect, min_lift, direction
        What was asked.
    method, calibration, dof, parts
        How it was tested, and for "auto" the result of each part.
    statistic, threshold, null_sd, log10_pvalue
        The test in figures. The logarithm stays finite where `pvalue` underflows.
    effect_interval, distance_bound
        The effect's interval, and the most distance from independence that the data allow.
    rows, rows_dropped, rows_used, strata, strata_used, x_levels, y_levels
        What was counted, left out for nulls, and of use to the test.
    unit, units, design_effect
        With `unit`: the column, its distinct values, and the factor on the variance.
    rates_omitted, segments_omitted, segment_rates_omitted
        How many were left out, to bound the output.
    adjusted_pvalue
        From `screen`: adjusted for the number of questions.
    alarm, looks, events
        From a state: its alarm, and the history of looks, recounts and resets.
    alarm_is_new, alarm_record
        From a state: whether this update raised the alarm, and the rows and rates that raised it.
    rows_watched, newest_row, blind
        From a state: the rows that the alarm tests, the time of the newest, and why the alarm has
        missed most new rows, if it has for two updates in a row.
    rows_left_out
        From a state: the rows that were read and are not in the result, by reason.
    periods, window
        From a state with periods: each one's start, rows and p-value, and its window.
    files_new, files_pending, pending_files, updated_at, blocked
        From a state: what the update took and left, when one last finished, and why none can.
    warnings : list of str
        What a reader should know of the data or of the answer.
    notices : list of dict
        The warnings again, each as its `message` and a `code` that does not change.

    Examples
    --------
    >>> import streamcit
    >>> result = streamcit.ci_test_table([[900, 100], [850, 150]])
    >>> result.verdict
    'dependent'
    >>> (rate,) = result.rates
    >>> rate["x"], rate["baseline"], round(rate["ratio"], 2)
    (1, 0, 1.5)
    """

    verdict: Verdict
    x: str
    y: str
    z: list[str]
    statistic: float
    threshold: float
    pvalue: float
    log10_pvalue: float
    null_sd: float
    method: str
    calibration: str
    alpha: float
    parts: dict[str, Part]
    dof: int | None
    rows: int
    rows_dropped: int
    strata: int
    strata_used: int
    rows_used: int
    x_levels: int
    y_levels: int
    effect_size: float
    effect_interval: tuple[float, float]
    min_effect: float | None
    distance_bound: float
    top_strata: list[Stratum]
    reason: str | None  # why the verdict is inconclusive
    warnings: list[str]
    unit: str | None = None
    units: int | None = None
    design_effect: float | None = None
    min_lift: float | None = None
    direction: str | None = None
    trend: Literal["rising", "falling"] | None = None
    rates: list[Rate] | None = None
    means: list[Mean] | None = None
    rates_omitted: int = 0
    segments: list[Segment] | None = None
    segments_differ_pvalue: float | None = None
    segments_omitted: int = 0
    segment_rates_omitted: int = 0
    adjusted_pvalue: float | None = None
    alarm: bool | None = None
    files_new: int | None = None
    files_pending: int | None = None
    looks: list[Look] | None = None
    periods: list[Period] | None = None
    window: str | None = None
    events: list[Event] | None = None
    updated_at: str | None = None
    blocked: str | None = None  # why a state's updates cannot go on
    alarm_is_new: bool | None = None
    alarm_record: AlarmRecord | None = None
    rows_watched: int | None = None
    newest_row: str | None = None
    blind: str | None = None
    rows_left_out: dict[str, int] | None = None
    pending_files: list[PendingFile] | None = None
    notices: list[Notice] = field(default_factory=list)
    _messages: Messages = field(default=Messages(), repr=False, compare=False)
    _plots: Plots | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Give the object that `--json` prints.

        Returns
        -------
        dict
            A copy of every field, in plain types, with no NaN or Infinity.

        Examples
        --------
        >>> import streamcit
        >>> streamcit.ci_test_table([[900, 100], [850, 150]]).to_dict()["rows"]
        2000
        """
        public = {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}
        return copy.deepcopy(public) | {"effect_interval": list(self.effect_interval)}

    def table(self, name: str = "rates") -> "pa.Table":
        """Give a list field as a flat Arrow table, which pandas and polars accept.

        An interval becomes two columns, such as `ratio_low` and `ratio_high`. A dict becomes a
        column for each key, such as `by_country` or `quantiles_0.5`.

        Parameters
        ----------
        name : {"rates", "means", "segments", "top_strata", "periods"}
            "segments" has a row for each comparison in each segment. "top_strata" gives each
            stratum with its furthest cell.

        Returns
        -------
        pyarrow.Table
            It has no rows if the field is empty or None.

        Examples
        --------
        >>> import streamcit
        >>> table = streamcit.ci_test_table([[900, 100], [850, 150]]).table("rates")
        >>> table.select(["x", "baseline", "rate"]).to_pylist()
        [{'x': 1, 'baseline': 0, 'rate': 0.15}]
        """
        from streamcit.common.checks import one_of
        from streamcit.common.flat_table import flat_table

        fields = _TABLES[one_of("name", name, tuple(_TABLES))].__annotations__
        records = (row for each in getattr(self, name) or () for row in _table_rows(each))
        return flat_table(records, fields)

    def __str__(self) -> str:
        return wording.plain_text(self.to_dict())

    def _repr_html_(self) -> str:
        return wording.html_summary(self.to_dict())


_TABLES = {
    "rates": Rate,
    "means": Mean,
    "segments": Segment,
    "top_strata": Stratum,
    "periods": Period,
}


def _table_rows(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """One entry of a list field, without lists of its own."""
    own = dict(record)
    if "cells" in own:
        own["cell"] = next(iter(own.pop("cells")), {})
    if "baseline_quantiles" in own:
        own["baseline_quantiles"] = own["baseline_quantiles"] or dict.fromkeys(own["quantiles"])
    if "by" not in own:
        return [own]
    compared = [*own.pop("rates"), *(own.pop("means", None) or ())]
    own["segment_rows"] = own.pop("rows")
    return [own | row for each in compared or [{}] for row in _table_rows(each)]


def with_messages(result: Result, **changes: Any) -> Result:
    """The result with other `Messages`. Nothing else should set the fields that show them."""
    return _spelled(result, result._messages._replace(**changes), lambda m: m.with_keywords)


def warned(result: Result, warnings: Iterable[Message]) -> Result:
    return with_messages(result, warnings=(*result._messages.warnings, *warnings))


def with_flags(result: Result) -> Result:
    """The result as the command shows it."""
    return _spelled(result, result._messages, lambda m: m.with_flags)


def _spelled(result: Result, messages: Messages, spell: Callable[[Message], str]) -> Result:
    warnings, *others = messages
    reason, blocked, blind = (None if each is None else spell(each) for each in others)
    return replace(
        result,
        warnings=list(map(spell, warnings)),
        notices=[Notice(code=each.code, message=spell(each)) for each in warnings],
        reason=reason,
        blocked=blocked,
        blind=blind,
        _messages=messages,
    )


def result_to_json(result: Result) -> dict[str, Any]:
    """The result as JSON for a state's cache, with its plots and both spellings of messages."""
    warnings, reason = result._messages.warnings, result._messages.reason
    messages = [[each.to_json() for each in warnings], reason and reason.to_json()]
    return {**result.to_dict(), "_plots": result._plots, "_messages": messages}


def result_from_json(stored: Mapping[str, Any]) -> Result:
    warnings, reason = stored["_messages"]
    messages = Messages(
        tuple(map(Message.from_json, warnings)), reason and Message.from_json(reason)
    )
    restored = {"effect_interval": tuple(stored["effect_interval"]), "_messages": messages}
    return Result(**{**stored, **restored})
