"""A one-off test, from data to results: scan, partition, score, sum, decide."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamcit.engine.inputs import engine_for, opened
from streamcit.engine.options import Running, Testing, checked, scan_plan
from streamcit.engine.quantiles import with_edges
from streamcit.engine.scan import Question
from streamcit.engine.scoring import Scorer, ShardWorkers
from streamcit.engine.verdict import Subject, conclude
from streamcit.result import Result
from streamcit.sources.notes import Notes


def answer(
    data: Any, questions: Sequence[Question], options: Mapping[str, Any], stops_early: bool = False
) -> list[Result]:
    """Answer every question from one pass over the data."""
    options, notes = checked(options), Notes()
    testing, running, plan = Testing.of(options), Running.of(options), scan_plan(questions, options)
    with (
        opened(data, plan.reading, running, notes) as pieces,
        engine_for(running, pieces, notes) as engine,
    ):
        plan = with_edges(plan, pieces, engine)
        report, counted = engine.count(pieces, plan)
        report.notes.add(notes)
        results = []
        for question, counts in zip(questions, counted, strict=True):
            subject = Subject(question, plan, report, (counts.x_levels, counts.y_levels))
            design = replace(subject.design(testing), stops_early=stops_early)
            scored = Scorer(design, testing.top).over(counts.shards)
            results.append(
                conclude(subject, testing, design, scored, ShardWorkers(engine, counts.shards))
            )
        return results
