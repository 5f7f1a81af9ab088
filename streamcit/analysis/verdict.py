"""From a test's decision to the verdict and the figures of a Result."""

import math
from dataclasses import replace

import numpy as np

from streamcit.analysis import advice
from streamcit.analysis.context import Context
from streamcit.analysis.numbers.leftover import leftover_of
from streamcit.analysis.numbers.unflagged import numeric_advice
from streamcit.analysis.reducers.base import Draft
from streamcit.common.logs import logger
from streamcit.messages import notice
from streamcit.result import Part, Plots, Result, Segment, Stratum, Verdict, warned, with_messages
from streamcit.stats.effect.size import Effect
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import PartResult
from streamcit.stats.independence.methods import ADDED_SHARES, BEST_SEGMENT
from streamcit.stats.independence.summary import Summary

_log = logger(__name__)


def without_verdict(context: Context, summary: Summary, decision: Decision, size: Effect) -> Result:
    """A result with its counts, effect size and warnings. `with_verdict` completes it."""
    question, design = context.question, context.design
    rows, strata, rows_used, strata_used = summary.tallies[:4]
    result = Result(
        verdict="inconclusive",
        x=question.x,
        y=question.y,
        z=list(question.z),
        statistic=math.nan,
        threshold=math.nan,
        pvalue=math.nan,
        log10_pvalue=math.nan,
        null_sd=math.nan,
        method=design.method,
        calibration=_calibration(decision),
        alpha=context.alpha,
        parts={},
        dof=decision.dof,
        rows=rows,
        rows_dropped=context.report.dropped.get(question, 0),
        strata=strata,
        strata_used=strata_used,
        rows_used=rows_used,
        x_levels=design.l1,
        y_levels=design.l2,
        effect_size=size.size,
        effect_interval=size.interval,
        min_effect=context.settings.method.min_effect,
        direction=context.settings.comparison.direction,
        distance_bound=size.distance_bound,
        top_strata=[],
        reason=None,
        warnings=[],
    )
    superseded = f"continuous_column {question.y}" if context.is_unflagged_measurement else ""
    warnings = (
        *context.report.notes.messages(question.columns, but=superseded),
        *advice.about_data(question, context.report, context.levels, summary),
        *advice.about_calibration(summary, design, decision),
    )
    return with_messages(result, warnings=warnings)


def with_verdict(draft: Draft) -> tuple[Result, float]:
    """Return the finished result, and the log p-value without the segments, for a state's alarm."""
    context, decision, result = draft.context, draft.decision, draft.result
    alpha, zeta, is_search = context.alpha, context.settings.method.zeta, context.is_search
    if draft.best_segment is not None and zeta is None:
        decision = decision.with_part(BEST_SEGMENT, draft.best_segment, alpha)
    alone, doubt = draft.decision, draft.doubt
    if leftover := leftover_of(draft, min(decision.log_pvalue, alone.log_pvalue)):
        result = warned(result, leftover.warnings(decision))
        if leftover.is_binding:
            if decision.log_pvalue <= math.log(alpha) < leftover.surviving(decision).log_pvalue:
                doubt = leftover.reason
            decision, alone = leftover.surviving(decision), leftover.surviving(alone)
    for name, part in decision.parts.items():
        _log.info(
            "%r and %r, part %s: calibration %s, p = %.3g.",
            *(result.x, result.y, name, part.calibration, math.exp(part.evidence.log_pvalue)),
        )
    deciding, pvalue = decision.parts[decision.deciding], math.exp(decision.log_pvalue)
    if zeta is None:
        threshold = deciding.threshold_at(alpha * decision.deciding_share, pvalue <= alpha)
    else:
        threshold = zeta * math.sqrt(min(result.strata, result.rows))
    rejects = deciding.statistic > threshold
    is_found = rejects and draft.has_effect and draft.has_lift
    if doubt is draft.doubt and not rejects:
        doubt = None
    if context.is_unflagged_measurement:
        doubt = numeric_advice(result.y)
    is_possible = rejects or decision.can_reach(alpha)
    verdict: Verdict = "no_evidence" if is_possible and doubt is None else "inconclusive"
    result = replace(
        result,
        verdict="dependent" if is_found else verdict,
        statistic=deciding.statistic,
        threshold=float(threshold),
        pvalue=pvalue,
        log10_pvalue=float(decision.log_pvalue) / math.log(10) + 0.0,
        null_sd=deciding.null_sd,
        parts=_parts(decision, alpha) if len(decision.parts) > 1 and not is_search else {},
        _plots=None if is_search else _plots(deciding, threshold, draft.summary.sizes),
    )
    if is_found and context.is_unflagged_measurement:
        result = warned(result, [notice("continuous_column", numeric_advice(result.y))])
    if result.verdict == "inconclusive":
        reason = notice(
            "inconclusive",
            doubt
            or draft.why_inconclusive
            or advice.why_inconclusive(context, draft.summary, result.rows_dropped),
        )
        result = with_messages(result, reason=reason, warnings=(reason, *result._messages.warnings))
    return within_verdict(result, pvalue), float(alone.log_pvalue)


def within_verdict(result: Result, pvalue: float) -> Result:
    """Let no segment or stratum be a finding unless the whole test, with this p-value, is one.

    So when X and Y are independent, all three together err at most alpha of the time.
    """
    if result.verdict == "dependent":
        return result

    def raised(own: float) -> float:
        # The whole test's p-value is within alpha if it only missed --min-effect or --min-lift.
        return pvalue if own <= result.alpha < pvalue else own

    strata: list[Stratum] = [
        {**each, "adjusted_pvalue": raised(each["adjusted_pvalue"])} for each in result.top_strata
    ]
    segments: list[Segment] | None = result.segments and [
        {
            **each,
            "adjusted_pvalue": raised(each["adjusted_pvalue"]),
            "verdict": "no_evidence" if each["verdict"] == "dependent" else each["verdict"],
        }
        for each in result.segments
    ]
    return replace(result, top_strata=strata, segments=segments)


def _calibration(decision: Decision) -> str:
    used = {decision.parts[name].calibration for name in decision.shares.keys() - ADDED_SHARES}
    return used.pop() if len(used) == 1 else "mixed"


def _parts(decision: Decision, alpha: float) -> dict[str, Part]:
    parts = {}
    for name, tested in decision.parts.items():
        own_alpha, pvalue = (
            alpha * decision.shares.get(name, 0.0),
            math.exp(tested.evidence.log_pvalue),
        )
        parts[name] = Part(
            statistic=tested.statistic,
            threshold=tested.threshold_at(
                own_alpha or alpha, own_alpha > 0 and pvalue <= own_alpha
            ),
            pvalue=pvalue,
            alpha=own_alpha,
            calibration=tested.calibration,
        )
    return parts


def _plots(tested: PartResult, threshold: float, sizes: np.ndarray) -> Plots:
    """The report's data: the sizes of strata, and the null's tail up to past the threshold."""
    points: list[float] = []
    if tested.null is not None:
        middle, past = tested.null_mean, threshold - tested.null_mean
        start = max(middle - 2 * tested.null_sd, 0.0) if middle else -2 * tested.null_sd
        points = np.linspace(start, middle + max(2 * past, 4 * tested.null_sd), 48).tolist()
    tail = [
        tested.null.log_survival(p - tested.null_mean) / math.log(10) for p in points if tested.null
    ]
    octaves = len(np.trim_zeros(sizes[0], "b"))
    return Plots(
        null_points=points,
        null_log10_tail=tail,
        strata_by_octave=sizes[0, :octaves].tolist(),
        rows_by_octave=sizes[1, :octaves].tolist(),
    )
