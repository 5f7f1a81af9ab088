"""The flags that commands share. Their values are checked by the library, not here."""

import json
import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _listed(
    _context: click.Context, _flag: click.Parameter, given: tuple[str, ...]
) -> list[str] | None:
    """`a,b` is two names; `a\\,b` is one."""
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


def _storage_options(
    _context: click.Context, _flag: click.Parameter, given: tuple[str, ...]
) -> dict[str, Any] | None:
    options: dict[str, Any] = {}
    for key, sign, text in (pair.partition("=") for pair in given):
        if not key or not sign:
            raise click.BadParameter(
                "write it as KEY=VALUE."
            )  # The value may be a secret: not shown.
        options[key] = text
        is_number = text.isdigit() and key not in ("key", "secret", "token", "password", "username")
        if text.lower() in ("true", "false") or is_number or text.startswith("{"):
            try:
                options[key] = json.loads(text if text.startswith("{") else text.lower())
            except ValueError:
                raise click.BadParameter(f"the value of {key} is not valid JSON.") from None
    return options or None


class _Whole(click.ParamType):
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


WHOLE = _Whole()


def names(*flags: str, **settings: Any) -> Decorator:
    return click.option(*flags, multiple=True, callback=_listed, metavar="COL", **settings)


def question(required: bool) -> Decorator:
    def one(flag: str, text: str) -> Decorator:
        return click.option(
            flag, multiple=True, callback=_once, required=required, metavar="COL", help=text
        )

    return together(one("-x", "The first column."), one("-y", "The second column."), given)


given = names("-z", help="Columns to hold fixed: repeat it, or write a,b,c.")
sources = click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
debug = click.option(
    "--debug", is_flag=True, expose_value=False, help="Show the traceback of an error."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
storage = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    callback=_storage_options,
    metavar="KEY=VALUE",
    help="Passed to fsspec. The AWS_* variables work too.",
)
on_missing = click.option(
    "--on-missing",
    default="error",
    metavar="error|keep|rebuild",
    help="For a counted file that is gone or changed.  [default: error]",
)
testing = together(
    click.option(
        "--method", metavar="NAME", help="auto (default), flattened, plain, split, chi2, g or cmh."
    ),
    click.option(
        "--calibration",
        metavar="NAME",
        help="auto (default), moments, permutation, bound or asymptotic.",
    ),
    click.option("--alpha", type=float, help="The chance of a false alarm.  [default: 0.05]"),
    click.option("--seed", type=WHOLE, help="For split and for drawn p-values.  [default: 0]"),
    click.option(
        "--zeta", type=float, help="Use the paper's threshold, ZETA*sqrt(min(strata, rows))."
    ),
    click.option(
        "--min-effect",
        type=float,
        help="Call it dependent only if the effect is surely above this.",
    ),
)
text_format = together(
    click.option(
        "--null-values",
        multiple=True,
        callback=_listed,
        metavar="A,B",
        help="CSV spellings of null, in place of NA, NULL and others.",
    ),
    click.option("--encoding", metavar="NAME", help="Of text files.  [default: detected]"),
    click.option("--delimiter", metavar="CHAR", help="Of CSV files.  [default: detected]"),
    click.option("--decimal", metavar=".|,", help="The decimal mark, where it is ambiguous."),
)
counting = together(
    click.option(
        "--count", metavar="COL", help="Rows are aggregated, and this column holds their counts."
    ),
    click.option(
        "--nulls", metavar="drop|level|error", help="What to do with nulls.  [default: drop]"
    ),
    click.option(
        "--where",
        multiple=True,
        callback=_repeated,
        metavar="'COL OP VALUE'",
        help="Keep these rows; repeats. OP is = != < <= > >= or in.",
    ),
    click.option(
        "--bin",
        "bins",
        multiple=True,
        callback=_repeated,
        metavar="COL=SPEC",
        help="10 (quantiles), 0,15,60 (edges), 1h or 1d (time).",
    ),
    names("--as-text", help="Read the column as text, whatever its type in each file."),
    text_format,
)
running = together(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this dask cluster."),
    click.option("--workers", type=WHOLE, help="Threads on this machine.  [default: all cores]"),
    click.option(
        "--memory-limit",
        metavar="SIZE",
        help="For a local run, as in 2GB.  [default: half of the machine]",
    ),
    click.option(
        "--scratch", metavar="FOLDER", help="Where counts spill.  [default: the temporary folder]"
    ),
    storage,
)
output = together(
    as_json,
    click.option("--report", metavar="FILE.html", help="Also write a page with charts."),
    click.option("--top", type=WHOLE, help="How many of the leading strata to give.  [default: 5]"),
    click.option("--check", is_flag=True, help="Exit 1 on dependence; for a state, on its alarm."),
    debug,
)
