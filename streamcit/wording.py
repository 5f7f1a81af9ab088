"""A result in plain words, for the terminal, the notebook and the report alike."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Facts = Mapping[str, Any]  # a result's JSON form
_LONGEST_LABEL = 60


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def printable(text: str) -> str:
    """Users' text may hold escape codes, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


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


def given(z: Sequence[str]) -> str:
    names = [label(name) for name in z]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f" given {listed}" if names else ""


def headline(r: Facts) -> str:
    pair, condition = f"{label(r['x'])} and {label(r['y'])}", given(r["z"])
    if r["verdict"] == "dependent":
        return f"Dependent: {pair} are related{condition}."
    if r["verdict"] == "inconclusive":
        return f"Inconclusive: these data cannot show whether {pair} are related{condition}."
    if _is_too_small(r):
        return f"No evidence of an effect above {r['min_effect']:g} between {pair}{condition}."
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
    return r["min_effect"] is not None and r["statistic"] > r["threshold"]


def figures(r: Facts) -> list[tuple[str, str]]:
    confidence = f"{100 * (1 - r['alpha']):.10g}%"
    side = "above" if r["statistic"] > r["threshold"] else "not above"
    low, high = r["effect_interval"]
    lines = [
        ("p-value", f"{pvalue_text(r['log10_pvalue'])} (alpha {r['alpha']:g})"),
        ("Statistic", f"{r['statistic']:.5g}, {side} the threshold of {r['threshold']:.5g}"),
    ]
    if r["verdict"] != "inconclusive":
        size = (
            f"{r['effect_size']:.3g} on a scale of 0 to 1 ({confidence}: {low:.3g} to {high:.3g})"
        )
        lines.append(("Effect size", size))
    if r["verdict"] == "no_evidence":
        distance = f"at most {r['distance_bound']:.2g} from independence, on a scale of 0 to 1"
        lines.append(("Distance", f"{distance} ({confidence})"))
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
    if r["alarm"] is not None:
        raised = next((look for look in r["looks"] if look["alarm"]), None)
        alarm = f"RAISED at {raised['rows']:,} rows, {raised['time']}" if raised else "not raised"
        lines.append(("Alarm", f"{alarm} (valid however often you look, unlike the p-value)"))
        lines.append(("Files", f"{r['files_new']:,} new, {r['files_pending']:,} pending"))
    return lines


def stratum_name(stratum: Facts) -> str:
    return ", ".join(f"{label(k)}={label(v)}" for k, v in stratum["z"].items()) or "all rows"


def strata_table(r: Facts) -> Table:
    rows = []
    for stratum in r["top_strata"]:
        cell = stratum["cells"][0]
        pair = f"{label(r['x'])}={label(cell['x'])}, {label(r['y'])}={label(cell['y'])}"
        counts = (
            f"{cell['observed']:,}",
            f"{cell['expected']:,.{1 if cell['expected'] >= 1 else 3}f}",
        )
        rows.append((stratum_name(stratum), f"{stratum['rows']:,}", pair, *counts))
    header = ("Stratum", "Rows", "Furthest cell", "Seen", "Expected")
    return Table("Strata that add most", header, rows)


def looks_table(r: Facts) -> Table:
    rows = [
        (
            str(look["look"]),
            look["time"],
            f"{look['rows']:,}",
            pvalue_text(look["log10_pvalue"]),
            f"{look['alpha']:.2g}",
            "yes" if look["alarm"] else "no",
        )
        for look in r["looks"] or ()
    ]
    return Table("History of looks", ("Look", "Time", "Rows", "p-value", "Alarm at", "Alarm"), rows)


def screening_table(screening: Facts) -> Table:
    rows = [
        (
            label(r["x"]),
            label(r["y"]),
            r["verdict"].replace("_", " "),
            pvalue_text(r["log10_pvalue"]),
            f"{r['adjusted_pvalue']:.2g}" if r["adjusted_pvalue"] else "<1e-300",
            f"{r['effect_size']:.3f}",
            f"{r['rows']:,}",
        )
        for r in screening["results"]
    ]
    name = {"by": "Benjamini-Yekutieli", "holm": "Holm"}[screening["adjustment"]]
    questions = counted(len(rows), "question") + given(screening["results"][0]["z"])
    title = f"{questions}, adjusted by {name} at alpha {screening['alpha']:g}"
    return Table(title, ("X", "Y", "Verdict", "p-value", "Adjusted", "Effect", "Rows"), rows)


def plain_text(r: Facts) -> str:
    lines = [f"  {name:<12}{text}" for name, text in figures(r)]
    warnings = [f"Warning: {printable(warning)}" for warning in r["warnings"]]
    return "\n".join([headline(r), explanation(r), *lines, *warnings])


def html_table(table: Table) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in table.rows)
    caption = f"<caption>{html.escape(table.title)}</caption>"
    return f"<table>{caption}<thead>{line('th', table.header)}</thead><tbody>{body}</tbody></table>"


def html_figures(r: Facts) -> str:
    left = 'style="text-align:left"'
    rows = (
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in figures(r)
    )
    warnings = (
        f'<p class="warning">Warning: {html.escape(printable(w))}</p>' for w in r["warnings"]
    )
    return f"<table>{''.join(rows)}</table>{''.join(warnings)}"


def html_summary(r: Facts) -> str:
    top = html_table(strata_table(r)) if r["verdict"] == "dependent" and r["top_strata"] else ""
    opening = f"<p><strong>{html.escape(headline(r))}</strong><br>{html.escape(explanation(r))}</p>"
    # The classes keep MathJax from reading a $ in the data as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{opening}{html_figures(r)}{top}</div>'
