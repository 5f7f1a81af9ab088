"""The flags that commands share. Their values are checked by the library, not here."""

import json
import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from streamcit.config import options

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]
REPEATED_FLAGS = "streamcit.repeated_flags"  # a key of click's Context.meta


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator that applies these, as if they were written one above the other."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _comma_separated(
    _context: click.Context, _flag: click.Parameter, given: tuple[str, ...]
) -> list[str] | None:
    """Split names at commas: `a,b` is two names, and `a\\,b` is one."""
    parts = (part for text in given for part in re.split(r"(?<!\\),", text))
    return [part.strip().replace("\\,", ",") for part in parts if part.strip()] if given else None


def _repeated(
    _context: click.Context, _flag: click.Parameter, given: tuple[str, ...]
) -> list[str] | None:
    return list(given) or None


def _once(_context: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> str | None:
    if len(given) > 1:
        raise click.BadParameter("give it once. To test several columns, use `streamcit screen`.")
    return given[0] if given else None


def _last(context: click.Context, flag: click.Parameter, given: tuple[Any, ...]) -> Any:
    """The last value wins, and `Output` warns if it differs from an earlier one."""
    if len(set(given)) > 1:
        context.meta.setdefault(REPEATED_FLAGS, []).append((flag.opts[0], given[-1]))
    return given[-1] if given else None


def single(*flags: str, default: Any = None, **settings: Any) -> Decorator:
    """A flag that takes one value."""
    if default is not None:
        settings["default"] = [default]
    return click.option(*flags, multiple=True, callback=_last, **settings)


def _storage_options(
    _context: click.Context, _flag: click.Parameter, given: tuple[str, ...]
) -> dict[str, Any] | None:
    settings: dict[str, Any] = {}
    for key, sign, text in (pair.partition("=") for pair in given):
        if not key or not sign:
            # The message leaves out the value, which may be a secret.
            raise click.BadParameter("write it as KEY=VALUE.")
        settings[key] = text
        is_number = text.isdigit() and key not in ("key", "secret", "token", "password", "username")
        if text.lower() in ("true", "false") or is_number or text.startswith("{"):
            try:
                settings[key] = json.loads(text if text.startswith("{") else text.lower())
            except ValueError:
                raise click.BadParameter(f"the value of {key} is not valid JSON.") from None
    return settings or None


class _Integer(click.ParamType):
    """An integer that may be written 1e9, 1_000 or 1,000."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        text = str(value)
        text = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
        try:
            if re.fullmatch(r"-?[\d_]+", text):
                return int(text)
            if float(text).is_integer():
                return int(float(text))
        except ValueError:
            pass
        self.fail(f"{value!r} is not a whole number.", param, ctx)


INTEGER = _Integer()
_READ_AS: dict[str, dict[str, Any]] = {
    "text": {},
    "float": {"type": float},
    "whole": {"type": INTEGER},
    "names": {"multiple": True, "callback": _comma_separated},
    "repeated": {"multiple": True, "callback": _repeated},
    "pairs": {"multiple": True, "callback": _storage_options},
}


def flags_of(group: type, only: tuple[str, ...] = (), but: tuple[str, ...] = ()) -> Decorator:
    """A decorator that adds the flags for a group of options, `only` some, or all `but` some."""
    return stacked(
        *(
            (click.option if "multiple" in _READ_AS[about.takes] else single)(
                options.flag_of(keyword, about),
                keyword,
                metavar=about.example,
                help=about.meaning + " It repeats." * ("multiple" in _READ_AS[about.takes]),
                **_READ_AS[about.takes],
            )
            for keyword, about in options.described(group).items()
            if about.has_flag and (not only or keyword in only) and keyword not in but
        )
    )


def names(*flags: str, **settings: Any) -> Decorator:
    return click.option(*flags, multiple=True, callback=_comma_separated, metavar="COL", **settings)


def question(required: bool) -> Decorator:
    def one(flag: str, text: str) -> Decorator:
        return click.option(
            flag, multiple=True, callback=_once, required=required, metavar="COL", help=text
        )

    return stacked(one("-x", "The first column."), one("-y", "The second column."), z_columns)


z_columns = names("-z", help="Columns to hold fixed: repeat it, or write a,b,c.")
sources = click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
debug = click.option(
    "--debug", is_flag=True, expose_value=False, help="Show the traceback of an error."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
policies = stacked(
    single(
        "--on-missing",
        default="error",
        metavar="error|keep|rebuild|drop",
        help="For counted files that have gone. keep keeps their rows, drop drops them, and "
        "rebuild counts each period that has files from those alone. By default a state with "
        "--period keeps the rows that look expired, and one without stops.",
    ),
    single(
        "--on-bad-file",
        default="error",
        metavar="error|skip",
        help="For a file that cannot be read: stop (default), or set it aside and report it.",
    ),
)
storage = flags_of(options.StorageKeywords)
text_format = flags_of(options.FormatKeywords)
running = flags_of(options.ResourceKeywords)
periods = flags_of(options.PeriodKeywords)
output = stacked(
    as_json,
    single("--report", metavar="FILE.html", help="Also write a page with charts."),
    flags_of(options.OutputKeywords),
    click.option(
        "--check",
        is_flag=True,
        help="Exit 1 on dependence, and 2 if there are no rows. For "
        "a state, exit 1 on its alarm, and 2 if that is blind.",
    ),
    debug,
)
test_options = stacked(
    flags_of(options.MethodKeywords),
    flags_of(options.CountingKeywords),
    text_format,
    running,
    output,
)
graph_options = stacked(
    flags_of(options.MethodKeywords, but=options.FOR_ONE_QUESTION),
    flags_of(options.CountingKeywords, but=options.FOR_ONE_QUESTION),
    text_format,
    running,
    output,
)
