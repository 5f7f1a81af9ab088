"""Rates, means and lifts as text. A `rate` here may be an entry of `rates` or of `means`."""

import math
from collections.abc import Iterable

from streamcit.wording.phrases import Facts, amount, is_rejected, label, percent

FEW_COMPARED = 1 / 3


def comparisons(r: Facts) -> list[Facts]:
    """The means of a result or a segment if it has any, and otherwise its rates."""
    return r.get("means") or r["rates"] or []


def noun(rate: Facts) -> str:
    return "mean" if "mean" in rate else "rate"


def clearest(rates: Iterable[Facts], most: int) -> list[Facts]:
    """The `most` rates whose differences are furthest from 0 for their intervals, in order."""
    ranked = sorted(enumerate(rates), key=lambda each: -round(_clarity(each[1]), 9))
    return [rate for _, rate in sorted(ranked[:most], key=lambda each: each[0])]


def _clarity(rate: Facts) -> float:
    """The difference over its margin of error. Above 1, the interval leaves out 0."""
    if not (difference := rate["difference"]) or rate["difference_interval"] is None:
        return -1.0 if difference is None else 0.0
    nearer_end = rate["difference_interval"][difference < 0]
    return difference / ((difference - nearer_end) or math.copysign(1e-300, difference))


def is_clear(rate: Facts) -> bool:
    return _clarity(rate) > 1


def both_rates(rate: Facts, kind: str = "") -> tuple[str, str]:
    """The rate and the baseline's, with three digits, or more if a clear difference needs them."""
    own, base = rate[f"{kind}{noun(rate)}"], rate[f"{kind}baseline_{noun(rate)}"]
    if "mean" in rate:
        precision = max(_margin(rate), abs(rate["difference"] or 0.0) / 10)
        return amount(own, precision), amount(base, precision)
    precision = max(own or 0.0, base or 0.0) / 100
    if not kind and is_clear(rate):
        precision = min(precision, abs(rate["difference"]))
    return percent(own, precision), percent(base, precision)


def _margin(rate: Facts) -> float:
    low, high = rate["difference_interval"] or (0.0, 0.0)
    return (high - low) / 2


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
    if rate["difference_interval"] is None:
        return amount(rate["difference"], sign="+")
    low, high = rate["difference_interval"]
    if "mean" in rate:
        step = 10.0 ** math.floor(math.log10((high - low) / 10 or abs(low) / 100 or 1))
        value, low, high = (
            f"{round(v / step) * step + 0.0:+,.15g}" for v in (rate["difference"], low, high)
        )
        return f"{value} ({low} to {high})"
    value, low, high = (
        percent(share, (high - low) / 10, "+")[:-1] for share in (rate["difference"], low, high)
    )
    return f"{value} points ({low} to {high})"


def comparison_name(r: Facts, rate: Facts) -> str:
    if "mean" in rate or all(other["y"] == rate["y"] for other in r["rates"]):
        return f"{label(r['x'])}={label(rate['x'])}"
    return f"{label(r['x'])}={label(rate['x'])}, {label(r['y'])}={label(rate['y'])}"


def compared_share(rate: Facts) -> float:
    return rate["rows_compared"] / (rate["rows"] + rate["baseline_rows"])


def signs_vary(r: Facts, rate: Facts) -> bool:
    """The default test looks for varying signs itself, so if it found nothing, none are claimed."""
    has_looked = r["method"] == "auto" and r["direction"] is None
    return rate.get("signs_vary", False) and (is_rejected(r) or not has_looked)


def is_reversed(r: Facts, rate: Facts) -> bool:
    return rate.get("reversed", False) and (is_rejected(r) or r["direction"] is not None)


def remarks(r: Facts, rate: Facts) -> str:
    said = {
        "reversed": is_reversed(r, rate),
        "signs vary": signs_vary(r, rate),
        "few rows decide": rate.get("few_rows_decide", False),
        "few rows compared": compared_share(rate) < FEW_COMPARED,
    }
    return ", ".join(remark for remark, holds in said.items() if holds)


def is_name(value: object) -> bool:
    """Whether a level reads well on its own, unlike a number, a boolean or a bin."""
    return isinstance(value, str) and not value.startswith("[")


def quantiles_text(rate: Facts) -> list[str]:
    """The median, 90th and 99th percentiles, each against the baseline's."""
    own, base = rate["quantiles"], rate["baseline_quantiles"] or {}
    spread = (own["0.99"] - own["0.5"]) / 20
    return [f"{amount(own[k], spread)} against {amount(base.get(k), spread)}" for k in own]


def arm_names(r: Facts, rate: Facts) -> tuple[str, str]:
    """The names of the level and the baseline. Any other value gets its column, as x=1."""
    own, base = (
        label(value) if is_name(value) else f"{label(r['x'])}={label(value)}"
        for value in (rate["x"], rate["baseline"])
    )
    return own, base
