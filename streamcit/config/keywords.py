"""Messages are written with flags. Callers from Python get them with keywords instead."""

import contextvars
import dataclasses
import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from streamcit.config import options
from streamcit.errors import StreamcitError

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

in_command = contextvars.ContextVar("in_command", default=False)

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
# Quoted text is the user's own, and is passed over. So is anything within a word or a path.
_FLAG = re.compile(
    rf"""(?<![\w/.=-])(?:{_QUOTED}|(?P<flag>--[a-z][a-z-]*[a-z]|-[xyz])(?![\w/-]|\.\w)"""
    rf"""(?: (?P<value>{_QUOTED}|[^\s;)]*[^\s.,;:)]))?)"""
)
_CHOICES = re.compile(
    r"auto|flattened|plain|split|chi2|g|cmh|trend|moments|permutation|bound|asymptotic"
    r"|drop|level|error|keep|rebuild|null|none|tab|holm|skip|count"
)
_BOOLEANS = {"true": True, "false": False}
_OTHER_FLAGS = (
    "-x -y -z --on-missing --on-bad-file --batch-id --adjust --note --strata --x-levels --y-levels"
)
_OTHER_FLAGS += " --epsilon --cmi --rows --power --scenario --effect --files"


@functools.cache
def _keywords() -> dict[str, str]:
    described = options.described(options.StateOptions).items()
    known = {options.flag_of(key, about): key for key, about in described if about.has_flag}
    return known | {flag: flag.lstrip("-").replace("-", "_") for flag in _OTHER_FLAGS.split()}


def with_keywords(message: str) -> str:
    """`--min-effect` becomes `min_effect`, and `--nulls level` becomes `nulls='level'`."""
    return _FLAG.sub(_as_keyword, message)


def _as_keyword(match: re.Match[str]) -> str:
    keyword, value = _keywords().get(match["flag"]), match["value"]
    if keyword is None:
        return match[0]
    alone = keyword if "_" in keyword else f"`{keyword}`"  # A plain word would pass for prose.
    if value is None:
        return alone
    if keyword == "storage_options" and "=" in value:
        key, _, setting = value.partition("=")
        return f"{keyword}={{{key!r}: {_BOOLEANS.get(setting, setting)!r}}}"
    if value[0] in "'\"" or re.fullmatch(r"[\d.]+(e-?\d+)?", value):
        return f"{keyword}={value}"
    if _CHOICES.fullmatch(value) or re.search(r"[=\d]|^[A-Z]{3,}", value):
        return f"{keyword}={value!r}"
    return f"{alone} {with_keywords(value)}"


def public(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Mark where Python callers enter: errors, warnings and reasons name keywords from here."""

    @functools.wraps(function)
    def called(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        if in_command.get():
            return function(*arguments, **keywords)
        try:
            return _reworded(function(*arguments, **keywords))
        except StreamcitError as error:
            error.args = tuple(_reworded_text(each) for each in error.args)
            raise

    return called


def _reworded_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_reworded(_reworded_text(each)) for each in value]
    return with_keywords(value) if isinstance(value, str) else value


def _reworded(output: Any) -> Any:
    if not dataclasses.is_dataclass(output) or isinstance(output, type):
        return output
    names = {"warnings", "reason", "blocked", "blind", "results"} & vars(output).keys()
    return dataclasses.replace(output, **{n: _reworded_text(getattr(output, n)) for n in names})


def documents(group: type) -> Callable[[Output], Output]:
    """Replace the entry `**options` of a docstring by one entry for each option of the group."""

    def decorate(target: Output) -> Output:
        entries = (
            f"{keyword}\n{textwrap.indent(textwrap.fill(with_keywords(about.meaning), 84), '    ')}"
            for keyword, about in options.described(group).items()
        )
        section = "Other Parameters\n----------------\n" + "\n".join(entries)
        text = inspect.cleandoc(target.__doc__ or "")  # Python -OO leaves none.
        pattern = r"^(\*\*options.*\n(?:    .*\n)*)"
        target.__doc__ = re.sub(pattern, lambda m: f"{m[1]}\n{section}\n", text, flags=re.MULTILINE)
        return target

    return decorate
