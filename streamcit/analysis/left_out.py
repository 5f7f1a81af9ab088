"""Warnings about the rows that filters and nulls left out, where that may mislead."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import special

from streamcit.config.question import Question
from streamcit.counts.encoding import values
from streamcit.counts.encoding.keys import Value
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport
from streamcit.messages import Message, message, notice
from streamcit.sources.columns.filters import Filter
from streamcit.sources.notes import Notes
from streamcit.wording import label

MANY_NULL_UNITS = 0.05  # of the rows
# Dropped rows go with a column if their share differs this much between two of its levels, and
# chance cannot explain it. The p-value is tiny because rows of one unit are often dropped together.
_LEAST_GAP, _LARGEST_PVALUE = 0.02, 1e-6
_FEWEST_ROWS = 10  # of a level that is judged

KeptRows = Iterable[tuple[Value, int]]  # the counted rows of each level. A level may repeat.


def about_filters(filters: Sequence[Filter], *notes: Notes) -> Iterator[Message]:
    for condition in filters:
        text = str(condition)
        if condition.sign != "not in":
            continue
        if not any(each.filtered_values[text] for each in notes):
            yield notice(
                "filter_excludes_nothing",
                message('{--where:"{text}"} found no such value to leave out. ', text=text)
                + _likeliest_mistake(condition),
            )
        nulls = sum(each.filtered_nulls[text] for each in notes)
        if nulls and Filter(condition.column, "is not null", ()) not in filters:
            yield notice(
                "filter_drops_nulls",
                message('{--where:"{text}"} also leaves out the rows where ', text=text)
                + f"{condition.column!r} is null ({nulls:,} or more), as SQL does.",
            )


def _likeliest_mistake(condition: Filter) -> str:
    texts = [literal.text for literal in condition.literals]
    if any("*" in text or "%" in text for text in texts):
        return "Values are matched whole, and there are no wildcards."
    if len(texts) == 1 and "," in texts[0]:
        return "For several values, write COLUMN not in A,B."
    return "Values are matched exactly, with their case."


def about_nulls(
    question: Question, plan: ScanPlan, report: ScanReport, kept: tuple[KeptRows, KeptRows]
) -> Iterator[Message]:
    """`kept` is for X and for Y."""
    if (dropped := report.dropped_by_level.get(question)) is None:
        return
    rows = 0
    sides = zip((question.x, question.y), (dropped.by_x, dropped.by_y), kept, strict=True)
    for column, lost, pairs in sides:
        counted = Counter[Value]()
        for level, count in pairs:
            counted[level] += int(count)
        rows = counted.total()
        if rows and lost and (found := _bias(column, lost, counted, report.notes.kind_of(column))):
            yield found + message(
                " That can hide or fake dependence. To keep those rows, use {--nulls:level}."
            )
    if (share := dropped.without_unit / (rows + report.dropped[question])) >= MANY_NULL_UNITS:
        yield notice(
            "many_null_units",
            f"The unit {plan.unit!r} is null in {share:.0%} of the rows, so the result leaves them "
            "out and says nothing of them.",
        )


def _bias(column: str, lost: Counter[Value], kept: Counter[Value], kind: str) -> Message | None:
    """Warn if the share of dropped rows depends on the column's level."""
    levels = sorted(
        (each for each in lost | kept if lost[each] + kept[each] >= _FEWEST_ROWS), key=repr
    )
    if len(levels) < 2:
        return None
    table = np.array([(lost[each], kept[each]) for each in levels], np.float64)
    totals = table.sum(axis=1)
    expected, shares = np.outer(totals, table.sum(axis=0)) / table.sum(), table[:, 0] / totals
    deviances = 2 * special.kl_div(table, expected).sum(axis=1)
    if special.chdtrc(len(levels) - 1, deviances.sum()) > _LARGEST_PVALUE:
        return None
    # Name the levels that deviate most clearly, above and below the overall share.
    signed = np.where(table[:, 0] > expected[:, 0], deviances, -deviances)
    high, low = (
        int(np.argmax(signed + np.where(shares == 1, deviances.max(), 0))),
        int(signed.argmin()),
    )
    most, fewest = (f"{label(column)}={label(values.plain(levels[k], kind))}" for k in (high, low))
    if shares[high] == 1:
        return notice(
            "level_dropped",
            f"Every row with {most} ({totals[high]:,.0f}) was dropped for a null elsewhere.",
        )
    if shares[high] - shares[low] < _LEAST_GAP:
        return None
    return notice(
        "nulls_not_random",
        f"The rows dropped for nulls go with {column!r}: {shares[high]:.0%} of those with "
        f"{most}, but {shares[low]:.0%} of those with {fewest}.",
    )
