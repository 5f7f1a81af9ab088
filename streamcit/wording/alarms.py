"""A raised alarm in plain words, from the record of the rows that raised it."""

from streamcit.wording import rates, tables
from streamcit.wording.phrases import Facts, counted, given, label, pvalue_text
from streamcit.wording.sentences import sentences
from streamcit.wording.tables import TextTable
from streamcit.wording.verdicts import directed_claim

_BRIEF = 10


def headline(r: Facts) -> str:
    claim = f"{label(r['x'])} and {label(r['y'])} were related{given(r['z'])}"
    if r["direction"]:
        claim = directed_claim(of_the_span(r), "had")
    return f"Alarm raised at {r['alarm_record']['time']}: {claim}."


def opening(r: Facts) -> list[str]:
    """The lines under the headline: which rows raised the alarm, and their rates."""
    record = r["alarm_record"]
    span = ""
    if record["since"] != record["until"]:
        span = f" in the periods from {label(record['since'])} to {label(record['until'])}"
    elif record["until"] is not None:
        span = f" in the period that starts at {record['until']}"
    evidence = f"{counted(record['rows'], 'row')}{span} (p = {pvalue_text(record['log10_pvalue'])})"
    return [
        f"Alarm {record['id']} was raised by {evidence}. It stays raised until a reset.",
        *sentences(of_the_span(r)),
    ]


def span_tables(r: Facts) -> list[TextTable]:
    span = of_the_span(r)
    shown = [tables.rates_table(span, _BRIEF)] if len(rates.comparisons(span)) > 1 else []
    shown.append(tables.strata_table(span)._replace(title="Strata that added most to the alarm"))
    return [table for table in shown if table.rows]


def of_the_span(r: Facts) -> Facts:
    """The result, with the rates and strata of the rows that raised the alarm."""
    record = r["alarm_record"]
    own = {name: record[name] for name in ("rates", "means", "top_strata")} | {
        "verdict": "dependent"
    }
    return {**r, **own, "rows": record["rows"], "rates_omitted": 0, "segments": None, "trend": None}


def about_the_rest(r: Facts) -> str:
    """The heading for the test of the current rows, which may have changed since the alarm."""
    return "The window now" if r["window"] else "All rows now"
