"""One-off tests."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack, overload

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from streamcit import wording
from streamcit.analysis.pipeline import answer
from streamcit.analysis.verdict import within_verdict
from streamcit.common.checks import listed, one_of
from streamcit.common.flat_table import flat_table
from streamcit.config.docstrings import documents
from streamcit.config.options import Names, Options, checked
from streamcit.config.question import question
from streamcit.config.settings import Settings
from streamcit.errors import DataError, UsageError
from streamcit.result import Result
from streamcit.stats.multiple_testing import adjusted

_QUESTION_FIELDS = (
    *("x", "y", "z", "verdict", "pvalue", "adjusted_pvalue", "log10_pvalue"),
    *("effect_size", "effect_interval", "rows", "strata"),
)


@documents(Options)
def ci_test(data: Any, x: str, y: str, z: Names = None, **options: Unpack[Options]) -> Result:
    """Test whether column `x` is independent of column `y`, given the columns `z`.

    Parameters
    ----------
    data
        A path, glob or URL, or a list of them; an Arrow, pandas, polars or dask frame; a dict of
        arrays; an Arrow stream; or a pyiceberg table.
    x
        The column whose levels are compared, such as a variant.
    y
        The column whose rates are given, such as a click.
    z
        The columns to hold fixed. Without them the test is of plain independence.
    **options
        They mirror the command's flags. None always means the default.

    Returns
    -------
    Result
        The verdict, the p-value, the rates and the effect size.

    Raises
    ------
    UsageError
        If an argument or option makes no sense.
    DataError
        If the data are absent, damaged, or do not fit the question.
    StorageError
        If a disk or an object store fails.
    ClusterError
        If the dask cluster cannot be reached or cannot finish.

    References
    ----------
    Canonne, Diakonikolas, Kane and Stewart, "Testing Conditional Independence of Discrete
    Distributions" (2018).

    Examples
    --------
    >>> import streamcit
    >>> log = {
    ...     "variant": ["A", "A", "B", "B"] * 2,
    ...     "clicked": [True, False] * 4,
    ...     "country": ["DE"] * 4 + ["FR"] * 4,
    ...     "views": [100, 900, 150, 850, 200, 800, 300, 700],
    ... }
    >>> result = streamcit.ci_test(log, "variant", "clicked", "country", count="views")
    >>> result.verdict, result.rates[0]["x"], round(result.rates[0]["ratio"], 2)
    ('dependent', 'B', 1.5)
    """
    settings = Settings.parse(checked(options))
    return answer(data, [question(x, y, z, settings.comparison.by)], settings)[0]


@documents(Options)
def ci_test_table(counts: ArrayLike, **options: Unpack[Options]) -> Result:
    """Test an array of counts.

    Parameters
    ----------
    counts
        Of the shape (strata, x levels, y levels), or one (x levels, y levels) table. Strata and
        levels are named by their positions, in the columns z, x and y. Those without rows do not
        count.
    **options
        As for `ci_test`, but for `count`, `trials` and `unit`.

    Returns
    -------
    Result
        The verdict, the p-value, the rates and the effect size.

    Raises
    ------
    UsageError
        If the array has another shape, or an option makes no sense.
    DataError
        If a count is negative, fractional or not a number.

    Examples
    --------
    >>> import streamcit
    >>> streamcit.ci_test_table([[[30, 10], [10, 30]], [[5, 15], [15, 5]]]).verdict
    'dependent'
    """
    try:
        table = np.asarray(counts)
        table = table if table.dtype.kind in "iuf" else table.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"The counts must form a regular array of numbers: {error}") from error
    if table.ndim not in (2, 3):
        raise UsageError(
            f"Expected counts of the shape (strata, x levels, y levels), found {table.shape}."
        )
    for keyword in ("count", "trials"):
        if options.get(keyword) is not None:
            raise UsageError(f"A table holds counts already, so `{keyword}` does not apply.")
    if options.get("unit") is not None:
        raise UsageError("A table does not say whose rows it counts, so `unit` does not apply.")
    cells = np.nonzero(table)
    columns = dict(zip("zxy"[-table.ndim :], cells, strict=True)) | {"counts": table[cells]}
    settings = Settings.parse({**checked(options), "count": "counts"})
    asked = question("x", "y", "z" if table.ndim == 3 else None, settings.comparison.by)
    return answer(columns, [asked], settings)[0]


@dataclass(frozen=True)
class Screening(Sequence[Result]):
    """What `screen` returns: a sequence of results, with the strongest evidence first.

    Attributes
    ----------
    results
        One for each question. Their verdicts follow `adjusted_pvalue`.
    adjustment
        "by" or "holm".
    alpha
        The level that the adjusted p-values were held against.

    Examples
    --------
    >>> import streamcit
    >>> ranked = streamcit.screen({"a": [0, 1] * 20, "b": [0, 1] * 20}, "a", "b")
    >>> len(ranked), ranked[0].verdict, ranked.to_dict()["adjustment"]
    (1, 'dependent', 'by')
    """

    results: list[Result]
    adjustment: str
    alpha: float

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return self.results[index]

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
        results = [result.to_dict() for result in self.results]
        return {"adjustment": self.adjustment, "alpha": self.alpha, "results": results}

    def table(self) -> pa.Table:
        """A flat Arrow table with a row for each question. Its `z` has the names, with commas."""
        records = (
            {name: getattr(each, name) for name in _QUESTION_FIELDS} | {"z": ",".join(each.z)}
            for each in self.results
        )
        return flat_table(records, _QUESTION_FIELDS)

    def _repr_html_(self) -> str:
        return "".join(map(wording.html_table, wording.screening_tables(self.to_dict())))


@documents(Options)
def screen(
    data: Any,
    x: str | Iterable[str],
    y: str | Iterable[str],
    z: Names = None,
    *,
    adjust: str = "by",
    **options: Unpack[Options],
) -> Screening:
    """Test every column of `x` against every column of `y`, in one pass over the data.

    A pair is tested once, and no column against itself.

    Parameters
    ----------
    data
        As for `ci_test`.
    x
        The first columns.
    y
        The second columns.
    z
        The columns to hold fixed in every question.
    adjust
        "by" (Benjamini-Yekutieli) bounds the false discovery rate, and "holm" the chance of any
        false discovery. Both hold under any dependence among the questions.
    **options
        As for `ci_test`.

    Returns
    -------
    Screening
        The results, with the strongest evidence first.

    Raises
    ------
    UsageError
        If an argument or option makes no sense.
    DataError
        If the data are absent, damaged, or do not fit the question.
    StorageError
        If a disk or an object store fails.
    ClusterError
        If the dask cluster cannot be reached or cannot finish.

    Examples
    --------
    >>> import streamcit
    >>> log = {"noise": [0, 0, 1, 1] * 20, "banner": [0, 1] * 40, "clicked": [0, 1] * 40}
    >>> [(each.x, each.verdict) for each in streamcit.screen(log, ["noise", "banner"], "clicked")]
    [('banner', 'dependent'), ('noise', 'no_evidence')]
    """
    one_of("adjust", adjust, ("by", "holm"))
    given, y_names = listed(z), listed(y)
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for pair in ((a, b) for a in listed(x) for b in y_names if a != b):
        pairs.setdefault(frozenset(pair), pair)
    if not pairs:
        raise UsageError("There is nothing to screen: give x and y with different columns.")
    settings = Settings.parse(checked(options))
    questions = [question(a, b, given, settings.comparison.by) for a, b in pairs.values()]
    results = with_adjustment(answer(data, questions, settings), adjust)
    results.sort(key=lambda result: (result.log10_pvalue, -result.effect_size))
    return Screening(results, adjust, results[0].alpha)


def with_adjustment(results: list[Result], adjustment: str) -> list[Result]:
    """The results of one family of questions, with verdicts that follow the adjusted p-values."""
    values = adjusted(np.array([result.pvalue for result in results]), adjustment).tolist()
    return list(map(_with_adjusted_pvalue, results, values))


def _with_adjusted_pvalue(result: Result, pvalue: float) -> Result:
    if result.verdict == "dependent" and pvalue > result.alpha:
        result = replace(result, verdict="no_evidence")
    return within_verdict(replace(result, adjusted_pvalue=pvalue), pvalue)
