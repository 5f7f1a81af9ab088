"""The test for causal-learn."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import numpy as np

from streamcit.analysis.search.questions import Questions, unordered
from streamcit.config.docstrings import documents
from streamcit.config.options import Options
from streamcit.errors import UsageError


@documents(Options)
def register_causallearn(  # type: ignore[misc]  # `columns` had its meaning before the option.
    source: Any = None,
    columns: Sequence[str] | None = None,
    *,
    name: str = "streamcit",
    **options: Unpack[Options],
) -> None:
    """Make causal-learn's `pc(data, 0.05, "streamcit")` use this test.

    `pc` also passes `source=`, `columns=` and options on, for one search.

    Parameters
    ----------
    source : optional
        What the tests read, as for `ci_test`. `data` then only tells causal-learn the number of
        variables: `numpy.zeros((len(columns), len(columns)))` will do.
    columns : sequence of str, optional
        With a `source`: the variables, in order. It does not name the fields of a file with no
        header, as it does for `ci_test`.
    name : str
        The name to give `pc`.
    **options
        Those of `ci_test`. causal-learn does not tell a test its level, and p-values far from
        `alpha` are rough, so give the same level here if it is not 0.05.

    Returns
    -------
    None

    Raises
    ------
    UsageError
        If causal-learn is not installed. A wrong option is refused when the search starts.

    Examples
    --------
    >>> from causallearn.utils.cit import CIT
    >>> register_causallearn()
    >>> CIT(np.array([[0, 0], [1, 1]] * 50), "streamcit")(0, 1) < 0.05
    True
    """
    try:
        from causallearn.utils.cit import CIT_Base, register_ci_test
    except ImportError:
        raise UsageError("This adapter needs causal-learn: pip install causal-learn.") from None
    defaults = {"source": source, "columns": columns, **options}

    class StreamcitTest(CIT_Base):
        def __init__(self, data: np.ndarray, cache_path: str | None = None, **given: Any) -> None:
            super().__init__(data, cache_path)
            self.method = name
            self._columns, self._questions = _open(data, **{**defaults, **given})

        def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
            z = [self._columns[k] for k in (() if condition_set is None else condition_set)]
            return self._questions.ask(
                unordered(self._columns[X], self._columns[Y], z), None
            ).pvalue

    register_ci_test(name, StreamcitTest)


def _open(
    data: np.ndarray, source: Any, columns: Sequence[str] | None, **options: Any
) -> tuple[list[str], Questions]:
    if options.keys() & {"min_effect", "min_lift", "zeta"}:
        raise UsageError(
            "causal-learn decides by the p-value alone: leave out min_effect, min_lift and zeta."
        )
    if source is None and columns is None:
        columns = [str(k) for k in range(data.shape[1])]
    if columns is None or len(columns) != data.shape[1]:
        raise UsageError(
            f"`columns` must name each of the {data.shape[1]} variables of `data`, in order."
        )
    if source is None:
        source = {name: np.ascontiguousarray(data[:, k]) for k, name in enumerate(columns)}
    return list(columns), Questions(source, options)
