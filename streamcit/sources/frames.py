"""The pieces that read data in memory: Arrow, pandas, polars, dask and dicts of arrays.

A frame is any such object. It is recognised by the name of its package, so that pandas, polars and
dask need not be imported.
"""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamcit.common.logs import suppress
from streamcit.counts.encoding import values
from streamcit.errors import DataError, UsageError
from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.columns import names
from streamcit.sources.columns.selection import FieldSelection, select, select_fields
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Piece, Reading

_ORIGIN = "the data"
_BYTES_PER_ROW = 8


@dataclass(frozen=True)
class FramePiece:
    """A frame or Arrow stream in this process. It is never sent to a cluster."""

    frame: Any
    is_portable: bool = False

    @property
    def weight(self) -> float:
        parts = self.frame.values() if isinstance(self.frame, Mapping) else [self.frame]
        # The length of a DuckDB relation would run its query.
        sized = (p for p in parts if isinstance(p, Sized) and "duckdb" not in _package(p))
        return max(map(len, sized), default=0) * _BYTES_PER_ROW

    @property
    def is_read_once(self) -> bool:
        return hasattr(self.frame, "read_next_batch") or hasattr(self.frame, "__next__")

    def head(self, rows: int) -> "FramePiece | None":
        """Return the first rows, or None if that would run a query or consume a stream."""
        frame = self.frame
        if isinstance(frame, Mapping):
            sliceable = list | tuple | np.ndarray | pa.Array | pa.ChunkedArray
            return FramePiece(
                {
                    name: column[:rows] if isinstance(column, sliceable) else column.head(rows)
                    for name, column in frame.items()
                    if isinstance(column, sliceable) or _package(column) in ("pandas", "polars")
                }
            )
        if isinstance(frame, pa.Table | pa.RecordBatch | np.ndarray):
            return FramePiece(frame[:rows])
        is_eager = _package(frame) in ("pandas", "polars") and isinstance(frame, Sized)
        return FramePiece(frame.head(rows)) if is_eager else None

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        yield from _frame_chunks(self.frame, reading)


@dataclass(frozen=True)
class LazyPiece:
    """One partition of a dask DataFrame. The worker that counts the partition computes it."""

    partition: Any
    weight: float = 1 << 26
    is_portable: bool = True

    def chunks(self, reading: Reading) -> Iterator[Chunk]:
        def batches(notes: Notes) -> Iterator[Batch]:
            for chunk in _frame_chunks(self.partition.compute(scheduler="synchronous"), reading):
                yield from chunk(notes)

        yield batches


def frame_pieces(frame: Any, reading: Reading) -> list[Piece]:
    if _package(frame) in ("dask", "dask_expr") and hasattr(frame, "columns"):
        labels = list(frame.columns)
        if any(names.positions(name, [str(frame.index.name)]) for name in reading.columns):
            labels = list((frame := frame.reset_index()).columns)
        kept = [labels[k] for k in _needed_positions([str(label) for label in labels], reading)]
        return [LazyPiece(partition) for partition in frame[kept].to_delayed()]
    is_table = isinstance(frame, Mapping) or hasattr(frame, "__arrow_c_stream__")
    is_records = isinstance(frame, np.ndarray) and frame.dtype.names
    if not is_table and not is_records and not hasattr(frame, "collect_schema"):
        raise UsageError(
            f"Cannot read data of the type {type(frame).__name__}. Give a path or URL, a list of "
            "them, an Arrow, pandas, polars or dask frame, a dict of arrays, or an Arrow stream."
        )
    return [FramePiece(frame)]


def as_table(frame: Any) -> Any:
    """Convert a dict or pandas frame to an Arrow table, so that repeated reads are cheap.

    Any other frame is returned unchanged, and so is one that cannot be converted.
    """
    if isinstance(frame, Mapping) or _package(frame) == "pandas":
        with suppress(DataError):
            schema, records = _record_batches(frame, Reading(()))
            return pa.Table.from_batches(records, schema)
    return frame


def _frame_chunks(frame: Any, reading: Reading) -> Iterator[Chunk]:
    with _arrow_errors():
        schema, records = _record_batches(frame, reading)
        chosen = select_fields(reading, schema, _ORIGIN)
        for record in records:
            for start in range(0, record.num_rows, reading.batch_rows):
                yield partial(_batches, record.slice(start, reading.batch_rows), chosen)


def _batches(record: pa.RecordBatch, chosen: FieldSelection, notes: Notes) -> Iterator[Batch]:
    with _arrow_errors():
        columns = chosen.columns(record, notes)
    yield Batch(_ORIGIN, columns, record.num_rows * _BYTES_PER_ROW)


@contextlib.contextmanager
def _arrow_errors() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Cannot read {_ORIGIN}: {error}") from error


def _package(frame: Any) -> str:
    packages = (kind.__module__.split(".")[0] for kind in type(frame).__mro__)
    known = ("pandas", "polars", "dask", "dask_expr", "duckdb", "_duckdb")
    return next((package for package in packages if package in known), "")


def _needed_positions(available: list[str], reading: Reading) -> list[int]:
    """Return the positions of the top-level columns that hold the wanted ones.

    Only these columns are converted, so the others may have types that Arrow lacks.
    """
    # A name that repeats keeps all its columns, so that `name#2` still means the same column.
    needed = {available[k] for k in select(reading, available, _ORIGIN).positions}
    return [k for k, name in enumerate(available) if name in needed] or [0][: len(available)]


def _record_batches(frame: Any, reading: Reading) -> tuple[pa.Schema, Iterable[pa.RecordBatch]]:
    package = _package(frame)
    if package == "polars" and hasattr(frame, "collect_schema"):
        available = frame.collect_schema().names()
        frame = frame.select(sys.modules["polars"].nth(_needed_positions(available, reading)))
        if hasattr(frame, "collect"):
            parts = (
                frame.collect_batches() if hasattr(frame, "collect_batches") else [frame.collect()]
            )
            schema = frame.clear().collect().to_arrow().schema
            return schema, (batch for part in parts for batch in part.to_arrow().to_batches())
        frame = frame.to_arrow()
    elif package == "pandas" and hasattr(frame, "columns"):
        frame = _pandas_table(frame, reading)
    elif isinstance(frame, np.ndarray):
        frame = _arrow_table(
            list(frame.dtype.names or ()), lambda k: frame[frame.dtype.names[k]], reading
        )
    elif isinstance(frame, Mapping):
        frame = _arrow_table(list(map(str, frame)), list(frame.values()).__getitem__, reading)
    if isinstance(frame, pa.Table):
        return frame.schema, frame.to_batches()
    stream = pa.RecordBatchReader.from_stream(frame)
    return stream.schema, stream


def _pandas_table(frame: Any, reading: Reading) -> pa.Table:
    labels = [str(label) for label in frame.columns]
    levels = [name for name in frame.index.names if name is not None and str(name) not in labels]

    def column(k: int) -> Any:
        if k >= len(labels):
            return frame.index.get_level_values(levels[k - len(labels)])
        return frame.iloc[:, k] if labels.count(labels[k]) > 1 else frame[frame.columns[k]]

    return _arrow_table([*labels, *map(str, levels)], column, reading)


def _arrow_table(available: list[str], column: Callable[[int], Any], reading: Reading) -> pa.Table:
    needed = _needed_positions(available, reading)
    arrays = [_to_arrow(column(k), available[k], reading) for k in needed]
    if len({len(array) for array in arrays}) > 1:
        lengths = ", ".join(
            f"{available[k]!r} has {len(a):,}" for k, a in zip(needed, arrays, strict=True)
        )
        raise DataError(f"The columns differ in length: {lengths}.")
    return pa.Table.from_arrays(arrays, [available[k] for k in needed])


def _to_arrow(column: Any, name: str, reading: Reading) -> pa.Array | pa.ChunkedArray:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if _package(column) == "polars":
        return column.to_arrow()
    if (
        isinstance(column, str | bytes)
        or not hasattr(column, "__len__")
        or getattr(column, "ndim", 1) != 1
    ):
        raise DataError(f"Column {name!r} must be a one-dimensional array or list.")
    if _package(column) == "pandas" and isinstance(column.dtype, np.dtype):
        # Arrow takes longer to unwrap a small Series than to convert its values.
        column = column.values
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    if hasattr(column, "cat") and hasattr(column.cat.categories, "closed"):  # pandas.cut's bins
        column = column.cat.rename_categories(str)
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError) as error:
        items = [None if type(item).__name__ in ("NAType", "NaTType") else item for item in column]
        only_integers = all(item is None or type(item) is int for item in items)
        if only_integers or any(names.positions(wanted, [name]) for wanted in reading.as_text):
            return values.spelled_objects(items)
        raise DataError(
            f"Column {name!r} mixes values of several types, or has a type that Arrow lacks "
            f"({error}). If they are labels, read it as text with as_text=[{name!r}]."
        ) from error
    if isinstance(array.type, pa.BaseExtensionType) and "interval" in array.type.extension_name:
        return pa.array(column.astype(str).where(column.notna()), from_pandas=True)
    return array
