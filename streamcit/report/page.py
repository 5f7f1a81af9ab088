"""Lay out the report."""

from collections.abc import Iterator
from html import escape

from streamcit import wording
from streamcit.api import Screening
from streamcit.report import charts
from streamcit.result import Result

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a202c; background: #fff;
       max-width: 1040px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
header { border-left: 6px solid #718096; padding: .2rem 1rem; background: #f7fafc; }
header.dependent { border-color: #c53030; } header.no_evidence { border-color: #2b6cb0; }
h1 { font-size: 1.4rem; margin: .5rem 0 0; } h2, caption { font-size: 1.05rem; font-weight: 600; }
h2 { margin: 1rem 0 0; } caption { text-align: left; padding: 1rem 0 .3rem; }
table { border-collapse: collapse; width: 100%; margin-top: .8rem;
        font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem .8rem .25rem 0; border-bottom: 1px solid #e2e8f0; }
th { white-space: nowrap; }
.charts { display: grid; gap: 0 2rem;
          grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); }
.charts p, footer { color: #4a5568; font-size: .9rem; margin: 0; } footer { margin-top: 2rem; }
svg { width: 100%; max-width: 560px; height: auto; }
.warning { background: #fffaf0; border-left: 4px solid #dd6b20; padding: .4rem .8rem; }
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_ASSUMPTIONS = (
    "The test assumes that rows are independent draws. Retries and repeated users can cause false "
    "alarms. Dependence is not cause."
)


def page(result: Result | Screening) -> str:
    if isinstance(result, Screening):
        table = wording.screening_table(result.to_dict())
        found = sum(each.verdict == "dependent" for each in result)
        title = f"{found:,} of {wording.counted(len(result), 'pair')} are dependent."
        names = [f"{wording.label(each.x)}, {wording.label(each.y)}" for each in result]
        bars = charts.bar_chart(names, [each.effect_size for each in result], "effect size")
        chart = _section("The strongest evidence", "Pairs in the order of their p-values.", bars)
        body = f"<header><h1>{title}</h1></header>{wording.html_table(table)}"
        body += f'<div class="charts">{chart}</div>'
    else:
        title, body = wording.headline(result.to_dict()), "".join(_body(result))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_CSS}</style></head>\n"
        f"<body>{body}<footer>{_ASSUMPTIONS}</footer></body></html>\n"
    )


def _body(result: Result) -> Iterator[str]:
    facts, plots = result.to_dict(), result._plots
    yield f'<header class="{result.verdict}"><h1>{escape(wording.headline(facts))}</h1>'
    yield f"<p>{escape(wording.explanation(facts))}</p></header>{wording.html_figures(facts)}"
    yield '<div class="charts">'
    if plots and plots["null_points"]:
        note = "Independence seldom gives a statistic to the right of the threshold."
        yield _section("The statistic against its null", note, charts.null_chart(result, plots))
    if result.top_strata:
        title = (
            "Where the dependence lies"
            if result.verdict == "dependent"
            else "Strata furthest from expectation"
        )
        note = "Some stratum always comes first, so take these as leads, not findings."
        yield _section(title, note, charts.strata_chart(result))
    if plots and result.rows:
        note = "A stratum needs a few rows, varying in X and Y, to show anything."
        yield _section("Stratum sizes, and the rows they cover", note, charts.size_chart(plots))
    if result.looks:
        note = "The alarm is raised when the p-value falls to the boundary, and it stays raised."
        yield _section(
            "History against the alarm boundary", note, charts.history_chart(result.looks)
        )
    yield "</div>"
    if result.top_strata:
        yield wording.html_table(wording.strata_table(facts))
    if result.looks:
        yield wording.html_table(wording.looks_table(facts))


def _section(title: str, note: str, svg: str) -> str:
    return f"<section><h2>{title}</h2><p>{note}</p>{svg}</section>"
