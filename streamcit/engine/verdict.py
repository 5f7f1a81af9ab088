"""The reduce step: from summed summaries to a Result."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamcit.counts import values
from streamcit.counts.counts import Counts
from streamcit.counts.levels import Levels
from streamcit.engine import advice
from streamcit.engine.order import scores_of
from streamcit.engine.scan import Question, ScanPlan, ScanReport
from streamcit.engine.scoring import Leaders, StrataScores
from streamcit.engine.testing import Testing
from streamcit.result import Cell, Part, Plots, Result, Stratum
from streamcit.stats.decision import Decision, decide
from streamcit.stats.design import Design, Workers
from streamcit.stats.effect import Effect, effect
from streamcit.stats.evidence import Tested
from streamcit.stats.methods import Method

_CELLS_SHOWN = 4
_LEVELS_SEARCHED = 64


@dataclass(frozen=True)
class ScannedQuestion:
    """A question, and what the scan learned about its data."""

    question: Question
    plan: ScanPlan
    report: ScanReport
    levels: tuple[Levels, Levels]

    def design(self, testing: Testing, finest_alpha: float | None = None) -> Design:
        settings = testing.method, testing.calibration, testing.alpha, testing.seed
        design = Design.of(*settings, self.levels[0].rows, self.levels[1].rows, finest_alpha)
        if not design.record.needs_order:
            return design
        x_scores = scores_of(self.question.x, self.levels[0].values)
        y_scores = scores_of(self.question.y, self.levels[1].values)
        return replace(design, x_scores=x_scores, y_scores=y_scores)


def conclude(
    scanned: ScannedQuestion,
    testing: Testing,
    design: Design,
    scored: StrataScores,
    workers: Workers,
    decision: Decision | None = None,
    size: Effect | None = None,
) -> Result:
    """A `decision` and a `size` that are given replace those that the rows would lead to."""
    question, summary, alpha = scanned.question, scored.summary, testing.alpha
    decision = decision or decide(summary, design, workers)
    rows, strata, rows_used, strata_used = summary.tallies[:4]
    dropped = scanned.report.dropped.get(question, 0)
    deciding, pvalue = decision.parts[decision.deciding], math.exp(decision.log_pvalue)
    if testing.zeta is None:
        threshold = deciding.threshold_at(alpha * decision.deciding_share, pvalue <= alpha)
        is_possible = decision.is_possible or pvalue <= alpha
    else:
        threshold = testing.zeta * math.sqrt(min(strata, rows))
        is_possible = decision.is_possible or deciding.statistic > threshold
    size = size or effect(summary.effect, rows, design.l1, design.l2, alpha)
    is_large = testing.min_effect is None or size.interval[0] > testing.min_effect
    is_dependent = deciding.statistic > threshold and is_large
    calibrations = {decision.parts[name].calibration for name in decision.shares}
    leaders = _leaders_of(decision.deciding, design.record, scored)
    return Result(
        verdict="dependent" if is_dependent else "no_evidence" if is_possible else "inconclusive",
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
        min_effect=testing.min_effect,
        distance_bound=size.distance_bound,
        top_strata=_top_strata(scanned, leaders, testing.top),
        reason=(
            reason := None
            if is_possible
            else advice.why_inconclusive(question, summary, design, dropped)
        ),
        warnings=[
            *filter(None, [reason]),
            *scanned.report.notes.sentences(question.columns),
            *advice.about_data(question, scanned.report, scanned.levels, summary),
            *advice.about_bins(question, scanned.plan.reading.bins),
            *advice.about_calibration(summary, design, decision),
        ],
        _plots=None if design.stops_early else _plots(deciding, threshold, summary.sizes),
    )


def shown_leaders(scored: StrataScores, result: Result) -> Leaders:
    """The strata of which `top_strata` shows the first."""
    terms = [stratum["contribution"] for stratum in result.top_strata]
    return next(each for each in scored.leaders if each.terms[: len(terms)].tolist() == terms)


def _leaders_of(part: str, method: Method, scored: StrataScores) -> Leaders:
    """A part that is not a sum over strata takes the leaders of the last one that is."""
    names = [statistic.name for statistic in method.statistics]
    return scored.leaders[names.index(part) if part in names else -1]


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


def _top_strata(scanned: ScannedQuestion, leaders: Leaders, top: int) -> list[Stratum]:
    counts, question = Counts.joined([leaders.counts]), scanned.question
    kind_of, columns = scanned.report.notes.kind_of, question.key_columns
    strata = []
    for k, term in enumerate(leaders.terms[:top].tolist()):
        key = dict(zip(columns, counts.keys.values(k, max(len(columns), 1)), strict=False))
        cells = slice(*counts.strata.starts[k : k + 2])
        x, y, n = (array[cells] for array in counts.strata.arrays[1:])
        shown = [
            Cell(
                x=values.plain(scanned.levels[0].values[i], kind_of(question.x)),
                y=values.plain(scanned.levels[1].values[j], kind_of(question.y)),
                observed=observed,
                expected=expected,
            )
            for i, j, observed, expected in _furthest_cells(x, y, n)
        ]
        z = {name: values.plain(key[name], kind_of(name)) for name in question.z}
        strata.append(Stratum(z=z, rows=int(n.sum()), contribution=term, cells=shown))
    return strata


def _furthest_cells(
    x: np.ndarray, y: np.ndarray, n: np.ndarray
) -> list[tuple[int, int, int, float]]:
    """By Pearson residual. An empty cell can be far off only where both its levels are common."""
    r, c = np.bincount(x, n), np.bincount(y, n)
    rows, columns = (
        (-m).argsort(kind="stable")[: min(np.count_nonzero(m), _LEVELS_SEARCHED)] for m in (r, c)
    )
    seen, common = x * len(c) + y, np.add.outer(rows * len(c), columns).ravel()
    empty = common[seen[np.minimum(seen.searchsorted(common), len(seen) - 1)] != common]
    x, y = np.divmod(np.concatenate([seen, empty]), len(c))
    observed, expected = np.concatenate([n, 0 * empty]), r[x] * c[y] / n.sum()
    order = (-np.abs(observed - expected) / np.sqrt(expected)).argsort(kind="stable")[:_CELLS_SHOWN]
    return list(zip(*(array[order].tolist() for array in (x, y, observed, expected)), strict=True))


def _plots(tested: Tested, threshold: float, sizes: np.ndarray) -> Plots:
    """The null's tail, from its middle to a little past the threshold."""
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
