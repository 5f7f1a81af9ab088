"""Notice an unused column, such as a user's id, within whose values rows are not independent.

Any column is named if a sample clearly shows that X is nearly constant within its values, and Y
alike. But a sample of a long log meets few of its repeats. So a column that is called like an id is
named unless the sample shows that X varies within it, and that it is harmless.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamcit.analysis.left_out import MANY_NULL_UNITS
from streamcit.common.logs import logger, suppress, timed
from streamcit.config.question import Question
from streamcit.counts.encoding.dictionary import Dictionary
from streamcit.counts.encoding.distinct import factorised
from streamcit.counts.encoding.values import Column, canonical
from streamcit.errors import DataError
from streamcit.execution.plan import ScanPlan
from streamcit.execution.scan import ScanReport
from streamcit.messages import Message, message
from streamcit.sources.batch import Batch
from streamcit.sources.columns import rows
from streamcit.sources.columns.transforms.edges import measurements
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece
from streamcit.sources.sampling import first_rows, is_costly_to_sample
from streamcit.stats.intraclass import Groups, scaled_residuals

_log = logger(__name__)

_SAMPLE_ROWS = 32_768  # enough to meet some users twice among 200 million
_MOST_COLUMNS, _MOST_QUESTIONS = 48, 8
_ROWS_WORTH_FETCHING = 50_000_000  # From here on, more columns add little to the bytes fetched.
_FEWEST_REPEATS, _FEWEST_VALUES = 3, 10  # With fewer values, a column holds kinds and not ids.
_NEARLY_CONSTANT = 0.8  # a correlation
_LEAST_SCORE = 2.5  # Y's correlation, in standard errors
_LEAST_FACTOR = 1.1  # on the variance. It turns 5% of false alarms into 6%.
_PEOPLE = "user|visitor|customer|member|player|patient|subscriber|student|shopper|viewer"
_OTHERS = "device|account|client|session|cookie|browser|install|anonymous|anon|distinct|household"
_ID = re.compile(
    rf"({_PEOPLE}|{_OTHERS})(pseudo)?(id|uuid|guid|key|hash)$|^id({_PEOPLE})$"
    r"|^(uid|idfa|idfv|gaid|username)$"
)
_BARE = re.compile(rf"({_PEOPLE})$")


class _Suspect(NamedTuple):
    column: str
    question: Question
    factor: float | None  # on the variance, if the sample shows it
    values: int
    null_share: float
    is_identical: bool  # whether rows with one value have the same X and the same Y


@timed(_log, "Looking for repeated units")
def warn_of_repeated_ids(
    pieces: Sequence[Piece], plan: ScanPlan, report: ScanReport, counted_rows: int
) -> None:
    """With a unit, look only for one that is null less often. The warning goes to the report."""
    without_unit = max((each.without_unit for each in report.dropped_by_level.values()), default=0)
    if plan.units and without_unit < MANY_NULL_UNITS * (counted_rows + without_unit):
        return
    if plan.has_trials:  # A row's own trials would pass for a unit.
        return
    chosen: set[str] = set()
    is_costly = counted_rows < _ROWS_WORTH_FETCHING and any(map(is_costly_to_sample, pieces[:1]))

    def wants(name: str) -> bool:
        if (len(chosen) < _MOST_COLUMNS and not is_costly) or _is_called_id(name, _FEWEST_VALUES):
            chosen.add(name)
        return name in chosen

    if not counted_rows or not (sample := first_rows(pieces, plan.reading, wants, _SAMPLE_ROWS)):
        return
    found: list[_Suspect] = []
    with suppress(DataError, pa.ArrowException, failing_to="judge the sample"):
        batch = rows.filtered(sample.rows, plan.reading, Notes())
        if 4 * batch.size < sample.rows.size < counted_rows:  # The filters keep later rows.
            batch = rows.filtered(sample.rows, replace(plan.reading, filters=()), Notes())
        found += _suspects(batch, sample.others, plan, counted_rows)
    complete = [each for each in found if each.null_share < MANY_NULL_UNITS]
    if candidates := complete or (() if plan.units else found):
        report.notes.warn("repeated_ids", _warning(_best(candidates), batch.size, plan.unit))


def _suspects(batch: Batch, others: list[str], plan: ScanPlan, total: int) -> Iterator[_Suspect]:
    weights = np.ones(batch.size) if plan.count is None else rows.weights(plan.count, batch) / 1
    if not batch.size or not weights.sum():
        return
    growth, groupings = max(total / weights.sum(), 1.0), {}
    for name in others:
        with suppress(DataError, NotImplementedError):
            codes = _codes(canonical(batch.columns[name]))
            groups = Groups(codes, weights)
            fewest = 2 if _is_called_id(name, 2) else _FEWEST_VALUES
            if groups.repeats >= _FEWEST_REPEATS and groups.count >= fewest and groups.pairs:
                groupings[name] = groups, float(np.mean(codes < 0))
    for question in plan.questions[: _MOST_QUESTIONS if groupings else 0]:
        *z, x, y = (_codes(plan.variables[n].labels(batch, Notes())) + 1 for n in question.columns)
        if plan.variables[question.y].is_numeric:  # Its quartiles stand for it.
            numbers = np.nan_to_num(measurements(question.y, batch)[0])
            y = np.quantile(numbers, [0.25, 0.5, 0.75]).searchsorted(numbers)
        strata = 0 * x
        for codes in (*z, x):  # With X among them, an effect does not make Y look alike.
            strata = factorised(strata * (codes.max() + 1) + codes)[1]
        of_x, of_y = scaled_residuals(x, 0 * x, weights), scaled_residuals(y, strata, weights)
        for name, (groups, null_share) in groupings.items():
            in_x, is_id = groups.correlation(of_x), _is_called_id(name, groups.count)
            if in_x.value < _NEARLY_CONSTANT and not is_id:
                continue
            in_y, partners = groups.correlation(of_y), groups.partners(growth)
            factor = 1 + min(in_x.value, 1) * min(in_y.value, 1) * partners
            is_shown = factor >= _LEAST_FACTOR and all(
                each.value >= _LEAST_SCORE * each.error for each in (in_x, in_y)
            )
            may_matter = 1 + in_x.largest * in_y.largest * partners >= _LEAST_FACTOR
            if is_shown or (is_id and (may_matter or in_x.value >= _NEARLY_CONSTANT)):
                is_identical = groups.is_constant(x) and groups.is_constant(y)
                shown = factor if is_shown else None
                yield _Suspect(name, question, shown, groups.count, null_share, is_identical)


def _codes(column: Column) -> np.ndarray:
    """Give the distinct values small numbers from 0, and give nulls −1."""
    values = column.values
    if column.texts is not None:
        by_text = Dictionary().codes(column.texts)
        values = by_text if values is None else by_text[values]
    assert values is not None
    codes = factorised(values.astype(np.int64, copy=False))[1]
    return codes if column.valid is None else np.where(column.valid, codes, -1)


def _best(found: Sequence[_Suspect]) -> _Suspect:
    """The column that raises the variance most.

    A trait of a unit, such as a weight, raises it about as much as the unit's id. So of columns
    near the top, one that is called like an id is preferred, and then the first.
    """
    if not (shown := [each for each in found if each.factor]):
        return min(found, key=lambda each: each.values)  # A user has many sessions.
    most = max((each.factor or 1) - 1 for each in shown)
    near = [each for each in shown if (each.factor or 1) - 1 >= 0.75 * most]
    return min(near, key=lambda each: not _is_called_id(each.column, each.values))


def _warning(best: _Suspect, sample_rows: int, unit: str | None) -> Message:
    name, x, y = best.column, best.question.x, best.question.y
    text = f"Column {name!r} repeats: {best.values:,} values in a sample of {sample_rows:,} rows. "
    if unit is not None:
        text += f"Unlike {unit!r} it is seldom null, so it may be the better unit. "
    elif best.factor is None:
        text += "It looks like an id, and if its rows are alike, they cause false alarms. "
    else:
        alike = f"are alike in {x!r} and {y!r}"
        if best.is_identical:
            alike = f"have the same {x!r} and {y!r}, as duplicates would"
        factor = f"{best.factor:.1f}" if best.factor < 10 else f"{best.factor:,.0f}"
        text += (
            f"Rows with one value {alike}. That may make the variance about {factor} times as "
            "large, which causes false alarms. "
        )
    if best.null_share >= MANY_NULL_UNITS:
        text += (
            f"It is null in {best.null_share:.0%} of the sample, and those rows would be dropped. "
        )
    return text + message("Give {--unit:{name!r}}.", name=name)


def _is_called_id(name: str, values: int) -> bool:
    letters = re.sub(r"[^a-z]", "", name.casefold())
    return bool(_ID.search(letters) or (_BARE.match(letters) and values >= _FEWEST_VALUES))
