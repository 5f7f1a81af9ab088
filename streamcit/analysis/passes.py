"""Divide questions among passes over the data.

Questions share a pass if their counters fit in memory together, and if they read each column in the
same way. A numeric column is binned as X, binned otherwise in Z, and rounded as Y.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from streamcit.common.logs import suppress
from streamcit.config.question import Question
from streamcit.config.settings import Settings
from streamcit.counts.encoding.levels import MOST_LEVELS
from streamcit.counts.encoding.rounding import MOST_VALUES
from streamcit.errors import DataError
from streamcit.execution.plan import ScanPlan
from streamcit.sources.columns import rows
from streamcit.sources.columns.transforms.numbers import Measurement
from streamcit.sources.columns.variables import Variable
from streamcit.sources.files import PipePiece
from streamcit.sources.frames import FramePiece
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.sources.sampling import first_rows

# The memory of a question's buffer, in cells. A small table is counted in an array, and needs the
# least. Other rows are sorted, and with less than the most they would come out in tiny runs.
_LEAST_CELLS, _MOST_CELLS = 1 << 12, 1 << 14
_SAMPLE_ROWS = 1 << 14


@dataclass
class Pass:
    questions: list[Question] = field(default_factory=list)
    variables: dict[str, Variable] = field(default_factory=dict)
    cells: int = 0  # the memory that it needs


def passes(whole: ScanPlan, settings: Settings, pieces: Sequence[Piece], cells: int) -> list[Pass]:
    """Put each question in the first pass that suits it. A thread has the memory for `cells`."""
    if len(whole.questions) == 1:
        return [Pass(list(whole.questions), dict(whole.variables))]
    found: list[Pass] = []
    levels = _expected_levels(whole, pieces)
    most = math.inf if any(map(_may_differ_when_read_again, pieces)) else cells
    for question in whole.questions:
        variables = settings.counting.for_question(question).variables([question])
        *z, x, y = (_levels_of(variables[name], levels) for name in question.columns)
        is_small = not whole.units and math.prod([*z, x, y]) <= _LEAST_CELLS // 4
        needed = (_LEAST_CELLS if is_small else _MOST_CELLS) + x + y
        suitable = (
            each
            for each in found
            if each.cells + needed <= most
            and all(each.variables.get(name, own) == own for name, own in variables.items())
        )
        if (chosen := next(suitable, None)) is None:
            found.append(chosen := Pass())
        chosen.questions.append(question)
        chosen.variables |= variables
        chosen.cells += needed
    return found


def _may_differ_when_read_again(piece: Piece) -> bool:
    """A stream may be empty the second time, and a lazy query may give other rows."""
    if isinstance(piece, FramePiece):
        return piece.head(0) is None
    return isinstance(piece, PipePiece)


def _levels_of(variable: Variable, expected: dict[str, int]) -> int:
    if isinstance(variable.transform, Measurement):
        return MOST_VALUES
    return _LEAST_CELLS if variable.transform else expected.get(variable.name, _LEAST_CELLS)


def _expected_levels(plan: ScanPlan, pieces: Sequence[Piece]) -> dict[str, int]:
    """Guess from the first rows. A column whose values seldom repeat may reach the limit."""
    found = {}
    with suppress(DataError, pa.ArrowException, failing_to="sample the levels"):
        if sample := first_rows(pieces, plan.reading, None, _SAMPLE_ROWS):
            for name, array in rows.filtered(sample.rows, plan.reading, Notes()).columns.items():
                count = len(pc.unique(array))
                found[name] = MOST_LEVELS if 8 * count > _SAMPLE_ROWS else count
    return found
