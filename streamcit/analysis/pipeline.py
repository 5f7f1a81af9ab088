"""A one-off test, from data to results: scan, partition, score, sum, decide."""

from collections.abc import Iterator, Sequence
from typing import Any

from streamcit.analysis.analysis import Analysis
from streamcit.analysis.comparisons import unknown_levels
from streamcit.analysis.context import Context
from streamcit.analysis.left_out import about_filters, about_nulls
from streamcit.analysis.numbers.unflagged import refuse_long_scan
from streamcit.analysis.repeated_ids import warn_of_repeated_ids
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.execution.inputs import engine_for, opened
from streamcit.execution.plan import ScanPlan
from streamcit.execution.quantiles import with_edges
from streamcit.messages import Message
from streamcit.result import Result, warned
from streamcit.sources.notes import Notes


def answer(
    data: Any, questions: Sequence[Question], settings: Settings, is_search: bool = False
) -> list[Result]:
    """Answer every question from one pass over the data. `Context` explains `is_search`."""
    plan, notes = ScanPlan.of(questions, settings), Notes()
    with (
        opened(data, plan.reading, notes, is_read_twice=bool(plan.quantiles)) as pieces,
        engine_for(settings.resources, pieces, notes) as engine,
    ):
        if not is_search:
            refuse_long_scan(pieces, plan, settings)
        plan = with_edges(plan, pieces, engine)
        report, counted = engine.count(pieces, plan)
        if not is_search:
            warn_of_repeated_ids(pieces, plan, report, int(counted[0].levels[0].rows.sum()))
        report.notes.add(notes)
        unknown = [
            unknown_levels(settings.comparison, question, counts.levels).keys()
            for question, counts in zip(questions, counted, strict=True)
        ]
        # In a screen, a baseline or an outcome applies to the columns that have that value. It is
        # an error only if none has.
        unknown_to_all = set.intersection(*map(set, unknown))
        results = []
        for question, counts, own_unknown in zip(questions, counted, unknown, strict=True):
            own = settings.with_comparison(**dict.fromkeys(own_unknown - unknown_to_all))
            context = Context(question, own, plan, report, counts.levels, is_search=is_search)
            analysis = Analysis(context)
            scores = analysis.score(counts.shards)
            result = analysis.conclude(scores, engine, counts.shards).result
            results.append(warned(result, _about_left_out_rows(context)))
        return results


def _about_left_out_rows(context: Context) -> Iterator[Message]:
    plan, report, (x, y) = context.plan, context.report, context.levels
    if len(x):
        yield from about_filters(plan.reading.filters, report.notes)
    if context.question in report.dropped_by_level:
        kept = zip(x.values, x.rows, strict=True), zip(y.values, y.rows, strict=True)
        yield from about_nulls(context.question, plan, report, kept)
