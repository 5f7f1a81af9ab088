"""Check a causal graph against data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

from streamcit.analysis.pipeline import answer
from streamcit.api import Screening, with_adjustment
from streamcit.config.docstrings import documents
from streamcit.config.options import FOR_ONE_QUESTION, Options, checked
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.errors import DataError, UsageError
from streamcit.graphs.inputs import graph_of
from streamcit.graphs.separation import Independence, implications
from streamcit.messages import option
from streamcit.sources.columns import names
from streamcit.sources.columns.selection import MissingColumn
from streamcit.wording import graphs


@dataclass(frozen=True)
class GraphCheck(Screening):
    """What `check_graph` returns: a result for each independence that the graph implies.

    The contradicted ones come first, with the largest effect first. `print` gives a summary.

    Attributes
    ----------
    verdict : {"contradicted", "consistent"}
        "consistent" does not prove the graph.
    results
        One for each question. Their verdicts follow `adjusted_pvalue`.
    untestable
        The pairs that have no edge, but that no observed nodes separate.
    graph
        Its `nodes`, `edges` and `bidirected` edges, and its `latent` and `selected` nodes.
    adjustment, alpha, min_effect
        "holm", the most chance of contradicting a true graph, and the least effect that counts.

    Examples
    --------
    >>> import streamcit
    >>> log = {"a": [0, 1] * 20, "b": [0, 1] * 20}
    >>> check = streamcit.check_graph(log, "dag { u [latent]; a <- u -> b }")
    >>> check.verdict, len(check), check.untestable
    ('consistent', 0, [('a', 'b')])
    """

    untestable: list[tuple[str, str]]
    graph: dict[str, Any]
    min_effect: float | None

    @property
    def verdict(self) -> Literal["contradicted", "consistent"]:
        return "contradicted" if self._count("dependent") else "consistent"

    def to_dict(self) -> dict[str, Any]:
        """The JSON form."""
        return {
            "verdict": self.verdict,
            "contradicted": self._count("dependent"),
            "inconclusive": self._count("inconclusive"),
            "untestable": list(map(list, self.untestable)),
            "min_effect": self.min_effect,
            "graph": self.graph,
            **super().to_dict(),
        }

    def _count(self, verdict: str) -> int:
        return sum(each.verdict == verdict for each in self.results)

    def __str__(self) -> str:
        return graphs.plain_text(self.to_dict())

    def _repr_html_(self) -> str:
        return graphs.html_summary(self.to_dict())


@documents(Options)
def check_graph(data: Any, graph: Any, **options: Unpack[Options]) -> GraphCheck:
    """Test the conditional independences that a causal graph implies.

    Each pair of observed nodes that the graph separates is tested once, given a minimal separating
    set. By Holm's rule, a true graph is contradicted with a chance of at most `alpha`.

    Parameters
    ----------
    data
        As for `ci_test`.
    graph
        dagitty's or DOT's text, or a file of it; a networkx or pgmpy graph; or a list of (cause,
        effect) pairs. It has up to 100 nodes, and each is a column or is marked latent.
    **options
        As for `ci_test`, but for those that suit only one question: `baseline`, `outcome`, `by`,
        `direction`, `min_lift`, `trials` and `zeta`.

    Returns
    -------
    GraphCheck
        The verdict, and the result of each question.

    Raises
    ------
    UsageError
        If the graph cannot be read, has a cycle or is too large, or an option makes no sense.
    DataError
        If a node is not a column, or the data are absent or damaged.
    StorageError
        If a disk or an object store fails.
    ClusterError
        If the dask cluster cannot be reached or cannot finish.

    Examples
    --------
    >>> import streamcit
    >>> log = {"ad": [0, 1] * 40, "visit": [0, 0, 1, 1] * 20, "sale": [0, 1] * 40}
    >>> check = streamcit.check_graph(log, "dag { ad -> visit -> sale }")
    >>> check.verdict, check[0].x, check[0].y, check[0].z
    ('contradicted', 'ad', 'sale', ['visit'])
    """
    given = checked(options)
    for keyword in FOR_ONE_QUESTION:
        if keyword in given:
            raise UsageError(option(keyword) + " suits one question, and not a graph.")
    settings = Settings.parse(given)
    parsed = graph_of(graph, settings.reading.storage)
    independences, untestable = implications(parsed)
    questions = [_question(each, settings.counting.numeric) for each in independences]
    asked = {name for each in questions for name in each.columns}
    unasked = [name for name in parsed.observed if name not in asked]
    settings = replace(settings, counting=settings.counting.without(unasked))
    try:
        results = answer(data, questions, settings, also_read=unasked)
    except MissingColumn as error:
        if error.column not in parsed.nodes:
            raise
        raise DataError(
            f"{error.problem} Each node of the graph must be a column. If this one is not "
            "observed, mark it with [latent]."
        ) from error
    results = with_adjustment(results, "holm")
    results.sort(key=lambda r: (r.verdict != "dependent", -r.effect_size, r.log10_pvalue))
    method = settings.method
    return GraphCheck(
        results, "holm", method.alpha, untestable, parsed.to_dict(), method.min_effect
    )


def _question(claim: Independence, numeric: Sequence[str]) -> Question:
    """Y is the later node, unless only the earlier is numeric: a numeric X would be binned."""
    x, y = claim.earlier, claim.later
    if names.positions(x, numeric) and not names.positions(y, numeric):
        x, y = y, x
    return Question(x, y, tuple(claim.given))
