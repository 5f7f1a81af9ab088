"""The report's charts, as inline SVG."""

import io
import math
import re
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
_MOST_BARS = 12
_WIDEST_LIFT = math.log(100)


def _axes(height: float = 2.9) -> Axes:
    return Figure(figsize=(5.2, height), layout="constrained").add_subplot()


def _svg(axes: Axes) -> str:
    out = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph"
        )  # The browser draws the text, with its own fonts.
        cast(Figure, axes.figure).savefig(
            out, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    svg = out.getvalue()
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)


def _log_axis(axes: Axes, label: str) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda v, _: f"{10**v:g}" if v > -4 else f"1e{v:.0f}")
    )
    axes.set_ylabel(label)


@matplotlib.rc_context(STYLE)
def null_chart(result: Result, plots: Plots) -> str:
    axes, points = _axes(), plots["null_points"]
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
    _log_axis(axes, "chance of this or more")
    axes.legend(loc="lower left")
    return _svg(axes)


@matplotlib.rc_context(STYLE)
def bar_chart(names: Sequence[str], lengths: Sequence[float], label: str) -> str:
    axes, shown = _axes(), lengths[:_MOST_BARS]
    axes.barh(range(len(shown)), shown, color=BLUE)
    _name_rows(axes, names[:_MOST_BARS])
    axes.set_xlabel(label)
    return _svg(axes)


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    short = [name if len(name) <= 36 else name[:33] + "..." for name in names]
    axes.set_yticks(range(len(names)), short)
    axes.set_ylim(len(names) - 0.4, -0.6)


@matplotlib.rc_context(STYLE)
def rate_chart(names: Sequence[str], rates: Sequence[Facts]) -> str:
    """Each adjusted rate beside its baseline's, with the interval of their difference."""
    axes, places = _axes(_height(len(rates)) + 0.3), np.arange(len(rates))
    own, base = (np.array([rate[key] for rate in rates]) for key in ("rate", "baseline_rate"))
    low, high = (base + np.transpose([rate["difference_interval"] for rate in rates])).clip(0, 1)
    axes.hlines(places, low, high, color=BLUE)
    axes.plot(own, places, "o", color=BLUE, label="this level")
    axes.plot(base, places, "|", color=GREY, markersize=14, markeredgewidth=2, label="baseline")
    _name_rows(axes, names)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("rate")
    cast(Figure, axes.figure).legend(loc="outside upper right", ncols=2)
    return _svg(axes)


@matplotlib.rc_context(STYLE)
def lift_chart(
    names: Sequence[str], rates: Sequence[Facts], marked: Sequence[bool], min_lift: float | None
) -> str:
    """Ratios on a log scale. An interval that runs off the scale ends in an arrow."""
    axes, bar = _axes(_height(len(rates))), math.log1p(min_lift or 0.0)
    given = [[rate["ratio"], *rate["ratio_interval"]] for rate in rates]
    with np.errstate(divide="ignore"):
        logs = np.log([[math.inf if v is None else v for v in three] for three in given])
    finite = np.append(logs[np.isfinite(logs)], [bar, -bar]).clip(-_WIDEST_LIFT, _WIDEST_LIFT)
    margin = 0.08 * (np.ptp(finite) or 1.0)
    left, right = finite.min() - margin, finite.max() + margin
    for place, ((ratio, low, high), is_marked) in enumerate(zip(logs, marked, strict=True)):
        colour = RED if is_marked else BLUE
        axes.plot(np.clip([low, high], left, right), [place, place], color=colour)
        axes.plot([ratio] if left <= ratio <= right else [math.nan], [place], "o", color=colour)
        for is_off, edge, arrow in ((low < left, left, "<"), (high > right, right, ">")):
            if is_off:
                axes.plot([edge], [place], arrow, color=colour, clip_on=False)
    axes.axvline(0, color=GREY, linewidth=1)
    for line in (-bar, bar) if bar else ():
        axes.axvline(line, color=GREY, linestyle="--", linewidth=1)
    ratios = _round_ratios(math.exp(left), math.exp(right))
    axes.set_xticks(
        np.log(ratios), [f"{100 * (ratio - 1):+,.6g}%".replace("+0%", "0") for ratio in ratios]
    )
    axes.set_xlim(left, right)
    _name_rows(axes, names)
    axes.set_xlabel("lift over the baseline")
    return _svg(axes)


def _height(rows: int) -> float:
    return 1.0 + 0.22 * rows


def _round_ratios(least: float, most: float) -> list[float]:
    ratios = np.round(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(least, most), 12)
    if most > 5 * least:
        ratios = np.array(
            [0.1, 0.25, 0.5, 1, 2, 4, 10] if most < 40 * least else [0.01, 0.1, 1, 10, 100]
        )
    return [ratio for ratio in ratios.tolist() if least <= ratio <= most]


@matplotlib.rc_context(STYLE)
def size_chart(plots: Plots) -> str:
    axes = _axes()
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
    return _svg(axes)


@matplotlib.rc_context(STYLE)
def history_chart(looks: Sequence[Look], raising: Facts | None) -> str:
    axes, rows = _axes(), [look["rows"] for look in looks]
    along = "rows"
    if rows != sorted(rows):  # A window or a recount can lower them.
        along, rows = "look", [look["look"] for look in looks]
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    boundary = np.log10([look["alpha"] for look in looks])
    pvalues = np.maximum([look["log10_pvalue"] for look in looks], boundary.min() - 6)
    axes.plot(rows, pvalues, color=BLUE, marker=".", label="p-value")
    axes.plot(
        rows, boundary, color=RED, linestyle="", marker="_", markersize=9, label="alarm boundary"
    )
    if raising:
        axes.axvline(raising[along], color=GREY, linestyle="--", label="alarm raised")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("rows counted" if along == "rows" else "look")
    _log_axis(axes, "p-value")
    axes.legend()
    return _svg(axes)


@matplotlib.rc_context(STYLE)
def period_chart(periods: Sequence[Period], alpha: float) -> str:
    axes, places = _axes(), np.arange(len(periods))
    behind = axes.twinx()
    behind.bar(places, [period["rows"] for period in periods], color=GREY, alpha=0.2)
    behind.yaxis.set_major_formatter(EngFormatter(sep=""))
    behind.set_ylabel("rows")
    pvalues = np.maximum([period["pvalue"] for period in periods], alpha * 1e-6)
    axes.plot(places, np.log10(pvalues), color=BLUE, marker=".")
    axes.axhline(math.log10(alpha), color=RED, linestyle="--", linewidth=1)
    ticks = places[:: 1 + (len(periods) - 1) // 3]
    starts = (str(periods[k]["start"] or "no time") for k in ticks)
    axes.set_xticks(ticks, [start.removesuffix("T00:00:00Z")[:16] for start in starts])
    _log_axis(axes, "p-value")
    return _svg(axes)


def strata_chart(result: Result) -> str:
    names = [values_text(stratum["z"]) for stratum in result.top_strata]
    return bar_chart(
        names, [stratum["contribution"] for stratum in result.top_strata], "adds to the sum"
    )
