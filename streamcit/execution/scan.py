"""The scan step: read chunks, and count their rows for every question at once."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from streamcit.config.question import Question
from streamcit.counts.encoding.keys import Value
from streamcit.counts.encoding.levels import LevelRegister, Levels
from streamcit.counts.encoding.unit_hash import unit_hashes
from streamcit.counts.encoding.values import Column
from streamcit.counts.merge.partition import Run
from streamcit.counts.tally.tally import MOST_SAMPLED_LABELS, Tally
from streamcit.errors import DataError
from streamcit.execution.dropped import DroppedRows
from streamcit.execution.plan import ScanPlan
from streamcit.messages import message, notice
from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.columns import rows
from streamcit.sources.notes import Notes


@dataclass
class ScanReport:
    """Everything that the driver learns from a scan, except the levels."""

    notes: Notes = field(default_factory=Notes)
    dropped: dict[Question, int] = field(default_factory=dict)
    labels: dict[str, set[Value]] = field(default_factory=dict)  # for Z columns with few values
    null_units: Counter[str] = field(default_factory=Counter)  # rows whose unit is null
    dropped_by_level: dict[Question, DroppedRows] = field(default_factory=dict)
    from_hook: dict[Any, Any] = field(default_factory=dict)  # the hook's values, added by key

    def add(self, other: "ScanReport") -> None:
        self.notes.add(other.notes)
        for question, count in other.dropped.items():
            self.dropped[question] = self.dropped.get(question, 0) + count
        for question, own in other.dropped_by_level.items():
            self.dropped_by_level.setdefault(question, DroppedRows()).add(own)
        for column, labels in other.labels.items():
            if len(known := self.labels.setdefault(column, set())) <= MOST_SAMPLED_LABELS:
                known |= labels
        for key, found in other.from_hook.items():
            self.from_hook[key] = self.from_hook[key] + found if key in self.from_hook else found
        self.null_units.update(other.null_units)
        for column, count in self.null_units.items():
            self.notes.warnings["null_units"] = notice(
                "null_units",
                f"Column {column!r} is null in {count:,} of the rows, and they all count as "
                "one unit. " + message("Leave them out with {--nulls:drop}."),
            )


def scan(
    chunks: Iterable[Chunk],
    plan: ScanPlan,
    registers: Sequence[Sequence[LevelRegister]],
    emit: Callable[[int, Run], None],
    advance: Callable[[float], None],
) -> ScanReport:
    """Count the chunks, and pass each run to emit(question number, run).

    `advance` is called after each batch, with that batch's share of the work.
    """
    report = ScanReport(dropped=dict.fromkeys(plan.questions, 0))
    run_rows = max(plan.run_rows // len(plan.questions), 1 << 12)
    tallies = [Tally(pair, run_rows, partial(emit, k)) for k, pair in enumerate(registers)]
    for chunk in chunks:
        for batch in chunk(report.notes):
            _count(rows.filtered(batch, plan.reading, report.notes), plan, tallies, report)
            advance(batch.progress)
    for question, tally in zip(plan.questions, tallies, strict=True):
        tally.flush()
        report.add(
            ScanReport(
                labels={question.columns[k]: seen for k, seen in tally.labels.items() if seen}
            )
        )
    return report


def _count(batch: Batch, plan: ScanPlan, tallies: list[Tally], report: ScanReport) -> None:
    if not batch.size:
        return
    columns = {name: each.labels(batch, report.notes) for name, each in plan.variables.items()}
    weights = None if plan.count is None else rows.weights(plan.count, batch)
    untagged = columns
    if plan.hook:
        columns, weights = plan.hook(batch, columns, weights, report)
    has_weight = None if weights is None or weights.all() else weights > 0
    unit_columns = [columns[name] for name in plan.ordered_units]
    units = unit_hashes(*unit_columns) if unit_columns else None
    for name in plan.units if plan.nulls == "level" else ():
        if (valid := columns[name].valid) is not None and (nulls := _rows_in(~valid, weights)):
            report.null_units[name] += nulls
    one_stratum = Column(np.zeros(batch.size, np.int64), None, None, None)
    for question, tally in zip(plan.questions, tallies, strict=True):
        counted = has_weight
        for name in _never_null(plan, question):
            if (valid := columns[name].valid) is None:
                continue
            if (
                plan.nulls == "error"
                and not (valid if has_weight is None else valid[has_weight]).all()
            ):
                raise DataError(
                    f"Column {name!r} has nulls in {batch.origin}. "
                    + message(
                        "Leave those rows out with {--nulls:drop}, or count null as a value "
                        "with {--nulls:level}."
                    )
                )
            counted = valid if counted is None else counted & valid
        kept = None if counted is None else np.flatnonzero(counted)
        if counted is not None and (dropped := _rows_in(~counted, weights)):
            report.dropped[question] += dropped
            x, y = untagged[question.x], untagged[question.y]
            if plan.has_trials or plan.variables[question.y].is_numeric:
                y = replace(y, valid=np.zeros(batch.size, np.bool_))  # Its values are no levels.
            by_level = DroppedRows.of(np.flatnonzero(~counted), weights, x, y, unit_columns)
            report.dropped_by_level.setdefault(question, DroppedRows()).add(by_level)
        if kept is None or len(kept):
            own = [columns[name] for name in question.columns]
            own = own if question.z else [one_stratum, *own]
            if plan.has_trials:
                assert weights is not None
                _add_trials(
                    tally, own, np.arange(batch.size) if kept is None else kept, weights, units
                )
            else:
                tally.add(own, kept, _at(kept, weights), _at(kept, units))


def _never_null(plan: ScanPlan, question: Question) -> Sequence[str]:
    """The variables whose nulls are no level. A null has no place among measurements."""
    if plan.nulls != "level":
        return (*question.columns, *plan.units)
    measured = [name for name in (question.x, question.y) if plan.variables[name].is_numeric]
    return [*measured, question.y] if plan.has_trials else measured


def _add_trials(
    tally: Tally,
    columns: list[Column],
    kept: np.ndarray,
    trials: np.ndarray,
    units: np.ndarray | None,
) -> None:
    """Count each row as its successes, with a Y of 1, and its failures, with a Y of 0."""
    *others, y = columns
    assert y.values is not None
    for outcome, counts in ((1, y.values), (0, trials - y.values)):
        if len(chosen := kept[counts[kept] > 0]):
            constant = Column(np.full(len(trials), outcome), None, None, y.kind)
            tally.add([*others, constant], chosen, counts[chosen], _at(chosen, units))


def _rows_in(chosen: np.ndarray, weights: np.ndarray | None) -> int:
    return int(np.count_nonzero(chosen) if weights is None else weights[chosen].sum())


def _at(kept: np.ndarray | None, array: np.ndarray | None) -> np.ndarray | None:
    return array if array is None or kept is None else array.take(kept)


def final_levels(registers: Sequence[LevelRegister]) -> tuple[Levels, Levels]:
    """The sorted levels of X and of Y, once the scan has finished."""
    x, y = (register.levels.ordered() for register in registers)
    check_rows(x)
    return x, y


def check_rows(levels: Levels) -> None:
    if levels.rows.sum(dtype=np.float64) > rows.MOST_ROWS:
        raise DataError(f"The counts add up to more than the limit of {rows.MOST_ROWS:.0e} rows.")
