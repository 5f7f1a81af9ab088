"""A one-off test, from data to results: scan, partition, score, sum, decide."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamcit.analysis.analysis import Analysis
from streamcit.analysis.repeated_ids import warn_of_repeated_ids
from streamcit.config.comparison import ComparisonOptions
from streamcit.config.method import MethodOptions
from streamcit.config.options import checked
from streamcit.config.question import scan_plan
from streamcit.config.resources import Resources
from streamcit.execution.inputs import engine_for, opened
from streamcit.execution.quantiles import with_edges
from streamcit.execution.scan import Question
from streamcit.result import Result
from streamcit.sources.notes import Notes


def answer(
    data: Any, questions: Sequence[Question], options: Mapping[str, Any], stops_early: bool = False
) -> list[Result]:
    """Answer every question from one pass over the data.

    `stops_early` is for a causal search, which needs no rates and no exact p-value far from alpha.
    """
    options, notes = checked(options), Notes()
    MethodOptions.of(options)  # A bad option is refused before any data is read.
    comparing = ComparisonOptions.of(options)
    running, plan = Resources.of(options), scan_plan(questions, options)
    with (
        opened(data, plan.reading, running, notes) as pieces,
        engine_for(running, pieces, notes) as engine,
    ):
        plan = with_edges(plan, pieces, engine)
        report, counted = engine.count(pieces, plan)
        if not stops_early:
            warn_of_repeated_ids(pieces, plan, notes)
        report.notes.add(notes)
        levels = [(counts.x_levels, counts.y_levels) for counts in counted]
        # In a screen, a baseline or an outcome applies to the columns that have it.
        unknown = list(map(comparing.unknown, questions, levels))
        results = []
        for question, counts, own_levels, lacks in zip(
            questions, counted, levels, unknown, strict=True
        ):
            own = options | {name: None for name in lacks if not all(name in u for u in unknown)}
            analysis = Analysis.of(question, plan, report, own_levels, own, is_search=stops_early)
            scores = analysis.over(counts.shards)
            results.append(analysis.conclude(scores, engine, counts.shards).result)
        return results
