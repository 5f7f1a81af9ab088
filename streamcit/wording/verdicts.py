"""The verdict and its figures."""

from streamcit.common.safe_text import printable
from streamcit.wording.phrases import Facts, confidence, counted, given, label, pvalue_text

_LEFT_OUT = {
    "duplicate": "in duplicates",
    "ahead": "ahead of the clock",
    "before_window": "before the window",
    "overlap": "in files that overlap others",
    "changed": "in changed files",
}


def headline(r: Facts) -> str:
    pair, condition = f"{label(r['x'])} and {label(r['y'])}", given(r["z"])
    if r["verdict"] == "dependent":
        return f"Dependent: {pair} are related{condition}."
    if r["verdict"] == "inconclusive":
        return f"Inconclusive: these data cannot show whether {pair} are related{condition}."
    if _is_too_small(r):
        return f"No evidence of {_minimums(r)} between {pair}{condition}."
    return f"No evidence that {pair} are related{condition}."


def explanation(r: Facts) -> str:
    if r["verdict"] == "dependent":
        return "Chance is an unlikely explanation. This does not show that one causes the other."
    if r["verdict"] == "inconclusive":
        return printable(r["reason"])
    if _is_too_small(r):
        return "There is dependence, but its size may be below the minimum that you asked for."
    return "This does not prove independence: a weaker dependence could have gone unseen."


def _is_too_small(r: Facts) -> bool:
    return bool(_minimums(r)) and r["statistic"] > r["threshold"]


def _minimums(r: Facts) -> str:
    effect, lift = r["min_effect"], r["min_lift"]
    asked = [] if effect is None else [f"an effect above {effect:g}"]
    return " with ".join(asked if lift is None else [*asked, f"a lift beyond {100 * lift:g}%"])


def figures(r: Facts) -> list[tuple[str, str]]:
    side = "above" if r["statistic"] > r["threshold"] else "not above"
    low, high = r["effect_interval"]
    lines = [
        ("p-value", f"{pvalue_text(r['log10_pvalue'])} (alpha {r['alpha']:g})"),
        ("Statistic", f"{r['statistic']:.5g}, {side} the threshold of {r['threshold']:.5g}"),
    ]
    if r["verdict"] != "inconclusive":
        size = f"{r['effect_size']:.3g} on a scale of 0 to 1"
        lines.append(("Effect size", f"{size} ({confidence(r)}: {low:.3g} to {high:.3g})"))
    if r["verdict"] == "no_evidence":
        distance = f"at most {r['distance_bound']:.2g} from independence, on a scale of 0 to 1"
        lines.append(("Distance", f"{distance} ({confidence(r)})"))
    dof = "" if r["dof"] is None else f", {counted(r['dof'], 'degree')} of freedom"
    lines += [
        (
            "Rows",
            f"{r['rows']:,} counted, {r['rows_used']:,} of them used; {r['rows_dropped']:,} "
            "dropped for nulls",
        ),
        ("Strata", f"{r['strata']:,} seen, {r['strata_used']:,} of them used"),
        ("Levels", f"{r['x_levels']:,} of {label(r['x'])}, {r['y_levels']:,} of {label(r['y'])}"),
        ("Method", f"{r['method']}, with {r['calibration']} calibration{dof}"),
    ]
    if r["unit"] is not None:
        lines.append(("Units", _units(r)))
    return lines if r["alarm"] is None else lines + _state_figures(r)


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
