"""A first pass that turns quantile bins into edges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from streamcit.execution.engine import Engine
from streamcit.execution.scan import ScanPlan
from streamcit.sources.columns import rows
from streamcit.sources.columns.bins import Quantiles, Sketch, measurements
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece, Reading

_BATCH_ROWS = 1 << 18


def quantile_columns(reading: Reading) -> dict[str, int]:
    return {name: bins.count for name, bins in reading.bins.items() if isinstance(bins, Quantiles)}


def with_edges(plan: ScanPlan, pieces: Sequence[Piece], engine: Engine) -> ScanPlan:
    """The plan with edges for its quantiles."""
    counts = quantile_columns(plan.reading)
    if not counts:
        return plan
    wanted = tuple((name,) for name in (*counts, *([plan.count] if plan.count else [])))
    reading = replace(plan.reading, questions=wanted, batch_rows=_BATCH_ROWS)
    sketches = engine.read(partial(_sketch, reading, plan.count), pieces, _add)
    edges = {name: sketches[name].edges(count) for name, count in counts.items()}
    return replace(plan, reading=replace(plan.reading, bins={**plan.reading.bins, **edges}))


def _sketch(reading: Reading, count: str | None, pieces: Sequence[Piece]) -> dict[str, Sketch]:
    nothing = Sketch(np.empty(0), np.empty(0, np.int64))
    sketches = dict.fromkeys(quantile_columns(reading), nothing)
    notes = Notes()  # The counting pass notices it all again.
    for batch in rows.filtered_batches(pieces, reading, notes):
        for name, sketch in sketches.items():
            with rows.about(name, batch):
                numbers, valid = measurements(name, batch)
            weights = rows.weights(count, batch) if count else np.ones(len(numbers), np.int64)
            valid &= weights > 0
            sketches[name] = sketch.plus(Sketch.of(numbers[valid], weights[valid], sketch.shift))
    return sketches


def _add(first: dict[str, Sketch], second: dict[str, Sketch]) -> dict[str, Sketch]:
    return {name: sketch.plus(second[name]) for name, sketch in first.items()}
