"""Warnings about the data, and the reason when a test could not have found anything."""

import math
import unicodedata
from collections.abc import Iterable, Iterator

from streamcit.analysis.context import Context
from streamcit.config.question import Question
from streamcit.counts.encoding.keys import Value
from streamcit.counts.encoding.levels import Levels
from streamcit.execution.scan import ScanReport
from streamcit.messages import Message, Text, message, notice
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.design import Design
from streamcit.stats.independence.summary import Summary

_ENOUGH_TO_JUDGE = 100  # rows
_FAR_TAIL, _NEAR_MISS = 1e-4, 30  # an alpha, and a multiple of it
_MOST_COMPARED_LEVELS = 50_000


def why_inconclusive(context: Context, summary: Summary, dropped: int) -> Text:
    question, design = context.question, context.design
    rows, strata = summary.tallies.rows, summary.tallies.strata
    if not rows and dropped:
        return message(
            "Every row has a null in one of the columns. Check them, or use {--nulls:level}."
        )
    if not rows:
        return message("There are no rows to test. Check the source and any {--where} conditions.")
    for name, levels in ((question.x, design.l1), (question.y, design.l2)):
        if levels == 1:
            return f"Column {name!r} has only one value. Choose a column, or rows, that vary."
    layout = context.mean_layout if context.measure else context.comparisons
    if context.settings.comparison.direction and not layout.pairs:
        return "The rows lack the baseline or the outcome, so no rates can be compared."
    coarser = (
        message("Use fewer Z columns, group them with {--bin}, or add rows.")
        if question.z
        else "Add rows."
    )
    if strata == rows:
        return "Every row has a Z value of its own, so no two rows can be compared. " + coarser
    for name, levels in ((question.x, design.l1), (question.y, design.l2)):
        if levels == rows and not design.record.needs_order:
            return (
                f"Column {name!r} has a different value in every row, so all arrangements of "
                "the rows look alike. "
                + message("Group it with {--bin}, or choose another column.")
            )
    if not summary.tallies.dof and not design.record.sets_rows_aside:
        return f"In no stratum do both {question.x!r} and {question.y!r} vary. " + coarser
    return (
        "Too few rows share a stratum and vary in both columns: no arrangement of them could "
        f"reach alpha {design.alpha:g} with the method {design.method}. " + coarser
    )


def about_data(
    question: Question, report: ScanReport, levels: tuple[Levels, Levels], summary: Summary
) -> Iterator[Message]:
    rows, strata, used = summary.tallies.rows, summary.tallies.strata, summary.tallies.rows_used
    labels: dict[str, Iterable[Value]] = {name: report.labels.get(name, ()) for name in question.z}
    for name, own in zip((question.x, question.y), levels, strict=True):
        labels[name] = own.values[:_MOST_COMPARED_LEVELS]
        if rows >= _ENOUGH_TO_JUDGE and len(own) > rows / 2:
            yield notice(
                "row_id_column",
                f"Column {name!r} looks like a row id: it has {len(own):,} values in "
                f"{rows:,} rows. "
                + message("Choose another column, or give {--numeric} or {--bin}."),
            )
    yield from filter(None, (case_warning(name, values) for name, values in labels.items()))
    if rows >= _ENOUGH_TO_JUDGE and strata > 0.9 * rows:
        yield notice(
            "row_id_strata",
            f"Z looks like a row id: it has {strata:,} values in {rows:,} rows, and a row "
            "alone in its stratum shows nothing. "
            + message("Use fewer Z columns, or give {--numeric} or {--bin}."),
        )
    elif 0 < used < rows / 10:
        yield notice(
            "few_rows_used",
            f"Only {used / rows:.1%} of the rows lie in strata that can show dependence.",
        )


def about_calibration(summary: Summary, design: Design, decision: Decision) -> Iterator[Message]:
    dof, thin = summary.tallies.dof, summary.tallies.thin_dof
    is_cmh = design.record.pooling is not None and design.record.pooling.reports_cmh
    if design.calibration == "asymptotic" and dof:
        is_thin = decision.has_thin_pooled_cells if is_cmh else thin > 0.2 * dof
        if design.record.is_two_sided:
            is_thin = decision.parts[decision.deciding].is_lumpy
        if is_thin:
            yield notice(
                "thin_strata",
                message(
                    "The strata are too thin for the asymptotic calibration (expected counts "
                    "below 5), so this p-value may be far off. Use {--calibration:auto}."
                ),
            )
    if design.calibration == "moments" and any(part.is_lumpy for part in decision.parts.values()):
        yield notice(
            "discrete_null",
            message(
                "Rare events or few rows make the null lumpy, so the p-value from moments may be "
                "far off. Use {--calibration:auto}."
            ),
        )
    if any(part.uses_bound for part in decision.parts.values()):
        yield notice(
            "conservative_pvalue",
            message(
                "There are too many different lumpy strata to treat each exactly, so the p-value "
                "is valid but cautious. {--calibration:permutation} is exact, and slower."
            ),
        )
    is_near_miss = 0 < decision.log_pvalue - math.log(design.alpha) < math.log(_NEAR_MISS)
    if is_near_miss and design.alpha <= _FAR_TAIL and decision.parts[decision.deciding].is_modelled:
        yield notice(
            "unresolved_tail",
            "Rare events make so small a p-value impossible to resolve exactly. It errs on the "
            "large side, and the true one may be below alpha.",
        )
    if is_cmh and design.pooled_shape != (max(design.l1, 1), max(design.l2, 1)):
        rows, columns = design.pooled_shape
        yield notice(
            "levels_grouped",
            f"The rarer levels were grouped, to pool a table of {rows:,} × {columns:,}.",
        )


def case_warning(column: str, values: Iterable[Value]) -> Message | None:
    seen: dict[str, str] = {}
    for text in sorted(v.decode(errors="backslashreplace") for v in values if isinstance(v, bytes)):
        if (
            other := seen.setdefault(
                " ".join(unicodedata.normalize("NFKC", text).casefold().split()), text
            )
        ) != text:
            return notice(
                "case_variants",
                f"Column {column!r} has values that differ only by letter case or spaces, such as "
                f"{other!r} and {text!r}. They count as different.",
            )
    return None
