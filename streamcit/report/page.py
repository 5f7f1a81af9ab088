"""Lay out the HTML report: its headline, charts and tables. Most sentences come from `wording/`."""

from collections.abc import Iterable, Iterator
from html import escape

from streamcit import wording
from streamcit.api import Screening
from streamcit.graph_check import GraphCheck
from streamcit.report import charts
from streamcit.report.graph_chart import graph_chart
from streamcit.result import Result
from streamcit.wording import Facts, alarms, graphs, rates, tables, verdicts, views
from streamcit.wording.phrases import confidence, values_text

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a202c; background: #fff;
       max-width: 1040px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
header { border-left: 6px solid #718096; padding: .2rem 1rem; background: #f7fafc; }
header.dependent { border-color: #c53030; } header.no_evidence { border-color: #2b6cb0; }
h1 { font-size: 1.4rem; margin: .5rem 0 0; } h2, caption { font-size: 1.05rem; font-weight: 600; }
h2 { margin: 1rem 0 0; } h2.part { margin: 2.5rem 0 .5rem; font-size: 1.2rem; }
caption { text-align: left; padding: 1rem 0 .3rem; max-width: calc(100vw - 3rem); }
table { border-collapse: collapse; width: 100%; margin-top: .8rem;
        font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem .8rem .25rem 0; border-bottom: 1px solid #e2e8f0; }
th { overflow-wrap: normal; }
.charts { display: grid; gap: 0 2rem;
          grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); }
.charts p, footer { color: #4a5568; font-size: .9rem; margin: 0; } footer { margin-top: 2rem; }
header p { margin: .4rem 0; } .scroll { overflow-x: auto; }
.scroll table { font-size: .92rem; overflow-wrap: break-word; }
.scroll td { vertical-align: top; max-width: 20rem; }
svg { width: 100%; max-width: 560px; height: auto; }
.graph svg { width: revert-layer; max-width: none; }
.warning { background: #fffaf0; border-left: 4px solid #dd6b20; padding: .4rem .8rem; }
"""
_CONTENT_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_MOST_CHART_ROWS = 20
_MOST_TABLE_SEGMENTS = 200


def page(result: Result | Screening) -> str:
    if isinstance(result, GraphCheck):
        facts, unit = result.to_dict(), result[0].unit if result else None
        title, body = graphs.headline(facts), "".join(_graph_part(facts))
    elif isinstance(result, Screening):
        found = sum(each.verdict == "dependent" for each in result)
        title = f"{found:,} of {wording.counted(len(result), 'pair')} are dependent."
        names = [f"{wording.label(each.x)}, {wording.label(each.y)}" for each in result]
        bars = charts.bar_chart(names, [each.effect_size for each in result], "effect size")
        chart = _section("The strongest evidence", "Pairs in the order of their p-values.", bars)
        body = f"<header><h1>{title}</h1></header>"
        body += _tables(tables.screening_tables(result.to_dict())) + _charts([chart])
        unit = result[0].unit
    else:
        facts, unit = result.to_dict(), result.unit
        title = verdicts.headline(facts)
        body = "".join(_result_part(result, facts))
        if result.alarm_record:
            title = alarms.headline(facts)
            body = "".join(_alarm_part(facts)) + body
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_CONTENT_SECURITY_POLICY}">'
        f"<title>{escape(title)}</title><style>{_CSS}</style></head>\n"
        f"<body>{body}<footer>{escape(_assumptions(unit))}</footer></body></html>\n"
    )


def _assumptions(unit: str | None) -> str:
    independent = "rows are independent draws. Retries and repeated users can cause false alarms"
    if unit is not None:
        independent = f"rows with different values of {wording.label(unit)} are independent"
    return f"The test assumes that {independent}. Dependence is not cause."


def _header(verdict: str, title: str, lines: Iterable[str]) -> str:
    paragraphs = "".join(f"<p>{escape(line)}</p>" for line in lines)
    return f'<header class="{verdict}"><h1>{escape(title)}</h1>{paragraphs}</header>'


def _graph_part(check: Facts) -> Iterator[str]:
    verdict = "dependent" if check["contradicted"] else "no_evidence"
    yield _header(verdict, graphs.headline(check), graphs.opening(check))
    yield views.html_warnings({"warnings": graphs.warnings(check)})
    note = "Red dashes join the contradicted pairs. A dotted node is latent or selected."
    yield _section("The graph", note, f'<div class="scroll graph">{graph_chart(check)}</div>')
    yield _tables([graphs.questions_table(check)])


def _alarm_part(facts: Facts) -> Iterator[str]:
    """The HTML that describes the rows that raised a state's alarm. It opens the page."""
    yield _header("dependent", alarms.headline(facts), alarms.opening(facts))
    # Rates that equal the result's own are drawn once, in the result's part of the page.
    if rates.comparisons(facts["alarm_record"]) != rates.comparisons(facts):
        yield _charts(_rate_sections(alarms.of_the_span(facts)))
    yield _tables(alarms.span_tables(facts))
    yield f'<h2 class="part">{alarms.about_the_rest(facts)}</h2>'


def _result_part(result: Result, facts: Facts) -> Iterator[str]:
    yield _header(result.verdict, verdicts.headline(facts), views.opening(facts))
    yield views.html_warnings(facts)
    yield _charts(_rate_sections(facts))
    yield _tables([tables.rates_table(facts), tables.segments_table(facts, _MOST_TABLE_SEGMENTS)])
    yield "<h2>The test</h2>" + views.html_figures(
        verdicts.figures(facts) + verdicts.details(facts)
    )
    yield _charts(_test_sections(result, facts))
    yield _tables([tables.strata_table(facts), tables.periods_table(facts)])
    yield _tables(tables.history_tables(facts))


def _rate_sections(facts: Facts) -> Iterator[str]:
    interval = f"{confidence(facts)} interval"
    drawn = [
        r
        for r in rates.clearest(rates.comparisons(facts), _MOST_CHART_ROWS)
        if r["difference_interval"]
    ]
    if drawn:
        names = [rates.comparison_name(facts, rate) for rate in drawn]
        note = f"The line is the {interval} of the difference from the baseline."
        yield _section(
            "Means" if facts["means"] else "Rates", note, charts.rate_chart(names, drawn)
        )
    if lifts := [rate for rate in drawn if rate["ratio_interval"]]:
        names = [rates.comparison_name(facts, rate) for rate in lifts]
        chart = charts.lift_chart(names, lifts, [False] * len(lifts), facts["min_lift"])
        yield _section("Lift", f"Each with its {interval}.{_min_lift_note(facts)}", chart)
    # Segments are drawn for one comparison at a time, so that their intervals are comparable.
    for rate in rates.clearest(lifts, 2):
        found = [
            (values_text(segment["by"]), segment_rate, _is_finding(segment, segment_rate))
            for segment in tables.strongest_segments(facts, _MOST_CHART_ROWS)
            for segment_rate in rates.comparisons(segment)
            if (segment_rate["x"], segment_rate.get("y")) == (rate["x"], rate.get("y"))
            and segment_rate["ratio_interval"]
        ]
        if found:
            title = f"Lift by segment: {rates.comparison_name(facts, rate)}"
            note = f"Each with its own {interval}. Red marks a finding."
            segments, segment_rates, is_finding = zip(*found, strict=True)
            chart = charts.lift_chart(segments, segment_rates, is_finding, facts["min_lift"])
            yield _section(title, note, chart)


def _is_finding(segment: Facts, rate: Facts) -> bool:
    return segment["verdict"] == "dependent" and rates.is_clear(rate)


def _min_lift_note(facts: Facts) -> str:
    return " Dashes mark the least lift that counts." if facts["min_lift"] else ""


def _test_sections(result: Result, facts: Facts) -> Iterator[str]:
    plots = result._plots
    if plots and plots["null_points"]:
        note = "Independence seldom gives a statistic to the right of the threshold."
        yield _section("The statistic against its null", note, charts.null_chart(result, plots))
    if result.top_strata:
        title = (
            "Where the dependence lies"
            if result.verdict == "dependent"
            else "Strata furthest from expectation"
        )
        note = "Some stratum always comes first. Only a small adjusted p-value makes it a finding."
        yield _section(title, note, charts.strata_chart(result))
    if plots and result.rows:
        note = "A stratum needs a few rows, varying in X and Y, to show anything."
        yield _section("Stratum sizes, and the rows they cover", note, charts.size_chart(plots))
    if result.looks:
        note = "The alarm is raised when the p-value falls to the boundary."
        chart = charts.history_chart(result.looks, verdicts.raising_look(facts))
        yield _section("History against the alarm boundary", note, chart)
    if result.periods:
        note = "Each period's own p-value, against alpha. They are not adjusted for their number."
        yield _section("Periods", note, charts.period_chart(result.periods, result.alpha))


def _section(title: str, note: str, svg: str) -> str:
    return f"<section><h2>{escape(title)}</h2><p>{escape(note)}</p>{svg}</section>"


def _charts(sections: Iterable[str]) -> str:
    return f'<div class="charts">{"".join(sections)}</div>'


def _tables(shown: Iterable[tables.TextTable]) -> str:
    return "".join(f'<div class="scroll">{views.html_table(t)}</div>' for t in shown if t.rows)
