"""Match `--baseline` and `--outcome` with the levels that the data hold."""

from collections.abc import Iterator

import numpy as np

from streamcit import wording
from streamcit.common.checks import nearest
from streamcit.common.logs import suppress
from streamcit.config.comparison import ComparisonOptions, label_text
from streamcit.config.question import Question
from streamcit.counts.encoding import values
from streamcit.counts.encoding.keys import Texts, Value
from streamcit.counts.encoding.levels import Levels
from streamcit.messages import Message, message, notice, option
from streamcit.stats.rates.layout import Layout, common_first, commonest_first

_MOST_LISTED = 20
_NEARLY_EQUAL = 0.8  # of the rows
_CONTROL_NAMES = {"control", "ctrl", "baseline", "holdout", "placebo", "stable"}
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


def unknown_levels(
    asked: ComparisonOptions, question: Question, levels: tuple[Levels, Levels]
) -> dict[str, Message]:
    """By option, a sentence for each value that the data lack."""
    x, y = levels
    found = {}
    if asked.baseline is not None and len(x) and _code(asked.baseline, x) is None:
        found["baseline"] = _no_such("baseline", asked.baseline, question.x, x)
    if asked.outcome is not None and len(y) and _outcomes(asked, y) is None:
        found["outcome"] = _no_such("outcome", asked.outcome, question.y, y)
    return found


def all_comparisons(asked: ComparisonOptions, levels: tuple[Levels, Levels]) -> Layout:
    """Every level of X against the baseline, for each outcome, with common levels first.

    There are none if the data lack the baseline or the outcome.
    """
    x, y = levels
    order, outcomes = common_first(x.rows), _outcomes(asked, y)
    baseline = _default_baseline(asked, x) if asked.baseline is None else _code(asked.baseline, x)
    if baseline is None or outcomes is None:
        return Layout(order[:0], order[:0], None, len(x), len(y))
    return Layout(order[order != baseline], outcomes, baseline, len(x), len(y))


def _default_baseline(asked: ComparisonOptions, x: Levels) -> int | None:
    """The commonest level. A direction has no meaning without the control, so that comes first."""
    if asked.direction is not None and (control := _control(x)) is not None:
        return control
    return int(x.rows.argmax()) if len(x) else None


def _control(x: Levels) -> int | None:
    """The code of a common level whose name says that it is the control."""
    common = commonest_first(x.rows)[:_MOST_LISTED].tolist()
    return next((k for k in common if _spelling(x.values[k]).casefold() in _CONTROL_NAMES), None)


def fixed_defaults(
    asked: ComparisonOptions, levels: tuple[Levels, Levels], has_dose: bool, has_means: bool
) -> dict[str, str]:
    """The options that keep the present defaults, whatever rows follow.

    Otherwise a direction would turn round when a canary, or its errors, became the commonest. The
    defaults for a numeric X (`has_dose`) and a numeric Y (`has_means`) do not depend on that.
    """
    (x, y), fixed = levels, {}
    if (
        not has_dose
        and asked.baseline is None
        and (baseline := _default_baseline(asked, x)) is not None
    ):
        fixed["baseline"] = _spelling(x.values[baseline])
    is_open = asked.outcome is None and asked.usual_outcome is None
    if is_open and not has_means and _flags(y) is None:
        fixed["usual_outcome"] = _spelling(y.values[int(y.rows.argmax())])
    return fixed


def baseline_warning(asked: ComparisonOptions, column: str, x: Levels) -> Iterator[Message]:
    """Warn if the baseline was left to us, and our choice may be wrong or may matter."""
    if asked.baseline is not None or len(x) < 2:
        return
    (first, second), control = commonest_first(x.rows)[:2].tolist(), _control(x)
    # The bar of --min-lift is symmetric, so with two levels the choice cannot change the verdict.
    decides = asked.direction is not None or (asked.min_lift is not None and len(x) > 2)
    chosen = f"{_spelling(x.values[first])!r}, the commonest level of {column!r}"
    if control is not None and control != first:
        name = repr(_spelling(x.values[control]))
        by_name = f"{name}, judging by its name"
        doubt = by_name if asked.direction else f"{chosen}, although there is a level {name}"
    elif decides and control is None and x.rows[second] > _NEARLY_EQUAL * x.rows[first]:
        rival = _spelling(x.values[second])
        doubt = f"{chosen}. The verdict depends on that, and {rival!r} has nearly as many rows"
    else:
        return
    advice = message("Choose it with {--baseline}.")
    yield notice("baseline_guessed", f"The baseline is {doubt}. " + advice)


def _outcomes(asked: ComparisonOptions, y: Levels) -> np.ndarray | None:
    """The codes of the levels of Y whose rates are given. None if the outcome is unknown."""
    outcome, usual, flags = asked.outcome, asked.usual_outcome, _flags(y)
    if outcome is None and (flags is None or usual is not None):
        order = common_first(y.rows)
        return order[order != (y.rows.argmax() if usual is None else _code(usual, y))]
    if outcome is not None and (code := _code(outcome, y)) is not None:
        return np.array([code])
    wanted = True if outcome is None else _FLAGS.get(outcome.casefold())
    if flags is None or wanted is None:
        return None
    # A flag that has never been set is no mistake, and has no rates.
    return np.flatnonzero([flag is wanted for flag in flags])


def _spelling(value: Value) -> str:
    return "null" if value is None else str(values.plain(value, values.TEXT))


def _flags(levels: Levels) -> list[bool | None] | None:
    """The boolean that each level stands for. None unless the levels are true/false or 0/1."""
    if len(levels) > 3:
        return None
    spellings = [_spelling(value).casefold() for value in levels.values]
    said = [text for text, value in zip(spellings, levels.values, strict=True) if value is not None]
    is_flag = len(set(said)) == len(said) and any(
        set(said) <= words for words in ({"true", "false"}, {"0", "1"})
    )
    return [_FLAGS.get(text) for text in spellings] if is_flag else None


def _code(text: str, levels: Levels) -> int | None:
    """The code of the level that a user typed: an exact match, or the only near one, or None."""
    (canonical,) = Texts.of([text.encode(errors="surrogateescape")]).values()
    if canonical in levels.values:
        return levels.values.index(canonical)
    meant = {text.casefold()}
    with suppress(ValueError):
        meant.add(label_text("", float(text)) or "null")
    close = [k for k, value in enumerate(levels.values) if _spelling(value).casefold() in meant]
    if not close and text.casefold() in _FLAGS:
        wanted = _FLAGS[text.casefold()]
        close = [k for k, flag in enumerate(_flags(levels) or ()) if flag is wanted]
    return close[0] if len(close) == 1 else None


def _no_such(keyword: str, text: str, column: str, levels: Levels) -> Message:
    known = [_spelling(levels.values[k]) for k in commonest_first(levels.rows)[:1000]]
    more = f" and {len(levels) - _MOST_LISTED:,} more" if len(levels) > _MOST_LISTED else ""
    shown = ", ".join(f"'{wording.label(each)}'" if each else "''" for each in known[:_MOST_LISTED])
    return option(keyword) + (
        f" is {text!r}, but column {column!r} has no such value among the rows counted."
        f"{nearest(text, known)} Its values are: {shown}{more}."
    )
