"""The options that a state fixes when it is created, and the check of later calls against them."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from streamcit.engine.options import Testing, question, scan_plan
from streamcit.engine.scan import Question, ScanPlan
from streamcit.errors import StateError
from streamcit.sources.bins import parse_bin
from streamcit.sources.names import folded
from streamcit.state.manifest import Manifest

# Stored as defaults, but free to differ from call to call: they do not change what is asked.
_ADJUSTABLE = ("top", "encoding", "delimiter", "decimal")


def stored_options(asked: Question, options: Mapping[str, Any]) -> dict[str, Any]:
    """Every option in one canonical spelling, so that later defaults cannot change a state."""
    plan = scan_plan([asked], options)
    reading = plan.reading
    return {
        **asdict(Testing.of(options)),
        **asdict(reading.text),
        "null_values": list(reading.text.null_values),
        "count": plan.count,
        "nulls": plan.nulls,
        "where": list(map(str, reading.filters)),
        "bins": {name: str(bins) for name, bins in sorted(reading.bins.items())},
        "as_text": sorted(reading.as_text),
    }


def check_fits(
    manifest: Manifest,
    x: str | None,
    y: str | None,
    z: list[str] | None,
    options: Mapping[str, Any],
    url: str,
) -> None:
    """Refuse a call that asks something else. What it leaves out is taken from the state."""
    held = manifest.question
    if x is not None and y is not None:
        z = z or []  # A whole question is being stated.
    asked = (
        question(x or held.x, y or held.y, held.z if z is None else z)
        if x or y or z is not None
        else held
    )
    if list(map(folded, asked.columns)) != list(map(folded, held.columns)):
        raise _another(url, "question", _spell(held), _spell(asked))
    if not options.keys() & manifest.options.keys():
        return
    wanted = stored_options(held, {**manifest.options, **options})
    for name, value in manifest.options.items():
        same = sorted(value) == sorted(wanted[name]) if name == "where" else value == wanted[name]
        if not same and name not in _ADJUSTABLE:
            raise _another(url, f"question (its option {name})", repr(value), repr(wanted[name]))


def plan_of(manifest: Manifest, options: Mapping[str, Any]) -> ScanPlan:
    plan = scan_plan([manifest.question], {**manifest.options, **options})
    bins = {**plan.reading.bins, **{name: parse_bin(spec) for name, spec in manifest.edges.items()}}
    return replace(plan, reading=replace(plan.reading, bins=bins, skips_unfinished=True))


def _spell(asked: Question) -> str:
    return f"x={asked.x!r}, y={asked.y!r}, z={list(asked.z)!r}"


def _another(url: str, what: str, held: str, asked: str) -> StateError:
    return StateError(
        f"The state {url} holds another {what}: expected {held}, found {asked}. "
        "Leave the options out to use the stored ones, or start a new state."
    )
