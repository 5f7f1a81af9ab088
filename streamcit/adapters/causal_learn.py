"""The test for causal-learn."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import numpy as np

from streamcit.adapters.questions import Questions
from streamcit.engine.options import Options
from streamcit.errors import UsageError


def register_causallearn(
    source: Any = None,
    columns: Sequence[str] | None = None,
    *,
    name: str = "streamcit",
    **options: Unpack[Options],
) -> None:
    """Make `pc(data, 0.05, "streamcit")` use this test. The options are those of `ci_test`.

    With a `source`, the tests read that, and `columns` names the variables in order. `data` then
    only tells causal-learn their number: `numpy.zeros((len(columns), len(columns)))` will do.
    `pc` also passes `source=`, `columns=` and options on, for one search.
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
            return self._questions.ask(self._columns[X], self._columns[Y], z, None)[0]

    register_ci_test(name, StreamcitTest)


def _open(
    data: np.ndarray, source: Any, columns: Sequence[str] | None, **options: Any
) -> tuple[list[str], Questions]:
    if "min_effect" in options or "zeta" in options:
        raise UsageError(
            "causal-learn decides by the p-value alone, so min_effect and zeta cannot apply."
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
