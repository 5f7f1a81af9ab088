"""Compute a file's digests: fingerprints of its rows over more columns than the question's.

Each value is first reduced to a word, an int64 that does not depend on the file format, so that a
CSV export equals its Parquet original. Digests are stored, and docs/state-format.md defines them.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcit.common.logs import suppress
from streamcit.common.safe_text import scrubbed
from streamcit.counts.encoding import values
from streamcit.counts.encoding.keys import Texts
from streamcit.counts.encoding.values import Column
from streamcit.errors import DataError
from streamcit.execution.plan import ScanPlan
from streamcit.sources.columns import rows, spelling
from streamcit.sources.columns.names import folded
from streamcit.sources.columns.periods import Periods, milliseconds
from streamcit.sources.formats import format_by_name
from streamcit.sources.fs.failures import ChangedFile
from streamcit.sources.notes import Notes
from streamcit.sources.reading import NULL_SPELLINGS, Reading, batches_of
from streamcit.state.intake.batch_periods import BatchPeriods
from streamcit.state.intake.scanning import FilePart
from streamcit.state.ledger.entries import Columns, Entry
from streamcit.state.ledger.fingerprints import NO_ROWS, NULL_WORD, Fingerprint, mixed, text_words

_BATCH_ROWS = 1 << 16
_FRACTION = r"^[+-]?(\d+\.\d*|\.\d+|\d+(\.\d*)?[eE][+-]?\d{1,3})$"


class DigestRequest(NamedTuple):
    part: FilePart
    entry: Entry
    column_sets: set[Columns]  # An empty set requests a digest over all of the file's columns.


def with_digests(plan: ScanPlan, periods: Periods | None, request: DigestRequest) -> Entry | str:
    """Return the entry with its columns and the requested digests, or why that failed."""
    part, entry, column_sets = request
    try:
        names = _column_names(part, plan)
        own = entry.columns or frozenset(names)
        digests = _digests(part, plan, periods, names, column_sets or {own})
    except ChangedFile:
        raise
    except DataError as error:
        return scrubbed(str(error))
    for columns in column_sets or {own}:
        for period, fingerprint in entry.fingerprints.items():
            if digests.get((columns, period), NO_ROWS).rows != fingerprint.rows:
                return "It no longer gives the rows that were counted."
    return entry._replace(columns=own, digests={**entry.digests, **digests})


def _column_names(part: FilePart, plan: ScanPlan) -> dict[str, str]:
    """Map each column's canonical name to a name by which it can be read from the file."""
    reading, found = plan.reading, []
    every = replace(
        reading,
        questions=(),
        filters=(),
        batch_rows=_BATCH_ROWS,
        header_hints=tuple(reading.columns),
    )
    for batch in batches_of(part.piece, every):
        found += [name for name in batch.columns if name not in found]
        if format_by_name(part.name):  # Only a text file can gain columns in later rows.
            break
    names = {_canonical_name(name, reading): name for name in (*found, *reading.columns)}
    names.pop(plan.count and _canonical_name(plan.count, reading), None)  # type: ignore[arg-type]
    return names


def _canonical_name(name: str, reading: Reading) -> str:
    """A canonical name for a column, which is the same under any letter case or --alias."""
    return min(map(folded, reading.spellings(name)))


def _digests(
    part: FilePart,
    plan: ScanPlan,
    periods: Periods | None,
    names: dict[str, str],
    column_sets: Iterable[Columns],
) -> dict[tuple[Columns, int], Fingerprint]:
    wanted = {key: names.get(key, key) for columns in column_sets for key in columns}
    questions = (*plan.reading.questions, *((name,) for name in wanted.values()))
    reading = replace(
        plan.reading, questions=questions, missing_columns="null", batch_rows=_BATCH_ROWS
    )
    digests: dict[tuple[Columns, int], Fingerprint] = {}
    for batch in rows.filtered_batches([part.as_piece], reading, Notes()):
        weights = None if plan.count is None else rows.weights(plan.count, batch)
        by_period = BatchPeriods.of(batch, periods)
        words = {key: _named(key, _words(batch.columns[name])) for key, name in wanted.items()}
        for columns in column_sets:
            joint = Column(sum(words[key] for key in columns), None, None, None)  # type: ignore[arg-type]
            for start, found in by_period.fingerprints([joint], weights).items():
                before = digests.get((columns, start))
                digests[columns, start] = found if before is None else before + found
    return digests


def _named(name: str, words: np.ndarray) -> np.ndarray:
    """Mix a column's name into its words, so that a row's words can be added in any order."""
    return mixed(words + text_words(Texts.of([name.encode(errors="surrogatepass")])))


def _words(array: pa.Array) -> np.ndarray:
    """An int64 for each value, which is equal for equal values."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _words(array.storage)
    if array.null_count == len(array):
        return np.full(len(array), NULL_WORD)
    if pa.types.is_dictionary(kind):
        words = _words(array.dictionary)[values.as_numbers(array.indices)]
    elif pa.types.is_struct(kind):
        fields = zip(kind, array.flatten(), strict=True)
        words = np.zeros(len(array), np.int64)
        for field, child in fields:
            words += _named(folded(field.name), _words(child))
    elif pa.types.is_map(kind):
        return _words(array.cast(pa.list_(pa.struct([kind.key_field, kind.item_field]))))
    elif hasattr(kind, "value_field"):
        words = _list_words(array)
    elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        words = milliseconds(array)
    elif pa.types.is_float64(kind):
        words = _float_words(values.as_numbers(array))
    else:
        return _label_words(values.canonical(array))
    valid = values.validity(array)
    return words if valid is None else np.where(valid, words, NULL_WORD)


def _list_words(array: pa.Array) -> np.ndarray:
    ends = values.as_numbers(pc.list_value_length(array)).cumsum()
    starts = np.concatenate([[0], ends[:-1]])
    positions = np.arange(ends[-1]) - np.repeat(starts, ends - starts)
    sums = np.concatenate([[0], mixed(mixed(_words(array.flatten())) + positions).cumsum()])
    return sums[ends] - sums[starts]


def _float_words(numbers: np.ndarray) -> np.ndarray:
    is_whole = (np.floor(numbers) == numbers) & (np.abs(numbers) < 2.0**63)
    words = np.where(is_whole, np.where(is_whole, numbers, 0).astype(np.int64), numbers.view("i8"))
    return np.where(np.isnan(numbers), NULL_WORD, words)


def _label_words(column: Column) -> np.ndarray:
    words = column.values
    if column.texts is not None:
        words = _spelling_words(column.texts)
        words = words if column.values is None else words[column.values]
    assert words is not None
    return words if column.valid is None else np.where(column.valid, words, NULL_WORD)


def _spelling_words(texts: Texts) -> np.ndarray:
    """The word of each text. One that spells a null, boolean, fraction or time gets its word."""
    words, array = text_words(texts), values.texts_as_arrow(texts)
    words[values.as_flags(pc.is_in(array, values.string_array(NULL_SPELLINGS)))] = NULL_WORD
    special = rf"^((?i:true|false)|{spelling.INSTANT})$|{_FRACTION}"
    places = np.flatnonzero(spelling.matches(array, special))
    array = array.take(values.as_arrow(places))
    for pattern, convert in (
        ("^[tTfF]", lambda own: text_words(values.texts_of(pc.ascii_lower(own)))),
        (_FRACTION, lambda own: _words(own.cast(pa.float64()))),
        (f"^{spelling.INSTANT}$", lambda own: _words(spelling.instants(own))),
    ):
        if (found := spelling.matches(array, pattern)).any():
            with suppress(DataError, pa.ArrowInvalid):  # 2024-02-30 stays a text.
                words[places[found]] = convert(array.filter(values.as_arrow(found)))
    return words
