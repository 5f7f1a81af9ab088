"""A result's lists as tables of text."""

from collections.abc import Sequence
from typing import NamedTuple

from streamcit.common.safe_text import printable
from streamcit.wording import rates
from streamcit.wording.phrases import (
    Facts,
    chance_text,
    confidence,
    counted,
    given,
    label,
    pvalue_text,
    values_text,
)

_BRIEF = 10  # rows of a table, outside the report
_MOST_IN_A_SEGMENT = 5  # comparisons


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def brief_tables(r: Facts) -> list[TextTable]:
    """What the terminal and the notebook show after the figures."""
    tables = [rates_table(r, _BRIEF)] if len(rates.comparisons(r)) > 1 or r["rates_omitted"] else []
    tables.append(segments_table(r, _BRIEF))
    is_shown_above = r["alarm_record"] and r["alarm_record"]["top_strata"] == r["top_strata"]
    is_one_comparison = r["strata"] == 1 and (r["means"] or r["x_levels"] == r["y_levels"] == 2)
    if r["verdict"] == "dependent" and not is_shown_above and not is_one_comparison:
        tables.append(strata_table(r))
    return [table for table in (*tables, periods_table(r, _BRIEF)) if table.rows]


def history_tables(r: Facts) -> list[TextTable]:
    return [table for table in (looks_table(r), events_table(r)) if table.rows]


def _part(shown: int, total: int, which: str) -> str:
    return "" if shown == total else f" ({shown:,} of {total:,}: {which})"


def rates_table(r: Facts, most: int | None = None) -> TextTable:
    listed, kind = rates.comparisons(r), "Mean" if r["means"] else "Rate"
    rows = [
        (
            label(rate["x"]),
            label(rate["y"]) if "y" in rate else "",
            f"{rate['rows']:,}",
            *rates.both_rates(rate),
            rates.lift_text(rate),
            rates.difference_text(rate),
            " and ".join(rates.both_rates(rate, "raw_")),
            *(rates.quantiles_text(rate) if "mean" in rate else ("",) * 3),
            rates.remarks(r, rate),
        )
        for rate in (rates.clearest(listed, most) if most else listed)
    ]
    against = f" against {label(r['x'])}={label(listed[0]['baseline'])}" if listed else ""
    which = "the clearest" if len(rows) < len(listed) else "the rarer levels are left out"
    title = f"{kind}s{against}{given(r['z'])}, with {confidence(r)} intervals"
    header = (label(r["x"]), label(r["y"]), "Rows", kind, "Baseline", "Lift", "Difference")
    part = _part(len(rows), len(listed) + r["rates_omitted"], which)
    return _without_empty_columns(
        TextTable(
            title + part, (*header, f"Raw {kind.lower()}s", "Median", "90th", "99th", "Note"), rows
        )
    )


def strongest_segments(r: Facts, most: int | None) -> list[Facts]:
    return sorted(r["segments"] or (), key=lambda segment: segment["pvalue"])[:most]


def segments_table(r: Facts, most: int | None = None) -> TextTable:
    rows = []
    for segment in strongest_segments(r, most):
        own = (
            values_text(segment["by"]),
            f"{segment['rows']:,}",
            segment["verdict"].replace("_", " "),
            chance_text(segment["adjusted_pvalue"]),
        )
        compared: list[tuple[str, ...]] = [
            (
                rates.comparison_name(r, rate) if len(rates.comparisons(r)) > 1 else "",
                *rates.both_rates(rate),
                rates.lift_text(rate),
                rates.difference_text(rate) if "mean" in rate else "",
                rates.remarks(r, rate),
            )
            for rate in rates.clearest(rates.comparisons(segment), _MOST_IN_A_SEGMENT)
        ]
        if (more := len(rates.comparisons(segment)) - len(compared)) > 0:
            compared.append((f"and {more:,} less clear", *[""] * 5))
        for k, line in enumerate(compared or [("",) * 6]):
            rows.append((*(("",) * len(own) if k else own), *line))
    total = len(r["segments"] or ()) + r["segments_omitted"]
    header = (
        "Segment",
        "Rows",
        "Verdict",
        "Adjusted p",
        "Level",
        "Mean" if r["means"] else "Rate",
        "Baseline",
        "Lift",
        "Difference",
    )
    title = "Segments" + _part(len(strongest_segments(r, most)), total, "those with most evidence")
    return _without_empty_columns(TextTable(title, (*header, "Note"), rows))


def _without_empty_columns(table: TextTable) -> TextTable:
    kept = [k for k in range(len(table.header)) if any(row[k] for row in table.rows)]
    header, *rows = ([row[k] for k in kept] for row in (table.header, *table.rows))
    return TextTable(table.title, header, rows)


def strata_table(r: Facts) -> TextTable:
    rows = []
    for stratum in r["top_strata"]:
        cell = stratum["cells"][0]
        pair = f"{label(r['x'])}={label(cell['x'])}, {label(r['y'])}={label(cell['y'])}"
        counts = (
            f"{cell['observed']:,}",
            f"{cell['expected']:,.{1 if cell['expected'] >= 1 else 3}f}",
        )
        chance = chance_text(stratum["adjusted_pvalue"]) if r["strata"] > 1 else ""
        rows.append((values_text(stratum["z"]), f"{stratum['rows']:,}", pair, *counts, chance))
    header = ("Stratum", "Rows", "Furthest cell", "Seen", "Expected", "Adjusted p")
    return _without_empty_columns(TextTable("Strata that add most", header, rows))


def looks_table(r: Facts) -> TextTable:
    rows = [
        (
            str(look["look"]),
            look["time"],
            f"{look['rows']:,}",
            pvalue_text(look["log10_pvalue"]),
            f"{look['alpha']:.2g}",
            "withdrawn" if look.get("withdrawn") else "yes" if look["alarm"] else "no",
        )
        for look in r["looks"] or ()
    ]
    return TextTable(
        "History of looks", ("Look", "Time", "Rows", "p-value", "Alarm at", "Alarm"), rows
    )


def _questions_table(screening: Facts) -> TextTable:
    rows = [
        (
            label(r["x"]),
            label(r["y"]),
            r["verdict"].replace("_", " "),
            pvalue_text(r["log10_pvalue"]),
            chance_text(r["adjusted_pvalue"]),
            effect_text(r),
            f"{r['rows']:,}",
            _clearest_lift(r),
        )
        for r in screening["results"]
    ]
    name = {"by": "Benjamini-Yekutieli", "holm": "Holm"}[screening["adjustment"]]
    questions = counted(len(rows), "question") + given(screening["results"][0]["z"])
    title = f"{questions}, adjusted by {name} at alpha {screening['alpha']:g}"
    header = ("X", "Y", "Verdict", "p-value", "Adjusted", "Effect", "Rows", "Clearest lift")
    return _without_empty_columns(TextTable(title, header, rows))


def effect_text(r: Facts) -> str:
    """A finding is never shown with an effect of 0."""
    if r["verdict"] == "dependent" and r["effect_size"] < 0.0005:
        return f"<{max(r['effect_interval'][1], 0.001):.3f}"
    return f"{r['effect_size']:.3f}"


def _clearest_lift(r: Facts) -> str:
    return "".join(
        f"{label(rate['x'])} against {label(rate['baseline'])}, for "
        + f"{label(rate['y']) if 'y' in rate else 'the mean'}: {rates.lift_text(rate)}"
        for rate in rates.clearest(rates.comparisons(r), 1)
    )


def screening_tables(screening: Facts) -> list[TextTable]:
    tables = [_questions_table(screening)]
    for r in screening["results"]:
        if (table := segments_table(r, _BRIEF)).rows:
            pair = f"{label(r['x'])} and {label(r['y'])}"
            tables.append(table._replace(title=f"{pair}: {table.title}"))
    return tables


def periods_table(r: Facts, most: int = 0) -> TextTable:
    periods = r["periods"] or []
    rows = [
        (label(period["start"]), f"{period['rows']:,}", chance_text(period["pvalue"]))
        for period in periods[-most:]
    ]
    title = "Each period alone" + _part(len(rows), len(periods), "the latest")
    return TextTable(title, ("Start", "Rows", "p-value"), rows)


def events_table(r: Facts) -> TextTable:
    rows = [(e["time"], e["event"], printable(e["note"] or "")) for e in r["events"] or ()]
    return TextTable("Events", ("Time", "Event", "Note"), rows)
