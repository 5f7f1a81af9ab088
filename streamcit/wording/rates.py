"""Rates and lifts as text."""

import math
from collections.abc import Iterable

from streamcit.wording.phrases import Facts, is_rejected, label, percent

FEW_COMPARED = 1 / 3


def clearest(rates: Iterable[Facts], most: int) -> list[Facts]:
    """The `most` rates whose differences are furthest from 0 for their intervals, in order."""
    ranked = sorted(enumerate(rates), key=lambda each: -round(_clarity(each[1]), 9))
    return [rate for _, rate in sorted(ranked[:most], key=lambda each: each[0])]


def _clarity(rate: Facts) -> float:
    """The difference over its margin of error. Above 1, the interval leaves out 0."""
    if not (difference := rate["difference"]):
        return -1.0 if difference is None else 0.0
    nearer_end = rate["difference_interval"][difference < 0]
    return difference / ((difference - nearer_end) or math.copysign(1e-300, difference))


def is_clear(rate: Facts) -> bool:
    return _clarity(rate) > 1


def both_rates(rate: Facts, kind: str = "") -> tuple[str, str]:
    """The rate and the baseline's, with three digits, or more if a clear difference needs them."""
    own, base = rate[f"{kind}rate"], rate[f"{kind}baseline_rate"]
    precision = max(own or 0.0, base or 0.0) / 100
    if not kind and is_clear(rate):
        precision = min(precision, abs(rate["difference"]))
    return percent(own, precision), percent(base, precision)


def lift_text(rate: Facts) -> str:
    if rate["ratio_interval"] is None:
        return "none"
    low, high = (None if end is None else end - 1 for end in rate["ratio_interval"])
    assert low is not None
    # An end of the interval that is near 0 needs more decimals, to show which side it lies on.
    width = 1.0 if high is None else high - low
    precision = min(0.01, width / 4, max(min(abs(low), abs(high or 1.0)), width / 100))
    if rate["ratio"] is None:
        return f"at least {percent(low, precision)}"
    ends = "or more" if high is None else f"to {percent(high, precision)}"
    return f"{percent(rate['ratio'] - 1, precision)} ({percent(low, precision)} {ends})"


def difference_text(rate: Facts) -> str:
    if rate["difference"] is None:
        return "none"
    low, high = rate["difference_interval"]
    value, low, high = (
        percent(share, (high - low) / 10, "+")[:-1] for share in (rate["difference"], low, high)
    )
    return f"{value} points ({low} to {high})"


def comparison_name(r: Facts, rate: Facts) -> str:
    if all(other["y"] == rate["y"] for other in r["rates"]):
        return f"{label(r['x'])}={label(rate['x'])}"
    return f"{label(r['x'])}={label(rate['x'])}, {label(r['y'])}={label(rate['y'])}"


def compared_share(rate: Facts) -> float:
    return rate["rows_compared"] / (rate["rows"] + rate["baseline_rows"])


def signs_vary(r: Facts, rate: Facts) -> bool:
    """The default test looks for varying signs itself, so if it found nothing, none are claimed."""
    has_looked = r["method"] == "auto" and r["direction"] is None
    return rate["signs_vary"] and (is_rejected(r) or not has_looked)


def is_reversed(r: Facts, rate: Facts) -> bool:
    return rate["reversed"] and (is_rejected(r) or r["direction"] is not None)


def remarks(r: Facts, rate: Facts) -> str:
    said = {
        "reversed": is_reversed(r, rate),
        "signs vary": signs_vary(r, rate),
        "few rows compared": compared_share(rate) < FEW_COMPARED,
    }
    return ", ".join(remark for remark, holds in said.items() if holds)


def arm_names(r: Facts, rate: Facts) -> tuple[str, str]:
    """The names of the level and the baseline. A number or a boolean gets its column, as x=1."""
    own, base = (
        label(value) if isinstance(value, str) else f"{label(r['x'])}={label(value)}"
        for value in (rate["x"], rate["baseline"])
    )
    return own, base
