"""Read the first rows of the input, with the columns that the question does not name."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.errors import StreamcitError
from streamcit.sources.batch import Batch
from streamcit.sources.columns.names import folded
from streamcit.sources.files import FilePiece
from streamcit.sources.frames import FramePiece
from streamcit.sources.fs.remote_file import SMALL_FILE
from streamcit.sources.read_ahead import with_first_range
from streamcit.sources.reading import Piece, Reading, batches_of

_MOST_TRIES = 2
_MOST_BYTES = 16 << 20


class Sample(NamedTuple):
    rows: Batch  # before any filter
    others: list[str]  # the names of its columns that the reading does not use


def is_costly_to_sample(piece: Piece) -> bool:
    """Whether each unused column would have to be fetched from a remote store on its own."""
    if not isinstance(piece, FilePiece):
        return False
    return piece.is_read_by_column and "://" in piece.file.url and piece.file.size > SMALL_FILE


def first_rows(
    pieces: Sequence[Piece], reading: Reading, wants: Callable[[str], bool] | None, rows: int
) -> Sample | None:
    """Read up to `rows` rows of one piece, with the unused columns that `wants` accepts.

    Only files and frames in memory are sampled, so no pipe is consumed and no query is run. If the
    data cannot be read, the result is None.
    """
    used = {folded(each) for name in reading.columns for each in reading.spellings(name)}
    # Without filters no row group is skipped, so both readings give the same rows.
    own = replace(
        reading,
        questions=tuple((c,) for c in reading.columns),
        filters=(),
        derived=(),
        batch_rows=rows,
    )
    others = replace(
        own,
        questions=(),
        header_hints=tuple(reading.columns),
        selects=lambda name: wants is not None and folded(name) not in used and wants(name),
    )
    for piece in pieces[:_MOST_TRIES]:
        head = piece.head(rows) if isinstance(piece, FramePiece) else piece
        if not isinstance(head, FilePiece | FramePiece):
            continue
        with suppress(StreamcitError, OSError, pa.ArrowException, failing_to="sample the columns"):
            fetched = with_first_range(head, reading)
            if wants is None:
                return Sample(only, []) if (only := _joined(fetched, own, rows)) else None
            if (more := _joined(fetched, others, rows)) is None:
                continue
            if not more.columns or (batch := _joined(fetched, own, more.size)) is None:
                return None
            size, both = min(batch.size, more.size), more.columns | batch.columns
            columns = {name: array[:size] for name, array in both.items()}
            batch = replace(batch, columns=columns, untyped=batch.untyped | more.untyped)
            return Sample(batch, list(more.columns))
    return None


def _joined(piece: Piece, reading: Reading, rows: int) -> Batch | None:
    """A piece's first batches as one. It ends early where the columns or their types change."""
    batches: list[Batch] = []
    size = 0
    for batch in batches_of(piece, reading):
        if not batch.columns:
            return batch
        if batches and _types(batch) != _types(batches[0]):
            break
        batches += [batch] if batch.size else []
        size += sum(array.nbytes for array in batch.columns.values())
        if sum(each.size for each in batches) >= rows or size > _MOST_BYTES:
            break
    if not batches:
        return None
    columns = {
        name: pa.concat_arrays([each.columns[name] for each in batches])[:rows]
        for name in batches[0].columns
    }
    return replace(batches[0], columns=columns)


def _types(batch: Batch) -> dict[str, pa.DataType]:
    return {name: array.type for name, array in batch.columns.items()}
