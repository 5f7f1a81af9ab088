"""Draw the report's charts with matplotlib, each as an SVG element to put inside the page."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Sequence
from typing import cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, PercentFormatter

from streamcit.result import Look, Period, Plots, Result
from streamcit.wording.phrases import Facts, values_text
from streamcit.wording.rates import noun

BLUE, RED, GREY = "#2b6cb0", "#c53030", "#718096"
STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "streamcit",
    "text.parse_math": False,  # A $ in the data is not a formula.
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
_MOST_BARS, _FEWEST_TICKS = 12, 3
_LABEL_WIDTH, _LINE_INCHES = 30, 0.16
_WIDEST_LOG_RATIO = math.log(100)


def _new_axes(height: float = 2.9) -> Axes:
    return Figure(figsize=(5.2, height), layout="constrained").add_subplot()


def svg_of(axes: Axes) -> str:
    out = io.StringIO()
    with warnings.catch_warnings():
        # Glyphs that matplotlib's fonts lack do not matter, since the browser draws the text.
        warnings.filterwarnings("ignore", "Glyph")
        cast(Figure, axes.figure).savefig(
            out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = out.getvalue()
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)


def _label_log10_axis(axes: Axes, label: str) -> None:
    """Label a y axis on which log10(p) is plotted, with ticks that show p itself."""
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda v, _: f"{10**v:g}" if v > -4 else f"1e{v:.0f}")
    )
    axes.set_ylabel(label)


@matplotlib.rc_context(STYLE)
def null_chart(result: Result, plots: Plots) -> str:
    """Draw the upper tail of the null distribution, the threshold, and the observed statistic."""
    axes, points = _new_axes(), plots["null_points"]
    tail = np.maximum(plots["null_log10_tail"], math.log10(result.alpha) - 5)
    axes.plot(points, tail, color=BLUE, label="under independence")
    axes.fill_between(points, tail, tail.min(), color=BLUE, alpha=0.1)
    axes.axvline(
        result.threshold, color=GREY, linestyle="--", label=f"threshold {result.threshold:.4g}"
    )
    shown = min(max(result.statistic, points[0]), points[-1])
    beyond = " (off the scale)" if shown != result.statistic else ""
    axes.axvline(shown, color=RED, linewidth=2, label=f"observed {result.statistic:.4g}{beyond}")
    axes.set_xlabel("statistic")
    _label_log10_axis(axes, "chance of this or more")
    axes.legend(loc="lower left")
    return svg_of(axes)


@matplotlib.rc_context(STYLE)
def bar_chart(names: Sequence[str], lengths: Sequence[float], label: str) -> str:
    axes, shown = _new_axes(), lengths[:_MOST_BARS]
    axes.barh(range(len(shown)), shown, color=BLUE)
    _label_rows(axes, names[:_MOST_BARS])
    axes.set_xlabel(label)
    return svg_of(axes)


def _label_rows(axes: Axes, names: Sequence[str]) -> None:
    """Long names wrap, and the figure grows to make room for their lines."""
    wrapped = [textwrap.wrap(name, _LABEL_WIDTH) for name in names]
    axes.set_yticks(range(len(names)), ["\n".join(lines) for lines in wrapped])
    axes.set_ylim(len(names) - 0.4, -0.6)
    figure, lines = cast(Figure, axes.figure), max(map(len, wrapped), default=1)
    needed = _height(len(names)) + _LINE_INCHES * (lines - 1) * len(names)
    figure.set_figheight(max(figure.get_figheight(), needed))


@matplotlib.rc_context(STYLE)
def rate_chart(names: Sequence[str], rates: Sequence[Facts]) -> str:
    """Draw each adjusted rate or mean and its baseline's, with the interval of their difference."""
    axes, positions = _new_axes(_height(len(rates)) + 0.3), np.arange(len(rates))
    kind = noun(rates[0])
    level_rates = np.array([rate[kind] for rate in rates])
    baseline_rates = np.array([rate[f"baseline_{kind}"] for rate in rates])
    differences = np.transpose([rate["difference_interval"] for rate in rates])
    low, high = baseline_rates + differences
    if kind == "rate":
        low, high = low.clip(0, 1), high.clip(0, 1)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.hlines(positions, low, high, color=BLUE)
    axes.plot(level_rates, positions, "o", color=BLUE, label="this level")
    axes.plot(
        baseline_rates,
        positions,
        "|",
        color=GREY,
        markersize=14,
        markeredgewidth=2,
        label="baseline",
    )
    _label_rows(axes, names)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set_xlabel(kind)
    cast(Figure, axes.figure).legend(loc="outside upper right", ncols=2)
    return svg_of(axes)


@matplotlib.rc_context(STYLE)
def lift_chart(
    names: Sequence[str], rates: Sequence[Facts], is_finding: Sequence[bool], min_lift: float | None
) -> str:
    """Draw rate ratios on a log scale. An interval that runs off the scale ends in an arrow."""
    axes = _new_axes(_height(len(rates)))
    min_log_ratio = math.log1p(min_lift or 0.0)
    ratios_and_limits = [[rate["ratio"], *rate["ratio_interval"]] for rate in rates]
    with np.errstate(divide="ignore"):
        logs = np.log(
            [
                [math.inf if v is None else max(v, 0.0) for v in estimates]
                for estimates in ratios_and_limits
            ]
        )
    finite = np.append(logs[np.isfinite(logs)], [min_log_ratio, -min_log_ratio]).clip(
        -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO
    )
    margin = 0.08 * (np.ptp(finite) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    for position, ((ratio, low, high), is_red) in enumerate(zip(logs, is_finding, strict=True)):
        colour = RED if is_red else BLUE
        axes.plot(np.clip([low, high], left, right), [position, position], color=colour)
        axes.plot([ratio] if left <= ratio <= right else [math.nan], [position], "o", color=colour)
        for is_off, edge, arrow in ((low < left, left, "<"), (high > right, right, ">")):
            if is_off:
                axes.plot([edge], [position], arrow, color=colour, clip_on=False)
    axes.axvline(0, color=GREY, linewidth=1)
    for line in (-min_log_ratio, min_log_ratio) if min_log_ratio else ():
        axes.axvline(line, color=GREY, linestyle="--", linewidth=1)
    ratios = _ratio_ticks(math.exp(left), math.exp(right))
    axes.set_xticks(
        np.log(ratios), [f"{100 * (ratio - 1):+,.6g}%".replace("+0%", "0") for ratio in ratios]
    )
    axes.set_xlim(left, right)
    _label_rows(axes, names)
    axes.set_xlabel("lift over the baseline")
    return svg_of(axes)


def _height(rows: int) -> float:
    return 1.0 + 0.22 * rows


def _ratio_ticks(least: float, most: float) -> list[float]:
    """Choose round ratios between the two limits, for the ticks of a log scale."""
    ratios = [0.01, 0.1, 1, 10, 100], [0.1, 0.25, 0.5, 1, 2, 4, 10]
    even = [MaxNLocator(n, steps=[1, 2, 5, 10]).tick_values(least, most) for n in (4, 6, 9)]
    choices = [*ratios, *even] if most > 5 * least else even
    within = ([round(r, 12) for r in each if least <= r <= most] for each in choices)
    return next(ticks for ticks in within if len(ticks) >= _FEWEST_TICKS)


@matplotlib.rc_context(STYLE)
def size_chart(plots: Plots) -> str:
    """Draw the shares of strata and of rows by stratum size, in bins that double in width."""
    axes = _new_axes()
    strata, rows = np.array(plots["strata_by_octave"]), np.array(plots["rows_by_octave"])
    octaves = np.arange(len(rows))
    axes.bar(octaves - 0.2, strata / strata.sum(), 0.4, color=GREY, label="of the strata")
    axes.bar(octaves + 0.2, rows / rows.sum(), 0.4, color=BLUE, label="of the rows")
    ticks = octaves[:: 1 + len(octaves) // 9]
    axes.set_xticks(
        ticks, [f"{EngFormatter(sep='')(float(f'{2.0**k:.3g}'))}+" if k else "1" for k in ticks]
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("rows in the stratum")
    axes.legend()
    return svg_of(axes)


@matplotlib.rc_context(STYLE)
def history_chart(looks: Sequence[Look], raising_look: Facts | None) -> str:
    """Draw the p-value and the alarm boundary at each look, and mark when the alarm was raised."""
    axes = _new_axes()
    x_field, x_values = "rows", [look["rows"] for look in looks]
    if x_values != sorted(x_values):  # A window or a recount can lower the number of rows.
        x_field, x_values = "look", [look["look"] for look in looks]
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    boundary = np.log10([look["alpha"] for look in looks])
    pvalues = np.maximum([look["log10_pvalue"] for look in looks], boundary.min() - 6)
    axes.plot(x_values, pvalues, color=BLUE, marker=".", label="p-value")
    axes.plot(
        x_values,
        boundary,
        color=RED,
        linestyle="",
        marker="_",
        markersize=9,
        label="alarm boundary",
    )
    if raising_look:
        axes.axvline(raising_look[x_field], color=GREY, linestyle="--", label="alarm raised")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("rows counted" if x_field == "rows" else "look")
    _label_log10_axis(axes, "p-value")
    axes.legend()
    return svg_of(axes)


@matplotlib.rc_context(STYLE)
def period_chart(periods: Sequence[Period], alpha: float) -> str:
    """Draw each period's own p-value, with bars for its number of rows."""
    axes, positions = _new_axes(), np.arange(len(periods))
    rows_axes = axes.twinx()
    rows_axes.bar(positions, [period["rows"] for period in periods], color=GREY, alpha=0.2)
    rows_axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    rows_axes.set_ylabel("rows")
    pvalues = np.maximum([period["pvalue"] for period in periods], alpha * 1e-6)
    axes.plot(positions, np.log10(pvalues), color=BLUE, marker=".")
    axes.axhline(math.log10(alpha), color=RED, linestyle="--", linewidth=1)
    ticks = positions[:: 1 + (len(periods) - 1) // 3]
    starts = (str(periods[k]["start"] or "no time") for k in ticks)
    axes.set_xticks(ticks, [start.removesuffix("T00:00:00Z")[:16] for start in starts])
    _label_log10_axis(axes, "p-value")
    return svg_of(axes)


def strata_chart(result: Result) -> str:
    """Draw how much each of the top strata contributes to the statistic."""
    names = [values_text(stratum["z"]) for stratum in result.top_strata]
    return bar_chart(
        names,
        [stratum["contribution"] for stratum in result.top_strata],
        "contribution to the evidence",
    )
