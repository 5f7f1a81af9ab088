"""Read the wanted columns of a Parquet file, row group by row group."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamcit.counts.values import is_text
from streamcit.errors import DataError
from streamcit.sources import names
from streamcit.sources.hive import Partition
from streamcit.sources.notes import Notes
from streamcit.sources.reading import Batch, Reading
from streamcit.sources.remote_file import RemoteFile
from streamcit.sources.storage import File, UnfinishedFile, is_remote

MAGIC = b"PAR1"
_ENCRYPTED_MAGIC = b"PARE"
_FIRST_TAIL = 4 << 10
_STREAM_BUFFER = 1 << 20
# A dictionary-encoded text takes at most this many bytes a row. Past it, the writer has fallen
# back to plain pages, and Arrow would hash every row again, more slowly than we do.
_DICTIONARY_BYTES_PER_ROW = 4


@dataclass(frozen=True)
class Share:
    """The row groups whose middle falls in this share of a file's rows."""

    start: float = 0.0
    end: float = 1.0


def read_parquet(
    file: File, share: Share, partition: Partition, reading: Reading, notes: Notes
) -> Iterator[Batch]:
    with reading.storage.unchanged(file), _open(file, reading) as source, _damage(file):
        try:
            metadata = _read_footer(source, file)
        except UnfinishedFile:
            if not reading.skips_unfinished:
                raise
            notes.unfinished.add(file.url)
            return
        parquet = _reader(source, metadata, [])
        schema = parquet.schema_arrow
        if not metadata.num_rows and not schema:
            return
        paths = names.resolve_fields(reading, schema, file.url, partition.names)
        kinds = dict(names.field_paths(schema))
        leaves = _leaves(parquet, paths)
        wanted = sorted({leaf for found in leaves.values() for leaf in found})
        groups = [
            group
            for group in _groups_in(metadata, share)
            if _may_pass(metadata.row_group(group), reading, paths, leaves, kinds)
        ]
        texts = [
            leaves[name][0]
            for name, path in paths.items()
            if len(path) == 1 and is_text(kinds[path])
        ]
        per_row = file.size / max(metadata.num_rows, 1)
        sizes = (metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        first_rows = list(accumulate(sizes, initial=0))
        for run in _runs(metadata, groups, wanted, reading):
            spans = [_span(metadata.row_group(g).column(leaf)) for g in run for leaf in wanted]
            fits = sum(end - start for start, end in spans) <= 4 * reading.batch_bytes
            if fits and isinstance(source, RemoteFile):
                source.hold(spans)
            details = list(map(metadata.row_group, run))
            coded = [leaf for leaf in texts if all(_is_coded(g.column(leaf)) for g in details)]
            reader = _reader(source, metadata, coded, 0 if fits else _STREAM_BUFFER).reader
            rows = _batch_rows(details[0], wanted, reading)
            first_row = first_rows[run[0]]
            for record in reader.iter_batches(rows, run, wanted, use_threads=False):
                columns = {name: names.field_of(record, path) for name, path in paths.items()}
                batch = Batch(file.url, columns, per_row * record.num_rows, first_row=first_row)
                first_row += record.num_rows
                yield partition.complete(batch, reading, record.num_rows)


def _open(file: File, reading: Reading) -> Any:
    if is_remote(file.url):
        return RemoteFile(reading.storage, file)
    return pa.OSFile(os.fsencode(file.url))


@contextlib.contextmanager
def _damage(file: File) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise DataError(
            f"{file.url} is damaged, or not readable as Parquet: {str(error).strip().rstrip('.')}. "
            "Replace it, or move it out of the source."
        ) from error


def _read_footer(source: Any, file: File) -> pq.FileMetaData:
    source.seek(max(file.size - _FIRST_TAIL, 0))
    tail = source.read(_FIRST_TAIL)
    if tail.endswith(_ENCRYPTED_MAGIC):
        raise DataError(f"{file.url} is encrypted Parquet, which streamcit cannot read.")
    length = int.from_bytes(tail[-8:-4], "little") + 8
    if not tail.endswith(MAGIC) or length + len(MAGIC) > file.size:
        raise UnfinishedFile(
            f"{file.url} has no Parquet footer: it is damaged, cut short, still being written, "
            "or not Parquet. Replace it, or move it out of the source.",
            file.url,
        )
    if length > len(tail):
        source.seek(file.size - length)
        tail = source.read(length - len(tail)) + tail
    return pq.read_metadata(pa.BufferReader(MAGIC + tail[-length:]))


def _reader(
    source: Any, metadata: pq.FileMetaData, coded: list[int], buffer: int = 0
) -> pq.ParquetFile:
    return pq.ParquetFile(
        source,
        metadata=metadata,
        read_dictionary=coded,
        buffer_size=buffer,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",  # Nanoseconds overflow outside 1677 to 2262.
        page_checksum_verification=True,
    )


def _leaves(parquet: pq.ParquetFile, paths: dict[str, names.Path]) -> dict[str, list[int]]:
    """The stored columns under each wanted path. Dots in names make joined paths unsafe."""
    stored = [tuple(path) for path in parquet.reader.column_paths]
    return {
        name: [k for k, leaf in enumerate(stored) if leaf[: len(path)] == path]
        for name, path in paths.items()
    }


def _groups_in(metadata: pq.FileMetaData, share: Share) -> Iterator[int]:
    sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    before, total = 0, sum(sizes)
    for group, rows in enumerate(sizes):
        if rows and share.start <= (2 * before + rows) / (2 * total) < share.end:
            yield group
        before += rows


def _may_pass(
    group: pq.RowGroupMetaData,
    reading: Reading,
    paths: dict[str, names.Path],
    leaves: dict[str, list[int]],
    kinds: dict[names.Path, pa.DataType],
) -> bool:
    for condition in reading.filters:
        if condition.column not in paths or pa.types.is_nested(kinds[paths[condition.column]]):
            continue
        kind = kinds[paths[condition.column]]
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        statistics = group.column(leaves[condition.column][0]).statistics
        if statistics is None or not statistics.has_min_max:
            continue
        try:
            low, high = statistics.min, statistics.max
        except (ValueError, OverflowError):
            continue  # A bound that Python cannot hold, such as the year 10000.
        if low == low and high == high and not condition.may_pass(kind, low, high):
            return False
    return True


def _runs(
    metadata: pq.FileMetaData, groups: list[int], wanted: list[int], reading: Reading
) -> Iterator[list[int]]:
    """Small neighbouring row groups are fetched and decoded together."""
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


def _span(chunk: pq.ColumnChunkMetaData) -> tuple[int, int]:
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    return start, start + chunk.total_compressed_size


def _is_coded(chunk: pq.ColumnChunkMetaData) -> bool:
    most = _DICTIONARY_BYTES_PER_ROW * chunk.num_values
    is_delta = any(name.startswith("DELTA") for name in chunk.encodings)  # Arrow cannot code these.
    return (
        chunk.physical_type == "BYTE_ARRAY"
        and chunk.total_uncompressed_size <= most
        and not is_delta
    )


def _batch_rows(group: pq.RowGroupMetaData, wanted: list[int], reading: Reading) -> int:
    """Fewer rows at a time where they are wide."""
    width = sum(8 + group.column(leaf).total_uncompressed_size / group.num_rows for leaf in wanted)
    return max(int(reading.batch_rows * min(1, 64 / max(width, 1))), 1024)
