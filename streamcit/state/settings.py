"""The options that a state fixes when it is created, and the check of later calls against them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamcit.common.checks import listed
from streamcit.config.options import FormatKeywords, ResourceKeywords
from streamcit.config.question import Question, question
from streamcit.config.settings import Settings
from streamcit.counts.encoding.levels import EncodedValues
from streamcit.counts.encoding.rounding import needed_shift
from streamcit.errors import StateError, UsageError
from streamcit.execution.plan import ScanPlan
from streamcit.sources.columns.derived.expression import FILENAME
from streamcit.sources.columns.names import folded
from streamcit.sources.columns.transforms.base import Transform
from streamcit.sources.columns.transforms.numbers import Measurement
from streamcit.sources.columns.transforms.registry import parse_bin
from streamcit.state.storage.manifest import Manifest

# These choose what a result shows, and leave the counts and the alarm as they are.
VIEWING = ("top", "by", "baseline", "outcome")
# Stored as defaults, but free to differ from call to call: they do not change what is asked.
_ADJUSTABLE = {*VIEWING, "settle", "copies", *FormatKeywords.__annotations__} - {"null_values"}


def settings_for(manifest: Manifest, given: Mapping[str, Any]) -> Settings:
    """The state's stored options, overridden by those of one call."""
    return Settings.parse({**manifest.options, **given}) if given else manifest.settings


def changed_settings(stored: Settings, given: Settings) -> dict[str, Any]:
    """The changes to --copies and --exclude, which an update of files stores.

    Later updates must keep using these two options, since they decide which files count.
    """
    changes: dict[str, Any] = {}
    if given.monitoring.skips_copies != stored.monitoring.skips_copies:
        changes["copies"] = given.monitoring.stored()["copies"]
    if given.reading.exclude != stored.reading.exclude:
        changes["exclude"] = list(given.reading.exclude)
    return changes


def check_fits(
    manifest: Manifest,
    x: str | None,
    y: str | None,
    z: list[str] | None,
    options: Mapping[str, Any],
    name: str,
) -> None:
    """Raise StateError if a call's question or fixed options differ from the state's.

    Whatever the call leaves out is taken from the state. An option that did not exist when the
    state was created counts as having its default there.
    """
    held = manifest.question
    if x is not None and y is not None:
        z = z or []  # A call that gives X and Y states the whole question.
    by = [*manifest.settings.comparison.by, *listed(options.get("by"))]
    asked = question(x or held.x, y or held.y, held.z if z is None else z, by)
    if list(map(folded, asked.columns)) != list(map(folded, held.columns)):
        raise _mismatch(name, "question", _question_text(held), _question_text(asked))
    if not options.keys() - ResourceKeywords.__annotations__.keys():
        return
    if options.get("window") and not {**manifest.options, **options}.get("period"):
        raise _mismatch(name, "question (its option window)", "None", repr(options["window"]))
    stored, wanted = manifest.settings.stored(held), settings_for(manifest, options).stored(held)
    # Under these two options, the alarm depends on which rates are compared.
    compares_rates = stored["min_lift"] is not None or stored["direction"] is not None
    free = _ADJUSTABLE - ({"baseline", "outcome"} if compares_rates else set())
    for option in sorted((stored.keys() | wanted.keys()) - free):
        before, now = stored.get(option), wanted.get(option)
        if _comparable(option, before) != _comparable(option, now):
            raise _mismatch(name, f"question (its option {option})", repr(before), repr(now))


def shows_the_same(manifest: Manifest, options: Mapping[str, Any]) -> bool:
    """Whether the stored result is the right one for a call with these options."""
    if not options.keys() & set(VIEWING):
        return True
    stored, wanted = (
        settings_for(manifest, given).stored(manifest.question) for given in ({}, options)
    )
    return all(stored[option] == wanted[option] for option in VIEWING)


def plan_of(manifest: Manifest, settings: Settings) -> ScanPlan:
    """The scan plan for the state's question, with its stored bin edges."""
    plan = ScanPlan.of([manifest.question], settings)
    questions = plan.reading.questions
    if periods := settings.monitoring.periods:
        questions = (*questions, (periods.column,))
    # When reading resumes in the middle of a log, the log's latest header applies.
    rescans = "new_header" in manifest.report.notes.warnings
    reading = replace(
        plan.reading, questions=questions, skips_unfinished=True, rescans_headers=rescans
    )
    if any(folded(c) == FILENAME for each, _ in reading.derivations for c in each.columns):
        raise UsageError(
            f"A state cannot use {FILENAME!r}, since files are renamed and compacted. Put the "
            "value in the rows, or in folders named KEY=VALUE."
        )
    fixed: dict[str, Transform] = {name: parse_bin(spec) for name, spec in manifest.edges.items()}
    if plan.variables[y := manifest.question.y].is_numeric:
        fixed[y] = Measurement(needed_shift(EncodedValues.of(manifest.levels[1].values).integers()))
    return replace(plan, reading=reading).with_transforms(fixed)


def _comparable(option: str, value: Any) -> Any:
    if option == "where":
        return sorted(value)
    if option == "unit":
        return sorted(map(folded, listed(value)))
    return folded(value) if value and option == "period" else value


def _question_text(asked: Question) -> str:
    return f"x={asked.x!r}, y={asked.y!r}, z={list(asked.z)!r}"


def _mismatch(name: str, what: str, held: str, asked: str) -> StateError:
    return StateError(
        f"The state {name} holds another {what}: expected {held}, found {asked}. "
        "Leave the options out to use the stored ones, or start a new state."
    )
