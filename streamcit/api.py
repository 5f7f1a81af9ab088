"""One-off tests."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from streamcit import wording
from streamcit.checks import listed, one_of
from streamcit.engine.options import question
from streamcit.engine.pipeline import answer
from streamcit.errors import DataError, UsageError
from streamcit.options import Names, Options
from streamcit.result import Result
from streamcit.stats.adjust import adjusted


def ci_test(data: Any, x: str, y: str, z: Names = None, **options: Unpack[Options]) -> Result:
    """Test whether column `x` is independent of column `y`, given the columns `z`.

    `data` is a path, glob or URL, or a list of them; an Arrow, pandas, polars or dask frame; a
    dict of arrays; or an Arrow stream. Without `z` the test is of plain independence.

    The options mirror the command's flags. The commonest are `alpha` (0.05), `method` ("auto"),
    `calibration` ("auto"), `count`, `nulls` ("drop"), `where`, `bins`, `min_effect`,
    `memory_limit`, `storage_options`, and `client` for a dask cluster. docs/reference.md has all.
    """
    return answer(data, [question(x, y, z, options.get("by"))], options)[0]


def ci_test_table(counts: ArrayLike, **options: Unpack[Options]) -> Result:
    """Test an array of counts of the shape (strata, x levels, y levels), or one (x, y) table.

    Strata and levels are named by their positions. Those without rows do not count.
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
    if options.get("count") is not None:
        raise UsageError("A table holds counts already, so `count` does not apply.")
    cells = np.nonzero(table)
    columns = dict(zip("zxy"[-table.ndim :], cells, strict=True)) | {"counts": table[cells]}
    asked = question("x", "y", "z" if table.ndim == 3 else None, options.get("by"))
    return answer(columns, [asked], {**options, "count": "counts"})[0]


@dataclass(frozen=True)
class Screening(Sequence[Result]):
    """Results with the strongest evidence first. Their verdicts follow `adjusted_pvalue`."""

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

    def _repr_html_(self) -> str:
        return "".join(map(wording.html_table, wording.screening_tables(self.to_dict())))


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

    `adjust` is "by" (Benjamini-Yekutieli) or "holm". A pair is tested once, and no column against
    itself. The other arguments are those of `ci_test`.
    """
    one_of("adjust", adjust, ("by", "holm"))
    given, y_names = listed(z), listed(y)
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for pair in ((a, b) for a in listed(x) for b in y_names if a != b):
        pairs.setdefault(frozenset(pair), pair)
    if not pairs:
        raise UsageError("There is nothing to screen: give x and y with different columns.")
    questions = [question(a, b, given, options.get("by")) for a, b in pairs.values()]
    results = answer(data, questions, options)
    values = adjusted(np.array([result.pvalue for result in results]), adjust).tolist()
    results = [
        replace(
            result,
            adjusted_pvalue=value,
            verdict="no_evidence"
            if result.verdict == "dependent" and value > result.alpha
            else result.verdict,
        )
        for result, value in zip(results, values, strict=True)
    ]
    results.sort(key=lambda result: (result.log10_pvalue, -result.effect_size))
    return Screening(results, adjust, results[0].alpha)
