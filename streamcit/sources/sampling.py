"""Read a small sample of the columns that the question does not name."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.errors import StreamcitError
from streamcit.sources.columns.names import folded
from streamcit.sources.files import FilePiece
from streamcit.sources.frames import FramePiece
from streamcit.sources.reading import Piece, Reading, batches_of

_MOST_TRIES = 2


def sample_columns(
    pieces: Sequence[Piece], reading: Reading, matches: Callable[[str], bool], rows: int = 4096
) -> dict[str, pa.Array]:
    """Return the first rows of the unused columns whose names match, before any filter.

    Only files and frames in memory are sampled, so no pipe is consumed and no query is run. If the
    data cannot be read, the result is empty.
    """
    used = set(map(folded, reading.columns))
    others = replace(
        reading,
        questions=(),
        filters=(),
        batch_rows=rows,
        header_hints=tuple(reading.columns),
        selects=lambda name: folded(name) not in used and matches(name),
    )
    for piece in pieces[:_MOST_TRIES]:
        head = piece.head(rows) if isinstance(piece, FramePiece) else piece
        if not isinstance(head, FilePiece | FramePiece):
            continue
        with suppress(StreamcitError, OSError, pa.ArrowException, failing_to="sample the columns"):
            for batch in batches_of(head, others):
                if not batch.columns or any(map(len, batch.columns.values())):
                    return {name: array[:rows] for name, array in batch.columns.items()}
    return {}
