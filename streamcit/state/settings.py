"""The options that a state fixes when it is created, and the check of later calls against them."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from streamcit.common.checks import listed, one_of
from streamcit.config.comparison import ComparisonOptions
from streamcit.config.method import MethodOptions
from streamcit.config.options import FormatKeywords, ResourceKeywords
from streamcit.config.question import question, scan_plan
from streamcit.config.reading import patterns_of, stored_settings
from streamcit.errors import StateError
from streamcit.execution.scan import Question, ScanPlan
from streamcit.sources.columns.bins import parse_bin
from streamcit.sources.columns.names import folded
from streamcit.sources.notes import HEADER_CHANGED
from streamcit.state.periods import Periods, seconds_in
from streamcit.state.storage.manifest import Manifest

# These choose what a result shows, and leave the counts and the alarm as they are.
VIEWING = ("top", "by", "baseline", "outcome")
# Stored as defaults, but free to differ from call to call: they do not change what is asked.
_ADJUSTABLE = {*VIEWING, "settle", "copies", *FormatKeywords.__annotations__} - {"null_values"}


def stored_options(asked: Question, options: Mapping[str, Any]) -> dict[str, Any]:
    """Every option in one canonical spelling, so that later defaults cannot change a state."""
    plan, periods = scan_plan([asked], options), Periods.of(options)
    reading = plan.reading
    return {
        **asdict(MethodOptions.of(options)),
        **ComparisonOptions.of(options).stored(),
        **stored_settings(reading),
        **(periods.stored() if periods else {"period": None, "window": None}),
        "settle": settle_of(options),
        "copies": "skip" if skips_copies(options) else "count",
        "unit": plan.unit,
        "count": plan.count,
        "nulls": plan.nulls,
        "where": list(map(str, reading.filters)),
        "bins": {name: str(bins) for name, bins in sorted(reading.bins.items())},
        "as_text": sorted(reading.as_text),
    }


def settle_of(options: Mapping[str, Any]) -> float:
    settle = options.get("settle")
    return 0.0 if settle is None or settle == 0 else seconds_in("settle", settle)


def skips_copies(options: Mapping[str, Any]) -> bool:
    return one_of("copies", options.get("copies") or "skip", ("skip", "count")) == "skip"


def changed_settings(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """An update of files stores these two for later ones, since they decide which files count."""
    changes: dict[str, Any] = {}
    if skips_copies(given) != skips_copies(stored):
        changes["copies"] = given["copies"]
    if (exclude := patterns_of(given)) != patterns_of(stored):
        changes["exclude"] = list(exclude)
    return changes


def check_fits(
    manifest: Manifest,
    x: str | None,
    y: str | None,
    z: list[str] | None,
    options: Mapping[str, Any],
    name: str,
) -> None:
    """Refuse a call that asks something else. What it leaves out is taken from the state, and an
    option that is newer than the state has its default there."""
    held = manifest.question
    if x is not None and y is not None:
        z = z or []  # A whole question is being stated.
    by = [*listed(manifest.options.get("by")), *listed(options.get("by"))]
    asked = question(x or held.x, y or held.y, held.z if z is None else z, by)
    if list(map(folded, asked.columns)) != list(map(folded, held.columns)):
        raise _another(name, "question", _spell(held), _spell(asked))
    if not options.keys() - ResourceKeywords.__annotations__.keys():
        return
    if options.get("window") and not {**manifest.options, **options}.get("period"):
        raise _another(name, "question (its option window)", "None", repr(options["window"]))
    stored = stored_options(held, manifest.options)
    wanted = stored_options(held, {**manifest.options, **options})
    # Under --min-lift the alarm depends on which rates are compared.
    free = _ADJUSTABLE - ({"baseline", "outcome"} if stored["min_lift"] is not None else set())
    for option in sorted((stored.keys() | wanted.keys()) - free):
        before, now = stored.get(option), wanted.get(option)
        if _comparable(option, before) != _comparable(option, now):
            raise _another(name, f"question (its option {option})", repr(before), repr(now))


def shows_the_same(manifest: Manifest, options: Mapping[str, Any]) -> bool:
    """Whether the stored result is what a call with these options should get."""
    if not options.keys() & set(VIEWING):
        return True
    stored, wanted = (
        stored_options(manifest.question, {**manifest.options, **given}) for given in ({}, options)
    )
    return all(stored[option] == wanted[option] for option in VIEWING)


def plan_of(manifest: Manifest, options: Mapping[str, Any]) -> ScanPlan:
    plan = scan_plan([manifest.question], {**manifest.options, **options})
    bins = {**plan.reading.bins, **{name: parse_bin(spec) for name, spec in manifest.edges.items()}}
    questions = plan.reading.questions
    if periods := Periods.of(manifest.options):
        questions = (*questions, (periods.column,))
    # A log that is read on from its middle must be read by its latest header.
    rescans = HEADER_CHANGED in manifest.report.notes.warnings
    reading = replace(
        plan.reading, questions=questions, bins=bins, skips_unfinished=True, rescans_headers=rescans
    )
    return replace(plan, reading=reading)


def _comparable(option: str, value: Any) -> Any:
    if option == "where":
        return sorted(value)
    return folded(value) if value and option in ("unit", "period") else value


def _spell(asked: Question) -> str:
    return f"x={asked.x!r}, y={asked.y!r}, z={list(asked.z)!r}"


def _another(name: str, what: str, held: str, asked: str) -> StateError:
    return StateError(
        f"The state {name} holds another {what}: expected {held}, found {asked}. "
        "Leave the options out to use the stored ones, or start a new state."
    )
