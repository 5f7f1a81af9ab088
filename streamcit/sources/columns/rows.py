"""Convert and filter the rows of a batch, and read their weights."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from streamcit.counts.encoding import values
from streamcit.errors import DataError
from streamcit.sources.batch import Batch
from streamcit.sources.columns import spelling
from streamcit.sources.columns.filters import Filter
from streamcit.sources.columns.names import folded
from streamcit.sources.columns.times import naming_column
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece, Reading, batches_of

# Each row adds a rounding error of about 1e-16 standard deviations to its stratum's term of the
# statistic. At this limit, the error is about 0.01 standard deviations.
MOST_ROWS = 10**14


def filtered_batches(pieces: Iterable[Piece], reading: Reading, notes: Notes) -> Iterator[Batch]:
    """Yield the rows that pass the filters, in order, in batches that are not empty."""
    for piece in pieces:
        for stored in batches_of(piece, reading, notes):
            if (batch := filtered(stored, reading, notes)).size:
                yield batch


def filtered(batch: Batch, reading: Reading, notes: Notes) -> Batch:
    """Convert a batch, add its derived columns, and keep the rows that pass the filters.

    The filters apply in order, so an earlier one can remove values that a later one cannot parse.
    Those on stored columns come before any expression.
    """
    if batch.is_derived:  # It has been through here.
        return batch
    batch = _passing(converted(batch, reading), reading.stored_filters, notes)
    if not reading.derivations or not batch.size:
        return batch
    from streamcit.sources.columns.derived.evaluation import evaluated

    as_text = set(map(folded, reading.as_text))
    for derived, spellings in reading.derivations:
        array = evaluated(derived, batch, as_text, notes)
        batch = replace(
            batch,
            columns=batch.columns | dict.fromkeys(spellings, array),
            untyped=batch.untyped - set(spellings),
            is_derived=True,
        )
    return _passing(batch, [f for f in reading.filters if f not in reading.stored_filters], notes)


def _passing(batch: Batch, filters: Iterable[Filter], notes: Notes) -> Batch:
    for condition in filters:
        passing = condition.passes(batch, notes)
        if not passing.all():
            batch = taken(batch, np.flatnonzero(passing))
    return batch


def converted(batch: Batch, reading: Reading) -> Batch:
    """Apply --time-format, and apply --null-values to typed text.

    Typed text gets --null-values only if --as-text, --bin or --time-format names its column.
    """
    nulls = reading.text.chosen_nulls
    if not nulls and not reading.time_formats:
        return batch
    columns, untyped = dict(batch.columns), set(batch.untyped)
    for name in columns:
        time_format = reading.time_format(name)
        if name not in untyped and (
            time_format or name in reading.as_text or name in reading.transformed
        ):
            columns[name] = spelling.nulled(columns[name], nulls)
        if time_format:
            with naming_errors(name, batch):
                columns[name] = spelling.instants(columns[name], time_format)
            untyped.discard(name)
    return replace(batch, columns=columns, untyped=frozenset(untyped))


def taken(batch: Batch, positions: np.ndarray) -> Batch:
    """Return the batch with only the rows at these positions."""
    kept = values.as_arrow(positions)
    return replace(batch, columns={n: _take(array, kept) for n, array in batch.columns.items()})


def _decoded(array: pa.Array) -> pa.Array:
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _take(array: pa.Array, kept: pa.Array) -> pa.Array:
    if "view" in str(array.type) and not array.type.num_fields:  # Arrow's take fails on views.
        if pa.types.is_dictionary(array.type):
            return pa.DictionaryArray.from_arrays(array.indices.take(kept), array.dictionary)
        array = array.cast(pa.large_binary())
    return array.take(kept)


@contextlib.contextmanager
def naming_errors(name: str, batch: Batch) -> Iterator[None]:
    """Add the column's name and file to a conversion's error, which describes only the value."""
    try:
        yield
    except DataError as error:
        problem = naming_column(error, name)
        raise DataError(f"Column {name!r} of {batch.origin} " + problem + ".") from None


def weights(name: str, batch: Batch) -> np.ndarray:
    """Return the --count column as int64, after checking that it holds valid counts."""
    with naming_errors(name, batch):
        array = spelling.numbers(batch.columns[name], batch.decimal, batch.prefers_comma)
        counts = values.as_numbers(array)
        counts = counts.view(np.uint64) if array.type == pa.uint64() else counts
        missing = counts != counts
        if (valid := values.validity(array)) is not None:
            # A row that is null in every column, like a spreadsheet's empty row, needs no count.
            others = (other.is_valid() for other in map(_decoded, batch.columns.values()))
            missing |= ~valid & np.any([values.as_flags(flags) for flags in others], axis=0)
        if missing.any():
            raise DataError("has a null, and every row needs a count")
        if (wrong := (counts < 0) | (counts != np.floor(counts))).any():
            value = counts[wrong.argmax()]
            fault = "negative" if value < 0 else "fractional"
            raise DataError(f"holds the {fault} count {value}. Counts are whole and not negative")
        if counts.sum(dtype=np.float64) > MOST_ROWS:
            raise DataError(f"adds up to more than the limit of {MOST_ROWS:.0e} rows")
    return counts.astype(np.int64, copy=False)
