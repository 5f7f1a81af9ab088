"""Every option, described once. The flags, the docstrings and the manual's table are made from it.

`settings.py` checks their values.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, get_type_hints

from streamcit.common.checks import nearest
from streamcit.errors import UsageError
from streamcit.messages import Text, message, option

Names = str | Iterable[str] | None
BinSpec = str | int | Sequence[float]


class About(NamedTuple):
    """What users are told of an option, and how its flag is read."""

    example: str  # the flag's value, as the help shows it
    meaning: str
    takes: Literal["text", "float", "whole", "names", "repeated", "pairs", "no flag"] = "text"
    flag: str | None = None  # where it is not the keyword with hyphens

    @property
    def has_flag(self) -> bool:
        return self.takes != "no flag"


class ComparisonKeywords(TypedDict, total=False):
    baseline: Annotated[
        Any,
        About(
            "VALUE", "The level of X that the others are compared with. The commonest by default."
        ),
    ]
    outcome: Annotated[
        Any,
        About(
            "VALUE",
            "The level of Y whose rate is given. By default true or 1 if Y is such a flag, and "
            "otherwise each level but the commonest.",
        ),
    ]
    by: Annotated[
        Names,
        About("COL", "Also answer within each value of these columns, which join Z.", "names"),
    ]


class MethodKeywords(ComparisonKeywords, total=False):
    method: Annotated[
        str | None,
        About("NAME", "auto (default), flattened, plain, split, chi2, g, cmh or trend."),
    ]
    calibration: Annotated[
        str | None,
        About("NAME", "auto (default), moments, permutation, bound or asymptotic."),
    ]
    alpha: Annotated[
        float | None, About("LEVEL", "The chance of a false alarm. 0.05 by default.", "float")
    ]
    seed: Annotated[
        int | None, About("N", "For split and for drawn p-values. 0 by default.", "whole")
    ]
    zeta: Annotated[
        float | None,
        About("ZETA", "Use the paper's threshold, zeta·sqrt(min(strata, rows)).", "float"),
    ]
    min_effect: Annotated[
        float | None,
        About("E", "Call it dependent only if the effect size is surely above this.", "float"),
    ]
    min_lift: Annotated[
        float | str | None,
        About(
            "5%",
            "Call it dependent only if some ratio of rates surely differs from 1 by more than "
            "this, as in 5% or 0.05.",
        ),
    ]
    direction: Annotated[
        str | None,
        About(
            "higher|lower",
            "Only a rate above, or below, the baseline's is a finding or raises the alarm.",
        ),
    ]


class FormatKeywords(TypedDict, total=False):
    null_values: Annotated[
        Names,
        About("A,B", "How text files spell null, in place of NA, NULL and others.", "names"),
    ]
    encoding: Annotated[str | None, About("NAME", "Of text files. Detected by default.")]
    delimiter: Annotated[
        str | None,
        About("CHAR", "Of delimited text: a character, tab or space. Detected by default."),
    ]
    decimal: Annotated[str | None, About("MARK", "The decimal mark, where it is ambiguous.")]
    columns: Annotated[Names, About("A,B,C", "Names for a text file with no header.", "names")]
    quote: Annotated[str | None, About("CHAR", "The quote of delimited text, or none for none.")]
    escape: Annotated[str | None, About("CHAR", "The escape character of delimited text.")]
    time_format: Annotated[
        Mapping[str, str] | Names,
        About(
            "COL=FORMAT",
            "How a column spells times: a strftime pattern, or s, ms, us or ns for epoch numbers.",
            "repeated",
        ),
    ]
    missing_columns: Annotated[
        str | None,
        About("RULE", "For a column that a file lacks: error (default), or null."),
    ]
    alias: Annotated[
        Mapping[str, str] | Names, About("OLD=NEW", "A column that was renamed.", "repeated")
    ]
    exclude: Annotated[
        Names,
        About(
            "GLOB",
            "Leave out the files or folders whose paths end like this, as in '*.tmp.csv'.",
            "repeated",
        ),
    ]


class CountingKeywords(TypedDict, total=False):
    unit: Annotated[
        Names,
        About(
            "COL",
            "Rows with the same value here, such as one user's, may depend on each other. Several "
            "columns are crossed.",
            "names",
        ),
    ]
    count: Annotated[
        str | None,
        About(
            "COL",
            "Rows are aggregated, and this column holds their counts. A sampling weight is "
            "not a count: for one, also give the sampled row's id as the unit.",
        ),
    ]
    trials: Annotated[
        str | None,
        About("COL", "Rows are aggregated: Y is a number of successes among this column's trials."),
    ]
    numeric: Annotated[
        Names,
        About("COL", "These columns of X, Y or Z hold measurements, not labels.", "names"),
    ]
    derive: Annotated[
        Mapping[str, str] | Names,
        About(
            "NAME=SQL",
            "A new column from a DuckDB expression, as in 'failed=status >= 500'.",
            "repeated",
        ),
    ]
    nulls: Annotated[
        str | None,
        About(
            "RULE", "For rows with a null: drop (default), level (count it as a value) or error."
        ),
    ]
    where: Annotated[
        Names,
        About(
            "'COL OP VALUE'",
            "Keep these rows. OP is = != < <= > >=, in or not in. Also COL is null, and COL is "
            "not null.",
            "repeated",
        ),
    ]
    bins: Annotated[
        Mapping[str, BinSpec] | Names,
        About(
            "COL=SPEC",
            "Group a column: 100 (quantiles), 0,15,60 (edges), or 1h or 1d (time).",
            "repeated",
            "--bin",
        ),
    ]
    bin: Annotated[Mapping[str, BinSpec] | Names, About("", "Another name for bins.", "no flag")]
    as_text: Annotated[
        Names,
        About("COL", "Read these columns as text, whatever their type in each file.", "names"),
    ]


class StorageKeywords(TypedDict, total=False):
    storage_options: Annotated[
        Mapping[str, Any] | None,
        About(
            "KEY=VALUE",
            "Passed to fsspec. The AWS_* variables work too.",
            "pairs",
            "--storage-option",
        ),
    ]


class ResourceKeywords(StorageKeywords, total=False):
    client: Annotated[Any, About("", "Run on this distributed.Client.", "no flag")]
    scheduler: Annotated[str | None, About("ADDRESS", "Run on this dask cluster.")]
    workers: Annotated[
        int | None,
        About("N", "Threads on this machine. By default its cores, or its CPU quota.", "whole"),
    ]
    memory_limit: Annotated[
        str | int | None,
        About("SIZE", "For a whole local run, as in 2GB. Half of the machine by default."),
    ]
    scratch: Annotated[
        str | os.PathLike[str] | None,
        About("FOLDER", "Where counts spill. The temporary folder by default."),
    ]
    progress: Annotated[
        Callable[[str, float | None], None] | None,
        About("", "Called with a stage's name, and the share of it that is done.", "no flag"),
    ]


class OutputKeywords(TypedDict, total=False):
    top: Annotated[
        int | None, About("N", "How many of the leading strata to give. 5 by default.", "whole")
    ]


class Options(
    MethodKeywords, CountingKeywords, FormatKeywords, ResourceKeywords, OutputKeywords, total=False
):
    """The keywords of a test. None always means the default."""


# The options that the check of a graph refuses.
FOR_ONE_QUESTION = ("baseline", "outcome", "by", "direction", "min_lift", "trials", "zeta")


class PeriodKeywords(TypedDict, total=False):
    period: Annotated[
        str | None,
        About("COL=1d", "A state keeps its counts by period of this time column or partition."),
    ]
    window: Annotated[
        str | None,
        About("7d", "With periods: test only the latest ones, by the data's own time."),
    ]
    settle: Annotated[
        str | float | None, About("10m", "An update leaves files younger than this for later.")
    ]
    copies: Annotated[
        str | None,
        About(
            "RULE",
            "For a file that equals others in every column: skip (default) leaves it out as a "
            "duplicate, and count counts every file.",
        ),
    ]


class StateOptions(Options, PeriodKeywords, total=False):
    """The keywords of a state."""


def described(group: type) -> dict[str, About]:
    """A group's options, by keyword."""
    hints = get_type_hints(group, include_extras=True)
    return {keyword: hint.__metadata__[0] for keyword, hint in hints.items()}


def flag_of(keyword: str, about: About) -> str:
    return about.flag or "--" + keyword.replace("_", "-")


def checked(options: Mapping[str, Any], group: type = Options) -> dict[str, Any]:
    """The keywords that were given and are not None. Refuse unknown ones, and rename `bin`."""
    for name in options.keys() - group.__annotations__.keys():
        if name in PeriodKeywords.__annotations__:
            advice: Text = message("In one test, use {--where}.")
            if name == "copies":
                advice = "One test counts every file."
            raise UsageError(option(name) + " is for a Monitor. " + advice)
        raise UsageError(f"There is no option {name!r}.{nearest(name, group.__annotations__)}")
    given = {name: value for name, value in options.items() if value is not None}
    if "bin" in given and given.setdefault("bins", given["bin"]) is not given.pop("bin"):
        raise UsageError("Give bins or bin, not both.")
    return given
