"""The check of a causal graph, in words. `check` is its JSON form."""

from collections import Counter
from collections.abc import Iterator

from streamcit.common.safe_text import printable
from streamcit.wording import views
from streamcit.wording.phrases import Facts, chance_text, counted, given, is_rejected, label
from streamcit.wording.tables import TextTable, effect_text

_VERDICTS = {
    "dependent": "contradicted",
    "no_evidence": "no evidence",
    "inconclusive": "inconclusive",
}
_MOST_PAIRS = 10  # that a sentence lists
_MOST_OF_A_KIND = 3  # warnings


def headline(check: Facts) -> str:
    total = counted(len(check["results"]), "independence")
    if check["contradicted"]:
        return f"Contradicted: the data reject {check['contradicted']:,} of the graph's {total}."
    if not check["results"]:
        return "Nothing to check: the graph implies no independence between observed nodes."
    if check["inconclusive"] == len(check["results"]):
        return f"Nothing was checked: the data cannot decide any of the graph's {total}."
    return f"Consistent: the data reject none of the graph's {total}."


def opening(check: Facts) -> Iterator[str]:
    """The lines under the headline."""
    results, bar = check["results"], check["min_effect"]
    for r in results[: check["contradicted"]]:
        yield (
            f"{label(r['x'])} and {label(r['y'])} are related{given(r['z'])} (effect "
            f"{effect_text(r)}): an edge or a common cause may be missing."
        )
    if check["contradicted"] > 1:
        yield "One missing edge can cause several of these, so start with the first."
    if results and not check["contradicted"]:
        yield "That proves nothing: other graphs fit too, and more rows may contradict this one."
    if small := sum(map(_is_small, results)):
        pairs = counted(small, "pair is", "pairs are")
        yield f"{pairs} related, but the effect is not surely above {bar:g}."
    if check["inconclusive"]:
        yield f"{counted(check['inconclusive'], 'question is', 'questions are')} inconclusive."
    if untestable := [f"{label(a)} and {label(b)}" for a, b in check["untestable"]]:
        more = len(untestable) - _MOST_PAIRS
        listed = "; ".join(untestable[:_MOST_PAIRS]) + (f"; and {more:,} more" * (more > 0))
        yield f"These pairs cannot be tested, since no observed nodes separate them: {listed}."


def _is_small(r: Facts) -> bool:
    """Whether a pair is related, but not surely by more than --min-effect."""
    return is_rejected(r) and r["verdict"] == "no_evidence" and r["min_effect"] is not None


def questions_table(check: Facts, most: int | None = None) -> TextTable:
    """With `most`, only so many questions beyond those that are contradicted."""
    results = check["results"]
    shown = results if most is None else results[: check["contradicted"] + most]
    rows = [
        (
            label(r["x"]),
            label(r["y"]),
            ", ".join(map(label, r["z"])),
            "small effect" if _is_small(r) else _VERDICTS[r["verdict"]],
            effect_text(r),
            chance_text(r["adjusted_pvalue"]),
            f"{r['rows']:,}",
        )
        for r in shown
    ]
    title = f"{counted(len(results), 'question')}, adjusted by Holm at alpha {check['alpha']:g}"
    title += f" (the first {len(shown):,})" * (len(shown) < len(results))
    return TextTable(title, ("X", "Y", "Given", "Verdict", "Effect", "Adjusted p", "Rows"), rows)


def brief_tables(check: Facts) -> list[TextTable]:
    return [questions_table(check, _MOST_PAIRS)] if check["results"] else []


def warnings(check: Facts) -> list[str]:
    """A few of each kind, since hundreds of questions would say much the same."""
    codes = {n["message"]: n["code"] for r in check["results"] for n in r["notices"]}
    seen: Counter[str] = Counter()
    shown = []
    for text, code in codes.items():
        seen[code] += 1
        shown += [text] * (seen[code] <= _MOST_OF_A_KIND)
    if more := len(codes) - len(shown):
        shown.append(f"The JSON has {counted(more, 'more warning')} like these.")
    return shown


def plain_text(check: Facts) -> str:
    warned = (f"Warning: {printable(each)}" for each in warnings(check))
    tables = map(views.plain_table, brief_tables(check))
    return "\n".join([headline(check), *opening(check), *tables, *warned])


def html_summary(check: Facts) -> str:
    lead = views.html_lead(headline(check), list(opening(check)))
    warned = views.html_warnings({"warnings": warnings(check)})
    return views.without_formulas([lead, warned, *map(views.html_table, brief_tables(check))])
