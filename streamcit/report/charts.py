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

from streamcit import wording
from streamcit.result import Look, Plots, Result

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


def _axes() -> Axes:
    return Figure(figsize=(5.2, 2.9), layout="constrained").add_subplot()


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
    short = [name if len(name) <= 36 else name[:33] + "..." for name in names[:_MOST_BARS]]
    axes.set_yticks(range(len(shown)), short)
    axes.invert_yaxis()
    axes.set_xlabel(label)
    return _svg(axes)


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
def history_chart(looks: Sequence[Look]) -> str:
    axes, rows = _axes(), [look["rows"] for look in looks]
    boundary = np.log10([look["alpha"] for look in looks])
    pvalues = np.maximum([look["log10_pvalue"] for look in looks], boundary.min() - 6)
    axes.plot(rows, pvalues, color=BLUE, marker=".", label="p-value")
    axes.plot(
        rows, boundary, color=RED, linestyle="", marker="_", markersize=9, label="alarm boundary"
    )
    if raised := next((look for look in looks if look["alarm"]), None):
        axes.axvline(raised["rows"], color=GREY, linestyle="--", label="alarm raised")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("rows counted")
    _log_axis(axes, "p-value")
    axes.legend()
    return _svg(axes)


def strata_chart(result: Result) -> str:
    names = [wording.stratum_name(stratum) for stratum in result.top_strata]
    return bar_chart(
        names, [stratum["contribution"] for stratum in result.top_strata], "adds to the sum"
    )
