"""The test for pgmpy. It is a plain callable, since pgmpy's base class is private."""

import warnings
from collections.abc import Hashable, Iterable
from typing import Any, Unpack

from streamcit.analysis.search.questions import Questions, unordered
from streamcit.config.docstrings import documents
from streamcit.config.options import Options
from streamcit.config.question import Question


@documents(Options)
class PgmpyTest:
    """A test for pgmpy: use it as `PC(ci_test=PgmpyTest(source)).fit(frame)`.

    Parameters
    ----------
    source
        As for `ci_test`. pgmpy takes only the column names from `frame`, so for a source too
        large to load, a few of its rows will do.
    **options
        Those of `ci_test`. A search's own `significance_level` holds over `alpha`, with a
        warning if they differ.

    Attributes
    ----------
    p_value_, effect_size_ : float or None
        Of the latest question. A p-value far from the level is rough.

    Raises
    ------
    UsageError
        If an option is wrong, or the source can be read only once.

    Examples
    --------
    >>> test = PgmpyTest({"a": [0, 1] * 50, "b": [0, 1] * 50, "c": [0, 0, 1, 1] * 25})
    >>> test("a", "b"), test("a", "c", ["b"])
    (False, True)
    """

    def __init__(self, source: Any, **options: Unpack[Options]) -> None:
        self._questions = Questions(source, options)
        self._alpha = options.get("alpha")
        self._latest: Question | None = None
        self.p_value_: float | None = None

    @property
    def effect_size_(self) -> float | None:
        return None if self._latest is None else self._questions.effect_size(self._latest)

    def __call__(
        self,
        X: Hashable,
        Y: Hashable,
        Z: Iterable[Hashable] = (),
        significance_level: float | None = None,
        **_: Any,
    ) -> bool:
        """True when there is no evidence of dependence."""
        if self._alpha is not None and significance_level not in (None, self._alpha):
            warnings.warn(
                f"The search's significance_level={significance_level} holds, and PgmpyTest's "
                f"alpha={self._alpha} is not used. Give PC(significance_level={self._alpha}).",
                stacklevel=2,
            )
            self._alpha = None  # Once is enough.
        self._latest = asked = unordered(X, Y, Z)
        self.p_value_, is_dependent = self._questions.ask(asked, significance_level)
        return not is_dependent
