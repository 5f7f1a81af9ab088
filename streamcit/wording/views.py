"""A whole result as plain text, and as HTML."""

import html
import re

from streamcit.common.safe_text import printable
from streamcit.wording import alarms
from streamcit.wording.phrases import Facts
from streamcit.wording.sentences import sentences
from streamcit.wording.tables import TextTable, brief_tables
from streamcit.wording.verdicts import about_direction, explanation, figures, headline

# A notebook typesets text between these signs as a formula, unless an HTML element separates them.
_FORMULA_SIGNS = re.compile(r"[$\\]")
_NO_FORMULAS = 'class="tex2jax_ignore mathjax_ignore"'


def opening(r: Facts) -> list[str]:
    """The lines under the headline."""
    return [*sentences(r), explanation(r), *about_direction(r)]


def plain_text(r: Facts) -> str:
    lines = [f"  {name:<12}{text}" for name, text in figures(r)]
    warnings = [f"Warning: {printable(warning)}" for warning in r["warnings"]]
    tables = [plain_table(table) for table in brief_tables(r)]
    alarm = []
    if r["alarm_record"]:
        alarm = [alarms.headline(r), *alarms.opening(r), *map(plain_table, alarms.span_tables(r))]
        alarm += ["", f"{alarms.about_the_rest(r)}:"]
    return "\n".join([*alarm, headline(r), *opening(r), *lines, *tables, *warnings])


def plain_table(table: TextTable) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join([table.title, *lines])


def html_text(text: str) -> str:
    return _FORMULA_SIGNS.sub(r"<span>\g<0></span>", html.escape(text))


def html_table(table: TextTable) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html_text(cell)}</{tag}>" for cell in cells) + "</tr>"

    head, body = line("th", list(table.header)), (line("td", list(row)) for row in table.rows)
    return (
        f"<table {_NO_FORMULAS}><caption>{html_text(table.title)}</caption>"
        f"<thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
    )


def html_figures(shown: list[tuple[str, str]]) -> str:
    left = 'style="text-align:left"'
    rows = (
        f"<tr><th {left}>{name}</th><td {left}>{html_text(text)}</td></tr>" for name, text in shown
    )
    return f"<table>{''.join(rows)}</table>"


def html_warnings(r: Facts) -> str:
    return "".join(
        f'<p class="warning">Warning: {html_text(printable(w))}</p>' for w in r["warnings"]
    )


def html_summary(r: Facts) -> str:
    parts = []
    if r["alarm_record"]:
        parts += [html_lead(alarms.headline(r), alarms.opening(r))]
        parts += [*map(html_table, alarms.span_tables(r)), f"<p>{alarms.about_the_rest(r)}:</p>"]
    parts += [html_lead(headline(r), opening(r)), html_figures(figures(r)), html_warnings(r)]
    return without_formulas([*parts, *map(html_table, brief_tables(r))])


def without_formulas(parts: list[str]) -> str:
    return f"<div {_NO_FORMULAS}>{''.join(parts)}</div>"


def html_lead(title: str, lines: list[str]) -> str:
    escaped = [f"<strong>{html_text(title)}</strong>", *map(html_text, lines)]
    return f"<p>{'<br>'.join(escaped)}</p>"
