"""Read Arrow IPC files (Feather) and streams."""

import io
from collections.abc import Iterator
from functools import partial

import pyarrow as pa

from streamcit.sources.batch import Batch, Chunk
from streamcit.sources.columns.selection import FieldSelection, select_fields
from streamcit.sources.formats import Format, Recognition, register
from streamcit.sources.notes import Notes
from streamcit.sources.streams.content import Content

_FILE_MAGIC = b"ARROW1"
_MESSAGE_MAGIC = b"\xff\xff\xff\xff"


def select_from(schema: pa.Schema, content: Content) -> FieldSelection:
    return select_fields(content.reading, schema, content.origin, content.partition.names)


def record_batches(
    record: pa.RecordBatch, chosen: FieldSelection, content: Content, progress: float, notes: Notes
) -> Iterator[Batch]:
    """Yield a stored record batch as batches of at most `batch_rows` rows."""
    reading = content.reading
    for start in range(0, len(record), reading.batch_rows):
        part = record.slice(start, reading.batch_rows)
        batch = Batch(
            content.origin, chosen.columns(part, notes), progress * len(part) / len(record)
        )
        yield content.partition.complete(batch, reading, len(part))


def _checked_batches(
    record: pa.RecordBatch, chosen: FieldSelection, content: Content, progress: float, notes: Notes
) -> Iterator[Batch]:
    with content.explaining_damage("Arrow"):
        # Arrow uses the file's bytes as arrays unchecked, so a bad offset would crash the process.
        wanted = {field.path[0] for field in chosen.wanted}
        record.validate()
        for name, column in zip(record.schema.names, record.columns, strict=True):
            column.validate(full=name in wanted)
        yield from record_batches(record, chosen, content, progress, notes)


def _file_batches(content: Content, notes: Notes) -> Iterator[Batch]:
    with content.opened() as source, content.explaining_damage("Arrow"):
        source.seek(max(content.size - len(_FILE_MAGIC), len(_FILE_MAGIC)))
        if source.read(len(_FILE_MAGIC)) != _FILE_MAGIC:
            raise content.unfinished("is an Arrow file that is cut short: it has no footer.")
        schema = pa.ipc.open_file(source).schema
        chosen = select_from(schema, content)
        wanted = {field.path[0] for field in chosen.wanted}
        included = [k for k, name in enumerate(schema.names) if name in wanted]
        options = pa.ipc.IpcReadOptions(included_fields=included or [0], use_threads=False)
        reader = pa.ipc.open_file(source, options=options)
        for k in range(reader.num_record_batches):
            progress = content.size / reader.num_record_batches
            yield from _checked_batches(reader.get_batch(k), chosen, content, progress, notes)


def _stream_chunks(content: Content) -> Iterator[Chunk]:
    source, reported = io.BufferedReader(content.stream, 1 << 20), 0
    options = pa.ipc.IpcReadOptions(use_threads=False)
    with content.explaining_damage("Arrow"):
        try:
            while source.peek(1):  # Streams that were joined by `cat` follow one another.
                reader = pa.ipc.open_stream(pa.PythonFile(source, mode="r"), options=options)
                chosen = select_from(reader.schema, content)
                for record in reader:
                    progress, reported = content.stream.progress - reported, content.stream.progress
                    yield partial(_checked_batches, record, chosen, content, progress)
        except (OSError, pa.ArrowInvalid) as error:
            if source.peek(1):
                raise
            raise content.unfinished(f"is an Arrow stream that is cut short: {error}") from error


register(
    Format(
        "Arrow file",
        Recognition.MAGIC,
        lambda content: content.stream.head.startswith(_FILE_MAGIC + b"\0\0"),
        lambda content: iter([partial(_file_batches, content.seekable())]),
    )
)
register(
    Format(
        "Arrow stream",
        Recognition.MAGIC,
        lambda content: content.stream.head.startswith(_MESSAGE_MAGIC),
        _stream_chunks,
    )
)
