"""A first pass over the data, which finds the edges of quantile bins."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamcit.common.checks import listed
from streamcit.common.logs import logger, timed
from streamcit.execution.engine import Engine
from streamcit.execution.plan import ScanPlan
from streamcit.sources.columns import rows
from streamcit.sources.columns.transforms.edges import measurements
from streamcit.sources.columns.transforms.quantiles import Sketch
from streamcit.sources.notes import Notes
from streamcit.sources.read_ahead import read_ahead
from streamcit.sources.reading import Piece, Reading

_log = logger(__name__)

_BATCH_ROWS = 1 << 18


def with_edges(plan: ScanPlan, pieces: Sequence[Piece], engine: Engine) -> ScanPlan:
    """Return the plan with each quantile binning replaced by the edges found in the data."""
    if not (wanted_bins := plan.quantiles):
        return plan
    columns = {name: plan.variables[name].sources[0] for name in wanted_bins}
    wanted = tuple((column,) for column in (*columns.values(), *listed(plan.count)))
    reading = replace(plan.reading, questions=wanted, batch_rows=_BATCH_ROWS)
    with timed(_log, "Finding the quantiles"):
        sketches = engine.read(partial(_sketch, reading, columns, plan.count), pieces, _add)
    return plan.with_transforms(
        {name: own.edges(sketches[name]) for name, own in wanted_bins.items()}
    )


def _sketch(
    reading: Reading, columns: dict[str, str], count: str | None, pieces: Sequence[Piece]
) -> dict[str, Sketch]:
    sketches = dict.fromkeys(columns, Sketch(np.empty(0), np.empty(0, np.int64)))
    # Warnings are dropped, since the scan will give them again.
    for batch in rows.filtered_batches(read_ahead(pieces, reading), reading, Notes()):
        for name, sketch in sketches.items():
            with rows.naming_errors(name, batch):
                numbers, valid = measurements(columns[name], batch)
            weights = rows.weights(count, batch) if count else np.ones(len(numbers), np.int64)
            valid &= weights > 0
            sketches[name] = sketch.plus(Sketch.of(numbers[valid], weights[valid], sketch.shift))
    return sketches


def _add(first: dict[str, Sketch], second: dict[str, Sketch]) -> dict[str, Sketch]:
    return {name: sketch.plus(second[name]) for name, sketch in first.items()}
