"""Group the rows of one batch by period, and fingerprint each period's rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcit.counts.encoding.values import Column
from streamcit.sources.batch import Batch
from streamcit.sources.columns.periods import ALL_TIME, Periods
from streamcit.state.ledger import fingerprints
from streamcit.state.ledger.fingerprints import Fingerprint


class BatchPeriods(NamedTuple):
    size: int  # the number of rows
    starts: list[int]  # the start of each period
    groups: np.ndarray | None = None  # each row's index into `starts`; None if there is one period
    times: np.ndarray | None = None  # each row's time in milliseconds; None without --period
    has_time: np.ndarray | None = None  # None if no row's time is null

    @staticmethod
    def of(batch: Batch, periods: Periods | None) -> "BatchPeriods":
        if periods is None:
            return BatchPeriods(batch.size, [ALL_TIME])
        times, has_time = periods.times(batch)
        starts, groups = periods.grouped(times, has_time)
        return BatchPeriods(batch.size, starts, groups, times, has_time)

    def fingerprints(
        self, columns: Sequence[Column], weights: np.ndarray | None
    ) -> dict[int, Fingerprint]:
        """The fingerprint over these columns of each period that has rows, by its start."""
        by_group = fingerprints.of_groups(columns, self.size, weights, self.times, self.groups)
        return {self.starts[group]: fingerprint for group, fingerprint in by_group.items()}
