"""A one-off test, from data to results: scan, partition, score, sum, decide."""

from collections.abc import Sequence
from typing import Any

from streamcit.analysis.analysis import Analysis
from streamcit.analysis.comparisons import unknown_levels
from streamcit.analysis.context import Context
from streamcit.analysis.repeated_ids import warn_of_repeated_ids
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.execution.inputs import engine_for, opened
from streamcit.execution.plan import ScanPlan
from streamcit.execution.quantiles import with_edges
from streamcit.result import Result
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
        plan = with_edges(plan, pieces, engine)
        report, counted = engine.count(pieces, plan)
        if not is_search:
            warn_of_repeated_ids(pieces, plan, notes)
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
            results.append(analysis.conclude(scores, engine, counts.shards).result)
        return results
