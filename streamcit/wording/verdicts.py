"""The verdict and its figures."""

from collections.abc import Iterator

from streamcit.common.safe_text import printable
from streamcit.wording.phrases import (
    Facts,
    confidence,
    counted,
    given,
    is_rejected,
    label,
    pvalue_text,
)
from streamcit.wording.rates import arm_names, comparisons
from streamcit.wording.sentences import outcome_name, supports_verdict

_LEFT_OUT = {
    "duplicate": "in duplicates",
    "ahead": "ahead of the clock",
    "before_window": "before the window",
    "overlap": "in files that overlap others",
    "changed": "in changed files",
}


def headline(r: Facts) -> str:
    pair, condition = f"{label(r['x'])} and {label(r['y'])}", given(r["z"])
    claim = directed_claim(r, "has") if r["direction"] else f"{pair} are related{condition}"
    if r["verdict"] == "dependent":
        return f"Dependent: {claim}."
    if r["verdict"] == "inconclusive":
        return f"Inconclusive: these data cannot show whether {claim}."
    if _is_too_small(r):
        return f"No evidence of {_minimums(r)} between {pair}{condition}."
    return f"No evidence that {claim}."


def directed_claim(r: Facts, verb: str) -> str:
    """What a test with --direction looks for, as in "B has a higher rate of y=1 than A"."""
    listed, level, base = comparisons(r), f"some level of {label(r['x'])}", "the baseline"
    outcome, kind = label(r["y"]), "rate" if r["means"] is None else "mean"
    if listed:
        only, base = arm_names(r, listed[0])
        level = only if all(each["x"] == listed[0]["x"] for each in listed) else level
        if all(each.get("y") == listed[0].get("y") for each in listed):
            outcome = outcome_name(r, listed[0])
    claim = f"{level} {verb} a {r['direction']} {kind} of {outcome} than {base}{given(r['z'])}"
    is_local = r["strata_used"] > 1 and not any(supports_verdict(r, each) for each in listed)
    return claim + (", at least in some strata" if is_local and r["verdict"] == "dependent" else "")


def about_direction(r: Facts) -> Iterator[str]:
    if r["direction"] and r["strata_used"] > 1:
        alone = ["stratum"] * (r["method"] == "auto") + ["segment"] * bool(r["segments"])
        exception = f", unless one {' or '.join(alone)} is clearly {r['direction']} on its own"
        yield f"Strata that lean both ways cancel each other{exception if alone else ''}."


def explanation(r: Facts) -> str:
    if r["verdict"] == "dependent":
        return "Chance is an unlikely explanation. This does not show that one causes the other."
    if r["verdict"] == "inconclusive":
        return printable(r["reason"])
    if _is_too_small(r):
        return "There is dependence, but its size may be below the minimum that you asked for."
    return "This does not prove independence: a weaker dependence could have gone unseen."


def _is_too_small(r: Facts) -> bool:
    return bool(_minimums(r)) and is_rejected(r)


def _minimums(r: Facts) -> str:
    effect, lift = r["min_effect"], r["min_lift"]
    asked = [] if effect is None else [f"an effect above {effect:g}"]
    return " with ".join(asked if lift is None else [*asked, f"a lift beyond {100 * lift:g}%"])


def figures(r: Facts) -> list[tuple[str, str]]:
    """The few figures that follow the sentences."""
    notes = [f"alpha {r['alpha']:g}", *["one-sided"] * bool(r["direction"])]
    notes += [f"method {r['method']}"] * (r["method"] != "auto")
    lines = [("p-value", f"{pvalue_text(r['log10_pvalue'])} ({', '.join(notes)})")]
    if (r["statistic"] > r["threshold"]) != (r["pvalue"] <= r["alpha"]):  # only under --zeta
        lines.append(_statistic(r))
    if r["verdict"] != "inconclusive" and (r["means"] is None or r["min_effect"] is not None):
        lines.append(("Effect size", _effect_size(r)))
    rows = f"{r['rows']:,} counted, {r['rows_used']:,} of them used"
    dropped = f"; {r['rows_dropped']:,} dropped for nulls" if r["rows_dropped"] else ""
    lines.append(("Rows", rows + dropped))
    if r["z"]:
        lines.append(("Strata", f"{r['strata']:,} seen, {r['strata_used']:,} of them used"))
    if r["unit"] is not None:
        lines.append(("Units", _units(r)))
    return lines if r["alarm"] is None else lines + _state_figures(r)


def details(r: Facts) -> list[tuple[str, str]]:
    """The figures that only the report shows."""
    dof = "" if r["dof"] is None else f", {counted(r['dof'], 'degree')} of freedom"
    lines = [
        _statistic(r),
        ("Levels", f"{r['x_levels']:,} of {label(r['x'])}, {r['y_levels']:,} of {label(r['y'])}"),
        ("Method", f"{r['method']}, with {r['calibration']} calibration{dof}"),
    ]
    if r["verdict"] == "no_evidence":
        distance = f"at most {r['distance_bound']:.2g} from independence, on a scale of 0 to 1"
        lines.append(("Distance", f"{distance} ({confidence(r)})"))
    return [line for line in lines if line not in figures(r)]


def _statistic(r: Facts) -> tuple[str, str]:
    side = "above" if r["statistic"] > r["threshold"] else "not above"
    return "Statistic", f"{r['statistic']:.5g}, {side} the threshold of {r['threshold']:.5g}"


def _effect_size(r: Facts) -> str:
    low, high = r["effect_interval"]
    if (low, high) == (0, 1):
        return "cannot be estimated from these data"
    if not r["effect_size"] and is_rejected(r):
        return f"below {high:.3g} on a scale of 0 to 1, averaged over all rows ({confidence(r)})"
    return f"{r['effect_size']:.3g} on a scale of 0 to 1 ({confidence(r)}: {low:.3g} to {high:.3g})"


def _units(r: Facts) -> str:
    units = f"{r['units'] or 0:,} of {label(r['unit'])}"
    if r["design_effect"] is None:
        return units
    return f"{units}, which multiply the variance by {r['design_effect']:.3g}"


def raising_look(r: Facts) -> Facts | None:
    """The look that raised the present alarm."""
    raising = None
    for look in reversed(r["looks"] if r["alarm"] else ()):
        if not look["alarm"] or look.get("withdrawn"):
            break
        raising = look
        if look.get("raised"):
            break
    return raising


def _state_figures(r: Facts) -> list[tuple[str, str]]:
    alarm = "RAISED" if r["alarm"] else "not raised"
    if raising := raising_look(r):
        alarm += f" at {raising['rows']:,} rows, {raising['time']}"
    optional = {"Window": r["window"], "Updated": r["updated_at"], "Blocked": r["blocked"]}
    watched = counted(r["rows_watched"], "row")
    watched += f", the newest from {r['newest_row']}" if r["newest_row"] else ""
    left_out = (f"{rows:,} {_LEFT_OUT[why]}" for why, rows in r["rows_left_out"].items() if rows)
    return [
        ("Alarm", f"{alarm} (valid however often you look, unlike the p-value)"),
        ("Watched", watched),
        ("Left out", ", ".join(left_out) or "no rows"),
        ("Files", f"{r['files_new']:,} new, {r['files_pending']:,} pending"),
        *((name, printable(text)) for name, text in optional.items() if text),
    ]
