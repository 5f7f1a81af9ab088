"""From a test's decision to the verdict and the figures of a Result."""

import math

import numpy as np

from streamcit.analysis import advice
from streamcit.analysis.context import Context
from streamcit.common.logs import logger
from streamcit.messages import notice
from streamcit.result import Part, Plots, Result, Verdict, with_messages
from streamcit.stats.effect.size import Effect
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import PartResult
from streamcit.stats.independence.summary import Summary

_log = logger(__name__)


def conclude(context: Context, summary: Summary, decision: Decision, size: Effect) -> Result:
    """The result without its top strata and rates."""
    question, options, design = context.question, context.settings.method, context.design
    alpha = options.alpha
    rows, strata, rows_used, strata_used = summary.tallies[:4]
    dropped = context.report.dropped.get(question, 0)
    deciding, pvalue = decision.parts[decision.deciding], math.exp(decision.log_pvalue)
    if options.zeta is None:
        threshold = deciding.threshold_at(alpha * decision.deciding_share, pvalue <= alpha)
        is_possible = decision.is_possible or pvalue <= alpha
    else:
        threshold = options.zeta * math.sqrt(min(strata, rows))
        is_possible = decision.is_possible or deciding.statistic > threshold
    is_large = options.min_effect is None or size.interval[0] > options.min_effect
    is_dependent = deciding.statistic > threshold and is_large
    calibrations = {decision.parts[name].calibration for name in decision.shares}
    for name, part in decision.parts.items():
        _log.info(
            "%r and %r, part %s: calibration %s, p = %.3g.",
            *(question.x, question.y, name, part.calibration, math.exp(part.evidence.log_pvalue)),
        )
    verdict: Verdict = "no_evidence" if is_possible else "inconclusive"
    result = Result(
        verdict="dependent" if is_dependent else verdict,
        x=question.x,
        y=question.y,
        z=list(question.z),
        statistic=deciding.statistic,
        threshold=float(threshold),
        pvalue=pvalue,
        log10_pvalue=float(decision.log_pvalue) / math.log(10) + 0.0,
        null_sd=deciding.null_sd,
        method=design.method,
        calibration=calibrations.pop() if len(calibrations) == 1 else "mixed",
        alpha=alpha,
        parts=_parts(decision, alpha) if len(decision.parts) > 1 and not design.stops_early else {},
        dof=decision.dof,
        rows=rows,
        rows_dropped=dropped,
        strata=strata,
        strata_used=strata_used,
        rows_used=rows_used,
        x_levels=design.l1,
        y_levels=design.l2,
        effect_size=size.size,
        effect_interval=size.interval,
        min_effect=options.min_effect,
        distance_bound=size.distance_bound,
        top_strata=[],
        reason=None,
        warnings=[],
        _plots=None if design.stops_early else _plots(deciding, threshold, summary.sizes),
    )
    reason = None
    if not is_possible:
        reason = notice("inconclusive", advice.why_inconclusive(question, summary, design, dropped))
    warnings = (
        *filter(None, [reason]),
        *context.report.notes.messages(question.columns),
        *advice.about_data(question, context.report, context.levels, summary),
        *advice.about_bins(question, context.plan.variables),
        *advice.about_calibration(summary, design, decision),
    )
    return with_messages(result, reason=reason, warnings=warnings)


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
