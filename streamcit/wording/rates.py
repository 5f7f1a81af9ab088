"""Rates and lifts in plain words. None of them claims a cause."""

import math
from collections.abc import Iterable, Iterator

from streamcit.wording.phrases import Facts, counted, given, label, percent

_SPELLED_OUT = 2  # rates. Of more, only the clearest gets a sentence.
_FEW_COMPARED = 1 / 3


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


def _compared_share(rate: Facts) -> float:
    return rate["rows_compared"] / (rate["rows"] + rate["baseline_rows"])


def remarks(rate: Facts) -> str:
    said = {
        "reversed": rate["reversed"],
        "signs vary": rate["signs_vary"],
        "few rows compared": _compared_share(rate) < _FEW_COMPARED,
    }
    return ", ".join(remark for remark, holds in said.items() if holds)


def sentences(r: Facts) -> list[str]:
    """The rates that lead a result, each with what a reader should know of it."""
    rates, lines = r["rates"] or [], []
    is_few = len(rates) <= _SPELLED_OUT
    leading = rates if is_few else clearest(rates, 1)
    for rate in leading:
        among = "" if is_few else f", in the clearest of {len(rates):,} comparisons"
        lines.append(f"Rate of {label(r['y'])}={label(rate['y'])}{among}. {_sentence(r, rate)}")
        lines.extend(_cautions(r, rate))
    return [*lines, *_about_others(r, leading), *_about_verdict(r), *_about_segments(r)]


def _names(r: Facts, rate: Facts) -> tuple[str, str]:
    """The names of the level and the baseline. A number or a boolean gets its column, as x=1."""
    own, base = (
        label(value) if isinstance(value, str) else f"{label(r['x'])}={label(value)}"
        for value in (rate["x"], rate["baseline"])
    )
    return own, base


def _against(r: Facts, rate: Facts, kind: str = "") -> str:
    (own, base), name = both_rates(rate, kind), _names(r, rate)[1]
    is_name = isinstance(rate["baseline"], str)
    return f"{own} against {name}'s {base}" if is_name else f"{own} against {base} for {name}"


def _sentence(r: Facts, rate: Facts) -> str:
    name = _names(r, rate)[0]
    if rate["rate"] is None:
        raw = _against(r, rate, "raw_")
        return f"{name}: {raw}, raw. No stratum holds both, so these cannot be adjusted."
    lift = f", a lift of {lift_text(rate)}" if rate["ratio_interval"] else ""
    return f"{name}: {_against(r, rate)}{lift}{',' if r['z'] else ''}{given(r['z'])}."


def _cautions(r: Facts, rate: Facts) -> Iterator[str]:
    columns = given(r["z"]).removeprefix(" given ")
    if rate["reversed"]:
        yield (
            f"Adjusting for {columns} reverses the direction (Simpson's paradox): the raw rates "
            f"are {_against(r, rate, 'raw_')}."
        )
    if rate["signs_vary"]:
        yield (
            "The signs vary: the rate is higher in some strata and lower in others, so this "
            "average hides the effect."
        )
    if 0 < (share := _compared_share(rate)) < _FEW_COMPARED:
        yield (
            f"Few rows lie in strata that hold both levels: the adjusted rates speak for only "
            f"{percent(share, share / 10)} of their rows."
        )


def _about_others(r: Facts, leading: list[Facts]) -> Iterator[str]:
    others = [rate for rate in r["rates"] or () if rate not in leading]
    for field, opening in (
        ("reversed", "Adjusting reverses the raw direction"),
        ("signs_vary", "The signs vary between strata, so that the average hides the effect,"),
    ):
        if count := sum(rate[field] for rate in others):
            yield f"{opening} in {counted(count, 'other comparison')}."


def _about_verdict(r: Facts) -> Iterator[str]:
    rates = [rate for rate in r["rates"] or () if rate["rate"] is not None]
    any_clear = any(map(is_clear, rates))
    is_explained = any_clear or any(rate["signs_vary"] for rate in rates)
    if rates and r["verdict"] == "dependent" and not is_explained:
        yield (
            "The average hides the dependence. It may lie in a few strata or in other levels, or "
            "its sign may vary."
        )
    if any_clear and r["verdict"] == "no_evidence" and r["statistic"] <= r["threshold"]:
        yield "An interval is for one comparison. The verdict allows for all that were tested."


def _about_segments(r: Facts) -> Iterator[str]:
    if (segments := r["segments"]) and r["verdict"] != "inconclusive":
        found = sum(segment["verdict"] == "dependent" for segment in segments)
        yield (
            f"{found:,} of {counted(len(segments), 'segment')} {'shows' if found == 1 else 'show'} "
            "dependence, allowing for their number."
        )
