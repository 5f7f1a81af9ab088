"""Labels and numbers as text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from streamcit.common.safe_text import printable

Facts = Mapping[str, Any]  # a result's JSON form
_LONGEST_LABEL = 60


def label(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    text = printable(str(value)) or "''"
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def counted(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def pvalue_text(log10_pvalue: float) -> str:
    if log10_pvalue > -300:
        return f"{10**log10_pvalue:.2g}"
    exponent = math.floor(log10_pvalue)
    return f"{10 ** (log10_pvalue - exponent):.1f}e{exponent}"


def chance_text(pvalue: float) -> str:
    return f"{pvalue:.2g}" if pvalue >= 1e-300 else "<1e-300"


def confidence(r: Facts) -> str:
    return f"{100 * (1 - r['alpha']):.10g}%"


def percent(share: float | None, precision: float | None = None, sign: str = "") -> str:
    """A percentage, with enough decimals to show a change of `precision` (or 1% of itself)."""
    if share is None:
        return "none"
    step = 100 * (precision or abs(share) / 100 or 1)
    decimals = min(max(-math.floor(math.log10(step) + 1e-9), 0), 12)
    return f"{round(100 * share, decimals) + 0.0:{sign},.{decimals}f}%"


def amount(number: float | None, precision: float | None = None, sign: str = "") -> str:
    """A number with three digits, or enough to show a change of `precision`."""
    if number is None:
        return "none"
    step = min(abs(number) / 100 or 1, precision or math.inf)
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    if decimals > 9 or abs(number) >= 1e15:
        digits = math.ceil(math.log10(max(abs(number) / step, 1))) + 1
        return f"{number:{sign}.{min(digits, 15)}g}"
    return f"{round(number, decimals) + 0.0:{sign},.{decimals}f}"


def values_text(values: Facts) -> str:
    """The name of a stratum or a segment, from its value in each column."""
    return ", ".join(f"{label(k)}={label(v)}" for k, v in values.items()) or "all rows"


def given(z: Sequence[str]) -> str:
    names = [label(name) for name in z]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f" given {listed}" if names else ""


def is_rejected(r: Facts) -> bool:
    """Whether the test found dependence, before --min-effect and --min-lift are applied."""
    is_screened_out = (r["adjusted_pvalue"] or 0.0) > r["alpha"]
    return r["verdict"] == "dependent" or (r["statistic"] > r["threshold"] and not is_screened_out)
