"""From the user's data argument to pieces of work, and an engine to run them."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from streamcit.common.logs import suppress
from streamcit.common.safe_text import public
from streamcit.config.resources import Resources
from streamcit.errors import DataError, UsageError
from streamcit.execution.budget import Budget
from streamcit.execution.engine import Engine
from streamcit.execution.local.engine import LocalEngine
from streamcit.execution.quantiles import quantile_columns
from streamcit.sources.discovery.listing import Listing, discover
from streamcit.sources.discovery.partitions import warn_of_cut_values
from streamcit.sources.discovery.pruning import NarrowListing, pruned
from streamcit.sources.files import FilePiece
from streamcit.sources.frames import FramePiece, LazyPiece, frame_pieces
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece, Reading
from streamcit.sources.tables.registry import is_table_object


def locations(data: Any) -> list[Any] | None:
    """The paths, URLs and table objects that `data` names, or None if it is data itself."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise UsageError("The list of sources is empty. Give a path, a URL or a frame.")
    are_stored = (isinstance(item, str | os.PathLike) or is_table_object(item) for item in items)
    return items if all(are_stored) else None


@contextlib.contextmanager
def opened(data: Any, reading: Reading, running: Resources, notes: Notes) -> Iterator[list[Piece]]:
    """The pieces of any input."""
    if (sources := locations(data)) is None:
        pieces = frame_pieces(data, reading)
        if quantile_columns(reading) and any(
            isinstance(p, FramePiece) and p.is_read_once for p in pieces
        ):
            raise UsageError(
                "Quantile bins take two passes, and this stream can be read once. "
                "Give edges instead, as in bins={'age': [18, 40, 65]}."
            )
        yield pieces
        return
    listing = listing_for(sources, reading, notes)
    files = usable_files(listing, reading, notes)
    if empty := [piece.file.url for piece in files.values() if not piece.file.size]:
        notes.warn(
            "empty",
            f"Files of zero bytes were skipped ({len(empty):,}), such as {public(empty[0])}.",
        )
    with contextlib.ExitStack() as stack:
        pipes: Sequence[Piece] = listing.pipes
        if quantile_columns(reading):
            pipes = [stack.enter_context(pipe.saved(running.scratch)) for pipe in listing.pipes]
        yield [*(piece for piece in files.values() if piece.file.size), *pipes]


def listing_for(
    sources: Sequence[Any], reading: Reading, notes: Notes, may_be_empty: bool = False
) -> Listing:
    """The files of the sources, but for remote partitions that a filter rules out."""
    if reading.filters:
        narrow = NarrowListing(reading)
        try:
            listing = discover(
                sources, reading.storage, may_be_empty, narrow.files_under, reading.exclude
            )
        except DataError:
            if narrow.is_trustworthy({}):
                raise
        else:
            if narrow.is_trustworthy(listing.files):
                notes.add(narrow.notes)
                return listing
    return discover(sources, reading.storage, may_be_empty, exclude=reading.exclude)


def usable_files(listing: Listing, reading: Reading, notes: Notes) -> dict[str, FilePiece]:
    for topic, warning in listing.warnings.items():
        notes.warn(topic, warning)
    warn_of_cut_values((piece.partition for piece in listing.files.values()), reading, notes)
    return pruned(listing.files, reading, notes)


@contextlib.contextmanager
def engine_for(running: Resources, pieces: Sequence[Piece], notes: Notes) -> Iterator[Engine]:
    """Data that only this process can read is counted here, even with a cluster at hand."""
    progress = running.progress or (lambda stage, share: None)
    with contextlib.ExitStack() as stack:
        client = running.client
        if running.scheduler is not None:
            from streamcit.execution.cluster.engine import connect

            client = stack.enter_context(connect(running.scheduler))
        elif client is None and any(isinstance(piece, LazyPiece) for piece in pieces):
            client = _default_client()  # A persisted frame lives on it.
        engine: Engine
        if client is not None and all(piece.is_portable for piece in pieces):
            from streamcit.execution.cluster.engine import ClusterEngine

            engine = ClusterEngine(client, progress)
        else:
            budget = Budget.of(running.memory_limit, running.workers)
            if budget.warning:
                notes.warn("memory", budget.warning)
            engine = LocalEngine(budget, running.scratch, progress)
        stack.callback(engine.release)
        yield engine


def _default_client() -> Any:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None
