"""Many small questions about one source, each answered once."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from streamcit.engine.options import Running, Testing, bin_specs, checked, listed, question
from streamcit.engine.pipeline import answer
from streamcit.errors import UsageError
from streamcit.sources import names
from streamcit.sources.frames import FramePiece, as_table


class Questions:
    def __init__(self, source: Any, options: Mapping[str, Any]) -> None:
        self._options = checked(options)
        Testing.of(self._options)
        Running.of(self._options)
        if FramePiece(source).is_read_once:
            raise UsageError(
                "A search asks many questions, and this stream can be read once. Give a "
                "table or a path."
            )
        self._source = as_table(source)
        self._answers: dict[Hashable, tuple[float, float, bool]] = {}

    def ask(
        self, x: Hashable, y: Hashable, z: Iterable[Hashable], alpha: float | None
    ) -> tuple[float, float, bool]:
        """The p-value, the effect size, and whether the two are dependent."""
        asked = question(min(str(x), str(y)), max(str(x), str(y)), sorted(listed(z)))
        if (asked, alpha) not in self._answers:
            options = self._options if alpha is None else {**self._options, "alpha": alpha}
            options = {**_within(options, asked.columns), "top": 0}
            (result,) = answer(self._source, [asked], options, stops_early=True)
            self._answers[asked, alpha] = (
                result.pvalue,
                result.effect_size,
                result.verdict == "dependent",
            )
        return self._answers[asked, alpha]


def _within(options: Mapping[str, Any], columns: tuple[str, ...]) -> dict[str, Any]:
    """Bins and text columns are given for the whole search; a question takes those of its own."""
    bins = {
        name: spec
        for name, spec in bin_specs(options.get("bins"))
        if names.positions(name, columns)
    }
    as_text = [name for name in listed(options.get("as_text")) if names.positions(name, columns)]
    return {**options, "bins": bins, "as_text": as_text}
