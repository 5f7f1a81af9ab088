"""Check a finding against the confounding that bins of Z leave, by a pass with wider bins.

The strata of one wide bin lie in different shards, so they are merged on the driver. With too many
cells, a sample of the wide strata is taken, by their hash.
"""

import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.analysis.context import Context
from streamcit.analysis.numbers.passes import MEAN, RANK, TREND
from streamcit.analysis.reducers.base import Draft
from streamcit.common.logs import logger, timed
from streamcit.counts.encoding.keys import Keys, Texts, mix
from streamcit.counts.merge.counts import Counts, Packed, merge
from streamcit.counts.merge.partition import Shard
from streamcit.execution.engine import RecodedShards, Reduction
from streamcit.jit import as_python
from streamcit.messages import Message, message, notice
from streamcit.sources.columns.transforms.base import Binning
from streamcit.stats.independence.decision import Decision
from streamcit.stats.independence.evidence import normal_score
from streamcit.stats.independence.methods import BEST_SEGMENT, FALLING, RISING
from streamcit.stats.numbers.leftover import Slopes
from streamcit.stats.numbers.linear import LinearTest
from streamcit.stats.rates.layout import Layout

_log = logger(__name__)

_MOST_CELLS = 2_000_000
_MOST_LEVELS, _MOST_OUTCOMES = 32, 8
# The parts that are sums with one sign in all strata. The others are sums of squares.
_SIGNED = {"pooled", "cmh", MEAN, RANK, TREND, RISING.name, FALLING.name, BEST_SEGMENT}
# A bias is worth a warning if it is this many standard errors, and this share of the effect.
_CLEAR_BIAS, _LARGE_SHARE = 2.0, 0.5
_mix = as_python(mix)


@dataclass(frozen=True)
class Leftover:
    slopes: Slopes
    columns: list[str]  # of Z that are binned
    is_binding: bool  # whether we chose some of the bins, so that the verdict depends on the check
    has_values: bool  # whether the first two features are a numeric Y's values and ranks
    alpha: float

    def _slopes_for(self, part: str) -> Slopes:
        if not self.has_values:
            return self.slopes
        return self.slopes.of_features({MEAN: np.s_[:1], RANK: np.s_[1:2]}.get(part, np.s_[2:]))

    def surviving(self, decision: Decision) -> Decision:
        parts = {}
        for name, part in decision.parts.items():
            found = self._slopes_for(name).surviving(part.evidence.log_pvalue, name in _SIGNED)
            parts[name] = normal_score(part.evidence._replace(log_pvalue=found), part.calibration)
        return replace(
            Decision.of(parts, decision.shares), log_least_pvalue=decision.log_least_pvalue
        )

    @property
    def reason(self) -> Message:
        return self._about("could explain the dependence that the test found. ") + (
            "Use fewer columns of Z, or more rows. A state keeps the bins of its first rows, so "
            "start a new one."
        )

    def warnings(self, decision: Decision) -> Iterator[Message]:
        length, bias = self._slopes_for(decision.deciding).signed_bias()
        if self.surviving(decision).log_pvalue > math.log(self.alpha):
            text = "could explain this finding. " if not self.is_binding else ""
        else:
            is_large = bias > max(_CLEAR_BIAS, _LARGE_SHARE * length)
            text = "may be much of this effect's size. " if is_large else ""
        advice = "" if self.is_binding else message("Use finer bins, or {--numeric} for a number.")
        if text:
            yield notice("binned_z", (self._about(text) + advice).edited(str.rstrip))

    def _about(self, text: str) -> Message:
        names = ", ".join(map(repr, self.columns))
        return notice("binned_z", f"The confounding that is left within the bins of {names} {text}")


def leftover_of(draft: Draft, log_pvalue: float) -> Leftover | None:
    """Return None if Z has no bins, or there is no finding to check."""
    context, columns = draft.context, draft.context.question.key_columns
    transforms = {k: context.plan.variables[name].transform for k, name in enumerate(columns)}
    binned = {k: own for k, own in transforms.items() if isinstance(own, Binning)}
    is_binding = any(context.plan.variables[name].is_numeric for name in columns)
    if (
        not binned
        or log_pvalue > math.log(context.alpha)
        or not (is_binding or context.gives_rates)
    ):
        return None
    y_codes, test = _features(context)
    tallies = draft.summary.tallies
    cells = min(tallies.rows, tallies.strata * context.design.l1 * test.y_scores.shape[1])
    score = _Pass(test, binned, len(columns), min(_MOST_CELLS / cells, 1.0))
    with timed(_log, "Checking the bins of Z"):
        shards = RecodedShards(draft.counted_shards, y_codes)
        whole, narrow, strata, parts = shards.reduce(Reduction(score, _added, unit_bits=1))
        wide = merge(parts)
        rows = int(wide.strata.n.sum())
        dof_ratio = (rows - len(wide)) / max(rows - strata, 1)
        slopes = Slopes(whole, narrow, score.sums(wide, None)[0], dof_ratio)
    names, has_values = [columns[k] for k in binned], context.measure is not None
    return Leftover(slopes, names, is_binding, has_values, context.alpha)


def _features(context: Context) -> tuple[np.ndarray, LinearTest]:
    """Fewer codes for the counted levels of Y, and the slopes to compute on them."""
    (x, y), measure = context.levels, context.measure
    cells = Layout.of_cells(x.rows, y.rows)
    outcomes, levels = cells.outcomes[:_MOST_OUTCOMES], cells.levels[:_MOST_LEVELS]
    x_side = replace(cells, levels=levels) if context.x_scores is None else context.x_scores
    if measure is None:
        scores = np.eye(len(outcomes), len(outcomes) + 1)
        return replace(cells, outcomes=outcomes).places()[1], LinearTest(x_side, scores)
    by_value = measure.scale.scaled, measure.scale.ranks, *(measure.bins == outcomes[:, None])
    scores = np.array([measure.scale.averaged(each, measure.groups) for each in by_value])
    return measure.groups[measure.places], LinearTest(x_side, scores)


class _Sums(NamedTuple):
    whole: np.ndarray
    narrow: np.ndarray
    strata: int  # that were sampled
    parts: list[Packed]  # the sampled strata, each under the key of its wide stratum


def _added(first: _Sums, second: _Sums) -> _Sums:
    return _Sums._make(map(operator.add, first, second))


@dataclass(frozen=True)
class _Pass:
    test: LinearTest
    binned: Mapping[int, Binning]  # by the column's place in a key
    columns: int
    share: float  # of the wide strata

    def __call__(self, counts: Counts, _: Shard) -> _Sums:
        hashes = self._wide_hashes(counts.keys)
        is_sampled = hashes <= np.uint64(self.share * (2**64 - 2**11))
        left_out, narrow = self.sums(counts, is_sampled)
        chosen = np.flatnonzero(is_sampled)
        keys = Keys(hashes[chosen], Texts.empty(len(chosen)))
        return _Sums(
            left_out + narrow,
            narrow,
            len(chosen),
            [merge([Packed.of(keys, counts.strata.take(chosen))]).packed()],
        )

    def sums(self, counts: Counts, is_sampled: np.ndarray | None) -> np.ndarray:
        groups = (
            np.zeros(len(counts), np.int64) if is_sampled is None else is_sampled.astype(np.int64)
        )
        return self.test.sums(counts.strata, groups, 2)[0]

    def _wide_hashes(self, keys: Keys) -> np.ndarray:
        places = np.arange(self.columns)
        hashes = np.zeros(len(keys), np.uint64)
        if len(self.binned) < self.columns:
            hashes = keys.hashes_of(~np.isin(places, list(self.binned)))
        for place, binning in self.binned.items():
            own, examples, numbers = np.unique(keys.hashes_of(places == place), True, True)
            for k, example in enumerate(examples.tolist()):
                label = keys.values(example, self.columns)[place]
                if isinstance(label, bytes) and (wider := binning.wider_bin(label)) is not None:
                    own[k] = wider % 2**64
            hashes = _mix(_mix(hashes + np.uint64(1)) ^ own[numbers])
        return hashes
