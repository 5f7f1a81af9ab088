"""The sentences under the headline. None of them claims a cause.

Each is printed only when the data meet its condition. "Sentences" in docs/results.md lists them.
"""

from collections.abc import Iterator

from streamcit.wording import rates
from streamcit.wording.phrases import (
    Facts,
    chance_text,
    counted,
    given,
    is_rejected,
    label,
    percent,
    values_text,
)

_SPELLED_OUT = 2  # rates. Of more, only the clearest gets a sentence.
_MOST_NAMED = 3  # segments or strata


def sentences(r: Facts) -> list[str]:
    """The rates that lead a result, where the dependence lies, and what a reader should know."""
    listed, lines = rates.comparisons(r), []
    is_few = len(listed) <= _SPELLED_OUT
    leading = listed if is_few else rates.clearest(listed, 1)
    per_row = "" if r["unit"] is None else " per row"
    for rate in leading:
        among = "" if is_few else f", in the clearest of {len(listed):,} comparisons"
        opening = f"{rates.noun(rate).capitalize()} of {outcome_name(r, rate)}{per_row}{among}."
        lines.append(f"{opening} {_comparison(r, rate)}")
        if "mean" in rate:
            names = "Median", "90th percentile", "99th percentile"
            pairs = zip(names, rates.quantiles_text(rate), strict=True)
            raw = " These ignore Z." if r["z"] else ""
            lines.append("; ".join(map(" ".join, pairs)) + f".{raw}")
    return [
        *lines,
        *_arm_rows(r, leading),
        *_trend(r),
        *_where(r),
        *(caution for rate in leading for caution in _cautions(r, rate, len(leading) > 1)),
        *_about_others(r, leading),
        *_about_verdict(r),
    ]


def outcome_name(r: Facts, rate: Facts) -> str:
    return label(r["y"]) + (f"={label(rate['y'])}" if "y" in rate else "")


def _against(r: Facts, rate: Facts, kind: str = "") -> str:
    (own, base), name = rates.both_rates(rate, kind), rates.arm_names(r, rate)[1]
    is_name = rates.is_name(rate["baseline"])
    return f"{own} against {name}'s {base}" if is_name else f"{own} against {base} for {name}"


def _comparison(r: Facts, rate: Facts) -> str:
    name = rates.arm_names(r, rate)[0]
    if rate["difference"] is None:
        raw = _against(r, rate, "raw_")
        return f"{name}: {raw}, raw. No stratum holds both, so these cannot be adjusted."
    lift = f", a lift of {rates.lift_text(rate)}" if rate["ratio_interval"] else ""
    if "mean" in rate:
        lift = f", a difference of {rates.difference_text(rate)}" + lift.replace(",", " and", 1)
    return f"{name}: {_against(r, rate)}{lift}{',' if r['z'] else ''}{given(r['z'])}."


def _arm_rows(r: Facts, leading: list[Facts]) -> Iterator[str]:
    """Each arm's rows, in which a broken split can be seen."""
    if not leading:
        return
    arms = {rates.arm_names(r, rate)[0]: rate["rows"] for rate in leading}
    arms[rates.arm_names(r, leading[0])[1]] = leading[0]["baseline_rows"]
    parts = (
        f"{rows:,} for {name} ({percent(rows / r['rows'], min(rows / r['rows'] / 10, 1e-3))})"
        for name, rows in arms.items()
    )
    caution = ""
    if r["unit"] is not None:
        kind, unit = rates.noun(leading[0]), label(r["unit"])
        caution = f" A {kind} per row also moves with the number of rows per {unit}."
    yield f"Rows: {', '.join(parts)}.{caution}"


def _trend(r: Facts) -> Iterator[str]:
    if r["trend"] and is_rejected(r):
        way = "higher" if r["trend"] == "rising" else "lower"
        yield f"The trend is {r['trend']}: higher {label(r['x'])} goes with {way} {label(r['y'])}."


def _found_strata(r: Facts) -> list[Facts]:
    """The strata that are findings on their own, with the strongest first."""
    found = (each for each in r["top_strata"] if each["adjusted_pvalue"] <= r["alpha"])
    return sorted(found, key=lambda each: each["pvalue"]) if r["strata_used"] > 1 else []


def _names(values: list[Facts]) -> str:
    more = ", and others" if len(values) > _MOST_NAMED else ""
    return "; ".join(map(values_text, values[:_MOST_NAMED])) + more


def _where(r: Facts) -> Iterator[str]:
    if r["verdict"] != "dependent":
        return
    segments = sorted(r["segments"] or (), key=lambda each: each["pvalue"])
    if len(segments) > 1:
        found = [each["by"] for each in segments if each["verdict"] == "dependent"]
        which = f": {_names(found)}" if 0 < len(found) < len(segments) else ""
        verb = "shows" if len(found) == 1 else "show"
        yield (
            f"{len(found):,} of {len(segments):,} segments {verb} dependence, allowing for their "
            f"number{which}."
        )
        if (pvalue := r["segments_differ_pvalue"]) is not None:
            claim = "The lift" if pvalue <= r["alpha"] else "There is no evidence that the lift"
            yield f"{claim} differs between segments (p = {chance_text(pvalue)})."
    are_segments = segments and len(segments[0]["by"]) == len(r["z"])
    if (strata := _found_strata(r)) and not are_segments:
        yield f"The strongest evidence in a single stratum is in {values_text(strata[0]['z'])}."


def _cautions(r: Facts, rate: Facts, needs_name: bool) -> Iterator[str]:
    columns = given(r["z"]).removeprefix(" given ")
    which = f"For {rates.comparison_name(r, rate)}: " if needs_name else ""
    if rates.is_reversed(r, rate):
        yield (
            f"{which}Adjusting for {columns} reverses the direction (Simpson's paradox): the raw "
            f"rates are {_against(r, rate, 'raw_')}."
        )
    if rates.signs_vary(r, rate):
        yield (
            f"{which}The signs vary: the rate is higher in some strata and lower in others, so "
            "this average hides the effect."
        )
    elif rate.get("explained"):  # The record of an older alarm lacks this field.
        yield (
            f"{which}The raw rates are {_against(r, rate, 'raw_')}, but {columns} "
            f"{'explains' if len(r['z']) == 1 else 'explain'} most or all of that gap."
        )
    if 0 < (share := rates.compared_share(rate)) < rates.FEW_COMPARED:
        yield (
            f"{which}Few rows lie in strata that hold both levels: the adjusted "
            f"{rates.noun(rate)}s speak for only {percent(share, share / 10)} of their rows."
        )


def _about_others(r: Facts, leading: list[Facts]) -> Iterator[str]:
    others = [rate for rate in rates.comparisons(r) if rate not in leading]
    for holds, opening in (
        (rates.is_reversed, "Adjusting reverses the raw direction"),
        (rates.signs_vary, "The signs vary between strata, so that the average hides the effect,"),
    ):
        if count := sum(holds(r, rate) for rate in others):
            yield f"{opening} in {counted(count, 'other comparison')}."


def _about_verdict(r: Facts) -> Iterator[str]:
    """Say why, where the verdict and the intervals seem to disagree."""
    listed = [rate for rate in rates.comparisons(r) if rate["difference"] is not None]
    any_clear = any(supports_verdict(r, rate) for rate in listed)
    is_explained = any_clear or r["trend"] or any(rates.signs_vary(r, rate) for rate in listed)
    if listed and r["verdict"] == "dependent" and not is_explained:
        segments = r["segments"] or ()
        has_segment = len(segments) > 1 and any(s["verdict"] == "dependent" for s in segments)
        if r["means"]:
            yield "No mean clearly differs. The ranks, the spread, the tail or some strata may."
        elif has_segment or _found_strata(r):
            yield "The average hides the dependence, which shows in only a part of the rows."
        else:
            yield "The test finds dependence, although no single interval shows it."
    if any_clear and r["verdict"] == "no_evidence" and not is_rejected(r):
        yield "An interval is for one comparison. The verdict allows for all that were tested."


def supports_verdict(r: Facts, rate: Facts) -> bool:
    """Whether the rate's interval leaves out 0, on the side that the test looks for."""
    if not rates.is_clear(rate):
        return False
    return r["direction"] in (None, "higher" if rate["difference"] > 0 else "lower")
