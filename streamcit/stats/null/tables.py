"""Tables with given margins: all of them, or seeded draws."""

import math

import numpy as np

from streamcit.jit import subroutine
from streamcit.stats import estimator
from streamcit.stats import margins as m
from streamcit.stats.margins import COUNT, FACTS
from streamcit.stats.sampling import (
    below,
    hypergeometric,
    hypergeometric_chance,
    log_hypergeometric,
    plausible_range,
    uniform,
)
from streamcit.stats.strata import Strata, starts_of

Array = np.ndarray

MOST_ENUMERATED_CELLS = 256
_ALWAYS_TRIED_ROWS = 8
_SHUFFLE_BELOW = 4  # rows per cell under which shuffling labels beats drawing cell by cell
_ENUMERATED_DEVIATIONS = 14.0  # What lies further out has a chance below 1e-40.
_TILTED_DEVIATIONS = 6.5

# The rows of the integer scratch array.
_LEFT, _TAKEN, _TOUCHED, _ROW_LEFT, _VALUE, _LAST = range(6)


def draw_cost(rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The work in one draw, in units of about 10 ns."""
    return np.minimum(rows, _SHUFFLE_BELOW * cells) * 2 + 10


def scratch_for(tables: Strata) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Margins, cells, columns, integers, floats, labels and a generator, for any of the tables."""
    margins, cells, column_of = m.workspace(tables)
    width = margins.shape[2]
    rows = np.diff(starts_of(tables.n)[tables.starts])
    area = np.minimum(tables.sizes, width) ** 2
    most_cells = int(np.minimum(rows, area).max(initial=0))
    labels = int(np.minimum(rows, _SHUFFLE_BELOW * area).max(initial=0))
    room = max(width, MOST_ENUMERATED_CELLS + 1)
    return (
        margins,
        np.empty((max(most_cells, len(cells)), 3), np.int64),
        column_of,
        np.zeros((_LAST + 1, room), np.int64),
        np.zeros((2, room)),
        np.empty(labels, np.int32),
        np.zeros(1, np.uint64),
    )


@subroutine
def evaluate(
    margins: np.ndarray,
    cells: np.ndarray,
    size: int,
    on_pairs: float,
    on_rows: float,
    floats: np.ndarray,
) -> float:
    """The term of a table. Factors of NaN stand for G, which is not centred."""
    if math.isnan(on_pairs):
        return estimator.g_statistic(margins, cells, size)
    value = on_pairs * estimator.pair_sum(margins, cells, size, floats[0])
    return value + on_rows * estimator.linear_sum(margins, cells, size) if on_rows else value


@subroutine
def _shuffle_row(
    rng: np.ndarray,
    labels: np.ndarray,
    left: int,
    count: int,
    column: int,
    forced: int,
    integers: np.ndarray,
) -> int:
    """Take labels for one row, exactly `forced` of them from `column` unless that is -1."""
    touched = 0
    for taken in range(count):
        at = below(rng, left - taken)
        while column >= 0 and (labels[at] == column) != (taken < forced):
            at = below(rng, left - taken)
        label = labels[at]
        labels[at] = labels[left - taken - 1]
        if integers[_TAKEN, label] == 0:
            integers[_TOUCHED, touched] = label
            touched += 1
        integers[_TAKEN, label] += 1
    return touched


@subroutine
def _deal_row(
    rng: np.ndarray,
    columns: int,
    left: int,
    count: int,
    column: int,
    forced: int,
    integers: np.ndarray,
) -> int:
    """The same, cell by cell."""
    if column >= 0:
        left, count = left - integers[_LEFT, column], count - forced
    touched = 0
    for j in range(columns):
        taken = forced
        if j != column:
            taken = hypergeometric(rng, integers[_LEFT, j], count, left)
            left, count = left - integers[_LEFT, j], count - taken
        if taken:
            integers[_LEFT, j] -= taken
            integers[_TAKEN, j], integers[_TOUCHED, touched] = taken, j
            touched += 1
    return touched


@subroutine
def _tilted_range(margins: np.ndarray, i: int, j: int) -> tuple[int, int]:
    r, c, total = margins[0, COUNT, i], margins[1, COUNT, j], margins[0, FACTS, m.ROWS]
    high = plausible_range(int(r), int(c), int(total), _TILTED_DEVIATIONS)[1]
    return min(int(r * c / total) + 1, high), high


@subroutine
def draw(
    rng: np.ndarray,
    margins: np.ndarray,
    tilt: bool,
    cells: np.ndarray,
    integers: np.ndarray,
    labels: np.ndarray,
) -> int:
    """Draw a table into `cells`, and return their number.

    A tilted draw first sets one random cell to a random value above its expectation.
    """
    rows, columns = int(margins[0, FACTS, m.LEVELS]), int(margins[1, FACTS, m.LEVELS])
    left = int(margins[0, FACTS, m.ROWS])
    first, column, forced = 0, -1, 0
    if tilt:
        first, column = below(rng, rows), below(rng, columns)
        low, high = _tilted_range(margins, first, column)
        forced = low + below(rng, high - low + 1)
    shuffle = left <= _SHUFFLE_BELOW * rows * columns
    filled = 0
    for j in range(columns):
        integers[_LEFT, j] = int(margins[1, COUNT, j])
        for _ in range(integers[_LEFT, j] if shuffle else 0):
            labels[filled] = j
            filled += 1
    size = 0
    for step in range(rows):
        i = first + step if first + step < rows else first + step - rows
        count = int(margins[0, COUNT, i])
        if shuffle:
            touched = _shuffle_row(rng, labels, left, count, column, forced, integers)
        else:
            touched = _deal_row(rng, columns, left, count, column, forced, integers)
        left, column = left - count, -1
        for k in range(touched):
            j = integers[_TOUCHED, k]
            cells[size, 0], cells[size, 1], cells[size, 2] = i, j, integers[_TAKEN, j]
            integers[_TAKEN, j] = 0
            size += 1
    return size


@subroutine
def tilted_odds(margins: np.ndarray, cells: np.ndarray, size: int) -> float:
    """How much likelier this table is under a tilted draw than under independence."""
    odds, total = 0.0, int(margins[0, FACTS, m.ROWS])
    for c in range(size):
        i, j, n = cells[c, 0], cells[c, 1], cells[c, 2]
        r, k = margins[0, COUNT, i], margins[1, COUNT, j]
        if n > r * k / total:
            low, high = _tilted_range(margins, i, j)
            if n <= high:
                odds += 1 / (hypergeometric_chance(n, int(r), int(k), total) * (high - low + 1))
    return odds / (margins[0, FACTS, m.LEVELS] * margins[1, FACTS, m.LEVELS])


@subroutine
def _log_chance(margins: np.ndarray, cells: np.ndarray, size: int) -> float:
    value = -math.lgamma(margins[0, FACTS, m.ROWS] + 1)
    for side in range(2):
        for i in range(int(margins[side, FACTS, m.LEVELS])):
            value += math.lgamma(margins[side, COUNT, i] + 1)
    for c in range(size):
        value -= math.lgamma(cells[c, 2] + 1.0)
    return value


@subroutine
def enumerate_terms(
    rng: np.ndarray,
    margins: np.ndarray,
    on_pairs: float,
    on_rows: float,
    cells: np.ndarray,
    integers: np.ndarray,
    floats: np.ndarray,
    labels: np.ndarray,
    atoms: np.ndarray,
) -> int:
    """Put each table's term and chance in `atoms`. Return their number, or 0 if they do not fit."""
    rows, columns = int(margins[0, FACTS, m.LEVELS]), int(margins[1, FACTS, m.LEVELS])
    area = rows * columns
    if area > MOST_ENUMERATED_CELLS:
        return 0
    if area > 4 and margins[0, FACTS, m.ROWS] > _ALWAYS_TRIED_ROWS:
        # A typical table of chance p shows at once that there are at least about 1/p of them.
        size = draw(rng, margins, area < 0, cells, integers, labels)
        if -_log_chance(margins, cells, size) > math.log(len(atoms) / 4):
            return 0
    for i in range(rows):
        integers[_ROW_LEFT, i] = int(margins[0, COUNT, i])
    for j in range(columns):
        integers[_LEFT, j] = int(margins[1, COUNT, j])
    log_chance = floats[1]
    log_chance[0] = 0.0
    found, at, entering = 0, 0, True
    while at >= 0:
        if at == area:
            if found == len(atoms):
                return 0
            size = 0
            for c in range(area):
                if integers[_VALUE, c]:
                    cells[size, 0], cells[size, 1] = c // columns, c % columns
                    cells[size, 2] = integers[_VALUE, c]
                    size += 1
            atoms[found, 0] = evaluate(margins, cells, size, on_pairs, on_rows, floats)
            atoms[found, 1] = math.exp(log_chance[area])
            found, at, entering = found + 1, at - 1, False
            continue
        i, j = at // columns, at % columns
        if not entering:
            integers[_ROW_LEFT, i] += integers[_VALUE, at]
            integers[_LEFT, j] += integers[_VALUE, at]
            if integers[_VALUE, at] == integers[_LAST, at]:
                at -= 1
                continue
        good, draws, pool = integers[_LEFT, j], integers[_ROW_LEFT, i], 0
        for later in range(j, columns):
            pool += integers[_LEFT, later]
        if entering:
            low, integers[_LAST, at] = plausible_range(good, draws, pool, _ENUMERATED_DEVIATIONS)
            integers[_VALUE, at] = low
        else:
            integers[_VALUE, at] += 1
        value = integers[_VALUE, at]
        log_chance[at + 1] = log_chance[at]
        if 0 < good < pool and 0 < draws < pool:
            log_chance[at + 1] += log_hypergeometric(value, good, draws, pool)
        integers[_ROW_LEFT, i] -= value
        integers[_LEFT, j] -= value
        at, entering = at + 1, True
    return found


@subroutine
def sample_terms(
    rng: np.ndarray,
    margins: np.ndarray,
    on_pairs: float,
    on_rows: float,
    cells: np.ndarray,
    integers: np.ndarray,
    floats: np.ndarray,
    labels: np.ndarray,
    atoms: np.ndarray,
) -> None:
    """Fill `atoms` with drawn terms and their weights.

    A third of the draws are tilted, so that a co-occurrence with a chance of one in a million
    is still seen. No weight exceeds 1.5, so the body of the law loses little.
    """
    for k in range(len(atoms)):
        size = draw(rng, margins, uniform(rng) < 1 / 3, cells, integers, labels)
        atoms[k, 0] = evaluate(margins, cells, size, on_pairs, on_rows, floats)
        atoms[k, 1] = 3 / (2 + tilted_odds(margins, cells, size))
