"""What a state adds to a scan: fingerprints by file and period, and counts by period.

The engine knows nothing of periods, so each row's period is encoded in its level of X, as a tag.
Strata and shards are unaffected, and cells are separated by period only when they are written.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding import number_texts
from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.keys import Texts, Value
from streamcit.counts.encoding.values import Column, factorised
from streamcit.errors import DataError
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport
from streamcit.messages import message
from streamcit.sources.batch import Batch
from streamcit.sources.columns.periods import NO_TIME, Periods
from streamcit.state.intake.batch_periods import BatchPeriods


class HookKey(NamedTuple):
    """A key of `ScanReport.from_hook`.

    With a period, the value is a fingerprint. With None, it is the origin's number of records.
    """

    origin: str
    period: int | None


@dataclass(frozen=True)
class FingerprintHook:
    """A `BatchHook` that fingerprints each batch, and tags its X values with their periods."""

    plan: ScanPlan
    periods: Periods | None
    only: Mapping[str, frozenset[int]]  # For the origins listed, count only these periods.

    def __call__(
        self,
        batch: Batch,
        columns: dict[str, Column],
        weights: np.ndarray | None,
        report: ScanReport,
    ) -> tuple[dict[str, Column], np.ndarray | None]:
        (question,) = self.plan.questions
        rows = BatchPeriods.of(batch, self.periods)
        names = (*question.columns, *self.plan.ordered_units)
        by_period = rows.fingerprints([columns[name] for name in names], weights)
        found = {HookKey(batch.origin, start): each for start, each in by_period.items()}
        report.add(ScanReport(from_hook={**found, HookKey(batch.origin, None): batch.size}))
        if self.periods:
            if NO_TIME in by_period:
                self._check_nulls(self.periods.column, batch, report)
            is_level = self.plan.nulls == "level" and not self.plan.variables[question.x].is_numeric
            x = _tagged(columns[question.x], rows.starts, rows.groups, is_level)
            if rows.has_time is not None and self.plan.nulls != "level":
                x = replace(x, valid=rows.has_time if x.valid is None else x.valid & rows.has_time)
            columns = {**columns, question.x: x}
        if self.only:  # A tally needs weights in all of its batches or in none.
            only = self.only.get(batch.origin, rows.starts)
            is_wanted = np.array([start in only for start in rows.starts], np.int64)
            if rows.groups is None:
                wanted = np.full(batch.size, is_wanted[0])
            else:
                wanted = is_wanted[rows.groups]
            weights = wanted if weights is None else wanted * weights
        return columns, weights

    def _check_nulls(self, column: str, batch: Batch, report: ScanReport) -> None:
        if self.plan.nulls == "error":
            raise DataError(
                f"Column {column!r} has nulls in {batch.origin}, and such rows belong to no "
                "period. " + message("Mend them, or start a new state with {--nulls:drop}.")
            )
        is_kept = self.plan.nulls == "level" and self.periods and self.periods.window is None
        report.notes.warn(
            "no_time",
            f"Rows whose {column!r} is null, as in {batch.origin}, "
            f"{'form a period of their own' if is_kept else 'were left out'}.",
        )


def _tagged(x: Column, starts: list[int], groups: np.ndarray | None, keeps_nulls: bool) -> Column:
    """Replace each value of X by the text PERIOD=VALUE, and each null by PERIOD?."""
    codes = x.values
    if x.texts is None:
        assert codes is not None
        distinct, codes = factorised(codes)
        texts = number_texts.of_integers(distinct)
    elif codes is None:
        dictionary = Dictionary()
        codes, texts = dictionary.codes(x.texts), dictionary.texts
    else:
        texts = x.texts
    null, codes = len(texts), codes.astype(np.int64, copy=False)
    if x.valid is not None:
        codes = np.where(x.valid, codes, null)
    pairs, places = factorised(codes if groups is None else groups * (null + 1) + codes)
    labels = [
        b"%d?" % starts[group] if code == null else b"%d=%s" % (starts[group], texts[code])
        for group, code in (divmod(pair, null + 1) for pair in pairs.tolist())
    ]
    return Column(places, Texts.of(labels), None if keeps_nulls else x.valid, x.kind)


def untagged(tagged: Sequence[Value]) -> tuple[list[int], list[Value]]:
    """Split tagged levels into their periods and their original values."""
    parts = [label.partition(b"=") for label in tagged if isinstance(label, bytes)]
    plain = Texts.of([text for _, _, text in parts]).values()
    return (
        [int(start.rstrip(b"?")) for start, _, _ in parts],
        [value if sign else None for value, (_, sign, _) in zip(plain, parts, strict=True)],
    )
