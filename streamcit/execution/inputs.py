"""Turn the user's data argument into pieces of work, and choose an engine to run them."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from streamcit.common.logs import logger, suppress, timed
from streamcit.common.safe_text import public
from streamcit.config.resources import Resources
from streamcit.errors import DataError, UsageError
from streamcit.execution.budget import Budget
from streamcit.execution.engine import Engine
from streamcit.execution.local.engine import LocalEngine
from streamcit.sources.discovery.listing import Listing, discover
from streamcit.sources.discovery.partitions import warn_of_cut_values
from streamcit.sources.discovery.pruning import PruningLister, pruned
from streamcit.sources.files import FilePiece
from streamcit.sources.frames import FramePiece, LazyPiece, frame_pieces
from streamcit.sources.fs.failures import denial_ignored
from streamcit.sources.notes import Notes
from streamcit.sources.read_ahead import with_first_range
from streamcit.sources.reading import Piece, Reading
from streamcit.sources.tables.registry import is_table_object

_log = logger(__name__)


def locations(data: Any) -> list[Any] | None:
    """The paths, URLs and table objects that `data` names, or None if it is data itself."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise UsageError("The list of sources is empty. Give a path, a URL or a frame.")
    are_stored = (isinstance(item, str | os.PathLike) or is_table_object(item) for item in items)
    return items if all(are_stored) else None


@contextlib.contextmanager
def opened(
    data: Any, reading: Reading, notes: Notes, is_read_twice: bool = False
) -> Iterator[list[Piece]]:
    """Yield the pieces of any input. With `is_read_twice`, a pipe is first copied to a file."""
    if (sources := locations(data)) is None:
        pieces = frame_pieces(data, reading)
        if is_read_twice and any(isinstance(p, FramePiece) and p.is_read_once for p in pieces):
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
            "empty_files",
            f"Files of zero bytes were skipped ({len(empty):,}), such as {public(empty[0])}.",
        )
    with contextlib.ExitStack() as stack:
        pipes: Sequence[Piece] = listing.pipes
        if is_read_twice:
            pipes = [stack.enter_context(pipe.saved(reading.scratch)) for pipe in listing.pipes]
        pieces = [*(piece for piece in files.values() if piece.file.size), *pipes]
        with denial_ignored():  # On a cluster, only the workers need to be able to read.
            # The first piece is also sampled, and both readings share this request.
            pieces[:1] = [with_first_range(piece, reading) for piece in pieces[:1]]
        yield pieces


@timed(_log, "Listing")
def listing_for(
    sources: Sequence[Any], reading: Reading, notes: Notes, may_be_empty: bool = False
) -> Listing:
    """List the files of the sources, skipping remote partitions that a filter rules out."""
    if reading.stored_filters:
        narrow = PruningLister(reading)
        try:
            listing = discover(
                sources, reading.storage, may_be_empty, narrow.files_under, reading.exclude
            )
        except DataError as error:
            if narrow.is_trustworthy({}):
                raise
            _log.info("Listing all partitions, since those that pass the filters gave: %s", error)
        else:
            if narrow.is_trustworthy(listing.files):
                notes.add(narrow.notes)
                return listing
    return discover(sources, reading.storage, may_be_empty, exclude=reading.exclude)


def usable_files(listing: Listing, reading: Reading, notes: Notes) -> dict[str, FilePiece]:
    """The listed files whose partition values pass the filters. Warnings go to `notes`."""
    for code, warning in listing.warnings.items():
        notes.warn(code, warning)
    warn_of_cut_values((piece.partition for piece in listing.files.values()), reading, notes)
    files = pruned(listing.files, reading, notes)
    _log.info(
        "Files to read: %d, of %d bytes. Ruled out by their partitions: %d. Excluded: %d.",
        len(files),
        sum(piece.file.size for piece in files.values()),
        len(listing.files) - len(files),
        len(listing.excluded),
    )
    if _log.isEnabledFor(logging.DEBUG):
        for name, piece in listing.files.items():
            _log.debug("%s: %d bytes%s", name, piece.file.size, ", ruled out" * (name not in files))
    return files


@contextlib.contextmanager
def engine_for(resources: Resources, pieces: Sequence[Piece], notes: Notes) -> Iterator[Engine]:
    """Yield a cluster engine if there is a cluster, and otherwise a local one.

    Data that only this process can read always gets the local engine.
    """
    progress = resources.progress or (lambda stage, share: None)
    with contextlib.ExitStack() as stack:
        client = resources.client
        if resources.scheduler is not None:
            from streamcit.execution.cluster.engine import connect

            client = stack.enter_context(connect(resources.scheduler))
        elif client is None and any(isinstance(piece, LazyPiece) for piece in pieces):
            client = _default_client()  # A persisted dask frame is on that client's cluster.
        engine: Engine
        if client is not None and all(piece.is_portable for piece in pieces):
            from streamcit.execution.cluster.engine import ClusterEngine

            engine = ClusterEngine(client, progress)
            _log.info("Engine: a dask cluster with %d threads.", engine.threads)
        else:
            budget = Budget.of(resources.memory_limit, resources.workers)
            if budget.warning:
                notes.warn("memory_limit_low", budget.warning)
            engine = LocalEngine(budget, resources.scratch, progress)
            _log.info(
                "Engine: %d local threads with %d MB each%s.",
                budget.threads,
                budget.per_thread // 10**6,
                ", since only this process can read the data" * (client is not None),
            )
        stack.callback(engine.release)
        yield engine


def _default_client() -> Any:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None
