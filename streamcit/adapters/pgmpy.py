"""The test for pgmpy. It is a plain callable, since pgmpy's base class is private."""

from collections.abc import Hashable, Iterable
from typing import Any, Unpack

from streamcit.adapters.questions import Questions
from streamcit.engine.options import Options


class PgmpyTest:
    """Use as `PC(ci_test=PgmpyTest(source)).fit(frame)`.

    `source` and the options are those of `ci_test`. pgmpy takes only the column names from
    `frame`, so for a source too large to load, a few of its rows will do.
    """

    def __init__(self, source: Any, **options: Unpack[Options]) -> None:
        self._questions = Questions(source, options)
        self.p_value_: float | None = None
        self.effect_size_: float | None = None

    def __call__(
        self,
        X: Hashable,
        Y: Hashable,
        Z: Iterable[Hashable] = (),
        significance_level: float | None = None,
        **_: Any,
    ) -> bool:
        """True when there is no evidence of dependence."""
        self.p_value_, self.effect_size_, is_dependent = self._questions.ask(
            X, Y, Z, significance_level
        )
        return not is_dependent
