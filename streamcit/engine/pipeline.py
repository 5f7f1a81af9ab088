"""A one-off test, from data to results: scan, partition, score, sum, decide."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamcit.engine.analysis import Analysis
from streamcit.engine.inputs import engine_for, opened
from streamcit.engine.options import Running, Testing, checked, scan_plan
from streamcit.engine.quantiles import with_edges
from streamcit.engine.scan import Question
from streamcit.result import Result
from streamcit.sources.notes import Notes


def answer(
    data: Any, questions: Sequence[Question], options: Mapping[str, Any], stops_early: bool = False
) -> list[Result]:
    """Answer every question from one pass over the data.

    `stops_early` is for a causal search, which needs no rates and no exact p-value far from alpha.
    """
    options, notes = checked(options), Notes()
    Testing.of(options)  # A bad option is refused before any data is read.
    running, plan = Running.of(options), scan_plan(questions, options)
    with (
        opened(data, plan.reading, running, notes) as pieces,
        engine_for(running, pieces, notes) as engine,
    ):
        plan = with_edges(plan, pieces, engine)
        report, counted = engine.count(pieces, plan)
        report.notes.add(notes)
        results = []
        for question, counts in zip(questions, counted, strict=True):
            levels = counts.x_levels, counts.y_levels
            analysis = Analysis.of(question, plan, report, levels, options, is_search=stops_early)
            scores = analysis.over(counts.shards)
            results.append(analysis.conclude(scores, engine, counts.shards).result)
        return results
