"""Notice a Y that holds measurements but is tested as labels, which would find next to nothing."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.config.settings import Settings
from streamcit.counts.encoding.levels import Levels
from streamcit.errors import DataError, UsageError
from streamcit.execution.plan import ScanPlan
from streamcit.messages import Message, message
from streamcit.sources.columns import rows
from streamcit.sources.columns.transforms.edges import measurements
from streamcit.sources.columns.variables import Variable
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.sources.sampling import first_rows
from streamcit.stats.numbers.scale import quantiles

_MOST_FRACTIONS, _MOST_WHOLE = 20, 50  # values that labels, such as ratings, may have
_MOST_JUDGED = 50_000  # values
_LONG_SCAN = 64 << 20  # bytes
_SAMPLE_ROWS = 16_384


def numeric_advice(column: str) -> Message:
    return (
        f"Column {column!r} looks like a measurement, but each of its values counts as a label, "
        "so a change of its mean would go unseen. "
    ) + message(
        "Give {--numeric:{column!r}}. If they are labels, give {--as-text:{column!r}}.",
        column=column,
    )


def may_be_measurement(y: Variable, settings: Settings) -> bool:
    """Whether the user has left open what Y's values are."""
    has_use = settings.comparison.outcome is not None or settings.method.method == "trend"
    return y.transform is None and not y.as_text and not has_use


def looks_measured(levels: Levels) -> bool:
    if len(levels) <= _MOST_FRACTIONS:
        return False
    step = len(levels) // _MOST_JUDGED + 1
    found = list(levels.values if step == 1 else levels.values[::step])
    is_value = np.array([each is not None for each in found])
    numbers = None
    with suppress(ValueError):
        numbers = np.array([float(each) for each in found if each is not None])
    return numbers is not None and _is_measured(numbers, levels.rows[::step][is_value])


def _is_measured(numbers: np.ndarray, counts: np.ndarray) -> bool:
    """Fractions are measurements. Whole numbers are if they thin out towards both ends.

    Ids are spread evenly, or are commonest at the lowest.
    """
    is_finite = np.isfinite(numbers)
    numbers, counts = numbers[is_finite], counts[is_finite]
    if len(numbers) > _MOST_FRACTIONS and np.any(numbers != np.floor(numbers)):
        return True
    if len(numbers) <= _MOST_WHOLE:
        return False
    # The commonest value may stand for "none", as the 0 of a revenue does.
    order = np.argsort(numbers)
    order = order[order != counts.argmax()]
    numbers, counts = numbers[order], counts[order]
    if counts.max() > 0.07 * counts.sum():
        return False
    shares = np.array([0, 0.01, *np.linspace(0.1, 0.9, 9), 0.99, 1])
    densities = np.diff(shares) / (np.diff(quantiles(numbers, counts, shares)) + 1)
    return bool(densities[1:-1].max() > 3 * max(densities[0], densities[-1]))


def refuse_long_scan(pieces: Sequence[Piece], plan: ScanPlan, settings: Settings) -> None:
    """Stop before a long scan, if a sample shows a measured Y whose values seldom repeat."""
    y = plan.variables[plan.questions[0].y]
    is_long = sum(piece.weight for piece in pieces) > _LONG_SCAN
    if not is_long or len(plan.questions) > 1 or not may_be_measurement(y, settings):
        return
    if not (sample := first_rows(pieces, plan.reading, None, _SAMPLE_ROWS)):
        return
    distinct, counts = np.empty(0), np.empty(0, np.int64)
    with suppress(DataError, pa.ArrowException):
        batch = rows.filtered(sample.rows, plan.reading, Notes())
        numbers, valid = measurements(y.name, batch) if batch.size else (distinct, counts > 0)
        distinct, counts = np.unique(numbers[valid], return_counts=True)
    if (
        len(distinct)
        and 2 * len(distinct) > counts.sum() - counts.max()
        and _is_measured(distinct, counts)
    ):
        raise UsageError(numeric_advice(y.name))
