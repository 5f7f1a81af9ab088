"""A one-off test, from data to results: scan, partition, score, sum, decide."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from streamcit.analysis.analysis import Analysis
from streamcit.analysis.comparisons import unknown_levels
from streamcit.analysis.context import Context
from streamcit.analysis.left_out import about_filters, about_nulls
from streamcit.analysis.numbers.unflagged import refuse_long_scan
from streamcit.analysis.passes import passes
from streamcit.analysis.repeated_ids import warn_of_repeated_ids
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.execution.engine import Engine, Progress, Shards
from streamcit.execution.inputs import engine_for, opened
from streamcit.execution.plan import ScanPlan
from streamcit.execution.quantiles import with_edges
from streamcit.messages import Message
from streamcit.result import Result, warned
from streamcit.sources.columns import rows
from streamcit.sources.notes import Notes


def answer(
    data: Any,
    questions: Sequence[Question],
    settings: Settings,
    is_search: bool = False,
    also_read: Sequence[str] = (),
) -> list[Result]:
    """Answer the questions, from one pass over the data if they can share one.

    `Context` explains `is_search`. The columns of `also_read` are only required to exist.
    """
    whole, notes = ScanPlan.of(questions, settings).also_reading(also_read), Notes()
    progress = _Progress(settings.resources.progress)
    with (
        opened(data, whole.reading, notes, is_read_twice=bool(whole.quantiles)) as pieces,
        engine_for(replace(settings.resources, progress=progress), pieces, notes) as engine,
    ):
        if not questions:
            for _ in rows.filtered_batches(pieces[:1], whole.reading, notes):
                pass  # Reading one piece shows whether the columns exist.
            return []
        if not is_search:
            refuse_long_scan(pieces, whole, settings)
        planned = passes(whole, settings, pieces, engine.shard_cells)
        results: dict[Question, Result] = {}
        # In a screen, a baseline or an outcome applies to the columns that have that value. It is
        # an error only if none has.
        unknown_to_all = {"baseline", "outcome"}
        for number, each in enumerate(planned, 1):
            progress.prefix = f"Pass {number} of {len(planned)}: " * (len(planned) > 1)
            plan = with_edges(ScanPlan.of(each.questions, settings, each.variables), pieces, engine)
            # The first pass reads every column, so that a missing one is an early error.
            plan = plan.also_reading(whole.reading.columns if number == 1 else ())
            report, counted = engine.count(pieces, plan)
            if not is_search:
                counted_rows = int(counted[0].levels[0].rows.sum())
                sampled = plan.also_reading(whole.reading.columns)
                warn_of_repeated_ids(pieces, sampled, report, counted_rows)
            report.notes.add(notes)
            unknown = [
                unknown_levels(settings.comparison, question, counts.levels).keys()
                for question, counts in zip(each.questions, counted, strict=True)
            ]
            unknown_to_all.intersection_update(*unknown)
            for question, own_unknown in zip(each.questions, unknown, strict=True):
                if len(questions) > 1:
                    progress.prefix = f"Question {len(results) + 1:,} of {len(questions):,}: "
                ignored = own_unknown - unknown_to_all if each is planned[-1] else own_unknown
                own = settings.with_comparison(**dict.fromkeys(ignored))
                counts = counted.pop(0)  # Its memory is freed once it is answered.
                context = Context(question, own, plan, report, counts.levels, is_search=is_search)
                results[question] = _result(context, counts.shards, engine)
            engine.release()
        return [results[question] for question in questions]


@dataclass
class _Progress:
    """Passes progress on, and says which pass or question it is about."""

    report: Progress | None
    prefix: str = ""

    def __call__(self, stage: str, share: float | None) -> None:
        if self.report:
            self.report(self.prefix + stage, share)


def _result(context: Context, shards: Shards, engine: Engine) -> Result:
    analysis = Analysis(context)
    result = analysis.conclude(analysis.score(shards), engine, shards).result
    return warned(result, _about_left_out_rows(context))


def _about_left_out_rows(context: Context) -> Iterator[Message]:
    plan, report, (x, y) = context.plan, context.report, context.levels
    if len(x):
        yield from about_filters(plan.reading.filters, report.notes)
    if context.question in report.dropped_by_level:
        kept = zip(x.values, x.rows, strict=True), zip(y.values, y.rows, strict=True)
        yield from about_nulls(context.question, plan, report, kept)
