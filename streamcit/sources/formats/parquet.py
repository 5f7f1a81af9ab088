"""Read the wanted columns of a Parquet file, row group by row group."""

import mmap
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from streamcit.counts.encoding.values import is_text
from streamcit.errors import DataError
from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.columns.filters import Filter
from streamcit.sources.columns.selection import FieldSelection, StoredField, select_fields
from streamcit.sources.discovery.file_names import PARQUET_NAME
from streamcit.sources.formats import (
    Format,
    Recognition,
    content_chunks,
    has_magic_number,
    register,
)
from streamcit.sources.fs.failures import UnfinishedFile
from streamcit.sources.fs.remote_file import RemoteFile
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Reading
from streamcit.sources.streams.byte_stream import ByteStream
from streamcit.sources.streams.content import Content, RowRange

_MAGIC = b"PAR1"
_ENCRYPTED_MAGIC = b"PARE"
_THRIFT_INTEGER = 0x15  # the first byte of a page header or a footer
_FEWEST_ROWS = 1024
_WIDEST_ROW = 64  # in bytes. Batches of wider rows have fewer rows.
_FIRST_TAIL = 4 << 10  # the bytes that are first read from the end, in search of the footer
_STREAM_BUFFER = 1 << 20
# A dictionary-encoded text column takes at most this many bytes a row. In a larger column, the
# writer has fallen back to plain pages. Arrow would hash every row to encode those, more slowly
# than we do.
_DICTIONARY_BYTES_PER_ROW = 4


def _recognises(content: Content) -> bool:
    head = content.stream.head
    if len(head) <= len(_MAGIC):
        return _MAGIC.startswith(head)
    return head.startswith(_MAGIC) and (
        head[4] == _THRIFT_INTEGER or content.stream.has_control_bytes
    )


def _chunks(content: Content) -> Iterator[Chunk]:
    yield partial(_batches, content.seekable())


def _batches(content: Content, notes: Notes) -> Iterator[Batch]:
    reading, partition = content.reading, content.partition
    with content.opened() as source, content.explaining_damage("Parquet"):
        try:
            metadata = _read_footer(source, content)
        except UnfinishedFile:
            source.seek(0)
            misnamed = replace(content, stream=ByteStream(source.read))
            if not _recognises(misnamed) and has_magic_number(misnamed):
                chunks = content_chunks(misnamed) if content.share.start == 0 else ()
                yield from (batch for chunk in chunks for batch in chunk(notes))
                return
            if not reading.skips_unfinished or content.depth:
                raise
            notes.unfinished.add(content.url)
            return
        if not (planned := _plan(metadata, content)):
            return
        chosen, leaves, wanted, groups = planned
        texts = [
            leaves[field][0]
            for field in chosen.wanted
            if len(field.path) == 1 and is_text(field.kind) and len(leaves[field]) == 1
        ]
        per_row = content.size / max(metadata.num_rows, 1)
        sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        first_rows = list(accumulate(sizes, initial=0))
        for run in _runs(metadata, groups, wanted, reading):
            spans = _byte_ranges(metadata, run, wanted)
            fits = sum(end - start for start, end in spans) <= 4 * reading.batch_bytes
            if fits and isinstance(source, RemoteFile):
                source.prefetch(spans)
            details = list(map(metadata.row_group, run))
            as_dictionary = [
                leaf for leaf in texts if all(_reads_as_dictionary(g.column(leaf)) for g in details)
            ]
            buffer = 0 if fits else _STREAM_BUFFER
            reader = _reader(source, metadata, read_dictionary=as_dictionary, buffer_size=buffer)
            rows = _batch_rows(details[0], wanted, reading)
            first_row = first_rows[run[0]]
            # Text with a dictionary or shared prefixes can be far larger once decoded. So the first
            # batch is small, and the size of each batch sets the number of rows in the next.
            may_expand = any(
                leaf not in as_dictionary and _may_expand(details[0].column(leaf))
                for leaf in wanted
            )
            for record in reader.iter_batches(
                _FEWEST_ROWS if may_expand else rows, run, wanted, use_threads=False
            ):
                if may_expand:
                    fitting = (
                        _WIDEST_ROW * reading.batch_rows * len(record) // max(record.nbytes, 1)
                    )
                    reader.set_batch_size(max(min(rows, fitting), 1))
                columns, size = chosen.columns(record, notes), record.num_rows
                batch = Batch(content.origin, columns, per_row * size, first_row=first_row)
                first_row += size
                yield partition.complete(batch, reading, size)


class _Plan(NamedTuple):
    """What to read of one file."""

    chosen: FieldSelection
    leaves: dict[StoredField, list[int]]
    wanted: list[int]  # all of those leaves
    groups: list[int]


def _plan(metadata: pq.FileMetaData, content: Content) -> _Plan | None:
    reading, partition = content.reading, content.partition
    parquet = _reader_without_data(metadata, content.size)
    schema = parquet.schema_arrow
    if not metadata.num_rows and not schema:
        return None
    chosen = select_fields(
        reading, schema, content.origin, partition.names, partition.stored_as, partition.overriding
    )
    leaves = _leaves(parquet, chosen.wanted)
    wanted = sorted({leaf for found in leaves.values() for leaf in found})
    groups = list(_groups_in(metadata, content.share))
    if groups and (fault := _metadata_fault(parquet, groups, wanted)):
        raise _encryption_error(parquet, groups, leaves, content.origin) or pa.ArrowInvalid(fault)
    for condition, kind, leaf in _prunable_filters(chosen, leaves):
        stored = metadata.schema.column(leaf).physical_type
        bounded = {group: metadata.row_group(group).column(leaf) for group in groups}
        # Arrow aborts the process on reading statistics whose type is not their column's.
        groups = [
            group
            for group, chunk in bounded.items()
            if chunk.physical_type != stored or _may_pass(chunk, condition, kind)
        ]
    return _Plan(chosen, leaves, wanted, groups)


def _ranges(content: Content) -> list[tuple[int, int]]:
    assert content.file is not None
    source = content.reading.storage.of(content.url).open(content.file)
    with content.explaining_damage("Parquet"):
        metadata = _read_footer(source, content)
        plan = _plan(metadata, content)
        return _byte_ranges(metadata, plan.groups, plan.wanted) if plan else []


def _read_footer(source: Any, content: Content) -> pq.FileMetaData:
    source.seek(max(content.size - _FIRST_TAIL, 0))
    tail = source.read(_FIRST_TAIL)
    if tail.endswith(_ENCRYPTED_MAGIC):
        raise DataError(f"{content.origin} is encrypted Parquet, which streamcit cannot read.")
    length = int.from_bytes(tail[-8:-4], "little") + 8
    if not tail.endswith(_MAGIC) or length + len(_MAGIC) > content.size:
        raise content.unfinished(
            "has no Parquet footer: it is damaged, cut short, still being written, or not Parquet. "
            "Replace it, or move it out of the source."
        )
    if length > len(tail):
        source.seek(content.size - length)
        tail = source.read(length - len(tail)) + tail
    return _reader(pa.BufferReader(_MAGIC + tail[-length:]), None).metadata


def _reader_without_data(metadata: pq.FileMetaData, size: int) -> pq.ParquetReader:
    """Make a reader that knows the file's metadata and size, but whose source is closed."""
    private = {"flags": mmap.MAP_PRIVATE, "prot": mmap.PROT_READ} if os.name == "posix" else {}
    # An anonymous mapping that is never touched takes no memory.
    source = pa.BufferReader(pa.py_buffer(mmap.mmap(-1, size, **private)))
    parquet = _reader(source, metadata, pre_buffer=True)
    source.close()
    return parquet


def _metadata_fault(parquet: pq.ParquetReader, groups: list[int], leaves: list[int]) -> str | None:
    """Return Arrow's error if these column chunks' metadata is damaged or encrypted, or None.

    Accessing such metadata from Python aborts the process. Planning a read accesses the same
    metadata, but raises an exception instead. With sound metadata, the read fails only later, at
    the closed source.
    """
    try:
        next(parquet.iter_batches(1, groups, leaves, use_threads=False), None)
    except (OSError, pa.ArrowException) as error:
        return None if "closed" in str(error) else str(error)
    return None


def _encryption_error(
    parquet: pq.ParquetReader, groups: list[int], leaves: dict[StoredField, list[int]], origin: str
) -> DataError | None:
    for field, own in leaves.items():
        if "crypt" in (_metadata_fault(parquet, groups, own) or ""):
            return DataError(
                f"Column {'.'.join(field.path)!r} of {origin} is encrypted, and streamcit cannot "
                "read it. Columns that are not encrypted can be tested. Its columns are: "
                f"{', '.join(map(repr, parquet.schema_arrow.names))}."
            )
    return None


def _reader(source: Any, metadata: pq.FileMetaData | None, **options: Any) -> pq.ParquetReader:
    reader = pq.ParquetReader()  # Opening a ParquetFile takes as long as reading a small file.
    reader.open(
        source,
        metadata=metadata,
        coerce_int96_timestamp_unit="us",  # Nanoseconds overflow outside 1677 to 2262.
        page_checksum_verification=True,
        arrow_extensions_enabled=True,
        **options,
    )
    return reader


def _leaves(parquet: pq.ParquetReader, fields: list[StoredField]) -> dict[StoredField, list[int]]:
    """Return the indices of the Parquet leaf columns under each wanted field.

    Paths are compared as tuples, since a name may itself contain a dot.
    """
    stored = [tuple(path) for path in parquet.column_paths]
    return {
        field: [k for k, leaf in enumerate(stored) if leaf[: len(field.path)] == field.path]
        for field in fields
    }


def _groups_in(metadata: pq.FileMetaData, share: RowRange) -> Iterator[int]:
    sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    before, total = 0, sum(sizes)
    for group, rows in enumerate(sizes):
        if rows and share.start <= (2 * before + rows) / (2 * total) < share.end:
            yield group
        before += rows


def _prunable_filters(
    chosen: FieldSelection, leaves: dict[StoredField, list[int]]
) -> Iterator[tuple[Filter, pa.DataType, int]]:
    """Yield each filter that row group statistics can decide, with its column's type and leaf."""
    reading = chosen.selection.reading
    for condition in reading.stored_filters:
        position = chosen.selection.plain(condition.column)
        if position is None or reading.time_format(condition.column):
            continue
        field = chosen.fields[position]
        if len(leaves[field]) == 1 and not pa.types.is_nested(kind := field.kind):
            yield (
                condition,
                kind.value_type if pa.types.is_dictionary(kind) else kind,
                leaves[field][0],
            )


def _may_pass(chunk: pq.ColumnChunkMetaData, condition: Filter, kind: pa.DataType) -> bool:
    statistics = chunk.statistics
    if statistics is None or not statistics.has_min_max:
        return True
    try:
        low, high = statistics.min, statistics.max
    except (ValueError, OverflowError):
        return True  # Python cannot represent the bound, such as the year 10000.
    return low != low or high != high or condition.may_pass(kind, low, high)


def _runs(
    metadata: pq.FileMetaData, groups: list[int], wanted: list[int], reading: Reading
) -> Iterator[list[int]]:
    """Group small adjacent row groups into runs, which are fetched and decoded together."""
    run: list[int] = []
    rows = size = 0
    for group in groups:
        details = metadata.row_group(group)
        own_size = sum(details.column(leaf).total_uncompressed_size for leaf in wanted)
        rows, size = rows + details.num_rows, size + own_size
        if run and (
            group != run[-1] + 1 or rows > reading.batch_rows or size > reading.batch_bytes
        ):
            yield run
            run, rows, size = [], details.num_rows, own_size
        run.append(group)
    if run:
        yield run


def _byte_ranges(
    metadata: pq.FileMetaData, groups: list[int], leaves: list[int]
) -> list[tuple[int, int]]:
    return [_byte_range(metadata.row_group(g).column(leaf)) for g in groups for leaf in leaves]


def _byte_range(chunk: pq.ColumnChunkMetaData) -> tuple[int, int]:
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    return start, start + chunk.total_compressed_size


def _reads_as_dictionary(chunk: pq.ColumnChunkMetaData) -> bool:
    most = _DICTIONARY_BYTES_PER_ROW * chunk.num_values
    # Arrow cannot read the delta encodings into a dictionary.
    is_delta = any(name.startswith("DELTA") for name in chunk.encodings)
    return (
        chunk.physical_type == "BYTE_ARRAY"
        and chunk.total_uncompressed_size <= most
        and not is_delta
    )


def _may_expand(chunk: pq.ColumnChunkMetaData) -> bool:
    is_shared = chunk.has_dictionary_page or "DELTA_BYTE_ARRAY" in chunk.encodings
    return chunk.physical_type.endswith("BYTE_ARRAY") and is_shared


def _batch_rows(group: pq.RowGroupMetaData, wanted: list[int], reading: Reading) -> int:
    """Return the number of rows in a batch, which is lower if the rows are wide."""
    width = sum(8 + group.column(leaf).total_uncompressed_size / group.num_rows for leaf in wanted)
    return max(int(reading.batch_rows * min(1, _WIDEST_ROW / max(width, 1))), _FEWEST_ROWS)


register(Format("Parquet", Recognition.MAGIC, _recognises, _chunks, PARQUET_NAME, _ranges))
